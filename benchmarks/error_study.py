"""Is the error estimate true? Seeded random problems with known answers, at rtol 1e-3 to 1e-7."""

import argparse
import math
import statistics
import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

import symbsde
from benchmarks.families import FAMILIES, Draw, Family
from benchmarks.wide_families import WIDE_FAMILIES


@dataclass(frozen=True)
class Trial:
    family: str
    number: int
    rtol: float
    refused: bool
    seconds: float
    miss: float  # the true error, less what the reference itself may be off by
    error: float  # the estimate; infinite if there was none


def draws(family: Family, count: int, seed: int) -> Iterator[tuple[int, float, Draw]]:
    tolerances = [
        10.0**-k for k in range(round(-math.log10(family.loosest)), round(-math.log10(family.tightest)) + 1)
    ]
    for number in range(count):
        random = np.random.default_rng([seed, zlib.crc32(family.name.encode()), number])
        yield number, tolerances[number % len(tolerances)], family.draw(random)


def trials(family: Family, count: int, seed: int, max_seconds: float = 20) -> Iterator[Trial]:
    for number, rtol, draw in draws(family, count, seed):
        try:
            solution = family.solver.solve(
                draw.params, x0=draw.x0, T=draw.T, rtol=rtol, max_seconds=max_seconds
            )
            refused = False
        except (symbsde.ToleranceError, symbsde.InstabilityError) as error:
            solution, refused = getattr(error, "solution", None), True
        if solution is None:
            yield Trial(family.name, number, rtol, True, max_seconds, 0.0, math.inf)
        else:
            miss = max(abs(solution.y0 - draw.y0) - draw.uncertainty * abs(draw.y0), 0.0)
            yield Trial(family.name, number, rtol, refused, solution.seconds, miss, solution.error)


def row(label: str, found: list[Trial]) -> str:
    """A refused problem counts among the estimates too, if it left a best solution."""
    ratios = [
        trial.miss / trial.error if trial.miss else 0.0 for trial in found if trial.error < math.inf
    ] or [0.0]
    cells = [
        label,
        len(found),
        f"{np.mean(np.array(ratios) <= 1):.1%}",
        f"{max(ratios):.2f}",
        f"{1 / max(statistics.median(ratios), 1e-9):.1f}",
        sum(trial.refused for trial in found),
        f"{1e3 * statistics.median(trial.seconds for trial in found):.3g}",
    ]
    return "| " + " | ".join(map(str, cells)) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--each", type=int, default=30, help="problems in each family")
    parser.add_argument("--wide", action="store_true", help="five to fifty dimensions, at rtol 1e-2 and 1e-3")
    parser.add_argument("--seed", type=int, default=2018)
    parser.add_argument("--only", default="", help="part of a family's name")
    arguments = parser.parse_args()
    print(
        "| family | problems | within estimate | worst true / estimate | median estimate / true "
        "| refused | median ms |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|")
    everything = []
    for family in WIDE_FAMILIES if arguments.wide else FAMILIES:
        if arguments.only in family.name:
            found = list(trials(family, arguments.each, arguments.seed))
            everything += found
            print(row(family.name, found), flush=True)
    print(row("**all**", everything))
    for trial in everything:
        if trial.refused or trial.miss > trial.error:
            print(trial)


if __name__ == "__main__":
    main()
