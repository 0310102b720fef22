"""Levels that fail, or whose slopes keep rising: they get shorter steps, or a refusal with its cause."""

import dataclasses
import itertools

from symbsde.errors import InstabilityError
from symbsde.methods.monotone import kernels
from symbsde.methods.monotone.level import Level
from symbsde.methods.monotone.march import Failure
from symbsde.methods.monotone.plan import Plan
from symbsde.solve.budget import GiveUp

_CONFIRMING, _SAME_TIME = 3, 0.15  # failures in a row; and how closely, of the time from T, they must agree
_EXPLODING = 10.0  # times its size at T, that u or its slope must have reached
_UNBOUNDED = 1e3  # times its size after the first steps, for a stationary one
_MOST_FAILURES, _MOST_WHEN_STATIONARY = 14, 3
_UNRESOLVED = 0.5  # a slope that rises as this power of the resolution is a front's, which is inside a cell
_BROKEN, _FINE_ENOUGH = 0.85, 256  # and as this one, from that resolution on, a shock's


class Troubles:
    def __init__(self) -> None:
        self._failures: list[Failure] = []

    def after(self, failure: Failure, plan: Plan) -> Plan:
        problem, failures = plan.problem, self._failures
        failures.append(failure)
        place = problem.model.describe(failure.place, None if problem.stationary else failure.t)
        if problem.stationary and failure.growth > _UNBOUNDED:
            raise InstabilityError(
                "there is no stationary solution: Y grows without bound as the horizon does; discount more, "
                "or give a finite T"
            )
        elapsed = [problem.T - one.t for one in failures[-_CONFIRMING:] if one.growth > _EXPLODING]
        if (
            len(elapsed) == _CONFIRMING
            and not problem.stationary
            and max(elapsed) - min(elapsed) <= _SAME_TIME * max(elapsed)
        ):
            raise InstabilityError(
                f"no solution exists for a horizon beyond about {elapsed[-1]:.3g}: it explodes near {place}, "
                "as shorter steps confirm; shorten T",
                failure.t,
                tuple(failure.place.tolist()),
            )
        at_once = (
            failure.outcome == kernels.UNDEFINED and failure.t == problem.T and len(failures) > _CONFIRMING
        )
        if at_once or len(failures) >= (_MOST_WHEN_STATIONARY if problem.stationary else _MOST_FAILURES):
            cause = (
                "the equation is not a number"
                if failure.outcome == kernels.UNDEFINED
                else "its steps do not settle"
            )
            raise GiveUp(
                f"{cause} near {place}; check that the model is defined and moderate for the values that y, "
                "the gradient and the Hessian take there, beginning with the terminal value's"
            )
        return dataclasses.replace(plan, density=plan.density * failure.excess)


def has_unresolved_front(levels: list[Level]) -> bool:
    """Where y moves X, a front that is thinner than a cell travels at a wrong speed, alike on every level."""
    if not levels[-1].survey.slopes or not levels[-1].survey.upwinded:
        return False
    problem, pairs = levels[-1].mesh.problem, list(itertools.pairwise(levels[-3:]))

    def rises(power: float, look: int) -> bool:
        return all(
            new.survey.slopes[look][1]
            > old.survey.slopes[look][1] * (new.mesh.resolution / old.mesh.resolution) ** power
            > 0
            for old, new in pairs
        )

    # From the last, back to before the first two: at T a jump of xi is as steep as the cells allow.
    looks = range(-min(len(level.survey.slopes) for level in levels[-3:]) + 2 * (not problem.stationary), 0)
    broken = [look for look in looks if rises(_BROKEN, look)]
    if broken and levels[-1].mesh.resolution >= _FINE_ENOUGH and not levels[-1].survey.has_noise:
        elapsed = problem.T - levels[-1].survey.slopes[broken[0]][0]
        raise InstabilityError(
            f"no solution exists for this horizon: before {elapsed:.3g}, paths of X cross, and the slope of "
            "u becomes infinite; shorten T, or give X some noise"
        )
    return any(rises(_UNRESOLVED, look) for look in looks)
