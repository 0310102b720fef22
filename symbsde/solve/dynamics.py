"""How X moves, in working coordinates."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from symbsde.errors import ModelError
from symbsde.interface.functions import Array, Entries, Function, dense
from symbsde.solve.budget import keep_to_the_deadline
from symbsde.solve.coordinates import Coordinates, apply_ito
from symbsde.solve.features.events import Events
from symbsde.solve.features.feature import Step
from symbsde.solve.features.walls import Walls
from symbsde.solve.problem import Problem

SEED = 2018  # of everything that is sampled, so that a call repeats exactly
_BESIDE_AN_EDGE = 1e-6  # of the way to the start
_LARGEST_LOGARITHM, _LARGEST_STATE = 300.0, 1e150  # paths are held where a square does not overflow
_KEPT_STEPS, _MOST_KEPT = 48, 8192  # of normals, and their number in a step
_FEW_TIMES, _MANY_TIMES = 16, 48  # beyond the second, substeps are as long as they would be among the first
# An event may take a log-normal state to 0. An inflated path is then held where it is as small, beside the
# start, as the normal density is at so many deviations for each unit of its scale. A plain one stays where it
# was, since the nodes are for the paths that live on.
_FLOOR_DEVIATIONS = 2.4
_NO_DECAY = -1e-9  # in place of zero, where (exp(a) - 1) / a is 0 / 0


class Dynamics:
    def __init__(self, problem: Problem, logarithmic: Sequence[int]) -> None:
        self.problem = problem
        self.coordinates = Coordinates(problem.low, problem.high, logarithmic)
        self.start = self.coordinates.working(problem.x0)
        self._limit = np.where(self.coordinates.is_log, _LARGEST_LOGARITHM, _LARGEST_STATE)[:, None]

    def coefficients(self, t: Any, x: Array, y: Any = None, z: Any = None) -> tuple[Array, Entries]:
        """The drift and diffusion of w at the declared points `x`."""
        functions, coordinates = self.problem.functions, self.coordinates
        drift, diffusion = functions.drift(t, x, y, z), functions.diffusion.entries(t, x, y)
        apply_ito(
            drift, diffusion, {i: (1 / (x[i] - coordinates.low[i]), -1.0) for i in coordinates.logarithmic}
        )
        return drift, diffusion

    @functools.cached_property
    def at_start(self) -> tuple[Array, Array]:
        problem = self.problem
        drift, entries = self.coefficients(np.float64(0.0), problem.x0)
        diffusion = dense(entries, (problem.d, problem.m))
        if not math.isfinite(drift.sum() + diffusion.sum()):
            raise ModelError(
                f"the drift or diffusion is not a number at {problem.model.describe(problem.x0)}; "
                "check the parameters"
            )
        return drift, diffusion

    @functools.cached_property
    def centre_at_maturity(self) -> Array:
        """Roughly: in one step without noise, which is exact for linear mean reversion."""
        T, start = self.problem.T, self.start[:, None]
        after = self._step(np.float64(0.0), T, start, np.zeros((self.problem.m, 1)), np.zeros(1), None)[:, 0]
        return np.where(np.isfinite(after), after, self.start)

    @functools.cached_property
    def noisy_axes(self) -> set[int]:
        """Those with noise of their own."""
        return {i for i, _ in self.problem.functions.diffusion.entries(np.float64(0.0), self.problem.x0)}

    def _reversion(self, t: Any, x: Array) -> Array:
        """How the drift of each w changes with that w, leaving Ito's term aside."""
        functions, coordinates = self.problem.functions, self.coordinates
        rates = functions.reversion(t, x)
        for (i,), drift in functions.drift.entries(t, x).items() if coordinates.logarithmic else ():
            if coordinates.is_log[i]:
                rates[i] -= drift / (x[i] - coordinates.low[i])
        return rates

    def sample_paths(
        self, start: Array, times: Array, substeps: int, scales: Array, seed: int = 0
    ) -> Iterator[Array]:
        """Paths at each time, as (axis, path), each with its noise multiplied by its scale.

        The steps are Euler's, made exact for linear mean reversion at the rate k: the drift acts for
        (1 - exp(-k h)) / k and the variance for (1 - exp(-2 k h)) / (2 k).
        """
        problem, moves = self.problem, self._moves()
        normals, random = _antithetic_normals(problem.m, len(scales), seed), None
        if problem.feature(Walls):
            random = np.random.default_rng([SEED, seed, 1])
        w = np.repeat(start[:, None], len(scales), axis=1)
        floor, wanted = start - (scales.max() * _FLOOR_DEVIATIONS) ** 2 / 2, set(times.tolist())
        yield w
        cuts = sorted(wanted | moves.keys())
        for earlier, later in itertools.pairwise(cuts):
            keep_to_the_deadline()
            count = (
                substeps
                if len(cuts) <= _MANY_TIMES
                else math.ceil(substeps * _FEW_TIMES * (later - earlier) / problem.T)
            )
            for k in range(count):
                h = (later - earlier) / count
                w = self._step(np.float64(earlier + k * h), h, w, next(normals), scales, random)
            if later in moves:
                after = moves[later](np.float64(later), self.coordinates.declared(w))
                after = self.coordinates.working(
                    np.where(np.isfinite(after), after, self.coordinates.declared(w))
                )
                lowest = np.where(
                    np.array(self.coordinates.is_log)[:, None], np.minimum(w, floor[:, None]), -np.inf
                )
                w = np.where(after >= lowest, after, np.where(scales > 1, lowest, w))
            if later in wanted:
                yield w

    def _moves(self) -> dict[float, Function]:
        """By date before T, the states after events that move them."""
        problem = self.problem
        if not (events := problem.feature(Events)):
            return {}
        dated = [event for event in problem.schedule.events.values() if event.time < problem.T]
        return {event.time: events.effect(event.kinds).states for event in dated if events.moves(event.kinds)}

    def _step(
        self, start: np.float64, h: float, w: Array, normals: Array, scales: Array,
        random: "np.random.Generator | None",
    ) -> Array:  # fmt: skip
        problem, t, x = self.problem, start + h / 2, self.coordinates.declared(w)
        drift, diffusion = self.coefficients(t, x)
        if not math.isfinite(drift.sum()):  # 0/0 on an edge takes its limit
            on_edge = (x <= problem.low[:, None]) | (x >= problem.high[:, None])
            x = x + on_edge * _BESIDE_AN_EDGE * (problem.x0[:, None] - x)
            drift, diffusion = self.coefficients(t, x)
        decay = np.minimum(self._reversion(t, x) * h, _NO_DECAY)
        decay[~np.isfinite(decay)] = _NO_DECAY
        lost = np.expm1(decay)
        shocks, kick = normals * scales, np.zeros_like(w)
        for (i, j), entry in diffusion.items():
            kick[i] += entry * shocks[j]
        span = h * lost / decay
        if problem.features:  # the model need not be defined where X has been stopped
            lost_track = problem.stops(x) & ~np.isfinite(drift + kick).all(axis=0)
            drift[:, lost_track] = kick[:, lost_track] = 0.0
        after = np.minimum(
            np.maximum(w + span * drift + np.sqrt(span * (1 + lost / 2)) * kick, -self._limit), self._limit
        )
        if random is None:
            return after
        step = Step(
            self.coordinates,
            float(start),
            h,
            w,
            after,
            span * variances(diffusion, w.shape) * scales**2,
            random,
        )
        return problem.reflect(step).after


def variances(diffusion: Entries, shape: tuple[int, ...]) -> Array:
    """By (axis, point)."""
    found = np.zeros(shape)
    for (i, _), entry in diffusion.items():
        found[i] += entry * entry
    return found


def _antithetic_normals(m: int, paths: int, seed: int) -> Iterator[Array]:
    first, state = _first_normals(m, paths, seed) if m * paths <= _MOST_KEPT else ([], None)
    yield from first
    random = np.random.default_rng([SEED, seed])
    random.bit_generator.state = state or random.bit_generator.state
    while True:
        yield _draw(random, m, paths)


@functools.lru_cache(8)
def _first_normals(m: int, paths: int, seed: int) -> tuple[list[Array], Any]:
    """They are the same in every solve, and drawing them is a fifth of sampling a law."""
    random = np.random.default_rng([SEED, seed])
    return [_draw(random, m, paths) for _ in range(_KEPT_STEPS)], random.bit_generator.state


def _draw(random: "np.random.Generator", m: int, paths: int) -> Array:
    return (random.standard_normal((m, paths // 2, 1)) * [1.0, -1.0]).reshape(m, paths)
