"""What the narrow features of one function may add to Y0, beyond what a method's own samples show."""

import math
from typing import NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.solve.budget import Budget
from symbsde.solve.unsampled.heights import heights
from symbsde.solve.unsampled.law import Law
from symbsde.solve.unsampled.search import Level, Search, Subject

# The lines' spacing, in scales of a level. Points meet a feature about as wide as the scale, and the two middle
# nodes must then clear its feet. Nothing wider than a standard deviation is narrow.
_SPACING, _WIDEST = 12.0, 1.0
_LINES, _LINES_OF_AN_OBSTACLE = 3, 16  # an obstacle's height counts in full, so no corner must pass for one
_UNSEEN = 7.0  # samples: an outcome that is expected on so many is still missed once in a thousand times
# The level that finds the most counts. This covers its sampling error, the roughness of the law, and the
# features that only other levels find.
_SAFETY = 3.0
# Few points reach a spike in several directions, so its probability may be found far too small. If it may be
# so many times taller than the spread of Y, the search begins again with so many times the points.
_TALL, _MORE_POINTS = 30.0, 8
_STEPS_SEE = (
    2.0  # steps of a path, in space or in time: a wider feature shows in the difference of two levels
)


class Sampling(NamedTuple):
    """Where a method has read the model: at so many random `points`, or else at nodes with this `spacing`."""

    points: float = 0.0
    spacing: float = 0.0  # in standard deviations


class Role(NamedTuple):
    """How a function enters Y0."""

    name: str
    subject: Subject
    influence: Array  # (component, entry): the change of Y0 if that entry changed by 1 everywhere
    side: int = 0  # of an obstacle: 1 if Y stays above it, and -1 if below
    strength: float = 0.0  # the a of a driver like a |z|^2 / 2


class _Finding(NamedTuple):
    """The points of a level that lie on a feature."""

    spacing: float
    by_clocks: bool
    chances: Array
    effects: Array  # (component, point)
    place: str


class Worth:
    def __init__(self, law: Law, role: Role, random: np.random.Generator, budget: Budget) -> None:
        self._law, self.role, self._search = law, role, Search(law, role.subject, random, budget)
        self._larger_search: Search | None = Search(law, role.subject, random, budget, _MORE_POINTS)
        self._findings: list[_Finding] = []
        self._narrower = np.full(len(role.influence), math.inf)  # bounds what further levels could find
        self._at_any_time = role.subject.scope.dates is None

    def search_until(self, negligible: Array) -> None:
        has_clocks = self._at_any_time and self._law.clocks[: self.role.subject.scope.states].any()
        while not self._search.is_over and (self._narrower > negligible).any():
            level = self._search.next_level()
            for by_clocks in (False, True) if has_clocks else (False,):
                self._measure(level, by_clocks)
            effects = self.role.influence @ self._amplified(level.unresolved, abs(self.role.strength))
            bound = effects.max(axis=1) if self.role.side and self._at_any_time else effects @ level.weights
            self._narrower = np.nan_to_num(bound, nan=math.inf)
            is_tall = (effects.max(axis=1) > _TALL * self._law.spread_of_y).any()
            if self._larger_search and self._search.has_slowed and is_tall:
                self._search, self._larger_search = self._larger_search, None

    @staticmethod
    def _amplified(height: Array, strength: float) -> Array:
        """By Cole and Hopf's transform, a quadratic driver takes the mean of exp(a height) / a."""
        return np.nan_to_num(np.abs(np.expm1(strength * height) / strength if strength else height))

    def _measure(self, level: Level, by_clocks: bool) -> None:
        law, role, spacing = self._law, self.role, min(_SPACING * level.scale, _WIDEST)
        lines = _LINES_OF_AN_OBSTACLE if role.side and self._at_any_time else _LINES
        found = heights(law, role.subject, level.scores, spacing, lines, by_clocks)
        found = np.maximum(role.side * found, 0.0) * role.side if role.side else found
        if not (on := found.any(axis=0)).any():
            return
        (_, x, y, _), chances = law.at(role.subject.scope, level.scores[:, on]), level.weights[on]
        sizes = self._amplified(found[:, on], role.strength)
        if role.strength:
            chances = chances * self._tilt(x, found[0, on])
            # Y0 is the logarithm of the mean, which a feature that raises the mean divides its own effect by.
            sizes = sizes / (1 + abs(role.strength) * (sizes * (role.strength * found[:, on] > 0)) @ chances)
        effects = role.influence @ sizes
        most = (chances * effects.max(axis=0)).argmax()
        place = (
            f"y = {np.ravel(y[..., most])[0]:.6g}" if x is None else law.problem.model.describe(x[:, most])
        )
        self._findings.append(_Finding(spacing, by_clocks, chances, effects, place))

    def _tilt(self, x: Array, own_height: Array) -> Array:
        """A quadratic driver weights a path by exp(a xi), over the mean of that."""
        problem, a = self._law.problem, self.role.strength
        exponents, paid = a * self._law.paid[0], problem.functions.terminal(np.float64(problem.T), x)
        mean = np.logaddexp.reduce(exponents) - math.log(len(exponents))
        return np.nan_to_num(np.exp(a * (paid - own_height) - mean))

    def missed(self, sampling: Sampling, steps: int) -> tuple[Array, str]:
        """By component; and the place of the feature that gives the most."""
        found, place = np.zeros(len(self.role.influence)), ""
        for finding in self._findings:
            worth = _SAFETY * self._missed_of(finding, sampling, steps)
            place = finding.place if worth.max() > found.max() else place
            found = np.maximum(found, worth)
        return found, place

    def _missed_of(self, finding: _Finding, sampling: Sampling, steps: int) -> Array:
        chances, effects = finding.chances, finding.effects
        whole: Array = effects @ chances
        stepped_over = finding.spacing <= _STEPS_SEE / (steps if finding.by_clocks else math.sqrt(steps))
        if self.role.side and self._at_any_time and stepped_over:
            # A path that meets the feature may stop there, however briefly it would stay. The chance of meeting
            # it is the mean time spent there over the length of one stay.
            stay = (finding.spacing / _SPACING) ** (1 if finding.by_clocks else 2)
            return np.asarray(np.minimum(whole / stay, effects.max(axis=1)))
        if finding.by_clocks:  # all paths step over it alike, so more of them do not help
            return whole * stepped_over
        if not sampling.points:
            return whole * (finding.spacing <= sampling.spacing)
        # The samples' own scatter shows all but the greatest outcomes that are expected on only a few.
        order = np.argsort(-effects, axis=1)
        rare = np.minimum(np.cumsum(chances[order], axis=1), _UNSEEN / sampling.points)
        return np.asarray((np.take_along_axis(effects, order, 1) * np.diff(rare, prepend=0.0)).sum(axis=1))
