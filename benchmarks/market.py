"""What a table's buckets, and many dates, cost: each beside a simpler solve in the same run."""

import functools

import numpy as np

from benchmarks.solvers import callable_bond, dividends
from benchmarks.timing import best_of_each, hardware, milliseconds, table
from benchmarks.tuned.market import cash_dividend, watched_barrier
from symbsde import Table


def bucket_rows() -> list[list[object]]:
    daily, levels = np.arange(250) / 250, np.linspace(50, 170, 25)
    curve = Table((daily, [100]), 0.2 + 0.05 * np.sin(9 * daily)[:, None], "step")
    surface = Table(
        (np.linspace(0.1, 1, 10), levels),
        np.outer(np.linspace(1.1, 0.9, 10), 0.2 + (levels / 300 - 0.4) ** 2),
    )
    cases = {
        "American put, 250 daily volatilities": (dividends, {"vol": curve}),
        "American put, a surface of 10 x 25": (dividends, {"vol": surface}),
        "callable bond, 250 forward rates": (
            callable_bond,
            {"forward": Table(10 * daily, 0.03 + daily / 80, "step")},
        ),
    }
    rows: list[list[object]] = []
    for name, (solver, params) in cases.items():
        solve = functools.partial(solver.solve, params, rtol=1e-4)
        seconds = best_of_each(
            {"plain": solve, "buckets": functools.partial(solve, sensitivities=list(params))}
        )
        rows.append([name, milliseconds(seconds["plain"]), f"{seconds['buckets'] / seconds['plain']:.1f}x"])
    return rows


def date_rows() -> list[list[object]]:
    rows: list[list[object]] = []
    for name, family, more in (
        ("dividends", cash_dividend, {}),
        ("a watched barrier", watched_barrier, {"B": 90}),
    ):
        works = {}
        for count in (25, 250, 2500):
            params = {
                "r": 0.05,
                "s": 0.25,
                "K": 100,
                "dates": Table(np.arange(1, count + 1) / count, np.full(count, 4 / count)),
            }
            works[count] = functools.partial(family.solver.solve, params | more, rtol=1e-4)
        seconds = best_of_each(works, 3)
        rows.append(
            [
                name,
                milliseconds(seconds[25]),
                *(f"{seconds[count] / seconds[25]:.0f}x" for count in (250, 2500)),
            ]
        )
    return rows


def main() -> None:
    print(hardware(), end="\n\n")
    table(["to 1e-4", "a solve", "with every bucket"], bucket_rows())
    table(["a call, to 1e-4", "25 dates", "250", "2,500"], date_rows())


if __name__ == "__main__":
    main()
