"""Value far out in the tail, to which a driver that is nonlinear in z would steer the paths if they saw it.

Under a driver like a |z|^2 / 2, Y0 weights an outcome r deviations out by exp(a xi - r^2 / 2). Sampling and
policy iteration find the peak of that weight which is nearest to the start. Another is sought here, along
lines through paths that no driver has tilted.
"""

import numpy as np

from symbsde.errors import InstabilityError
from symbsde.interface.functions import Array
from symbsde.methods.paths.forward import Forward
from symbsde.methods.paths.tails import FAR_RADII, data_on, lines
from symbsde.solve.problem import Problem

_DIRECTIONS = 8  # of z
_SAME = 1e-6  # relative, between strengths
_BEYOND_THE_PATHS = 3.0  # deviations of the tilted paths, within which they have been
_STRETCH = 1.1  # on a line's unit, which a few hundred paths give to about 4%
_PEAK_WIDTH = 2.5  # deviations, as a normal density's: a peak's weight over its height
_EXPLOSIVE, _LARGEST_W = 30 * 2.0 ** np.arange(0, 8, 0.5), 100.0  # deviations; beyond that w, powers overflow
_WITH_A_RATE = 1e3  # a rate df/dy may tame exp(a xi), which must then outgrow the density by far


def strengths(problem: Problem, y: float, length: float) -> Array:
    """The least and the greatest second derivative of f along a z of this length."""
    z = np.random.default_rng(0).standard_normal((problem.m, _DIRECTIONS))
    z = np.hstack([z / np.linalg.norm(z, axis=0), np.eye(problem.m)]) * length
    x, t = np.tile(problem.x0[:, None], z.shape[1]), np.float64(problem.T / 2)
    near, far = (problem.functions.driver_dz(t, x, np.float64(y), times * z) for times in (1, 2))
    found = np.nan_to_num(((far - near) * z).sum(axis=0) / length**2)
    return np.array([found.min(), found.max()])


def refuse_explosion(forward: Forward, end: Array, ridges: Array) -> None:
    """If f is a |z|^2 / 2 for large z, the law is normal, and exp(a xi) has no mean."""
    problem, structure, seen = forward.problem, forward.problem.structure, forward.terminal(end)
    least, most = strengths(problem, float(seen.mean()), 1e9 * (float(np.abs(seen).max()) or 1.0))
    is_normal = structure.cole_hopf or (structure.constant_coefficients and not structure.driver_uses_x)
    if not (is_normal and most - least < _SAME * abs(most)) or problem.obstacles:
        return
    w, at = (
        lines(end, ridges, _EXPLOSIVE, through=1)[:, :, 0],
        (np.float64(0.0), problem.x0, seen[0], np.zeros(forward.m)),
    )
    margin = _WITH_A_RATE if problem.functions.driver_dy.entries(*at) else 1.0
    # A line's true length allows for the noise in its direction.
    moves = (w - end.mean(axis=1)[:, None, None]).reshape(forward.d, -1)
    squares = (
        (moves * np.linalg.lstsq(np.atleast_2d(np.cov(end)), moves, rcond=None)[0])
        .sum(axis=0)
        .reshape(w.shape[1:])
    )
    grows = most * (forward.terminal(w) - seen.mean()) > margin * _STRETCH**4 * squares / 2
    usable = (np.abs(w[list(structure.logarithmic)]) < _LARGEST_W).all(axis=0).sum(axis=-1)
    if (grows[np.arange(len(usable)), usable - 1] & (usable > 0)).any():
        raise InstabilityError(
            "the solution explodes: the driver is quadratic in z, and the terminal value grows too fast "
            "for its exponential to have a mean; cap the terminal value with Min or Max"
        )


class FarModes:
    def __init__(self, forward: Forward, end: Array, ridges: Array) -> None:
        """From the ends of paths that are not tilted."""
        problem, seen = forward.problem, forward.terminal(end)
        refuse_explosion(forward, end, ridges)
        points = lines(end, ridges, FAR_RADII, through=1)
        data = data_on(forward, points, end, float(seen.mean()))[: points.shape[1], 0]
        size = float(np.abs(data[np.isfinite(data)] - seen.mean()).max(initial=0.0)) or 1.0
        self._strengths = strengths(problem, float(seen.mean()), (float(seen.std()) or size) / problem.T**0.5)
        # The second half of the lines continues the first backwards.
        self._data = np.hstack([np.roll(data, len(data) // 2, axis=0)[:, ::-1], data])
        self._radii = np.append(-FAR_RADII[::-1], FAR_RADII)
        self._mean, spread = end.mean(axis=1, keepdims=True), end.std(axis=1, keepdims=True)
        direction = (points[:, :, 0, 1] - points[:, :, 0, 0]) / (FAR_RADII[1] - FAR_RADII[0])
        dual = np.where(spread > 0, direction / spread**2, 0.0)
        self._radius_of = dual / (dual * direction).sum(axis=0)  # reads a point's radius on each line

    def missed(self, tilted_end: Array) -> float:
        """What the peaks that lie beyond these paths may add to Y0, or take from it."""
        radii, found = self._radius_of.T @ (tilted_end - self._mean), 0.0
        reached = radii.mean(axis=1) + _BEYOND_THE_PATHS * radii.std(axis=1)
        beyond, falling = self._radii > reached[:, None], -np.square(self._radii / _STRETCH) / 2
        for strength in self._strengths[self._strengths != 0]:
            weight = np.nan_to_num(strength * self._data + falling, nan=-np.inf)
            rises = beyond & (np.diff(weight, prepend=np.inf) > 0)
            peak = weight.max(axis=1, where=rises, initial=-np.inf) - weight.max(
                axis=1, where=~beyond, initial=-np.inf
            )
            found = max(
                found,
                float(np.logaddexp(0.0, np.fmax.reduce(peak, initial=-np.inf) + np.log(_PEAK_WIDTH)))
                / abs(strength),
            )
        return found
