"""Whether the gradient, the Hessian and the surface have converged with Y0, each by its last change."""

import numpy as np

from symbsde.grid.fused.error.runner import LevelResult
from symbsde.interface.functions import Array
from symbsde.solve.options import Options
from symbsde.solve.values import Values

# How many tolerances each may still be moving by. A derivative converges more slowly than the value, and is
# needed less exactly; more would add a level to most solves.
_GRADIENT_SLACK, _HESSIAN_SLACK, _SURFACE_SLACK = 20.0, 300.0, 3.0
_FLAT_SLACK = 2.0  # for a gradient near zero: in tolerances of Y0, over one scale


def has_settled(
    results: list[LevelResult], weights: tuple[float, float], scale: Array, rtol: float, tolerance: float
) -> bool:
    """`weights` are those of the extrapolations at the last level but one, and at the last."""
    (older, old, new), (before, now) = results[-3:], weights
    change = (1 + now) * (new.start - old.start) - before * (old.start - older.start)
    areas = scale[:, None] * scale
    for moved, size, slack, least in (
        (change.gradient * scale, new.start.gradient * scale, _GRADIENT_SLACK, _FLAT_SLACK),
        (change.hessian * areas, new.start.hessian * areas, _HESSIAN_SLACK, _HESSIAN_SLACK),
    ):
        if _largest(moved) > slack * rtol * _largest(size) + least * tolerance:
            return False
    if not new.probes.size:
        return True
    moved = (1 + now) * (new.probes - old.probes) - before * (old.probes - older.probes)
    return bool((np.abs(moved) <= _SURFACE_SLACK * np.maximum(rtol * np.abs(new.probes), tolerance)).all())


def _largest(values: Array) -> float:
    return float(max(map(abs, values.ravel().tolist())))


def sensitivity_tolerances(options: Options, start: Values) -> list[float]:
    """At which a relative change of each parameter is known as well as one of a state."""
    sizes = [variation.size for variation in options.sensitivities]
    return [
        _GRADIENT_SLACK * options.tolerance(abs(start.value) + abs(value) * size) / size
        for value, size in zip(start.sensitivities.tolist(), sizes, strict=True)
    ]
