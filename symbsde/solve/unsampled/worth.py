"""What the features of one function may add to Y0, beyond what a method's own samples show of them."""

import enum
import math
from typing import NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.solve.budget import Budget
from symbsde.solve.unsampled import heights
from symbsde.solve.unsampled.law import Law
from symbsde.solve.unsampled.reweighing import reweighed
from symbsde.solve.unsampled.search import Level, Search, Subject

# The lines' spacing, in scales of a level. Points meet a feature about as wide as the scale, and the two
# middle nodes must then clear its feet. Nothing wider than a standard deviation is narrow.
_SPACING, _WIDEST = 12.0, 1.0
_LINES, _LINES_OF_AN_OBSTACLE = 3, 16  # an obstacle's height counts in full, so no corner must pass for one
_DISTANT_SCALE = 0.03  # on finer levels the points keep to the edge of a distant payment, and miss its bulk
# Few points reach a spike in several directions, so its probability may be found far too small. If it may be
# so many times taller than the spread of Y, a thorough search follows.
_TALL = 30.0
_DEEP = 0.1  # a spacing below which a finding's points have been split so often that it is weighed again
_FEW, _MANY = 3.0, 20.0  # effective points of a finding

# An outcome that is expected on the first of these numbers of samples is still missed once in a thousand
# times. One that is expected on the second shows in their scatter.
_UNSEEN, _WELL_SEEN = 7.0, 30.0
_STEPS_SEE = (
    2.0  # steps of a path, in space or in time: a wider feature shows in the difference of two levels
)
_EVER_REACHED = (
    16.0  # the chance of ever getting r deviations out is r^2 times the share of the time spent there
)
# The level that finds the most counts. This covers its sampling error, the roughness of the law, and the
# features that only other levels find.
_SAFETY = 3.0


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


class _Kind(enum.Enum):
    NARROW = "a band or a spike that is too narrow for its samples"
    BRIEF = "a band or a spike that a state without noise passes too quickly for its steps"
    DISTANT = "a large value that is too rare for its samples"


class _Finding(NamedTuple):
    """The points of a level that lie on a feature."""

    kind: _Kind
    spacing: float
    chances: Array
    effects: Array  # (component, point)
    scores: Array
    place: str

    @property
    def mean(self) -> float:
        return float((self.effects @ self.chances).max())

    @property
    def effective_points(self) -> float:
        parts = self.effects.max(axis=0) * self.chances
        return float(np.nan_to_num(1 / np.square(parts / parts.sum()).sum()))


def _amplified(height: Array, strength: float) -> Array:
    """By Cole and Hopf's transform, a quadratic driver takes the mean of exp(a height) / a."""
    return np.nan_to_num(np.abs(np.expm1(strength * height) / strength if strength else height))


def _rarely_seen(effects: Array, chances: Array, points: float) -> float:
    """The mean of the greatest effects, which so many points may all miss, above those that many see."""
    order = np.argsort(-effects)
    falling, expected = np.append(effects[order], 0.0), points * np.cumsum(chances[order])
    above = (falling[:-1] - falling[expected.searchsorted(_WELL_SEEN)]).clip(0)
    return float(above @ np.diff(np.minimum(expected, _UNSEEN), prepend=0.0)) / points


class Worth:
    def __init__(self, law: Law, role: Role, random: np.random.Generator, budget: Budget) -> None:
        self._law, self._role, self._findings = law, role, list[_Finding]()
        self._random, self._weighed_again = random, set[_Kind]()
        self._quick, self._thorough = (
            Search(law, role.subject, random, budget, way) for way in (False, True)
        )
        # For each search that is under way, a bound on what its further levels could find.
        self._left = {self._quick: np.full(len(role.influence), math.inf)}
        self._stops_at_any_time = bool(role.side) and role.subject.scope.dates is None

    def search_until(self, negligible: Array) -> None:
        """Until what is left to find is below that, by component."""
        for search in (self._quick, self._thorough):
            while search in self._left and not search.is_over and (self._left[search] > negligible).any():
                self._next_level(search)
        for kind in _Kind:
            own = [
                [each for each in found if each.kind is kind] for found in (self._credible(), self._findings)
            ]
            best = max(own[0] or own[1], key=lambda finding: finding.mean, default=None)
            if best is None or kind in self._weighed_again:
                continue
            if self._thorough in self._left or (best.spacing < _DEEP and best.mean > negligible.min()):
                self._weigh_again(best)

    def _credible(self) -> list[_Finding]:
        """The findings, less a heavy point's lucky hit on a feature that another level measured well."""
        found = self._findings
        measured = max((each.effects.max() for each in found if each.effective_points > _MANY), default=0.0)
        return [each for each in found if each.effective_points > _FEW or each.effects.max() > 2 * measured]

    def _next_level(self, search: Search) -> None:
        level = search.next_level()
        self._measure(level)
        effects = self._role.influence @ _amplified(level.unresolved, abs(self._role.strength))
        bound = effects.max(axis=1) if self._stops_at_any_time else effects @ level.weights
        self._left[search] = (
            np.full(len(bound), math.inf)
            if search.approaches(level.scale)
            else np.nan_to_num(bound, nan=math.inf)
        )
        is_tall = (self._role.influence @ level.unresolved.max(axis=1) > _TALL * self._law.spread_of_y).any()
        if search.has_distant_switch or (search.has_slowed and is_tall):
            self._left.setdefault(self._thorough, np.full(len(bound), math.inf))

    def _measure(self, level: Level) -> None:
        scope, kinds = self._role.subject.scope, [_Kind.NARROW]
        if scope.states and scope.dates is None and self._law.clocks.any():
            kinds.append(_Kind.BRIEF)
        if scope.states and level.scale > _DISTANT_SCALE:
            kinds.append(_Kind.DISTANT)
        for kind in kinds:
            self._note(kind, min(_SPACING * level.scale, _WIDEST), level.scores, level.weights)

    def _heights(self, kind: _Kind, spacing: float, scores: Array) -> Array:
        law, subject = self._law, self._role.subject
        if kind is _Kind.NARROW:
            lines = _LINES_OF_AN_OBSTACLE if self._stops_at_any_time else _LINES
            found = heights.across_the_noise(law, subject, scores, spacing, lines)
        elif kind is _Kind.BRIEF:
            found = heights.along_the_clocks(law, subject, scores, spacing)
        else:
            found = heights.beyond_the_centre(law, subject, scores)
        return np.where(self._role.side * found < 0, 0.0, found)  # an obstacle that falls away binds nowhere

    def _weigh_again(self, best: _Finding) -> None:
        kind, root = best.kind, self._law.root_of(self._role.subject.scope)
        self._weighed_again.add(kind)

        def size_at(normals: Array) -> Array:
            return np.asarray(np.abs(self._heights(kind, best.spacing, root @ normals)).max(axis=0))

        found = np.linalg.lstsq(root, best.scores, rcond=None)[0]
        normals, weights = reweighed(size_at, found, best.spacing / _SPACING, self._random)
        self._note(kind, best.spacing, root @ normals, weights)

    def _note(self, kind: _Kind, spacing: float, scores: Array, weights: Array) -> None:
        law, role, height = self._law, self._role, self._heights(kind, spacing, scores)
        if not (on := height.any(axis=0)).any():
            return
        scores, chances, height = scores[:, on], weights[on], height[:, on]
        (_, x, y, _), sizes = law.at(role.subject.scope, scores), np.abs(height)
        if a := role.strength:
            # The driver weights a path by exp(a xi), over the mean of that.
            paid = law.problem.functions.terminal(np.float64(law.problem.T), x)
            around = np.clip(paid - height[0], np.fmin(law.paid.min(), paid), np.fmax(law.paid.max(), paid))
            log_mean = np.logaddexp.reduce(a * law.paid[0]) - math.log(law.paid.shape[1])
            sizes = np.nan_to_num(
                np.abs(np.exp(a * paid - log_mean) - np.exp(a * around - log_mean)) / abs(a)
            )[None]
            # Y0 is the logarithm of that mean, so a feature that raises it lessens its own effect.
            sizes = sizes / (1 + abs(a) * (sizes * (a * (paid - around) > 0)) @ chances)
        effects = role.influence @ sizes
        most = (chances * effects.max(axis=0)).argmax()
        place = (
            f"y = {np.ravel(y[..., most])[0]:.6g}" if x is None else law.problem.model.describe(x[:, most])
        )
        self._findings.append(_Finding(kind, spacing, chances, effects, scores, place))

    def missed(self, sampling: Sampling, steps: int) -> tuple[Array, str]:
        """By component; and words for the feature that gives the most."""
        found, cause = np.zeros(len(self._role.influence)), ""
        for finding in self._credible():
            worth = _SAFETY * self._missed_of(finding, sampling, steps)
            if worth.max() > found.max():
                cause = f"{self._role.name} has {finding.kind.value}, near {finding.place}"
            found = np.maximum(found, worth)
        return found, cause

    def _missed_of(self, finding: _Finding, sampling: Sampling, steps: int) -> Array:
        kind, spacing, chances, effects, *_ = finding
        if kind is _Kind.DISTANT:
            chances = chances * (_EVER_REACHED if self._stops_at_any_time else 1.0)
            if not sampling.points:  # polynomials follow a smooth tail, however far a cubic is from it
                return np.asarray((effects - _TALL * self._law.spread_of_y[:, None]).clip(0) @ chances)
        else:
            whole: Array = effects @ chances
            stepped_over = spacing <= _STEPS_SEE / (steps if kind is _Kind.BRIEF else math.sqrt(steps))
            if self._stops_at_any_time and stepped_over:
                # A path that meets the feature may stop there, however briefly it would stay. The chance of
                # meeting it is the mean time spent there over the length of one stay.
                stay = (spacing / _SPACING) ** (1 if kind is _Kind.BRIEF else 2)
                return np.asarray(np.minimum(whole / stay, effects.max(axis=1)))
            if kind is _Kind.BRIEF:  # all paths step over it alike, so more of them do not help
                return whole * stepped_over
            if not sampling.points:
                return whole * (spacing <= sampling.spacing)
        return np.array([_rarely_seen(each, chances, sampling.points) for each in effects])
