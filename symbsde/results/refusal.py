"""The message for a reading that misses its accuracy: the worst point, the cause, and what would help."""

import math

import numpy as np

from symbsde.interface.functions import Array
from symbsde.results.accuracy import HESSIAN, Y_TOLERANCES, Accuracy, Verdict
from symbsde.solve.interpolant import ReadingBudget
from symbsde.solve.problem import Problem

_SHORTLY_BEFORE = 1 / 16  # of T: a refusal that is this close before a date names the date
_LOOSER = 3.0  # times the rtol that an error would just meet, since a looser solve has other levels


def refusal(
    accuracy: Accuracy, region: Array, t: Array, x: Array, verdicts: list[Verdict], budget: ReadingBudget
) -> str:
    """Explain the first verdict that has a miss. `region` is the interpolant's, which its nodes cover."""
    problem, options = accuracy.problem, accuracy.options
    name, errors, allowed, missed = next(verdict for verdict in verdicts if verdict.missed.any())
    excess = np.where(missed, np.nan_to_num(errors / allowed, nan=math.inf, posinf=math.inf), 0.0)
    worst = np.unravel_index(excess.argmax(), excess.shape)
    time, place = float(t[worst[-1]]), x[:, worst[-1]]
    count = missed.reshape(-1, len(t)).any(axis=0).sum()
    where = f"{name} at {problem.model.describe(place, time)}"
    if count > 1:
        where += f" (the worst of {count:,} points)"

    if time >= problem.horizon and math.isfinite(errors[worst]):
        return f"{where} is not known: the terminal value has a kink or a jump there; read beside it"
    if (place < region[:, 0])[list(options.edges)].any():
        nearest = problem.model.describe(np.maximum(place, region[:, 0]))
        why = "u is still changing" if name in ("y", "z") else "it may be anything"
        return (
            f"{where} is not known: {why} between the last nodes and the edge of the "
            f"domain; read it from {nearest} on, or start the region just above the edge"
        )
    if not math.isfinite(errors[worst]):
        return f"{where} is not a finite number; check that the model is defined and smooth there"

    fixes = [_cause(problem, name, time, budget.shortfall)]
    # A looser solve can refine as far as this call did, but need not reach the levels of this solve. So it is
    # suggested only if this call ran finer levels, and only if y would still have a correct digit.
    looser = _LOOSER * excess[worst] * options.rtol
    if budget.work and 0 < looser < 1 / Y_TOLERANCES:
        fixes.append(f"solve with rtol={10.0 ** math.ceil(math.log10(looser)):.0e}")
    if len(t) > 1 and budget.shortfall:
        fixes.append("read fewer points at a time")
    return (
        f"the error of {where} is {errors[worst]:.2g}, above the {allowed[worst]:.2g} that is allowed: "
        + ", or ".join(fixes)
    )


def _cause(problem: Problem, name: str, time: float, shortfall: str) -> str:
    """Say why the error is too large. `shortfall` is why no finer level was run, if one was wanted."""
    if not shortfall:
        return "the solve itself stopped short of its tolerance; raise max_seconds"
    stop = min(date for date in (*problem.schedule.dates, problem.T, math.inf) if date >= time)
    if not problem.stationary and stop - time < _SHORTLY_BEFORE * problem.T:
        date = "T" if stop == problem.T else f"the date {stop:g}"
        return f"{stop - time:.2g} before {date}, u is still too sharp there for the nodes, and {shortfall}"
    if name == HESSIAN and problem.has_standing_obstacles:
        return f"the levels have not converged there (it jumps at a free boundary), and {shortfall}"
    if name == HESSIAN and not (problem.structure.plain_equation and problem.structure.smooth_equation):
        return f"the levels have not converged there, or the equation changes within a cell, and {shortfall}"
    return f"the levels have not converged there, and {shortfall}"
