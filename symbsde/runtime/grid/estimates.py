"""The grid's estimates: plan, run, and plan again more widely or more cautiously when a run asks for it."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from symbsde.errors import InstabilityError
from symbsde.runtime.budget import Budget, GiveUp
from symbsde.runtime.grid.ladder import Ladder, TooNarrow, Unstable
from symbsde.runtime.grid.march import Diverged
from symbsde.runtime.grid.plan import Plan, make_plan
from symbsde.runtime.grid.report import report
from symbsde.runtime.grid.runner import Runner
from symbsde.runtime.grid.schemes import Paper, Scheme, SecondOrder
from symbsde.runtime.options import Options
from symbsde.runtime.problem import Problem
from symbsde.runtime.refine import Estimate

_MOST_WIDENING = 6.0  # standard deviations
_MOST_CAUTION = 16.0


def grid_estimates(problem: Problem, options: Options, budget: Budget, method: str) -> Iterator[Estimate]:
    chart = "paper_declared" if method == "paper" and options.declared_coordinates else method
    plan, widening, caution = make_plan(problem, chart, options), 0.0, 1.0
    widen_below = math.inf
    while True:
        scheme = Paper(plan, options, caution) if method == "paper" else SecondOrder(plan, options, caution)
        runner = Runner(scheme, budget)
        chosen_by_user = isinstance(scheme, Paper) and options.zeta is not None
        if isinstance(scheme, Paper) and chosen_by_user:
            load, time, place = scheme.overload()
            if load > 1 + 1e-9:
                cause = f"h sigma^2 / spacing^2 sums to {load:.3g}, and must not pass 1"
                raise _zeta_error(scheme, budget, Diverged(time, place), cause, math.sqrt(load))
        try:
            yield from Ladder(runner, widen_below).climb() if options.steps is None else [_once(runner)]
            return
        except TooNarrow as edges:
            widening += max(0.75, widening)
            widen_below = 0.7 * edges.felt if widening < _MOST_WIDENING else 0.0
            plan = make_plan(problem, chart, options, widening)
        except Unstable as failure:
            problem.check_driver()
            if chosen_by_user or caution >= _MOST_CAUTION:
                where = runner.locate(failure.run, failure.where)
                if isinstance(scheme, Paper) and chosen_by_user:
                    raise _zeta_error(
                        scheme, budget, where, "the values oscillate or overflow", 1.2
                    ) from None
                raise _explosion(plan, options, where) from None
            caution *= 2


def _once(runner: Runner) -> Estimate:
    scheme: Scheme = runner.scheme
    assert scheme.options.steps is not None
    run = scheme.on_partition(scheme.options.steps)
    try:
        return report(scheme, [runner.read(run)], 0.0, None)
    except Diverged as where:
        raise Unstable(run, where) from None


def _place(plan: Plan, where: Diverged) -> str:
    return f"{plan.problem.model.time} = {where.time:.4g}, {plan.problem.describe(where.place)}"


def _explosion(plan: Plan, options: Options, where: Diverged) -> InstabilityError:
    advice = "shorten T, or check that the driver and the coefficients are defined and moderate there"
    if options.truncation != "auto":
        advice = "use truncation='auto'"
    elif options.steps is not None:
        advice = f"take more steps than {len(options.steps) - 1}; if that fails too, {advice}"
    message = (
        f"the solution explodes near {_place(plan, where)}, even with the most cautious settings; {advice}"
    )
    return InstabilityError(message, where.time, tuple(where.place.tolist()))


def _zeta_error(
    scheme: Paper, budget: Budget, where: Diverged, cause: str, factor: float
) -> InstabilityError:
    zeta = _zeta_that_works(scheme, budget, 1.05 * factor * float(scheme.zeta.max()))
    advice = (
        f"zeta = {zeta:g} works" if zeta else "no larger zeta helps: take more steps, with truncation='auto'"
    )
    given = ", ".join(f"{value:g}" for value in np.unique(scheme.zeta))
    message = f"the run with zeta = {given} is unstable at {_place(scheme.plan, where)}: {cause}; {advice}"
    return InstabilityError(message, where.time, tuple(where.place.tolist()), zeta)


def _zeta_that_works(failed: Paper, budget: Budget, least: float) -> float | None:
    """Found by trying, unless there is no time for that."""
    for attempt in range(7):
        unit = 10.0 ** (math.floor(math.log10(least)) - 1)
        zeta = float(f"{math.ceil(least * 1.5**attempt / unit) * unit:.3g}")
        scheme = Paper(
            failed.plan, dataclasses.replace(failed.options, zeta=np.full(len(failed.zeta), zeta)), 1.0
        )
        steps = scheme.options.steps
        try:
            Runner(scheme, budget).read(
                scheme.at_resolution(4) if steps is None else scheme.on_partition(steps)
            )
        except Diverged:
            continue
        except GiveUp:
            pass
        return zeta
    return None
