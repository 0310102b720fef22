"""Connect short steps on any Hermite node set: the frame's part exactly, the rest by Heun's third order."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from symbsde.runtime.budget import Budget
from symbsde.runtime.coordinates import Noise
from symbsde.runtime.model import Array, dense
from symbsde.runtime.options import Options
from symbsde.runtime.spectral.frame import MovingFrame
from symbsde.runtime.truncation import NO_CAP, Truncation

_CHUNK = 1 << 21  # numbers in a dense block of diffusion matrices


class Nodes(Protocol):
    """The series is in the variables `directions` @ zeta, of which the first are zeta itself."""

    zeta: Array
    degrees: Array  # of each term
    directions: Array
    pairs: Array  # (pair, 2): the variables of each second derivative that `curvatures` returns

    def fit(self, values: Array) -> Array: ...
    def values(self, series: Array) -> Array: ...
    def gradient(self, series: Array) -> Array: ...
    def curvatures(self, series: Array) -> Array: ...
    def at_centre(self, series: Array) -> tuple[float, Array, Array]: ...


@dataclass(frozen=True)
class Start:
    value: float
    gradient: Array
    hessian: Array

    def plus(self, weight: float, new: "Start", old: "Start") -> "Start":
        return Start(
            self.value + weight * (new.value - old.value),
            self.gradient + weight * (new.gradient - old.gradient),
            self.hessian + weight * (new.hessian - old.hessian),
        )


@dataclass(frozen=True)
class Stage:
    """The last stage of the step from `later` to `earlier`."""

    later: float
    earlier: float
    time: float
    series: Array
    rate: Array  # at the nodes
    fitted: Array


# Given the time, what the series lacks at the nodes: a value and a gradient by zeta.
Lacking = Callable[[float], tuple[Array, Array | None]]


class Equation:
    """What is left of the equation, at the nodes, once Hermite's operator is taken out."""

    def __init__(self, frame: MovingFrame, nodes: Nodes, budget: Budget) -> None:
        self.frame, self.nodes, self._budget = frame, nodes, budget
        self._problem = frame.problem
        self.correlated = frame.correlate(nodes.zeta)
        self.needs_gradient = self._problem.facts["driver_uses_z"] or not frame.exact
        self.cap = NO_CAP

    def prepare(self, options: Options, terminal: Array, gradient: Array | None, headroom: float) -> float:
        """Set the cap on z from the terminal value and its gradient; return the driver's speed times T.

        A polynomial is wild at the outermost nodes. The true z is no larger than the terminal value's,
        unless something in x or y makes it grow; then the cap leaves `headroom`.
        """
        problem, frame, T = self._problem, self.frame, np.float64(self._problem.T)
        x, z = frame.states(T, self.correlated), np.zeros((problem.m, len(terminal)))
        if gradient is not None:
            z = self._control(frame.by_working(T, gradient), frame.coordinates.coefficients(T, x)[1])
        by_y = problem.evaluate("driver_dy", (), T, x, terminal, z)
        by_z = problem.evaluate("driver_dz", (problem.m,), T, x, terminal, z) - frame.push[:, None]
        if problem.facts["superlinear"] and options.truncation is not None:
            floor = Truncation(problem, problem.x0, float(np.median(terminal))).cap(T**-0.5)
            bounded = frame.exact and not (problem.facts["driver_uses_x"] or problem.facts["terminal_jumps"])
            factor = 1.1 if bounded and by_y.max() <= 0 else headroom
            self.cap = factor * max(np.abs(z).max(), floor if floor < NO_CAP else 0.0) or NO_CAP
        return float(T * np.nan_to_num(np.quantile(np.abs(by_y) + 0.5 * np.square(by_z).sum(axis=0), 0.9)))

    def rate(self, t: float, series: Array, lacking: Lacking | None = None) -> Array:
        frame, nodes, problem = self.frame, self.nodes, self._problem
        y, gradient = nodes.values(series), nodes.gradient(series) if self.needs_gradient else None
        added, added_gradient = lacking(t) if lacking else (0.0, None)
        varies = problem.facts["driver_uses_x"] or not frame.exact
        x = frame.states(t, self.correlated) if varies else problem.x0
        z, rate = np.zeros(problem.m), np.zeros(len(y))
        if gradient is not None:
            drift, noise = frame.coordinates.coefficients(np.float64(t), problem.x0 if frame.exact else x)
            by_w = frame.by_working(t, gradient)
            if not frame.exact:
                rate += np.einsum("in,in->n", by_w, drift - frame.velocity(t, self.correlated))
                rate += frame.rate(t) * np.einsum("in,in->n", gradient, nodes.zeta)
                rate += self._diffusion(t, series, noise)
            if problem.facts["driver_uses_z"]:
                z = self._control(
                    by_w if added_gradient is None else frame.by_working(t, gradient + added_gradient), noise
                )
                rate -= frame.push @ z
        self._budget.node_updates += len(y)
        return rate + self._driver(np.float64(t), x, y + added, z)

    def _control(self, by_w: Array, noise: Noise) -> Array:
        d, m = self._problem.d, self._problem.m
        if self.frame.exact and len(noise) > 4 * d and not any(map(np.ndim, noise.values())):
            product: Array = dense(noise, (d, m)).T @ by_w
            return product
        z = np.zeros((m, by_w.shape[1]))
        for (i, j), entry in noise.items():
            z[j] += entry * by_w[i]
        return z

    def _diffusion(self, t: float, series: Array, noise: Noise) -> Array:
        frame, nodes, (d, count) = self.frame, self.nodes, self.nodes.zeta.shape
        left, right = nodes.pairs.T
        overlap = nodes.directions[left] * nodes.directions[right]
        if frame.independent:
            variance = np.zeros((d, count))
            for (i, _), entry in noise.items():
                variance[i] += entry * entry
            spread = overlap / frame.deviation(t) ** 2 @ variance
        else:
            spread, size = (
                np.empty((len(left), count)),
                max(_CHUNK // (max(d, len(left)) * self._problem.m), 1),
            )
            to_variables = nodes.directions @ frame.standardise(t, np.eye(d))
            for start in range(0, count, size):
                part = slice(start, min(start + size, count))
                entries = {key: entry[part] if np.ndim(entry) else entry for key, entry in noise.items()}
                rows = np.tensordot(
                    to_variables, dense(entries, (d, self._problem.m), (part.stop - start,)), 1
                )
                spread[:, part] = np.einsum("pjn,pjn->pn", rows[left], rows[right])
        spread -= 2 * frame.rate(t) * overlap.sum(axis=1)[:, None]
        term: Array = np.where(left == right, 0.5, 1.0) @ (spread * nodes.curvatures(series))
        return term

    def _driver(self, t: np.float64, x: Array, y: Array, z: Array) -> Array:
        problem = self._problem
        held = (
            z if self.cap == NO_CAP or max(z.max(), -z.min()) <= self.cap else np.clip(z, -self.cap, self.cap)
        )
        f: Array = problem.entries("driver", t, x, y, held).get((), 0.0)
        if held is not z:
            for (j,), slope in problem.entries("driver_dz", t, x, y, held).items():
                f = f + slope * (z[j] - held[j])
        return f

    def march(
        self, series: Array, times: Array, lacking: Lacking | None = None,
        watch: Callable[[Stage], None] | None = None,
    ) -> Start:  # fmt: skip
        """From `series` at times[-1] down to 0."""
        frame, nodes = self.frame, self.nodes

        def aged(values: Array, later: float, earlier: float) -> Array:
            result: Array = values * frame.decay(later, earlier) ** nodes.degrees
            return result

        for later, earlier in zip(times[:0:-1].tolist(), times[-2::-1].tolist(), strict=True):
            h = later - earlier
            third, two_thirds = later - h / 3, later - 2 * h / 3
            first = nodes.fit(self.rate(later - 1e-9 * h, series, lacking))
            second = nodes.fit(self.rate(third, aged(series + h / 3 * first, later, third), lacking))
            stage = aged(series, later, two_thirds) + 2 * h / 3 * aged(second, third, two_thirds)
            rate = self.rate(two_thirds, stage, lacking)
            last = nodes.fit(rate)
            if watch:
                watch(Stage(later, earlier, two_thirds, stage, rate, last))
            series = aged(series + h / 4 * first, later, earlier)
            series += 3 * h / 4 * aged(last, two_thirds, earlier)
            self._budget.tick(1 - earlier / times[-1] - 1e-9)
            if not np.isfinite(series).all():
                break
        value, *derivatives = nodes.at_centre(series)
        return Start(value, *frame.declared_derivatives(*derivatives))


def hermite(x: Array, degree: int) -> Array:
    """The orthonormal polynomials up to `degree`, on a new first axis."""
    table = np.ones((degree + 1, *x.shape))
    for k in range(degree):
        table[k + 1] = (x * table[k] - np.sqrt(k) * table[k - 1]) / np.sqrt(k + 1)
    return table


def sobol_normals(d: int, count: int, seed: int) -> Array:
    """Scrambled Sobol points, as (axis, point)."""
    from scipy import special
    from scipy.stats import qmc

    uniform = qmc.Sobol(d, rng=np.random.default_rng([2018, seed])).random(count)
    points: Array = special.ndtri(np.ascontiguousarray(uniform.T) + 2.0**-31)
    return points
