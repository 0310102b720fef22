"""The errors of the derivatives at the start: judged by s, and carried to the declared coordinates."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symbsde.grid.error.hessian import WINDOW, hessian_error, roughness
from symbsde.grid.fused.error.runner import LevelResult
from symbsde.grid.fused.grading import SLOPE_ERROR
from symbsde.grid.fused.plan.plan import Plan
from symbsde.interface.functions import Array
from symbsde.solve.extrapolation import extrapolate
from symbsde.solve.regularity import Regularity
from symbsde.solve.values import Values


def own_error(
    resolutions: list[int],
    regularity: Regularity,
    values: list[float] | Array,
    reported: float,
    rounding: float,
) -> float:
    """Judged as Y0 is, plus the gap between its own extrapolation and the reported one."""
    own = extrapolate(resolutions, list(values), rounding, regularity)
    gap = abs(values[-1] + own.weight(resolutions) * (values[-1] - values[-2]) - reported)
    # If the two took different orders, a term of the other may hide in its own, and be half of the gap.
    return float(max(own.error, gap / 2 if own.order else 0.0) + gap)


def around_the_start(result: LevelResult) -> tuple[list[float], Array]:
    """A block of u that holds the nodes from which the start is read, after the s of its first node."""
    mesh, corner, block = result.level.mesh, [], []
    for i, (held, start) in enumerate(zip(result.box, mesh.plan.start.tolist(), strict=True)):
        first = max(int((start - mesh.first[i]) / mesh.spacing[i]) - WINDOW, held.start)
        corner.append(mesh.first[i] + first * mesh.spacing[i])
        block.append(slice(first - held.start, first - held.start + 2 * WINDOW))
    return corner, result.u[*block].copy()


class DerivativeErrors(NamedTuple):
    """What a study knows of them, by s. The Hessian's is worked out only if it is asked for."""

    plan: Plan
    resolutions: list[int]
    starts: list[Values]  # by level
    weight: float  # of the last extrapolation
    regularity: Regularity
    spacing: Sequence[float]
    rounding: float
    error: float  # of Y0
    across_a_cell: float  # the part of an error that may arise within one cell
    far_field: Array  # its measured effect on the gradient
    nodes: tuple[list[float], Array] | None  # `around_the_start`, if u may be rough there

    @property
    def _widths(self) -> list[float]:
        """Over which an error varies. Under faint noise a kink stays as narrow as a cell."""
        by_axis = zip(self.plan.faint, self.spacing, self.plan.scale.tolist(), strict=True)
        return [spacing if is_faint else scale for is_faint, spacing, scale in by_axis]

    @property
    def _steepness(self) -> Array:
        """The chance of getting r deviations away changes by r times itself for each that the start moves."""
        found: Array = self.plan.radius.deviations.max(axis=0) / self.plan.deviation
        return found

    def of_gradient(self) -> Array:
        """Its levels may agree by accident, so it is at least Y0's error over a width."""
        errors, regularity = [], self.regularity.of_derivative()
        by_axis = zip(*(start.gradient.tolist() for start in self.starts), strict=True)
        for values, spacing, width in zip(by_axis, self.spacing, self._widths, strict=True):
            reported = values[-1] + self.weight * (values[-1] - values[-2])
            own = own_error(self.resolutions, regularity, list(values), reported, self.rounding / spacing)
            errors.append(max(own, self.error / width, self.across_a_cell / spacing))
        beyond = self.plan.neglected * self._steepness
        beyond += SLOPE_ERROR * bool(self.plan.map.gradings) * np.abs(self.starts[-1].gradient)
        found: Array = errors + np.abs(self.far_field) + beyond
        return found

    def of_hessian(self) -> Array:
        levels, regularity = np.array([start.hessian for start in self.starts]), self.regularity
        errors = hessian_error(
            functools.partial(own_error, self.resolutions, regularity.of_derivative().of_derivative()),
            levels,
            levels[-1] + self.weight * (levels[-1] - levels[-2]),
            self.rounding,
            np.array(self.spacing),
            np.divide.outer(self.of_gradient(), self._widths if self.nodes else self.plan.scale),
        )
        errors += self.across_a_cell / np.outer(self.spacing, self.spacing)
        far = np.outer(np.abs(self.far_field) + self.plan.neglected * self._steepness, self._steepness)
        errors += np.maximum(far, far.T)
        if self.nodes:
            corner, u = self.nodes
            axes = [s + h * np.arange(n) for s, h, n in zip(corner, self.spacing, u.shape, strict=True)]
            errors += roughness(axes, u, self.plan.start)
        return errors


def declared_hessian_error(errors: DerivativeErrors, x0: Array) -> Array:
    """CoordinateMap.declared is linear, so each entry's error goes through it alone, and the sizes add up."""
    plan, d = errors.plan, len(x0)
    sizes = np.append(errors.of_gradient(), errors.of_hessian())
    total = np.zeros((d, d))
    for unit, size in zip(np.eye(len(sizes)), sizes.tolist(), strict=True):
        weights = plan.map.declared(plan.start, x0, Values(0.0, unit[:d], unit[d:].reshape(d, d))).hessian
        total[weights != 0] += np.abs(weights[weights != 0]) * size
    return total
