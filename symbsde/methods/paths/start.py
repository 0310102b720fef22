"""The gradient and the Hessian at the start."""

import math

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.paths import LANES
from symbsde.methods.paths.forward import Forward
from symbsde.methods.paths.kernels.records import MARTINGALE
from symbsde.methods.paths.pathwise import Pathwise
from symbsde.methods.paths.walker import Fit, Stream, Walked, Walker, normals, survey_at, work_of_a_step
from symbsde.solve.budget import Budget
from symbsde.solve.values import Values

_NUDGE, _BUMP = 1e-3, 0.02  # of each state's scale: the least spread, and a bump
_BUMPED_PATHS, _BUMPED_AT_ONCE = 2048, 4 * LANES
_CLEARANCE = 2.0  # bumps, between the bumped starts and an edge of the domain
_HESSIAN_AFTER = 32  # one in so many of the fit's steps
_RANK = 1e-10  # of sigma's largest singular value: a smaller one is none


def _unhedged(walked: Walked) -> Array:
    """The fit's hedge is wild away from the start."""
    walked.noted[MARTINGALE] = 0.0
    return Pathwise(walked).played


class Start:
    """Z fixes the gradient along the noise, and bumped starts across it. The Hessian is the fit's."""

    def __init__(
        self, forward: Forward, fit: Fit, end: Array, budget: Budget, earlier: "Start | None" = None
    ) -> None:
        """Bumping is dear, so an `earlier` one's result is kept."""
        self._forward, self._fit, d, first = forward, fit, forward.d, fit.slices[0]
        spread = end.std(axis=1) + _NUDGE * np.abs(end.mean(axis=1) - forward.start)
        spread = np.where(spread > 0, spread, _NUDGE * np.abs(forward.start) + _NUDGE)
        self._spread: Array = earlier._spread if earlier else spread
        room = forward.room(fit.basis.terms)
        hedge = survey_at(forward, fit.basis, first, room, forward.start[:, None]).z[:, 0]
        self.z = hedge * (first.damping if forward.problem.structure.driver_uses_z else 1.0)
        # The fit is known only where paths go, and may have kinks. So it is differenced later, and widely.
        k = min(len(fit.slices) // _HESSIAN_AFTER, len(fit.slices) - 1)
        share = fit.times[max(k, 1)] / fit.times[-1]
        centre, steps = forward.start + share * (end.mean(axis=1) - forward.start), share**0.5 * spread
        points = centre[:, None] + np.hstack([np.diag(steps), -np.diag(steps)])
        up, down = np.hsplit(survey_at(forward, fit.basis, fit.slices[k], room, points).gradient, 2)
        hessian = np.nan_to_num((up - down) / (2 * steps))
        self._hessian = (hessian + hessian.T) / 2

        scaled = forward.start_diffusion / self._spread[:, None]
        left, values, _ = np.linalg.svd(scaled)
        across = left[:, np.count_nonzero(values > _RANK * values[0]) :]
        self._from_z = np.linalg.pinv(scaled.T, _RANK)
        self.projection = scaled.T @ self._from_z  # on the Zs that a gradient can give
        self._across: Array = (
            earlier._across if earlier else self._bumped(across, budget) if across.size else np.zeros(d)
        )

    def _bumped(self, across: Array, budget: Budget) -> Array:
        forward, times, random = self._forward, self._fit.times, np.random.default_rng(Stream.BUMPS)
        walker, bumps, slopes = Walker(forward, self._fit, times), [], []
        clear = _CLEARANCE * _BUMP * self._spread
        low, high = (forward.coordinates.working(end) for end in (forward.problem.low, forward.problem.high))
        inwards = (np.clip(forward.start, low + clear, high - clear) - forward.start)[:, None]
        work = 2 * _BUMPED_PATHS * len(times) * work_of_a_step(forward, self._fit.basis)
        budget.reserve(f"{2 * _BUMPED_PATHS:,} bumped paths", work, 0.0)
        for batch in range(_BUMPED_PATHS // _BUMPED_AT_ONCE):
            budget.tick(batch * _BUMPED_AT_ONCE / _BUMPED_PATHS)
            noise = normals(_BUMPED_AT_ONCE, len(times) - 1, forward.m, Stream.BUMPS, batch)
            bumps.append(
                random.standard_normal((across.shape[1], _BUMPED_AT_ONCE)) / math.sqrt(across.shape[1])
            )
            moved = _BUMP * self._spread[:, None] * (across @ bumps[-1])
            up, down = (_unhedged(walker.walk(noise, moved=inwards + sign * moved)) for sign in (1, -1))
            slopes.append((up - down) / (2 * _BUMP))
        budget.spend(work)
        found: Array = (
            across @ np.linalg.lstsq(np.hstack(bumps).T, np.nan_to_num(np.hstack(slopes)), rcond=None)[0]
        )
        return found

    def values(self, y: float, z: Array) -> Values:
        return self._forward.declared(y, (self._from_z @ z + self._across) / self._spread, self._hessian)
