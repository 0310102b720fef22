"""Levels that fail, or whose slopes keep rising: they get shorter steps, or a refusal with its cause."""

import dataclasses
import itertools

from symbsde.errors import InstabilityError
from symbsde.grid.assembled.level import Level
from symbsde.grid.assembled.plan.plan import Plan
from symbsde.grid.assembled.time.run import UNDEFINED
from symbsde.grid.assembled.time.steppers import Failure
from symbsde.grid.error.richardson import finer
from symbsde.solve.budget import GiveUp

_CONFIRMING = 3  # failures in a row that show where a solution ends
_SAME_TIME = 0.15  # how closely they must agree, as a share of the time from T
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


class FailureRecovery:
    def __init__(self) -> None:
        self._failures: list[Failure] = []

    def after(self, failure: Failure, plan: Plan, coarsest: int) -> tuple[Plan, int]:
        """Return the plan and the coarsest resolution to try next, or raise a refusal."""
        self._failures.append(failure)
        if plan.problem.stationary:  # it has no steps to shorten
            self._refuse_if_unbounded(failure, plan)
            return plan, 2 * coarsest
        self._refuse_if_it_ends(failure, plan)
        if not plan.operator.is_monotone and len(self._failures) >= _FINER_AFTER:
            coarsest = finer(coarsest)
        return dataclasses.replace(plan, caution=failure.excess * plan.caution), coarsest

    def _refuse_if_unbounded(self, failure: Failure, plan: Plan) -> None:
        if failure.growth > _UNBOUNDED:
            raise InstabilityError(
                "there is no stationary solution, or none that steps from this guess reach: Y grows without "
                "bound as the horizon does; discount more, bound the driver, or give a finite T"
            )
        if len(self._failures) >= _MOST_IF_STATIONARY:
            raise _does_not_settle(failure, plan.problem.model.describe(failure.place))

    def _refuse_if_it_ends(self, failure: Failure, plan: Plan) -> None:
        problem, latest = plan.problem, self._failures[-_CONFIRMING:]
        place, elapsed = (
            problem.model.describe(failure.place, failure.t),
            [problem.T - one.t for one in latest],
        )
        agree = len(latest) == _CONFIRMING and max(elapsed) - min(elapsed) < _SAME_TIME * max(elapsed)
        at = (failure.t, tuple(failure.place.tolist()))
        if (
            agree
            and failure.t
            and all(one.growth > _EXPLODING for one in latest)
            and plan.operator.is_monotone
        ):
            raise InstabilityError(
                f"no solution exists for a horizon beyond about {elapsed[-1]:.3g}: it explodes near {place}, "
                "as shorter steps confirm; shorten T",
                *at,
            )
        is_repeated = len(self._failures) > _CONFIRMING
        if agree and failure.t and is_repeated and not plan.operator.is_monotone:
            raise InstabilityError(
                f"no solution was found for a horizon beyond about {elapsed[-1]:.3g}: near {place} it "
                "explodes, leaves the values for which the driver is defined, or is too steep for the lines; "
                "shorten T, or if Y is known to be bounded, try method='monotone'",
                *at,
            )
        at_once = is_repeated and failure.outcome == UNDEFINED and elapsed[-1] < _AT_ONCE * problem.T
        most = _MOST_IF_MONOTONE if plan.operator.is_monotone else _MOST_FAILURES
        if at_once or len(self._failures) >= most:
            raise _does_not_settle(failure, place)


def _does_not_settle(failure: Failure, place: str) -> GiveUp:
    cause = "the equation is not a number" if failure.outcome == UNDEFINED else "its steps do not settle"
    return GiveUp(
        f"{cause} near {place}; check that the model is defined and moderate for the values that y, z, the "
        "derivatives of u and any integrals take there, beginning with the terminal value's"
    )


def has_unresolved_front(plan: Plan, last_three: list[Level]) -> bool:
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
