"""Grid coordinates s: w = origin + width sinh(s) on a stretched axis, and else w = shear s + velocity t."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from symbsde.runtime.coordinates import Coordinates
from symbsde.runtime.model import Array, dense


@dataclass(frozen=True)
class Frame:
    coordinates: Coordinates
    velocity: Array
    shear: Array
    unshear: Array
    origin: Array
    width: Array  # zero where an axis is not stretched
    stretched: tuple[int, ...]

    @functools.cached_property
    def by_axis(self) -> list[list[float]]:
        """For each axis, the columns of kernels/geometry.py from ORIGIN on."""
        problem = self.coordinates.problem
        columns = [self.origin, self.width, self.velocity, self.coordinates.is_log, problem.low, problem.high]
        rows: list[list[float]] = np.array([*columns, *self.shear.T]).T.tolist()
        return rows

    def straighten(self, points: Array) -> Array:
        """From unshear @ (w - velocity t) to s, for points with their components last."""
        s = points.copy() if self.stretched else points
        for i in self.stretched:
            s[..., i] = np.arcsinh((points[..., i] - self.origin[i]) / self.width[i])
        return s

    def locate(self, t: Any, x: Array) -> Array:
        """s for declared points. Here and below the components come first."""
        moved = self.coordinates.working(x).T - np.multiply.outer(t, self.velocity)
        return self.straighten(moved @ self.unshear.T).T

    def states(self, t: Any, s: Any) -> list[Array]:
        """The declared points; the components of `s` need only broadcast."""
        states = []
        for i, own in enumerate(s):
            if i in self.stretched:
                w = self.origin[i] + self.width[i] * np.sinh(own)
            else:
                w = sum(
                    (self.shear[i, j] * s[j] for j in range(i) if self.shear[i, j]),
                    own + self.velocity[i] * t,
                )
            states.append(self.coordinates.state(i, w))
        return states

    def stretch_slopes(self, s: Array) -> tuple[Array, Array]:
        """The first and second derivatives of each s by its w."""
        first, second = np.ones(s.shape), np.zeros(s.shape)
        for i in self.stretched:
            first[i] = 1 / (self.width[i] * np.cosh(s[i]))
            second[i] = -np.tanh(s[i]) * first[i] ** 2
        return first, second

    def declared_derivatives(
        self, s: Array, x: Array, gradient: Array, hessian: Array | None
    ) -> tuple[Array, Any]:
        """The chain rule from derivatives by s to derivatives by x."""
        first, second = self.coordinates.slopes(x)
        if self.stretched:
            by_w, twice_by_w = self.stretch_slopes(s)
            first, second = by_w * first, twice_by_w * first**2 + by_w * second
        gradient = self.unshear.T @ gradient
        if hessian is not None:
            hessian = (self.unshear.T @ hessian.T @ self.unshear).T * first * first[:, None]
            for i in range(len(s)):
                hessian[i, i] += second[i] * gradient[i]
        return gradient * first, hessian

    def coefficients(self, t: Any, s: Array) -> tuple[Array, Array]:
        """The drift (axis, point) and diffusion (axis, noise, point) of s."""
        problem = self.coordinates.problem
        drift, noise = self.coordinates.coefficients(t, np.array(self.states(t, s)))
        diffusion = dense(noise, (problem.d, problem.m), s.shape[1:])
        drift -= self.velocity[:, None]
        if not self.stretched:
            return self.unshear @ drift, np.tensordot(self.unshear, diffusion, 1)
        first, second = self.stretch_slopes(s)
        return first * drift + 0.5 * second * (diffusion**2).sum(axis=1), first[:, None] * diffusion


def decorrelate(diffusion: Array) -> tuple[Array, Array]:
    """The unit lower-triangular shear that makes the covariance diagonal, and its inverse."""
    d = len(diffusion)
    shear, rows = np.eye(d), diffusion.copy()
    for j in range(d - 1):
        pivot = rows[j] @ rows[j]
        if pivot > 1e-24 * (diffusion[j] @ diffusion[j]):
            shear[j + 1 :, j] = rows[j + 1 :] @ rows[j] / pivot
            rows[j + 1 :] -= shear[j + 1 :, j, None] * rows[j]
    return shear, np.tril(np.linalg.inv(shear))
