"""Draw a method's estimates until one is good enough."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.method import Estimate, LevelSummary, Trial
from symbsde.solve.options import Options

# Once Y0 is good enough, its derivatives and surface get this many more levels to settle, while the whole
# solve stays within a multiple of the work so far, plus some seconds' worth.
_EXTRA_LEVELS, _EXTRA_MULTIPLE, _EXTRA_SECONDS = 3, 4, 3.0
_USUAL_SECONDS = 60  # of max_seconds, beyond which a trial's patience grows in proportion
_ASTRAY = 30  # a finer level knows more, and so prevails unless its error is this many times larger
BELOW_ROUNDING = "the tolerance is below the rounding errors of double precision"


class Outcome(NamedTuple):
    best: Estimate | None
    shortfall: str | None  # why the tolerance was not met


def _prevails(earlier: Estimate, later: Estimate) -> bool:
    """Return whether the earlier estimate is kept: its error is far smaller, and no scheme contradicts it."""
    return not later.contradicted and (later.error or 0.0) > _ASTRAY * (earlier.error or 0.0) > 0


def _allowance(trial: Trial | None, best: Estimate | None, began: float, budget: Budget) -> float:
    """The work up to which a trial lets its method go."""
    options = budget.options
    if trial is None:
        return math.inf
    reach = (
        ((options.max_seconds - began) / (budget.work - began + 1e-9)) ** trial.rate
        if options.max_seconds > began
        else 0.0
    )
    if best and (best.error or 0.0) <= reach * options.tolerance(best.y0):
        return math.inf
    return began + trial.patience * max(options.max_seconds / _USUAL_SECONDS, 1.0)


def _with_levels(estimates: Iterator[Estimate], budget: Budget) -> Iterator[Estimate]:
    """If a method does not list its levels, each of its estimates so far stands for one."""
    levels, began = list[LevelSummary](), budget.elapsed
    for estimate in estimates:
        if not estimate.levels:
            size = int(estimate.sampling.points) if estimate.sampling else 0
            levels.append(LevelSummary(size, estimate.steps, estimate.y0, budget.elapsed - began))
            estimate = estimate._replace(levels=tuple(levels))
        yield estimate
        began = budget.elapsed


def refine(estimates: Iterator[Estimate], options: Options, budget: Budget, trial: Trial | None) -> Outcome:
    best, extra_levels, limit, began = None, None, budget.allowance, budget.work
    budget.allowance = min(limit, _allowance(trial, None, began, budget))
    try:
        for whole in _with_levels(estimates, budget):
            estimate = whole.hardest(options)
            if not whole.is_finite:
                if estimate.error is not None and estimate.error <= options.tolerance(estimate.y0) < math.inf:
                    raise GiveUp("the derivatives at the start overflow; rescale the states")
                continue
            if estimate.error is None:
                return Outcome(whole, None)
            if estimate.error <= options.tolerance(estimate.y0):
                if extra_levels is None:
                    budget.allowance = min(limit, _EXTRA_MULTIPLE * budget.work + _EXTRA_SECONDS)
                best, extra_levels = whole, 0 if extra_levels is None else extra_levels + 1
                if estimate.settled or extra_levels == _EXTRA_LEVELS:
                    return Outcome(best, None)
            elif options.is_below_rounding(estimate.y0, estimate.error):
                return Outcome(whole, BELOW_ROUNDING)
            elif best is None or extra_levels is not None or not _prevails(best.hardest(options), estimate):
                best, extra_levels = whole, None
                budget.allowance = min(limit, _allowance(trial, estimate, began, budget))
        reason = "it cannot refine further"
    except GiveUp as stop:
        reason = str(stop)
    except MemoryError:
        reason = "the memory ran out; free some, or loosen rtol"
    return Outcome(best, reason if extra_levels is None else None)
