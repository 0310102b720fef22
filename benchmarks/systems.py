"""How the cost of a system grows with its components, and that of a jump with the nodes of a line."""

import functools
import math

import numpy as np
import sympy as sp

import symbsde
from benchmarks.solvers import american_jumps
from benchmarks.timing import best_of_each, best_seconds, hardware, milliseconds, table
from symbsde.grid.assembled.operators import LINES
from symbsde.grid.assembled.plan.first_plan import first_plan
from symbsde.grid.assembled.space import jump_terms
from symbsde.grid.assembled.space.mesh import Mesh


def _ladder(n: int) -> symbsde.BSDE:
    """A call whose volatility steps between n levels from 15% to 35%, to each neighbour at the
    rate `leaving`.
    """
    (S, leaving), ys, gammas = sp.symbols("S leaving"), sp.symbols(f"y:{n}"), sp.symbols(f"gamma:{n}")
    drivers = [
        -0.04 * ys[k]
        + (vol**2 - 0.15**2) / 2 * S**2 * gammas[k]
        + leaving * sum(ys[j] - ys[k] for j in (k - 1, k + 1) if 0 <= j < n)
        for k, vol in enumerate(np.linspace(0.15, 0.35, n).tolist())
    ]
    return symbsde.BSDE(
        name="ladder", x=S, y=ys, hessian=gammas, drift=0.04 * S, diffusion=0.15 * S, driver=drivers,
        terminal=[sp.Max(S - 100, 0)] * n, x0=100, T=1, parameters={leaving: 1},
    )  # fmt: skip


def component_rows(counts: tuple[int, ...]) -> list[list[object]]:
    solvers, rows = {n: symbsde.compile(_ladder(n)) for n in counts}, list[list[object]]()
    for leaving in (1, 1e5):
        works = {
            str(n): functools.partial(solver.solve, {"leaving": leaving}, rtol=1e-5)
            for n, solver in solvers.items()
        }
        seconds = list(best_of_each(works, 2).values())
        power = math.log(seconds[-1] / seconds[1]) / math.log(counts[-1] / counts[1])
        rows.append([f"at the rate {leaving:g}", *map(milliseconds, seconds), f"{power:.1f}"])
    return rows


def jump_rows() -> list[list[object]]:
    start = american_jumps.solve(rtol=1e-2)
    with np.errstate(all="ignore"):
        plan, rows = first_plan(start._problem, start._options, LINES), list[list[object]]()
        for resolution in (32, 128, 512, 2048, 8192):
            mesh, (landing,) = Mesh(plan, plan.problem, plan.layouts, resolution, False), plan.landings
            term, n = jump_terms.jump_term(plan, mesh, landing, landing.kind), mesh.u.size
            seconds = best_seconds(functools.partial(term.means, 0.0, np.maximum(100 - mesh.x, 0)), 0.3)
            rows.append([f"{n:,}", milliseconds(seconds), f"{1e9 * seconds / (n * math.log2(n)):.0f} ns"])
    return rows


def main() -> None:
    print(hardware(), end="\n\n")
    counts = (2, 5, 10, 20, 40)
    table(
        ["a ladder of regimes, to 1e-5", *(f"n = {n}" for n in counts), "power of n, from 5"],
        component_rows(counts),
    )
    table(["nodes, n", "Merton's jump term", "over n log2 n"], jump_rows())


if __name__ == "__main__":
    main()
