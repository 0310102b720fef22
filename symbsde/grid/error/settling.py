"""Whether the derivatives have converged along with Y0. If not, a solve runs a few more levels."""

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
    """Judge the gradient and the Hessian by the change from the estimate before."""
    last, changes = (
        levels[-1].values,
        [now - before for now, before in zip(limit.weights, limit.before, strict=True)],
    )
    used = [(change, level.values) for change, level in zip(changes, levels[-KEPT:], strict=True) if change]
    tolerance = options.tolerance(last.value)

    def has_settled(part: str, units: Array, slack: float, least: float) -> bool:
        moved = sum([change * getattr(values, part) for change, values in used])
        allowed = slack * options.rtol * _largest(getattr(last, part) * units) + least * tolerance
        return _largest(moved * units) <= allowed

    return has_settled("gradient", lengths, _GRADIENT_SLACK, _FLAT_SLACK) and has_settled(
        "hessian", lengths[:, None] * lengths, _HESSIAN_SLACK, _HESSIAN_SLACK
    )


def _largest(values: Array) -> float:
    return float(max(map(abs, values.ravel().tolist())))


def sensitivity_tolerances(options: Options, start: Values) -> list[float]:
    """Return those at which a relative change of each parameter is known as well as one of a state."""
    return [
        _GRADIENT_SLACK * options.tolerance(abs(start.value) + abs(value) * variation.size) / variation.size
        for value, variation in zip(start.sensitivities.tolist(), options.sensitivities, strict=True)
    ]
