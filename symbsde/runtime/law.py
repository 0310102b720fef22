"""Where X goes: its centre and spread at a few times, in working coordinates.

Arrays are (time, axis). A `reach` is (2, axis): how many standard deviations to cover, below and above.
"""

import math
from collections.abc import Iterator

import numpy as np

from symbsde.errors import ModelError
from symbsde.runtime.coordinates import Coordinates
from symbsde.runtime.model import Array, dense

# Envelopes run this fraction of T ahead of the law: a boundary that hugged it would be hit early and often.
_HEAD_START = 0.15
_FRACTIONS = np.linspace(0.0, 1.0, 17)
_PLAIN, _INFLATED = 192, 832  # paths
_RANK, _RANK_DEVIATIONS = 4, 2.55  # the fifth most extreme inflated path, and its normal score


def head_start(fractions: Array) -> Array:
    spread: Array = np.sqrt((fractions + _HEAD_START) / (1 + _HEAD_START))[:, None]
    return spread


_SPREAD = head_start(_FRACTIONS)


class GaussianLaw:
    """For constant coefficients, along the axes of `unshear` @ w."""

    def __init__(self, start: Array, drift: Array, deviation: Array, T: float) -> None:
        self.knots = _FRACTIONS * T
        self.centre = start + self.knots[:, None] * drift
        self.deviation = deviation  # at T

    def bulk(self) -> tuple[Array, Array]:
        """One standard deviation either side of the centre."""
        spread = np.sqrt(_FRACTIONS)[:, None] * self.deviation
        return self.centre - spread, self.centre + spread

    def envelope(self, reach: Array) -> tuple[Array, Array]:
        below, above = reach * self.deviation
        return self.centre - _SPREAD * below, self.centre + _SPREAD * above

    def at_maturity(self, i: int, deviations: Array) -> Array:
        points: Array = self.centre[-1, i] + deviations * self.deviation[i]
        return points


class SampledLaw:
    """From seeded paths. Some have their noise inflated, so that a few hundred reach a far tail's shape."""

    def __init__(self, coordinates: Coordinates, start: Array, reach: float) -> None:
        problem = coordinates.problem
        self._coordinates, self._start = coordinates, start
        self.knots = np.linspace(0.0, problem.T, 17)
        if len(problem.stops) > 2:
            self.knots = np.union1d(self.knots, problem.stops[:: 1 + len(problem.stops) // 64])
        self._substeps = 1
        self._sample(reach)
        travel = np.ptp(self.centre, axis=0) / np.maximum(self.deviation, 1e-300)
        # Euler's error must stay small beside the spread, and a cycle in time must not be stepped over.
        if travel.max() > 8 or not problem.facts["autonomous"]:
            self._substeps = int(min(max(travel.max() / 2, 3), 24))
            self._sample(reach)

    def _sample(self, reach: float) -> None:
        self._reach = reach
        scales = np.repeat([1.0, reach / _RANK_DEVIATIONS], [_PLAIN, _INFLATED])
        paths = np.array(
            list(sample_paths(self._coordinates, self._start, self.knots, self._substeps, scales))
        )
        plain, wide = np.sort(paths[..., :_PLAIN]), np.sort(paths[..., _PLAIN:])
        self._near, self.centre = (plain[..., 30], plain[..., -31]), plain[..., _PLAIN // 2]
        self._far = (
            np.minimum(wide[..., _RANK], self._near[0]),
            np.maximum(wide[..., -1 - _RANK], self._near[1]),
        )
        if not np.isfinite(self._far).all():
            raise ModelError(
                "the paths of X overflow, or reach states where the drift or diffusion is not a number; "
                "check the parameters, and declare where each state lives with domain"
            )
        self.deviation = (self._near[1] - self._near[0]).max(axis=0) / 2

    def bulk(self) -> tuple[Array, Array]:
        return self._near

    def envelope(self, reach: Array) -> tuple[Array, Array]:
        if reach.max() > self._reach + 0.6:
            self._sample(float(reach.max()))
        ahead = np.searchsorted(self.knots, (self.knots + _HEAD_START * self.knots[-1]) / (1 + _HEAD_START))
        ahead = np.minimum(ahead, len(self.knots) - 1)
        drifted = np.abs(np.diff(self.centre, axis=0)).max(axis=0) / self._substeps
        widths = [
            np.abs(far - self.centre) * side / self._reach for far, side in zip(self._far, reach, strict=True)
        ]
        # Never narrowing, since a quantile of few paths is noisy.
        below, above = (np.maximum.accumulate(width)[ahead] + drifted for width in widths)
        return self.centre - below, self.centre + above

    def at_maturity(self, i: int, deviations: Array) -> Array:
        known = [
            self._far[0][-1, i],
            self._near[0][-1, i],
            self.centre[-1, i],
            self._near[1][-1, i],
            self._far[1][-1, i],
        ]
        beyond = [known[0] + 99 * (known[0] - known[2]), *known, known[4] + 99 * (known[4] - known[2])]
        scores = [-100 * self._reach, -self._reach, -1.0, 0.0, 1.0, self._reach, 100 * self._reach]
        points: Array = np.interp(deviations, scores, beyond)
        return points


Law = GaussianLaw | SampledLaw


def constant_coefficients(coordinates: Coordinates) -> tuple[Array, Array]:
    """The working drift and diffusion at the start."""
    problem = coordinates.problem
    drift, noise = coordinates.coefficients(np.float64(0.0), problem.x0)
    diffusion = dense(noise, (problem.d, problem.m))
    if not math.isfinite(drift.sum() + diffusion.sum()):
        raise ModelError(
            f"the drift or diffusion is not a number at {problem.describe(problem.x0)}; check the parameters"
        )
    return drift, diffusion


def sample_paths(
    coordinates: Coordinates, start: Array, knots: Array, substeps: int, scales: Array, seed: int = 0
) -> Iterator[Array]:
    """Paths at each knot, as (axis, path), by Euler steps that are exact for linear mean reversion."""
    problem = coordinates.problem
    normals = _shocks(problem.m, len(scales), seed)
    w = np.repeat(start[:, None], len(scales), axis=1)
    limit = np.where(coordinates.is_log, 300.0, 1e150)[:, None]
    yield w
    for k, length in enumerate(np.diff(knots)):
        h = length / substeps
        for step in range(substeps):
            t, x = knots[k] + (step + 0.5) * h, coordinates.declared(w)
            drift, noise = coordinates.coefficients(t, x)
            decay = np.minimum(coordinates.reversion(t, x) * h, -1e-9)
            decay[~np.isfinite(decay)] = -1e-9
            lost = np.expm1(decay)
            shocks, kick = next(normals) * scales, np.zeros_like(w)
            for (i, j), entry in noise.items():
                kick[i] += entry * shocks[j]
            share = h * lost / decay
            w = np.minimum(
                np.maximum(w + share * drift + np.sqrt(share * (1 + lost / 2)) * kick, -limit), limit
            )
        yield w


def _shocks(m: int, paths: int, seed: int) -> Iterator[Array]:
    """Standard normals in antithetic pairs, side by side."""
    random = np.random.default_rng([2018, seed])
    while True:
        yield (random.standard_normal((m, paths // 2, 1)) * [1.0, -1.0]).reshape(m, paths)
