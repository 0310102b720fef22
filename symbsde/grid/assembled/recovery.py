"""Levels that fail, or whose slopes keep rising: they get shorter steps, or a refusal with its cause."""

import dataclasses
import itertools

from symbsde.errors import InstabilityError
from symbsde.grid.assembled.level import AssembledLevel
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.failure import CONFIRMING, Failures
from symbsde.grid.resolutions import finer

_EXPLODING = 10.0  # times its size at T, that u or its slope must have reached for an explosion
_UNBOUNDED = 1e3  # times its size after the first steps: a stationary u that grows so much has no limit
_AT_ONCE = 1e-12  # of T: a level that fails so soon fails on the terminal value, whatever its steps

# After so many failures the solve gives up.
_MOST_FAILURES = 7
_MOST_IF_MONOTONE = 14  # more, since its explicit steps shorten by less each time
_MOST_IF_STATIONARY = 3  # fewer, since each doubles the resolution
_FINER_AFTER = 2  # failures of the lines, after which the nodes are refined too

# The greatest slope of u may rise as a power of the resolution. That of a jump has the power 1.
_UNRESOLVED = 0.5  # above this power, a front lies inside one cell
_BROKEN = 0.85  # above this one, it is a shock,
_FINE_ENOUGH = 256  # if the resolution is at least this, so that a smooth front would have been resolved


def after_a_failure(failures: Failures, plan: AssembledPlan, coarsest: int) -> tuple[AssembledPlan, int]:
    """Return the plan and the coarsest resolution to try next, or raise a refusal."""
    if plan.problem.stationary:  # it has no steps to shorten
        _refuse_if_unbounded(failures)
        return plan, 2 * coarsest
    _refuse_if_it_ends(failures, plan)
    if not plan.operator.is_monotone and len(failures.all) >= _FINER_AFTER:
        coarsest = finer(coarsest)
    return dataclasses.replace(plan, caution=failures.all[-1].excess * plan.caution), coarsest


def _refuse_if_unbounded(failures: Failures) -> None:
    if failures.all[-1].growth > _UNBOUNDED:
        raise InstabilityError(
            "there is no stationary solution, or none that steps from this guess reach: Y grows without "
            "bound as the horizon does; discount more, bound the driver, or give a finite T"
        )
    if len(failures.all) >= _MOST_IF_STATIONARY:
        failures.give_up()


def _refuse_if_it_ends(failures: Failures, plan: AssembledPlan) -> None:
    problem, last, is_monotone = plan.problem, failures.all[-1], plan.operator.is_monotone
    elapsed, is_repeated = problem.T - last.t, len(failures.all) > CONFIRMING
    if failures.agree_on_a_time and last.t and elapsed:
        if is_monotone and all(one.growth > _EXPLODING for one in failures.all[-CONFIRMING:]):
            failures.refuse_as_an_explosion()
        if is_repeated and not is_monotone:
            raise last.as_error(
                f"no solution was found for a horizon beyond about {elapsed:.3g}: near "
                f"{last.where(problem)} it explodes, leaves the values for which the driver is defined, or "
                "is too steep for the lines; shorten T, or if Y is known to be bounded, try "
                "method='monotone'"
            )
    at_once = is_repeated and last.is_undefined and elapsed < _AT_ONCE * problem.T
    if at_once or len(failures.all) >= (_MOST_IF_MONOTONE if is_monotone else _MOST_FAILURES):
        failures.give_up()


def has_unresolved_front(plan: AssembledPlan, last_three: list[AssembledLevel]) -> bool:
    """Return whether u has a front that is thinner than a cell; or refuse, if it is a shock.

    Such a front travels at a wrong speed, alike on every level, so no estimate is made while there is one.
    """
    problem, last = plan.problem, last_three[-1].findings
    if not (last.slopes and last.is_upwinded):
        return any(level.findings.has_a_front for level in last_three)

    def rises(power: float, look: int) -> bool:
        return all(
            new.findings.slopes[look][1]
            > old.findings.slopes[look][1] * (new.resolution / old.resolution) ** power
            > 0
            for old, new in itertools.pairwise(last_three)
        )

    # From the last look back to the third: at T a jump of xi is as steep as the cells allow.
    skipped = 0 if problem.stationary else 2
    looks = range(skipped - min(len(level.findings.slopes) for level in last_three), 0)
    broken = [look for look in looks if rises(_BROKEN, look)]
    if broken and last_three[-1].resolution >= _FINE_ENOUGH and not last.has_noise:
        elapsed = problem.T - last.slopes[broken[0]][0]
        raise InstabilityError(
            f"no solution exists for this horizon: before {elapsed:.3g}, paths of X cross, and the slope of "
            "u becomes infinite; shorten T, or give X some noise"
        )
    return any(rises(_UNRESOLVED, look) for look in looks)
