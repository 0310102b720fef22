"""The gradient at the start: from Z along the noise, and from bumped starts in the other directions."""

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.paths import LANES
from symbsde.methods.paths.forward import Forward
from symbsde.methods.paths.kernels.records import MARTINGALE
from symbsde.methods.paths.pathwise import Pathwise
from symbsde.methods.paths.walker import Fit, Stream, Walked, Walker, normals, survey_at, work_of_a_step
from symbsde.solve.budget import Budget
from symbsde.solve.noise_directions import BumpedStarts, NoiseDirections

_BUMPED_PATHS, _BUMPED_AT_ONCE = 2048, 4 * LANES
_BUMPED_RUNS = 4  # three on the fit's steps, and two on half as many


def _unhedged(walked: Walked) -> Array:
    """What each path pays without the fit's martingale, which is unreliable from a bumped start."""
    walked.noted[MARTINGALE] = 0.0
    return Pathwise(walked).played


class Start:
    """`z` is the fit's Z0, which the paths' mean then corrects.

    `noiseless_part` is the part of the gradient by w that Z does not determine, with its `noiseless_error`.
    `z_projection` projects a Z on those that are sigma' times a gradient.
    """

    def __init__(
        self, forward: Forward, fit: Fit, end: Array, budget: Budget, earlier: "Start | None" = None
    ) -> None:
        """`end` has some paths' states at T. Bumping is dear, so an `earlier` fit's result is kept."""
        self._forward, self._fit, first = forward, fit, fit.slices[0]
        hedge = survey_at(forward, fit.basis, first, forward.room(fit.basis.terms), forward.start[:, None])
        self.z = hedge.z[:, 0] * (first.damping if forward.problem.structure.driver_uses_z else 1.0)
        self.directions: NoiseDirections = (
            earlier.directions if earlier else NoiseDirections(forward.start_diffusion, forward.start, end)
        )
        self.z_projection = forward.start_diffusion.T @ self.directions.gradient_from_z
        self.noiseless_part, self.noiseless_error = np.zeros((2, forward.d))
        if earlier:
            self.noiseless_part, self.noiseless_error = earlier.noiseless_part, earlier.noiseless_error
        elif self.directions.noiseless.size:
            self.noiseless_part, self.noiseless_error = self._bumped(budget)

    def _bumped(self, budget: Budget) -> tuple[Array, Array]:
        """The noiseless part of the gradient, and its error."""
        forward, times, structure = self._forward, self._fit.times, self._forward.problem.structure
        steps = len(times) - 1
        work = _BUMPED_RUNS * _BUMPED_PATHS * steps * work_of_a_step(forward, self._fit.basis)
        budget.reserve(f"{_BUMPED_PATHS:,} bumped paths", work, 0.0)
        bumps = BumpedStarts(
            self.directions, forward.coordinates, _BUMPED_PATHS, np.random.default_rng(Stream.BUMPS)
        )
        # Given steps may be odd in number, and then no error is asked for.
        fine, coarse = (Walker(forward, self._fit, times, stride) for stride in (1, 2 - steps % 2))
        runs = [(fine, 1), (fine, 0), (fine, -1), (coarse, 1), (coarse, -1)]
        paid = np.empty((len(runs), _BUMPED_PATHS))
        for batch, first in enumerate(range(0, _BUMPED_PATHS, _BUMPED_AT_ONCE)):
            budget.tick(first / _BUMPED_PATHS)
            noise = normals(_BUMPED_AT_ONCE, steps, forward.m, Stream.BUMPS, batch)
            own = slice(first, first + _BUMPED_AT_ONCE)
            for run, (walker, sign) in enumerate(runs):
                paid[run, own] = _unhedged(
                    walker.walk(noise, moved=bumps.centre + sign * bumps.moves[:, own])
                )
        budget.spend(work)
        # Without the martingale, what a path pays also jumps where the rule for exercise changes its mind.
        may_jump = structure.data_jump or bool(forward.problem.obstacles) or not structure.smooth_equation
        return bumps.gradient(paid[:3], paid[3:], may_jump)

    def gradient(self, z: Array) -> Array:
        """The gradient by w, given the final estimate of Z0."""
        found: Array = self.directions.gradient_from_z @ z + self.noiseless_part
        return found
