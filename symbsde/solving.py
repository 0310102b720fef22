"""Solve a problem: try each suitable method until one meets the tolerance."""

import functools
import math

import numpy as np

from symbsde.errors import ModelError, ToleranceError
from symbsde.methods.choice import suitable_methods
from symbsde.methods.paths import sample_paths
from symbsde.results.solution import Solution
from symbsde.solve.at_once import at_maturity, of_a_system
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.method import Estimate, Method
from symbsde.solve.needs import Need
from symbsde.solve.options import RTOL_OVER_ATOL, Options
from symbsde.solve.problem import Problem
from symbsde.solve.refinement import BELOW_ROUNDING, refine
from symbsde.solve.time_features import cells_in_time
from symbsde.solve.unsampled import UnsampledFeatures
from symbsde.solve.values import Values

_MARGIN = 1.3  # over a refusal's error: a looser tolerance takes a shorter road, and may end a little higher


def solve(problem: Problem, options: Options) -> Solution:
    if problem.structure.refusal:
        raise ModelError(problem.structure.refusal)
    if problem.model.components and not problem.T:
        return Solution(problem, of_a_system(problem, options), Budget(options))
    if not problem.T:
        return Solution(problem, at_maturity(problem, options), Budget(options))
    methods = suitable_methods(problem, options)
    with Budget(options) as budget:
        if problem.features and problem.stops(problem.x0):
            return Solution(problem, _stopped_at_once(problem, methods, options, budget), budget)
        return Solution(problem, _first_good_enough(problem, methods, options, budget), budget)


def _first_good_enough(problem: Problem, methods: list[Method], options: Options, budget: Budget) -> Estimate:
    best, reasons, unsampled = None, [], UnsampledFeatures(problem, budget)
    if problem.structure.uses_time and options.steps is None:
        try:
            problem.schedule.cut(cells_in_time(problem))
        except GiveUp as stop:
            raise ToleranceError(f"there is no answer with a trustworthy error: {stop}") from None
    for position, method in enumerate(methods):
        budget.share_among(1 + sum(later.trial is None for later in methods[position + 1 :]))
        estimates = unsampled.counted_in(method.estimates(problem, options, budget))
        outcome = refine(estimates, options, budget, method.trial)
        if outcome.best is not None and Need.REGION not in method.takes and problem.model.code.paths:
            picture = functools.partial(sample_paths, problem, options)
            outcome = outcome._replace(best=outcome.best._replace(sample_paths=picture))
        if outcome.best is not None and outcome.shortfall is None:
            return outcome.best
        if outcome.best is not None and (
            best is None or outcome.best.hardest(options).error < best.hardest(options).error
        ):
            best = outcome.best
        reasons.append(f"the {method.name} method stopped because {outcome.shortfall}")
        if outcome.shortfall == BELOW_ROUNDING:  # no other method could do better
            break
    if best is None:
        raise ToleranceError(f"there is no answer with a trustworthy error: {'; '.join(reasons)}")
    hardest = best.hardest(options)
    whose = "" if hardest.component is None else f" of {problem.model.components[hardest.component]!r}"
    raise ToleranceError(
        f"the error{whose} is {hardest.error:.2g}, above the tolerance {options.tolerance(hardest.y0):.2g}: "
        f"{'; '.join(reasons)}. The best so far, y0 = {hardest.y0:.10g}, is this error's .solution"
        f"{_what_would_do(hardest, options)}",
        Solution(problem, best, budget),
    )


def _what_would_do(best: Estimate, options: Options) -> str:
    size = abs(best.y0) + (1 / RTOL_OVER_ATOL if options.atol == options.rtol / RTOL_OVER_ATOL else 0.0)
    error = _MARGIN * (best.error or 0.0)
    name, least = ("rtol", error / size) if error < size else ("atol", error)
    if not 0 < least < math.inf:
        return ""
    unit = 10.0 ** math.floor(math.log10(least))
    return f"; {name}={math.ceil(least / unit) * unit:.0e} would do"


def _stopped_at_once(problem: Problem, methods: list[Method], options: Options, budget: Budget) -> Estimate:
    """Y0 is given exactly. A surface needs a solve all the same, which starts where X is alive."""
    d, exact = problem.d, (0.0,) * len(options.sensitivities)
    unknown = Values(math.nan, np.zeros(d), np.zeros((d, d)), np.array(exact))
    error, z_error = (0.0, np.zeros(problem.m)) if options.steps is None else (None, None)
    estimate = Estimate(methods[0].name, 0, unknown, error, z_error, sensitivity_errors=exact)
    estimate = (
        of_a_system(problem, options) if problem.model.components else estimate.overruled(problem, options)
    )
    if options.region is not None:
        alive = _first_good_enough(problem.alive(), methods, options._replace(sensitivities=()), budget)
        estimate = estimate._replace(
            steps=alive.steps, interpolant=alive.interpolant, jump_means=alive.jump_means
        )
    return estimate
