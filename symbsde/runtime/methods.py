"""Which node sets suit a problem, in what order to try them, and what each must refuse."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from symbsde.errors import OptionError, ToleranceError
from symbsde.runtime.budget import Budget
from symbsde.runtime.grid.estimates import grid_estimates
from symbsde.runtime.grid.report import constrained
from symbsde.runtime.options import Options
from symbsde.runtime.problem import Problem
from symbsde.runtime.refine import Estimate, refine
from symbsde.runtime.solution import Solution

MAX_GRID_DIMENSION, MAX_SPARSE_DIMENSION = 4, 20


def solve(problem: Problem, options: Options) -> Solution:
    methods = suitable_methods(problem, options)
    with Budget(options) as budget:
        if problem.model.has_barriers and problem.past_barrier(problem.x0):
            return Solution(problem, _knocked_out(problem, options, budget), budget)
        best, reasons = None, []
        for position, method in enumerate(methods):
            # Each method leaves time for those after it.
            budget.max_seconds = budget.elapsed + (options.max_seconds - budget.elapsed) / (
                len(methods) - position
            )
            outcome = refine(_estimates(problem, options, budget, method), options, budget)
            if outcome.best is not None and outcome.shortfall is None:
                return Solution(problem, outcome.best, budget)
            if outcome.best is not None and (best is None or (outcome.best.error or 0) < (best.error or 0)):
                best = outcome.best
            reasons.append(f"the {method} method stopped because {outcome.shortfall}")
    if best is None:
        raise ToleranceError(f"there is no answer with a trustworthy error: {'; '.join(reasons)}")
    raise ToleranceError(
        f"the error is {best.error:.2g}, above the tolerance {options.tolerance(best.y0):.2g}: "
        f"{'; '.join(reasons)}. The best so far, y0 = {best.y0:.10g}, is this error's .solution",
        Solution(problem, best, budget),
    )


def _estimates(problem: Problem, options: Options, budget: Budget, method: str) -> Iterator[Estimate]:
    if method == "sparse":
        from symbsde.runtime.spectral.sparse import sparse_estimates

        return sparse_estimates(problem, options, budget)
    if method == "projection":
        from symbsde.runtime.spectral.projection import projection_estimates

        return projection_estimates(problem, options, budget)
    return grid_estimates(problem, options, budget, method)


def suitable_methods(problem: Problem, options: Options) -> list[str]:
    if options.method != "auto":
        wanted = [options.method]
    elif problem.d < MAX_GRID_DIMENSION:
        wanted = ["grid", "paper"]
    else:
        smooth = problem.facts["smooth_terminal"] and problem.facts["smooth_equation"]
        wanted = ["grid", "projection", "paper"]
        if smooth and problem.d <= 10 and options.steps is None:
            # Towards ten dimensions a sparse grid pays only for a tolerance that sampling cannot reach.
            wanted.insert(0 if problem.d < 8 or options.rtol < 1e-3 else 2, "sparse")
    lacking = {method: _lacks(problem, options, method) for method in wanted}
    usable = [method for method in wanted if lacking[method] is None]
    if not usable:
        causes = "; ".join(f"the {method} method cannot take {lack}" for method, lack in lacking.items())
        hint = "leave that out" if options.method == "auto" else "leave that out, or use method='auto'"
        raise OptionError(f"{causes}; {hint}")
    return [method for method in usable if method != "paper"] or usable


def _lacks(problem: Problem, options: Options, method: str) -> str | None:
    """The first thing asked for that the method does not have."""
    model, on_grid = problem.model, method in ("grid", "paper")
    most = {"sparse": MAX_SPARSE_DIMENSION, "projection": math.inf}.get(method, MAX_GRID_DIMENSION)
    asked = {
        f"{problem.d} states (its limit is {most})": problem.d > most,
        "an obstacle": model.obstacles and method != "grid",
        "barriers": model.has_barriers and method != "grid",
        "sensitivities": options.sensitivities and method != "grid",
        "a region": options.region is not None and not on_grid,
        "zeta": options.zeta is not None and not on_grid,
        "coordinates='declared'": options.declared_coordinates and method != "paper",
        "truncation=(c, alpha)": isinstance(options.truncation, tuple) and not on_grid,
    }
    return next((feature for feature, missing in asked.items() if missing), None)


def _knocked_out(problem: Problem, options: Options, budget: Budget) -> Estimate:
    """The rebate, exactly. A surface needs a solve all the same, which starts from the live side."""
    d, error = problem.d, 0.0 if options.steps is None else None
    blank = Estimate("grid", 0, math.nan, np.zeros(d), np.zeros((d, d)), error)
    if options.region is not None:
        alive = solve(problem.moved_inside_barriers(), dataclasses.replace(options, sensitivities=()))
        blank = dataclasses.replace(blank, steps=alive.steps, surface=alive._estimate.surface)
        budget.node_updates += alive.node_updates
    exact = dict.fromkeys(options.sensitivities, 0.0)
    return dataclasses.replace(constrained(problem, options, blank), sensitivity_errors=exact)
