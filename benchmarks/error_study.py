"""Is the error estimate true? Seeded random problems with known answers."""

import argparse
import functools
import math
import statistics
import zlib
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np

import symbsde
from benchmarks.family import Draw, Family, families_in
from symbsde.machine import cores


@dataclass(frozen=True)
class Trial:
    """A ratio is the true error, less what the reference itself may be off by, over the estimate.

    Of a system, it is the worst component's.
    """

    family: str
    number: int
    rtol: float
    refusal: str  # empty if it was answered
    seconds: float
    y_ratio: float | None = None  # None if there was no estimate
    z_ratio: float = 0.0  # of the worst entry
    overestimate: float | None = None  # None too if the reference cannot tell the true error

    @property
    def misses(self) -> bool:
        return not max(self.y_ratio or 0.0, self.z_ratio) <= 1


def draw_of(family: Family, number: int, seed: int) -> tuple[int, float, Draw]:
    """With its number and its rtol."""
    digits = range(round(-math.log10(family.loosest)), round(-math.log10(family.tightest)) + 1)
    random = np.random.default_rng([seed, zlib.crc32(family.name.encode()), number])
    return number, 10.0 ** -digits[number % len(digits)], family.draw(random)


def draws(family: Family, count: int, seed: int) -> Iterator[tuple[int, float, Draw]]:
    for number in range(count):
        try:
            yield draw_of(family, number, seed)
        except ArithmeticError:  # the reference's own method has failed, so there is nothing to judge by
            continue


def _ratio(miss: float, error: float) -> float:
    return 0.0 if miss <= 0 else miss / error if error else math.inf


def trial(family: Family, number: int, rtol: float, draw: Draw, max_seconds: float) -> Trial:
    """The best solution that a refusal carries is judged like any other."""
    options = {
        "x0": draw.x0,
        "T": draw.T,
        "rtol": rtol,
        "max_seconds": max_seconds,
        "threads": 1,
        **draw.options,
    }
    try:
        solution, refusal = family.solver.solve(draw.params, **options), ""
    except symbsde.SymbsdeError as error:
        solution, refusal = getattr(error, "solution", None), f"{type(error).__name__}: {error}"
    if solution is None:
        return Trial(family.name, number, rtol, refusal, max_seconds)
    true, unknown = np.ravel(np.abs(solution.y0 - draw.y0)), draw.uncertainty * np.abs(np.ravel(draw.y0))
    errors = np.ravel(solution.error)
    z_misses = [] if draw.z0 is None else np.ravel(np.abs(solution.z0 - draw.z0) - draw.z_uncertainty)
    z_ratio = max(map(_ratio, z_misses, np.ravel(solution.z0_error)), default=0.0)
    overestimate = min((errors[true > unknown] / true[true > unknown]).tolist(), default=None)
    y_ratio = max(map(_ratio, true - unknown, errors))
    return Trial(family.name, number, rtol, refusal, solution.seconds, y_ratio, z_ratio, overestimate)


def trials(family: Family, count: int, seed: int, max_seconds: float = 20) -> Iterator[Trial]:
    return (trial(family, *drawn, max_seconds) for drawn in draws(family, count, seed))


def median_overestimate(found: list[Trial]) -> float:
    return statistics.median([one.overestimate for one in found if one.overestimate] or [math.nan])


def row(label: str, found: list[Trial]) -> str:
    cells = [
        label,
        len(found),
        f"{np.mean([not one.refusal for one in found]):.0%}",
        sum(one.misses for one in found),
        f"{max(one.y_ratio or 0.0 for one in found):.2f}",
        f"{max(one.z_ratio for one in found):.2f}",
        f"{median_overestimate(found):.1f}",
        f"{1e3 * statistics.median(one.seconds for one in found):.3g}",
    ]
    return "| " + " | ".join(map(str, cells)) + " |"


def _study(arguments: argparse.Namespace, name: str) -> list[Trial]:
    family = next(family for family in families_in(arguments.set) if family.name == name)
    return list(trials(family, arguments.each, arguments.seed, arguments.seconds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "set", help="reserved, tuned, reserved_wide or tuned_wide; or one module, such as tuned.gentle"
    )
    parser.add_argument("--each", type=int, default=30, help="problems in each family")
    parser.add_argument("--seconds", type=float, default=2.0, help="max_seconds of each solve")
    parser.add_argument("--seed", type=int, default=2018)
    parser.add_argument("--only", default="", help="parts of families' names, with commas between")
    arguments = parser.parse_args()
    print("| family | solves | answered | misses | worst Y | worst Z | median overestimate | median ms |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    everything = []
    names = [family.name for family in families_in(arguments.set)]
    names = [name for name in names if any(part in name for part in arguments.only.split(","))]
    with ProcessPoolExecutor(cores()) as pool:
        for name, found in zip(names, pool.map(functools.partial(_study, arguments), names), strict=True):
            everything += found
            print(row(name, found), flush=True)
    print(row("**all**", everything))
    for one in everything:
        if one.refusal or one.misses:
            print(one)


if __name__ == "__main__":
    main()
