"""The driver's kinks in y or z, which may hardly move past the nodes: see grid/error/sampled_kinks.py."""

import functools
import math

import numpy as np

from symbsde.grid.error.sampled_kinks import INSTANT, WIDTH, Differences, error_of_slow_kinks
from symbsde.grid.fused.level.mesh import Mesh
from symbsde.grid.fused.rules.rule import StepRule
from symbsde.grid.fused.runner import FusedLevel
from symbsde.interface.functions import Array
from symbsde.interface.structure import Source

# This share of the active region is left out at each end. The faces flatten u there, which may make a kink.
_MARGIN = 0.1
_START = np.float64(0.0)


def slow_kinks(rule: StepRule, level: FusedLevel) -> float:
    """Estimate their effect on this level's Y0."""
    problem = rule.problem
    if not any(part.source is Source.NONLINEARITY for part in problem.structure.singularities):
        return 0.0
    margins = [math.ceil(_MARGIN * size) for size in level.u.shape]
    inner = tuple(slice(margin, size - margin) for margin, size in zip(margins, level.u.shape, strict=True))
    if min((u := level.u[inner]).shape) <= WIDTH + 2:  # too few for a difference that reads neither end
        return 0.0
    box = tuple(
        slice(held.start + margin, held.stop - margin)
        for held, margin in zip(level.box, margins, strict=True)
    )
    mesh = level.setup.mesh
    driver = _Driver(rule, mesh, box, u.shape)
    gradient = mesh.slopes(u)
    if not driver.may_be_kinked(u, gradient):
        return 0.0
    values = driver.at(u, gradient)
    soon = u - INSTANT * problem.T * (driver.generator(gradient) + values)
    now, later = (driver.differences(own) for own in (values, driver.at(soon, mesh.slopes(soon))))
    return float(error_of_slow_kinks(now, later, mesh.occupation))


class _Driver:
    """The driver at time 0, on a box of a level's nodes. Derivatives are by s."""

    def __init__(self, rule: StepRule, mesh: Mesh, box: tuple[slice, ...], shape: tuple[int, ...]) -> None:
        self._functions, self._box, self._mesh = rule.problem.functions, box, mesh
        self._dynamics, self._s, map = rule.dynamics, np.empty((mesh.d, *shape)), mesh.plan.map
        for i, nodes in enumerate(mesh.lattice(box)):
            self._s[i] = nodes
        self._x = np.array(map.states(_START, self._s))
        if map.form.constant_coefficients and not map.gradings:
            self._diffusion = (map.unshear @ rule.dynamics.at_start[1]).reshape(mesh.d, -1, *[1] * mesh.d)
        else:
            self._diffusion = self._coefficients[1].reshape(mesh.d, -1, *shape)

    @functools.cached_property
    def _coefficients(self) -> tuple[Array, Array]:
        return self._mesh.plan.map.coefficients(self._dynamics, _START, self._s.reshape(self._mesh.d, -1))

    def _z(self, gradient: Array) -> Array:
        return np.asarray((gradient[:, None] * self._diffusion).sum(axis=0))

    def at(self, u: Array, gradient: Array) -> Array:
        return self._functions.driver(_START, self._x, u, self._z(gradient))

    def may_be_kinked(self, u: Array, gradient: Array) -> bool:
        """Return whether its derivatives by y and z vary at all."""
        arguments = _START, self._x, u, self._z(gradient)
        slopes = (
            slope
            for function in (self._functions.driver_dy, self._functions.driver_dz)
            for slope in function.entries(*arguments).values()
        )
        return any(np.ndim(slope) and slope.min() != slope.max() for slope in slopes)

    def generator(self, gradient: Array) -> Array:
        """Return the rest of the equation's right-hand side, for a u that has this gradient."""
        covariance = np.einsum("ik...,jk...->ij...", self._diffusion, self._diffusion)
        bends = (covariance * self._mesh.slopes(gradient)).sum(axis=(0, 1))
        return np.asarray((self._coefficients[0].reshape(gradient.shape) * gradient).sum(axis=0) + bends / 2)

    def differences(self, values: Array) -> Differences:
        """Return the fourth differences of these values, which are 0 beyond the box."""
        outside = self._mesh.margins(self._box)

        def along(axis: int, times: Array, lines: slice) -> Array:
            # An end's one-sided slope is no kink, so the differences that read it are left out too.
            inner = np.diff(values, 4, axis=axis).take(range(1, values.shape[axis] - 5), axis=axis)
            widths = [(low + (i == axis), high + (i == axis)) for i, (low, high) in enumerate(outside)]
            return np.pad(inner, widths)[
                None, *(slice(None) if i == axis else lines for i in range(len(widths)))
            ]

        return along
