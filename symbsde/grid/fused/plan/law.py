"""Where X goes: its centre and spread at a few times (the knots), in working coordinates.

Arrays are (knot, axis). A `radius` is (side, axis): how many standard deviations to cover, below and above.
"""

import copy

import numpy as np

from symbsde.errors import ModelError
from symbsde.interface.functions import Array
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.schedule import JUST_AFTER

# The active region runs this fraction of T ahead of the law: a face that hugged the law would be hit often.
_HEAD_START = 0.15
_FRACTIONS = np.linspace(0.0, 1.0, 17)  # of T: the knots, at which the active region moves
_MOST_STOPS = 64  # at most about so many stops are added to the knots of a sampled law

_PLAIN = 192  # paths that give a sampled law its bulk
_INFLATED = 832  # paths with inflated noise, which give it its tails
_ONE_DEVIATION = 30  # a rank among the plain paths: 30.5 / 192 is the normal tail beyond 1
_RANK = 4  # a tail ends at the fifth most extreme inflated path,
_RANK_DEVIATIONS = 2.55  # whose normal score is this
_RESAMPLE_BEYOND = 0.6  # deviations by which a sampled tail may be extended linearly, without new paths
# Euler's error must stay small beside the spread, and a cycle in time must not be stepped over. So a law that
# depends on t, or travels more deviations than this, is sampled again with a substep for each two of them.
_FAR_TRAVEL = 8
_FEWEST_SUBSTEPS = 3
_MOST_SUBSTEPS = 24
_MOST_SAMPLED = 12.0  # deviations: Euler's steps say nothing of paths that are inflated further
# Beyond the sample, a distance is taken to grow as this power of the deviations. For a square-root process
# the power is 2, and the sampled end is itself a little short.
_UNSEEN_TAIL = 4
# On a logarithmic axis the bulk reaches at most this many times further below its centre than above, since
# paths that an event has taken to 0 say nothing of its scale.
_MOST_SKEW = 3.0
_FAR_BEYOND = 1e4  # times the sampled radius: `at_maturity` is continued linearly that far


def head_start(fractions: Array) -> Array:
    """Return the active region's radius at these fractions of T, over its radius at T."""
    spread: Array = np.sqrt((fractions + _HEAD_START) / (1 + _HEAD_START))[:, None]
    return spread


_SPREAD = head_start(_FRACTIONS)
_GAUSSIAN_WIDTHS = np.sqrt([_FRACTIONS, _FRACTIONS])[..., None]  # (side, knot, 1), in deviations at T


def _approach(gap: float, away: float, variance: float, T: float) -> float:
    """Return the least of (gap + away t) / sqrt(variance t) for t up to T."""
    t = min(gap / away, T) if away > 0 else T
    return max(float((gap + away * t) / np.sqrt(variance * t + 1e-300)), 0.0)


class GaussianLaw:
    """The exact law for constant coefficients, along the axes of unshear @ w."""

    def __init__(self, start: Array, drift: Array, deviation: Array, T: float) -> None:
        self.knots = _FRACTIONS * T
        self.centre = start + self.knots[:, None] * drift
        self.deviation, self._drift = deviation, drift  # the deviation is that at T
        self.widths = _GAUSSIAN_WIDTHS * deviation  # by side: from the centre to the ends of the bulk

    def bulk(self) -> tuple[Array, Array]:
        """Return, by knot, the points one standard deviation below and above the centre."""
        return self.centre - self.widths[0], self.centre + self.widths[1]

    def within(self, radius: Array) -> tuple[Array, Array]:
        """Return, by knot, the lower and upper ends of an active region that has this radius at T."""
        below, above = radius * self.deviation
        return self.centre - _SPREAD * below, self.centre + _SPREAD * above

    def at_maturity(self, i: int, deviations: Array) -> Array:
        """Return the quantiles at T along axis i that have these normal scores."""
        points: Array = self.centre[-1, i] + deviations * self.deviation[i]
        return points

    def nearest_approach(self, i: int, level: float, outward: int) -> float:
        """Return the fewest standard deviations that ever lie between the centre and a barrier at `level`."""
        T = self.knots[-1]
        return _approach(
            outward * (level - self.centre[0, i]), -outward * self._drift[i], self.deviation[i] ** 2 / T, T
        )


class SampledLaw:
    """A law that is estimated from seeded paths. It has the methods of GaussianLaw.

    Some paths have their noise inflated, so that a few hundred of them show the shape of a far tail.
    """

    def __init__(self, dynamics: Dynamics, start: Array, radius: float) -> None:
        problem, stops = dynamics.problem, dynamics.problem.schedule.stops
        self._dynamics, self._start = dynamics, start
        self.knots = np.linspace(0.0, problem.T, len(_FRACTIONS))
        if len(stops) > 2:
            self.knots = np.union1d(self.knots, stops[:: 1 + len(stops) // _MOST_STOPS])
        if any(problem.structure.mapped_states):  # on a date the law is that after its events
            dates = [date for date in problem.schedule.dates if 0 < date < problem.T]
            self.knots = np.union1d(
                self.knots, np.subtract(dates[:: 1 + len(dates) // _MOST_STOPS], JUST_AFTER * problem.T)
            )
        self._substeps = 1
        radius = min(radius, _MOST_SAMPLED)
        self._sample(radius)
        travel = (np.ptp(self.centre, axis=0) / np.maximum(self.deviation, 1e-300)).max()
        if travel > _FAR_TRAVEL or not problem.structure.autonomous:
            self._substeps = int(np.clip(travel / 2, _FEWEST_SUBSTEPS, _MOST_SUBSTEPS))
            self._sample(radius)

    def _sample(self, radius: float) -> None:
        self._radius = radius
        scales = np.repeat([1.0, radius / _RANK_DEVIATIONS], [_PLAIN, _INFLATED])
        paths = np.array(list(self._dynamics.sample_paths(self._start, self.knots, self._substeps, scales)))
        plain, wide = np.sort(paths[..., :_PLAIN]), paths[..., _PLAIN:]
        self.centre = plain[..., _PLAIN // 2]
        self._near = low, high = plain[..., _ONE_DEVIATION], plain[..., -1 - _ONE_DEVIATION]
        for i in set(self._dynamics.coordinates.logarithmic) & set().union(
            *self._dynamics.problem.structure.mapped_states
        ):
            low[:, i] = np.maximum(
                low[:, i], self.centre[:, i] - _MOST_SKEW * (high[:, i] - self.centre[:, i])
            )
        lowest, highest = (np.partition(wide, rank)[..., rank] for rank in (_RANK, -1 - _RANK))
        self._far = np.minimum(lowest, low), np.maximum(highest, high)
        if not np.isfinite(self._far).all():
            raise ModelError(
                "the paths of X overflow, or reach states where the drift or diffusion is not a number; "
                "check the parameters, and declare where each state lives with domain"
            )
        self.deviation = (high - low).max(axis=0) / 2
        self.widths = np.array([self.centre - low, high - self.centre])

    def bulk(self) -> tuple[Array, Array]:
        return self._near

    def within(self, radius: Array) -> tuple[Array, Array]:
        if min(radius.max(), _MOST_SAMPLED) > self._radius + _RESAMPLE_BEYOND:
            self._sample(min(float(radius.max()), _MOST_SAMPLED))
        ahead = np.searchsorted(self.knots, (self.knots + _HEAD_START * self.knots[-1]) / (1 + _HEAD_START))
        ahead = np.minimum(ahead, len(self.knots) - 1)
        drifted = np.abs(np.diff(self.centre, axis=0)).max(axis=0) / self._substeps
        widths = [
            np.abs(far - self.centre) * side / self._radius
            for far, side in zip(self._far, radius, strict=True)
        ]
        # Never narrowing, since a quantile of few paths is noisy.
        below, above = (np.maximum.accumulate(width)[ahead] + drifted for width in widths)
        return self.centre - below, self.centre + above

    def at_maturity(self, i: int, deviations: Array) -> Array:
        centre, (low, high), (lowest, highest) = (
            self.centre[-1, i],
            *([side[-1, i] for side in pair] for pair in (self._near, self._far)),
        )
        beyond = [centre + _FAR_BEYOND * (end - centre) for end in (lowest, highest)]
        scores = np.array([-_FAR_BEYOND * self._radius, -self._radius, -1.0, 0.0])
        points: Array = np.interp(
            deviations,
            [*scores, *-scores[-2::-1]],
            [beyond[0], lowest, low, centre, high, highest, beyond[1]],
        )
        return points

    def nearest_approach(self, i: int, level: float, outward: int) -> float:
        drift, diffusion = self._dynamics.at_start
        gaps = outward * (level - self.centre[:, i])
        lowest, highest = self._far
        tails = np.abs((highest if outward > 0 else lowest) - self.centre)[:, i]
        early = _approach(gaps[0], -outward * drift[i], diffusion[i] @ diffusion[i], self.knots[1])
        shares = gaps[1:] / (tails[1:] + 1e-300)
        shares = np.minimum(shares, np.abs(shares) ** (1 / _UNSEEN_TAIL))
        return max(min(early, self._radius * float(shares.min())), 0.0)


class SampledLaws:
    """The sampled laws of one solve. Its schemes differ in how their nodes move, but share the paths."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self._made: dict[tuple[float, ...], SampledLaw] = {}

    def get(self, start: Array, radius: float) -> SampledLaw:
        """Return a copy, since a law samples itself anew when it is asked for a wider radius."""
        key = (*start.tolist(), radius)
        if key not in self._made:
            self._made[key] = SampledLaw(self.dynamics, start, radius)
        return copy.copy(self._made[key])


Law = GaussianLaw | SampledLaw
