"""Time, memory and error in many states."""

import functools
import resource
import time
from collections.abc import Callable

import numpy as np

import symbsde
from benchmarks import many_states as problems
from benchmarks.many_states import Known
from benchmarks.timing import table

_PROBLEMS: list[tuple[str, Callable[[], Known], float]] = [
    ("Vasicek bond, 10 factors", lambda: problems.vasicek_bond(10), 1e-3),
    ("CIR bond, 10 factors", lambda: problems.cir_bond(10), 1e-3),
    ("five Heston assets", lambda: problems.heston_basket(5), 3e-3),
    ("HJB, d = 5", lambda: problems.hjb(5), 1e-4),
    ("HJB, d = 100", lambda: problems.hjb(100), 1e-4),
    ("HJB, d = 10, a = 50", lambda: problems.hjb(10, 50), 1e-2),
    ("HJB, d = 100, a = 10", lambda: problems.hjb(100, 10), 1e-3),
    ("HJB, d = 10, a = 10, discounted", lambda: problems.hjb(10, 10, 1), 1e-3),
    ("Chassagneux and Richou, d = 3", lambda: problems.waves(3, False), 1e-3),
    ("the same, separable, d = 10", lambda: problems.waves(10, True), 3e-3),
    ("regulator, d = 10", lambda: problems.regulator(10), 1e-3),
    ("Allen-Cahn, d = 100", lambda: problems.allen_cahn(100), 1e-3),
    ("default risk, d = 100", problems.default_risk, 3e-3),
    ("Bermudan max-call, d = 5", problems.bermudan_max_call, 1e-2),
    ("American product put, d = 20", lambda: problems.american_product_put(20), 1e-2),
]
_DIMENSIONS = (10, 20, 50, 100, 200)


def _timed(known: Known, rtol: float) -> tuple[float, symbsde.Solution]:
    """Of a second solve, since the first compiles."""
    solve = functools.partial(known.solver.solve, rtol=rtol, progress=False)
    solve()
    started, found = time.perf_counter(), solve()
    return time.perf_counter() - started, found


def main() -> None:
    rows = []
    for name, pose, rtol in _PROBLEMS:
        known = pose()
        seconds, found = _timed(known, rtol)
        true = max(abs(found.y0 - known.y0), known.uncertainty) / abs(known.y0)
        rows.append(
            [
                name,
                f"{rtol:.0e}",
                found.method,
                f"{seconds:.2g} s",
                f"{found.error / abs(found.y0):.0e}",
                f"{true:.0e}",
            ]
        )
    table(["problem", "rtol", "method", "time", "estimate", "true error"], rows)
    rows = []
    for name, pose_in in (
        ("HJB, a = 10, discounted", lambda d: problems.hjb(d, 10, 1)),
        ("CIR bond", problems.cir_bond),
    ):
        times = [_timed(pose_in(d), 1e-3)[0] for d in _DIMENSIONS]
        power = np.polyfit(np.log(_DIMENSIONS), np.log(times), 1)[0]
        rows.append([name, *(f"{seconds:.2g} s" for seconds in times), f"{power:.1f}"])
    table(["to 1e-3", *(f"d = {d}" for d in _DIMENSIONS), "power of d"], rows)
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GiB")


if __name__ == "__main__":
    main()
