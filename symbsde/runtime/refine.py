"""The refinement loop that every node set shares."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from symbsde.runtime.budget import Budget, GiveUp
from symbsde.runtime.model import Array
from symbsde.runtime.options import Options

if TYPE_CHECKING:
    from symbsde.runtime.grid.surface import Surface

# Once Y0 is good enough, its derivatives and surface get this many more runs, while they are cheap.
_EXTRA_RUNS, _EXTRA_SECONDS = 3, 3.0


@dataclass(frozen=True)
class Estimate:
    """u at the start, in declared coordinates. `error` is None for a single run on given steps."""

    method: str
    steps: int
    y0: float
    gradient: Array
    hessian: Array
    error: float | None
    settled: bool = True  # whether all else that was asked for has converged with y0
    sensitivities: dict[str, float] = field(default_factory=dict)
    sensitivity_errors: dict[str, float] = field(default_factory=dict)
    surface: "Surface | None" = None
    bounds: Callable[[], Array] | None = None

    @property
    def is_finite(self) -> bool:
        total = (
            self.y0
            + sum(self.gradient.tolist())
            + sum(self.hessian.ravel().tolist())
            + sum(self.sensitivities.values())
        )
        return math.isfinite(total + (self.error or 0.0))


@dataclass(frozen=True)
class Outcome:
    best: Estimate | None
    shortfall: str | None  # why the tolerance was not met


def _stands(earlier: Estimate, later: Estimate) -> bool:
    """A finer run knows more, so it prevails unless it has plainly gone astray."""
    return (later.error or 0.0) > 30 * (earlier.error or 0.0) > 0


def refine(estimates: Iterator[Estimate], options: Options, budget: Budget) -> Outcome:
    """Draw ever finer estimates until one is good enough, or the node set gives up."""
    best, extra_runs, limit = None, None, budget.max_seconds
    try:
        for estimate in estimates:
            if not estimate.is_finite:
                if estimate.error is not None and estimate.error <= options.tolerance(estimate.y0) < math.inf:
                    raise GiveUp("the derivatives at the start overflow; rescale the states")
                continue
            if estimate.error is None:
                return Outcome(estimate, None)
            if estimate.error <= options.tolerance(estimate.y0):
                if extra_runs is None:
                    budget.max_seconds = min(limit, 4 * budget.elapsed + _EXTRA_SECONDS)
                best, extra_runs = estimate, 0 if extra_runs is None else extra_runs + 1
                if estimate.settled or extra_runs == _EXTRA_RUNS:
                    return Outcome(best, None)
            elif best is None or extra_runs is not None or not _stands(best, estimate):
                best, extra_runs, budget.max_seconds = estimate, None, limit
        reason = "it cannot refine further"
    except GiveUp as stop:
        reason = str(stop)
    finally:
        budget.max_seconds = limit
    return Outcome(best, reason if extra_runs is None else None)
