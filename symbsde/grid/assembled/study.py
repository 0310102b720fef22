"""The refinement study: plan by a pilot, run ever finer levels, and yield an estimate after each."""

from collections.abc import Iterator

import numpy as np

from symbsde.grid.assembled.error.atoms import refuse_atoms_on_steps
from symbsde.grid.assembled.error.far_field import FarField
from symbsde.grid.assembled.estimate import Estimator
from symbsde.grid.assembled.given_steps import on_given_steps
from symbsde.grid.assembled.level import Level
from symbsde.grid.assembled.operators import Operator
from symbsde.grid.assembled.periodic_surface import read_on_circles
from symbsde.grid.assembled.pilot import Pilot
from symbsde.grid.assembled.plan.first_plan import first_plan
from symbsde.grid.assembled.plan.plan import Plan
from symbsde.grid.assembled.plan.times import COARSEST, steps_explicitly
from symbsde.grid.assembled.recovery import FailureRecovery, has_unresolved_front
from symbsde.grid.assembled.sensitivity.sensitivities import Sensitivities
from symbsde.grid.assembled.time.run import UNSETTLED
from symbsde.grid.assembled.time.steppers import BDF, Explicit, Failure
from symbsde.grid.assembled.time.uniqueness import check_other_guesses
from symbsde.grid.error.richardson import KEPT, at_least, finer
from symbsde.interface.functions import Array
from symbsde.jit.ahead import compile_ahead
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.extrapolation import MIN_LEVELS
from symbsde.solve.method import Estimate
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem
from symbsde.solve.values import Values

_MEMORIES_SHOWN = 3  # for which paths and pictures follow a stationary solution
# An estimate that is sure to miss the tolerance serves only as a refusal's best solution. It is left out
# while the work is below these seconds and this share of max_seconds, since the next level will then run.
_CHEAP_WORK, _CHEAP_SHARE = 0.05, 0.01
_ASTRAY = 1e3  # tolerances: a far field so large was measured on a level that had diverged
_FAR_LARGER = 1e3  # the factor by which one error must pass another, to be of another kind


def estimates(operator: Operator, problem: Problem, options: Options, budget: Budget) -> Iterator[Estimate]:
    """If a level fails, the study begins again with shorter steps."""
    if options.threads > 1:  # the stepper takes about as long to compile as all that the plan and a mesh need
        compile_ahead((Explicit if steps_explicitly(problem, operator) else BDF).kernel)
    pilot, recovery = Pilot(first_plan(problem, options, operator), budget), FailureRecovery()
    refuse_atoms_on_steps(pilot.plan)
    spread = pilot.plan.spread if operator.is_monotone else pilot.plan.scales
    coarsest = at_least(pilot.plan.fronts.resolution_on(spread), COARSEST[problem.d > 1])
    while True:
        far_field = None
        try:
            first = pilot.first_level(coarsest)
            if first.stationary:
                check_other_guesses(first.stationary)
                problem.show_until(_MEMORIES_SHOWN * first.memory or 1.0)
            far_field = FarField(pilot.plan, budget)
            first, far_error = far_field.widen(first)
            if options.steps is not None:
                yield read_on_circles(far_field.plan, on_given_steps(far_field.plan, budget))
                return
            yield from _refine(far_field.plan, first, far_error, budget)
        except Failure as failure:
            pilot.plan, coarsest = recovery.after(failure, (far_field or pilot).plan, coarsest)


def _refine(plan: Plan, first: Level, far_field: Values, budget: Budget) -> Iterator[Estimate]:
    options, sensitivities = plan.options, Sensitivities(plan, first, budget)
    estimator = Estimator(plan, first, far_field)
    done = [first]
    while True:
        done[-1].release()
        level = sensitivities.level(finer(done[-1].resolution), like=done[-1])
        done.append(level)
        if (np.abs(far_field.value) > _ASTRAY * options.tolerance(level.size)).any():
            raise Failure(UNSETTLED, 0.0, plan.problem.x0)
        if len(done) > KEPT:
            done[-1 - KEPT].slices = []
        if len(done) < MIN_LEVELS or has_unresolved_front(plan, done[-3:]):
            continue
        is_noisy = level.noise > options.tolerance(level.start.value)
        is_cheap = (
            budget.work < min(_CHEAP_WORK, _CHEAP_SHARE * options.max_seconds) and not options.max_bytes
        )
        if estimator.extrapolate(done) or is_noisy.any() or not is_cheap:
            yield (estimate := read_on_circles(plan, estimator.estimate()))
            _refuse_if_only_noise_is_left(level, is_noisy, estimate)


def _refuse_if_only_noise_is_left(level: Level, is_noisy: Array, estimate: Estimate) -> None:
    """Finer levels have more rounding. But Newton's method may settle once they resolve the solution."""
    is_unsettled = level.unsettled > _FAR_LARGER * level.rounding
    if (is_noisy & ~is_unsettled).any():
        raise GiveUp("rounding errors are as large as what remains; loosen rtol or raise atol")
    if (is_noisy & (estimate.error < _FAR_LARGER * level.unsettled)).any():
        raise GiveUp(
            "Newton's method does not settle to the tolerance, as happens if the solution is far steeper "
            "somewhere than the nodes can follow; loosen rtol, or smooth or cap the data"
        )
