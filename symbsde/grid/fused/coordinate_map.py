"""The map from grid coordinates s to states, with its numbers. interface.structure.MapForm has its form."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from symbsde.grid.fused.grading import Grading
from symbsde.grid.fused.kernels.geometry import MapAxis, state_at
from symbsde.interface.functions import Array, dense
from symbsde.interface.structure import MapForm
from symbsde.jit.records import Pointer, array_of
from symbsde.solve.coordinates import Coordinates, apply_ito
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.values import Values

# If earlier states explain all but this share of a state's variance, what is left is only rounding.
_NO_NOISE = 1e-24


@dataclass(frozen=True)
class CoordinateMap:
    """The map from s to x. Arrays of points have their components first, unless a method says otherwise."""

    form: MapForm
    coordinates: Coordinates
    velocity: Array
    shear: Array
    unshear: Array  # the inverse of `shear`
    origin: Array
    width: Array  # zero where an axis is not stretched
    limits: list[tuple[float, float]]  # by axis: x is held within them
    gradings: Sequence[Grading] = ()  # by axis, if the form is graded

    @functools.cached_property
    def axes(self) -> Pointer[MapAxis]:
        """The map as records for the compiled kernels, one for each axis."""
        axes = [MapAxis(**vars(axis)) for axis in self._plain_axes]
        for i, g in enumerate(self.gradings):
            axes[i] = axes[i].replace(
                pieces=g.pieces, piece_count=len(g.pieces), first_piece=g.first, piece_length=g.piece_length
            )
        return array_of(axes)

    @functools.cached_property
    def _plain_axes(self) -> Any:
        """Objects with the fields of MapAxis, which Python reads more quickly than records."""
        ends = self.coordinates
        columns = (self.origin.tolist(), self.width.tolist(), self.velocity.tolist(), self.shear.tolist())
        return [
            SimpleNamespace(
                origin=origin, width=width, velocity=velocity, shear=tuple(row[:i]),
                logarithmic=ends.is_log[i], shift=ends.low[i], low=self.limits[i][0], high=self.limits[i][1],
            )
            for i, (origin, width, velocity, row) in enumerate(zip(*columns, strict=True))
        ]  # fmt: skip

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "axes"}

    def states(self, t: Any, s: Any) -> list[Array]:
        """Return the states x at time t and coordinates s, whose components need only broadcast."""
        if self.gradings:
            s = [grading.position(along) for grading, along in zip(self.gradings, s, strict=True)]
        return [state_at(self._plain_axes, i, t, s) for i in range(len(s))]

    def stretch(self, axis: int, s: Array) -> Array:
        """Return unshear @ (w - velocity t) along one axis, from its s."""
        if self.gradings:
            return self.gradings[axis].position(s)
        return self.origin[axis] + self.width[axis] * np.sinh(s) if axis in self.form.stretched else s

    def unstretch(self, points: Array) -> Array:
        """Return s from unshear @ (w - velocity t), for points with their components last."""
        s = points.copy() if self.form.stretched or self.gradings else points
        for i, grading in enumerate(self.gradings):
            s[..., i] = grading.coordinate(points[..., i])
        for i in self.form.stretched:
            s[..., i] = np.arcsinh((points[..., i] - self.origin[i]) / self.width[i])
        return s

    def locate(self, t: Any, x: Array) -> Array:
        """Return the coordinates s of the states x at time t. It is the inverse of `states`."""
        moved = self.coordinates.working(x).T - np.multiply.outer(t, self.velocity)
        return self.unstretch(moved @ self.unshear.T).T

    def stretch_derivatives(self, s: Array) -> tuple[Array, Array]:
        """Return the first and second derivatives of each s by its w."""
        first, second = np.ones(s.shape), np.zeros(s.shape)
        for i, grading in enumerate(self.gradings):
            first[i], second[i] = grading.derivatives(s[i])
        for i in self.form.stretched:
            first[i] = 1 / (self.width[i] * np.cosh(s[i]))
            second[i] = -np.tanh(s[i]) * first[i] ** 2
        return first, second

    def slopes(self, s: Array, x: Array) -> tuple[Array, Array]:
        """Return the first and second derivatives of each s by its x, leaving out the shear."""
        first, second = self.coordinates.derivatives(x)
        if self.form.stretched or self.gradings:
            by_w, twice_by_w = self.stretch_derivatives(s)
            first, second = by_w * first, twice_by_w * first**2 + by_w * second
        return first, second

    def declared(self, s: Array, x: Array, by_s: Values) -> Values:
        """Return u's derivatives by x, from those by s, by the chain rule."""
        if not by_s.gradient.size:
            return by_s
        first, second = self.slopes(s, x)
        gradient, hessian = self.unshear.T @ by_s.gradient, by_s.hessian
        if hessian.size:
            hessian = (self.unshear.T @ hessian.T @ self.unshear).T * first * first[:, None]
            for i in range(len(first)):
                hessian[i, i] += second[i] * gradient[i]
        return Values(by_s.value, gradient * first, hessian, by_s.sensitivities)

    def coefficients(self, dynamics: Dynamics, t: Any, s: Array) -> tuple[Array, Array]:
        """Return the drift (axis, point) and the diffusion (axis, noise, point) of s, by Ito's formula."""
        drift, entries = dynamics.coefficients(t, np.array(self.states(t, s)))
        drift -= self.velocity[:, None]
        first, second = self.stretch_derivatives(s)
        uneven = range(len(s)) if self.gradings else self.form.stretched
        apply_ito(drift, entries, {i: (first[i], second[i] / first[i] / first[i]) for i in uneven})
        diffusion = dense(entries, (len(s), dynamics.problem.m), s.shape[1:])
        if self.form.sheared:
            return self.unshear @ drift, np.tensordot(self.unshear, diffusion, 1)
        return drift, diffusion


def decorrelate(diffusion: Array) -> tuple[Array, Array]:
    """Return the unit lower-triangular shear that makes the covariance diagonal, and its inverse.

    It is found by Gram-Schmidt orthogonalisation of the diffusion's rows.
    """
    d = len(diffusion)
    shear, rows = np.eye(d), diffusion.copy()
    for j in range(d - 1):
        pivot = rows[j] @ rows[j]
        if pivot > _NO_NOISE * (diffusion[j] @ diffusion[j]):
            shear[j + 1 :, j] = rows[j + 1 :] @ rows[j] / pivot
            rows[j + 1 :] -= shear[j + 1 :, j, None] * rows[j]
    return shear, np.tril(np.linalg.inv(shear))
