"""How a method that samples X finds the gradient at the start.

Z = sigma' grad u determines the gradient along the range of sigma. In the other, *noiseless* directions it is
a central difference between paths from bumped starts.

Everything is in working coordinates. Each state is measured in its *spread*, which is its standard deviation
at T, so that neither the rank of sigma nor the size of a bump depends on the units.
"""

import math

import numpy as np

from symbsde.interface.functions import Array
from symbsde.solve.coordinates import Coordinates

BUMP = 0.02  # spreads. A central difference over it errs by less than 1e-4 of the third derivative
_RANK = 1e-10  # of sigma's largest singular value: a smaller one is none
_WITHIN_RANGE = 1e-8  # a state's unit vector lies in sigma's range if no more than this is left over
_CLEARANCE = 2.0  # bumps, between the bumped starts and an edge of the domain
_LEAST_SPREAD = 1e-3  # of a state's travel, or of its size if it rests: the spread of a state without noise
# A bias may change by this many times itself over one spread, as a normal tail does at four deviations.
_BIAS_SLOPE = 4.0
_STANDARD_ERRORS = 5.0  # for the worst of up to 200 entries
_UNSEEN = 7.0  # paths: an outcome that is expected on so many is still missed once in a thousand samples
_STEP_SAFETY = 3.0  # on the change from steps twice as long: at an order of 1/2, the error is 2.4 times it


def declared_errors(
    coordinates: Coordinates, x0: Array, of_gradient: Array, of_hessian: Array
) -> tuple[Array, Array]:
    """The errors of the derivatives by x at the start, from those of the derivatives by w."""
    first, second = coordinates.derivatives(x0)
    return of_gradient * first, of_hessian * np.outer(first, first) + np.diag(of_gradient * np.abs(second))


class NoiseDirections:
    """The gradient is `gradient_from_z` @ Z, plus a part in the noiseless directions.

    The columns of `noiseless` are an orthonormal basis of those, in spreads. That part is 0 for the states
    that are `determined_by_z`. Bumped paths follow a fit. If it biases Y0, it may bias that part by
    `slope_of_bias` times as much.
    """

    def __init__(self, diffusion: Array, start: Array, end: Array) -> None:
        """`diffusion` is sigma at the `start`, and `end` has the states of some paths at T."""
        deviation, travel = end.std(axis=1), np.abs(end.mean(axis=1) - start)
        spread = deviation + _LEAST_SPREAD * travel
        self._start, self.spread = start, np.where(spread > 0, spread, _LEAST_SPREAD * (np.abs(start) + 1))
        scaled = diffusion / self.spread[:, None]
        left, values, _ = np.linalg.svd(scaled)
        self.noiseless = left[:, np.count_nonzero(values > _RANK * values[0]) :]
        self.determined_by_z = np.linalg.norm(self.noiseless, axis=1) < _WITHIN_RANGE
        scale = np.where(deviation > _LEAST_SPREAD * travel, self.spread, self.spread / _LEAST_SPREAD)
        self.slope_of_bias = np.where(self.determined_by_z, 0.0, _BIAS_SLOPE / scale)
        self.gradient_from_z = np.linalg.pinv(scaled.T, _RANK) / self.spread[:, None]

    def move_from_the_edges(self, coordinates: Coordinates) -> Array:
        """The move of the start that makes room for the bumps within the domain."""
        low, high = (coordinates.working(np.array(end)) for end in (coordinates.low, coordinates.high))
        clear = _CLEARANCE * BUMP * self.spread
        move: Array = np.clip(self._start, low + clear, high - clear) - self._start
        return move


class BumpedStarts:
    """A start for each path, moved in a random noiseless direction.

    A path is run three times on one Brownian motion, from the start moved by `centre` + `moves`, by `centre`
    alone and by `centre` - `moves`. Its central difference is the derivative in its own direction, so a
    regression of the differences on the directions gives the gradient in all of them at once.
    """

    def __init__(
        self, directions: NoiseDirections, coordinates: Coordinates, paths: int, random: np.random.Generator
    ) -> None:
        count = directions.noiseless.shape[1]
        self._directions = directions
        self._coefficients = random.choice([-1.0, 1.0], (count, paths)) / math.sqrt(count)
        self.centre = directions.move_from_the_edges(coordinates)[:, None]
        self.moves = BUMP * directions.spread[:, None] * (directions.noiseless @ self._coefficients)

    def _regressed(self, slopes: Array) -> tuple[Array, Array]:
        """The gradient, and its standard error by White's formula, which lets the paths' variances differ."""
        inverse = np.linalg.pinv(self._coefficients)
        fitted, noiseless = slopes @ inverse, self._directions.noiseless
        squares = np.square(slopes - fitted @ self._coefficients)
        return fitted @ noiseless.T, np.sqrt(squares @ np.square(inverse @ noiseless.T))

    def gradient(self, paid: Array, on_longer_steps: Array, may_jump: bool) -> tuple[Array, Array]:
        """The gradient's noiseless part, and its error from sampling, the time steps and the bump's size.

        `paid` is what each path pays, by (start, ..., path), for the starts above, at the centre and below.
        `on_longer_steps` is the same on half as many steps, without the centre. `may_jump` says that what a
        path pays may be discontinuous in its start.
        """
        above, centre, below = np.nan_to_num(paid)
        slopes, paths = (above - below) / (2 * BUMP), paid.shape[-1]
        found, scatter = self._regressed(slopes)
        coarser = np.nan_to_num(on_longer_steps[0] - on_longer_steps[1]) / (2 * BUMP)
        change, change_scatter = self._regressed(slopes - coarser)
        error = _STANDARD_ERRORS * scatter + _STEP_SAFETY * (np.abs(change) + change_scatter)

        # A jump is seen only by the few paths whose two starts lead to different sides of it.
        steepest = np.ptp(centre, axis=-1) / (2 * BUMP) if may_jump else np.abs(slopes).max(axis=-1)
        # The two one-sided slopes differ by the curvature times a bump, or by all of a kink within one.
        curvature = np.abs((above + below - 2 * centre).mean(axis=-1)) / BUMP**2
        spread, noiseless = self._directions.spread, self._directions.noiseless
        # The slope is read this far from the start, in spreads, if the centre had to leave an edge.
        distance = BUMP / 2 + _STEP_SAFETY * np.linalg.norm(self.centre[:, 0] / spread)
        unseen = _UNSEEN * steepest / paths + curvature * distance
        error += unseen[..., None] * np.abs(noiseless).sum(axis=1)
        return found / spread, error / spread
