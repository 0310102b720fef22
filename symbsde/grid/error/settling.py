"""Whether the derivatives have converged along with Y0. If not, a solve runs a few more levels."""

import operator
from collections.abc import Sequence

from symbsde.grid.error.richardson import KEPT, Limit
from symbsde.grid.level import AtTheStart
from symbsde.interface.functions import Array
from symbsde.solve.options import Options
from symbsde.solve.values import Values

# How many tolerances each may still be moving by. A derivative converges more slowly than the value, and is
# needed less exactly; more would add a level to most solves.
_GRADIENT_SLACK = 20.0
_HESSIAN_SLACK = 300.0
_FLAT_SLACK = 2.0  # for a gradient near zero: in tolerances of Y0, over one length


def derivatives_have_settled(
    levels: Sequence[AtTheStart], limit: Limit, lengths: Array, options: Options
) -> bool:
    """Return whether the gradient and the Hessian have changed little since the estimate before.

    Each entry is multiplied by the `lengths` of its axes, which gives it the units of u.
    """
    tolerance, sizes = options.tolerance(levels[-1].values.value), lengths.tolist()
    changes = list(map(operator.sub, limit.weights, limit.before))

    def has_settled(by_level: list[Array], units: list[float], slack: float, least: float) -> bool:
        entries = list(zip(*[own.ravel().tolist() for own in by_level], strict=True))
        moved = max(
            [
                abs(sum(map(operator.mul, changes, own))) * unit
                for own, unit in zip(entries, units, strict=True)
            ]
        )
        size = max([abs(own[-1]) * unit for own, unit in zip(entries, units, strict=True)])
        return bool(moved <= slack * options.rtol * size + least * tolerance)

    kept, areas = [level.values for level in levels[-KEPT:]], [a * b for a in sizes for b in sizes]
    if not has_settled([own.gradient for own in kept], sizes, _GRADIENT_SLACK, _FLAT_SLACK):
        return False
    return has_settled([own.hessian for own in kept], areas, _HESSIAN_SLACK, _HESSIAN_SLACK)


def sensitivity_tolerances(options: Options, start: Values) -> list[float]:
    """Return each sensitivity's tolerance: the gradient's, with the parameter's size for a length."""
    return [
        _GRADIENT_SLACK * options.tolerance(abs(start.value) + abs(value) * variation.size) / variation.size
        for value, variation in zip(start.sensitivities.tolist(), options.sensitivities, strict=True)
    ]
