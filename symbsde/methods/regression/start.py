"""The gradient at the start: Z fixes it along the noise, and bumped starts across it."""

import numpy as np

from symbsde.interface.functions import Array
from symbsde.methods.regression.answer import paid_from
from symbsde.methods.regression.fit import Slice
from symbsde.methods.regression.sample import increments, walk
from symbsde.solve.budget import Budget
from symbsde.solve.dynamics import SEED, Dynamics
from symbsde.solve.noise_directions import BumpedStarts, NoiseDirections

_SPREAD_PATHS, _BUMPED_PATHS = 256, 1024
_BUMPED_RUNS = 4  # three on the fit's steps, and two on half as many


class Start:
    def __init__(
        self, dynamics: Dynamics, times: Array, slices: list[Slice], work_of_a_path: float, budget: Budget
    ) -> None:
        problem, random = dynamics.problem, np.random.default_rng([SEED, len(times)])
        end = walk(dynamics, times, increments(dynamics, times, _SPREAD_PATHS, random))[-1].w
        self._directions = NoiseDirections(dynamics.at_start[1], dynamics.start, end)
        self._w_by_x = dynamics.coordinates.derivatives(problem.x0)[0]
        self._noiseless_part, self._noiseless_error = np.zeros((2, problem.model.n, problem.d))
        if not self._directions.noiseless.size:
            return
        work = _BUMPED_RUNS * _BUMPED_PATHS * work_of_a_path
        budget.reserve(f"{_BUMPED_PATHS:,} bumped paths", work, 0.0)
        bumps = BumpedStarts(self._directions, dynamics.coordinates, _BUMPED_PATHS, random)
        # Not in antithetic pairs, since the standard error takes the paths to be independent.
        dw = increments(dynamics, times, 2 * _BUMPED_PATHS, random)[..., :_BUMPED_PATHS]

        def paid(stride: int, sign: int) -> Array:
            starts = dynamics.start[:, None] + bumps.centre + sign * bumps.moves
            return paid_from(dynamics, times[::stride], slices[::stride], dw, starts)

        self._noiseless_part, self._noiseless_error = bumps.gradient(
            np.array([paid(1, sign) for sign in (1, 0, -1)]),
            np.array([paid(2, sign) for sign in (1, -1)]),
            may_jump=problem.structure.data_jump or not problem.structure.smooth_equation,
        )
        budget.spend(work)

    def gradient(self, z: Array, z_error: Array, bias: Array) -> tuple[Array, Array]:
        """By (component, declared state), and its error. `bias` is the error that the fit leaves in Y0."""
        gradient_from_z = self._directions.gradient_from_z
        error = (
            z_error @ np.abs(gradient_from_z).T
            + self._noiseless_error
            + np.outer(bias, self._directions.slope_of_bias)
        )
        return (z @ gradient_from_z.T + self._noiseless_part) * self._w_by_x, error * self._w_by_x
