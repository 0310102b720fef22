"""What the features of one function may add to Y0, beyond what a method's own samples show of them.

Each level of the splitting whose points lie on a feature gives a *finding*: their probabilities, and the
effect of each on Y0, which is the height there times the function's influence. The *worth* is the part of the
mean effect that the method may miss, by having too few samples or too long steps.
"""

import enum
import functools
import math
from typing import NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.solve.budget import Budget
from symbsde.solve.method import Sampling
from symbsde.solve.unsampled import heights
from symbsde.solve.unsampled.cross_entropy import importance_sample
from symbsde.solve.unsampled.law import RoughLaw
from symbsde.solve.unsampled.peaks import Peaks
from symbsde.solve.unsampled.splitting import ModelFunction, Splitting, WeightedPoints

# The lines' spacing, in scales of a level. Points meet a feature about as wide as the scale, and the two
# middle nodes must then clear its feet. Nothing wider than a standard deviation is narrow.
_SPACING, _WIDEST = 12.0, 1.0
_LINES, _LINES_OF_AN_OBSTACLE = 3, 16  # an obstacle's height counts in full, so no corner must pass for one
# Coarser levels would all have the widest spacing, and so only repeat the first level below this scale.
_NARROW_SCALE = 0.35
_DISTANT_SCALE = 0.03  # on finer levels the points keep to the edge of a distant payment, and miss its bulk
# Few points reach a spike in several directions, so its probability may be found far too small. If it may be
# so many times taller than the spread of Y, a thorough search follows.
TALL_SPREADS = 30.0
_LEAST_SPREAD = 1e-100  # of Y, in place of 0: a height divided by it is still a number
# Below this spacing a finding's points have been split so often that it is weighed again.
_FINE_SPACING = 0.1
_FEW_POINTS, _MANY_POINTS = 3.0, 20.0  # effective points: a finding's mean is luck, or is well measured

# An outcome that is expected on the first of these numbers of samples is still missed once in a thousand
# times. One that is expected on the second shows in their scatter.
_UNSEEN, WELL_SEEN = 7.0, 30.0
# A feature wider than so many steps of a path, in space or in time, shows in the change with the steps.
RESOLVED_STEPS = 2.0
# The chance of ever getting r deviations out is about r^2 times the share of the time spent there. r is 4.
_EVER_REACHED = 16.0
# The level that finds the most counts. This covers its sampling error, the roughness of the law, and the
# features that only other levels find.
SAFETY = 3.0


class RoleInY0(NamedTuple):
    """How a function enters Y0."""

    name: str
    function: ModelFunction
    influence: Array  # (component, entry): the change of Y0 if that entry changed by 1 everywhere
    side: int = 0  # of an obstacle: 1 if Y stays above it, and -1 if below
    quadratic_coefficient: float = 0.0  # the a of a driver like a |z|^2 / 2


class _Kind(enum.Enum):
    NARROW = "a band or a spike that is too narrow for its samples"
    BRIEF = "a band or a spike that a state without noise passes too quickly for its steps"
    DISTANT = "a large value that is too rare for its samples"


class _Finding(NamedTuple):
    """The points of one level that lie on a feature. `chances` are their probabilities."""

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
        """The number of equal points that would give the mean as precisely."""
        parts = self.effects.max(axis=0) * self.chances
        return float(np.nan_to_num(1 / np.square(parts / parts.sum()).sum()))


def cole_hopf_height(height: Array, a: float) -> Array:
    """By Cole and Hopf's transform, a driver a |z|^2 / 2 takes the mean of exp(a height) / a."""
    return np.nan_to_num(np.abs(np.expm1(a * height) / a if a else height))


def _mean_of_unseen(effects: Array, chances: Array, points: float) -> float:
    """The mean of the greatest effects, which a sample of so many `points` may miss altogether.

    Only their excess counts, over the effect that the sample meets often enough to show it in its scatter.
    """
    order = np.argsort(-effects)
    falling, expected = np.append(effects[order], 0.0), points * np.cumsum(chances[order])
    above = (falling[:-1] - falling[expected.searchsorted(WELL_SEEN)]).clip(0)
    return float(above @ np.diff(np.minimum(expected, _UNSEEN), prepend=0.0)) / points


class FeatureWorth:
    """The searches of one function, and their findings."""

    def __init__(self, law: RoughLaw, role: RoleInY0, random: np.random.Generator, budget: Budget) -> None:
        self._law, self._role, self._findings = law, role, list[_Finding]()
        self._random, self._weighed_again = random, set[_Kind]()
        self._quick, self._thorough = (
            Splitting(law, role.function, random, budget, thorough) for thorough in (False, True)
        )
        # For each search that is under way, a bound on what its further levels could find.
        self._bounds = {self._quick: np.full(len(role.influence), math.inf)}
        # Each one's last level. Its heights are dear, so they are measured only if that bound matters.
        self._unmeasured: dict[Splitting, WeightedPoints] = {}
        self._budget, self._has_sought_peaks = budget, False
        self._stops_at_any_time = bool(role.side) and role.function.inputs.dates is None

    def search_until(self, negligible: Array) -> None:
        """Search until the bound on what is left to find is `negligible`, for each component of Y."""
        for search in (self._quick, self._thorough):
            while search in self._bounds and (self._bounds[search] > negligible).any():
                if search in self._unmeasured:
                    self._measure(self._unmeasured.pop(search))
                if search.is_over:
                    break
                self._next_level(search)
        if not self._has_sought_peaks:
            self._seek_peaks()
        for kind in _Kind:
            credible = [each for each in self._credible() if each.kind is kind]
            candidates = credible or [each for each in self._findings if each.kind is kind]
            best = max(candidates, key=lambda finding: finding.mean, default=None)
            if best is None or kind in self._weighed_again:
                continue
            if self._thorough in self._bounds or (
                best.spacing < _FINE_SPACING and best.mean > negligible.min()
            ):
                self._weigh_again(best)

    def _seek_peaks(self) -> None:
        """Add a finding on the tall spikes that the formula places, which splitting may not reach."""
        law, role = self._law, self._role
        # Y may seem to have no spread, if the spike is all that is paid. Heights could not then be compared.
        tolerance = self._budget.options.tolerance(np.ravel(law.mean_terminal))
        spreads = np.fmax(law.spread_of_y, np.fmax(tolerance, _LEAST_SPREAD))[:, None]

        def in_spreads(heights: Array) -> Array:
            return np.asarray(np.nan_to_num(role.influence @ heights / spreads).max(axis=0))

        weighted = functools.partial(cole_hopf_height, a=abs(role.quadratic_coefficient))
        if on := Peaks(law, role.function, in_spreads, weighted, self._budget).points():
            self._record_finding(_Kind.NARROW, min(_SPACING * on.scale, _WIDEST), on.scores, on.weights)
        self._has_sought_peaks = True

    def _credible(self) -> list[_Finding]:
        """The findings, less those of a few heavy points on a feature that another level measured well."""
        found = self._findings
        measured = max(
            (each.effects.max() for each in found if each.effective_points > _MANY_POINTS), default=0.0
        )
        return [
            each for each in found if each.effective_points > _FEW_POINTS or each.effects.max() > 2 * measured
        ]

    def _next_level(self, search: Splitting) -> None:
        """Refine one search and renew its bound. Begin the thorough search if the quick one calls for it."""
        self._unmeasured[search] = level = search.next_level()
        effects = self._role.influence @ cole_hopf_height(
            level.unresolved, abs(self._role.quadratic_coefficient)
        )
        bound = effects.max(axis=1) if self._stops_at_any_time else effects @ level.weights
        self._bounds[search] = (
            np.full(len(bound), math.inf)
            if search.is_approaching(level.scale)
            else np.nan_to_num(bound, nan=math.inf)
        )
        is_tall = (
            self._role.influence @ level.unresolved.max(axis=1) > TALL_SPREADS * self._law.spread_of_y
        ).any()
        if search.has_distant_switch or (search.has_met_a_spike and is_tall):
            self._bounds.setdefault(self._thorough, np.full(len(bound), math.inf))

    def _measure(self, level: WeightedPoints) -> None:
        """Look for each kind of feature that a level of this scale can show."""
        inputs, kinds = self._role.function.inputs, list[_Kind]()
        if level.scale < _NARROW_SCALE:
            kinds.append(_Kind.NARROW)
            if inputs.states and inputs.dates is None and self._law.is_drifting.any():
                kinds.append(_Kind.BRIEF)
        if inputs.states and level.scale > _DISTANT_SCALE:
            kinds.append(_Kind.DISTANT)
        for kind in kinds:
            self._record_finding(kind, min(_SPACING * level.scale, _WIDEST), level.scores, level.weights)

    def _heights(self, kind: _Kind, spacing: float, scores: Array) -> Array:
        law, function = self._law, self._role.function
        if kind is _Kind.NARROW:
            lines = _LINES_OF_AN_OBSTACLE if self._stops_at_any_time else _LINES
            found = heights.across_the_noise(law, function, scores, spacing, lines)
        elif kind is _Kind.BRIEF:
            found = heights.along_the_drift(law, function, scores, spacing)
        else:
            found = heights.beyond_the_centre(law, function, scores)
        return np.where(self._role.side * found < 0, 0.0, found)  # an obstacle that falls away binds nowhere

    def _weigh_again(self, best: _Finding) -> None:
        """Add a finding on the same feature, from points that the cross-entropy method draws for it."""
        kind, root = best.kind, self._law.root_of(self._role.function.inputs)
        self._weighed_again.add(kind)

        def size_at(normals: Array) -> Array:
            return np.asarray(np.abs(self._heights(kind, best.spacing, root @ normals)).max(axis=0))

        found = np.linalg.lstsq(root, best.scores, rcond=None)[0]
        normals, weights = importance_sample(size_at, found, best.spacing / _SPACING, self._random)
        self._record_finding(kind, best.spacing, root @ normals, weights)

    def _record_finding(self, kind: _Kind, spacing: float, scores: Array, weights: Array) -> None:
        """Keep those of the points that lie on a feature of this kind, if there are any."""
        law, role, height = self._law, self._role, self._heights(kind, spacing, scores)
        if not (on := height.any(axis=0)).any():
            return
        scores, chances, height = scores[:, on], weights[on], height[:, on]
        (_, x, y, _), sizes = law.at(role.function.inputs, scores), np.abs(height)
        if a := role.quadratic_coefficient:
            # The driver weights a path by exp(a xi), over the mean of that.
            terminal = law.problem.functions.terminal(np.float64(law.problem.T), x)
            # The terminal value as it would be without the feature.
            around = np.clip(
                terminal - height[0],
                np.fmin(law.terminal.min(), terminal),
                np.fmax(law.terminal.max(), terminal),
            )
            log_mean = np.logaddexp.reduce(a * law.terminal[0]) - math.log(law.terminal.shape[1])
            sizes = np.nan_to_num(
                np.abs(np.exp(a * terminal - log_mean) - np.exp(a * around - log_mean)) / abs(a)
            )[None]
            # Y0 is the logarithm of that mean, so a feature that raises it lessens its own effect.
            sizes = sizes / (1 + abs(a) * (sizes * (a * (terminal - around) > 0)) @ chances)
        effects = role.influence @ sizes
        most = (chances * effects.max(axis=0)).argmax()
        place = (
            f"y = {np.ravel(y[..., most])[0]:.6g}" if x is None else law.problem.model.describe(x[:, most])
        )
        self._findings.append(_Finding(kind, spacing, chances, effects, scores, place))

    def missed(self, sampling: Sampling, steps: int) -> tuple[Array, str]:
        """The worth by component, and words for the feature that gives the most of it."""
        found, cause = np.zeros(len(self._role.influence)), ""
        for finding in self._credible():
            worth = SAFETY * self._missed_of(finding, sampling, steps)
            if worth.max() > found.max():
                cause = f"{self._role.name} has {finding.kind.value}, near {finding.place}"
            found = np.maximum(found, worth)
        return found, cause

    def _missed_of(self, finding: _Finding, sampling: Sampling, steps: int) -> Array:
        """The part of one finding's mean effect that this sampling and so many time steps may miss."""
        kind, spacing, chances, effects, *_ = finding
        if kind is _Kind.DISTANT:
            chances = chances * (_EVER_REACHED if self._stops_at_any_time else 1.0)
            if not sampling.points:  # polynomials follow a smooth tail, however far a cubic is from it
                return np.asarray((effects - TALL_SPREADS * self._law.spread_of_y[:, None]).clip(0) @ chances)
        else:
            whole: Array = effects @ chances
            stepped_over = spacing <= RESOLVED_STEPS / (steps if kind is _Kind.BRIEF else math.sqrt(steps))
            if self._stops_at_any_time and stepped_over:
                # A path that meets the feature may stop there, however briefly it would stay. The chance of
                # meeting it is the mean time spent there over the length of one stay.
                stay = (spacing / _SPACING) ** (1 if kind is _Kind.BRIEF else 2)
                return np.asarray(np.minimum(whole / stay, effects.max(axis=1)))
            if kind is _Kind.BRIEF:  # all paths step over it alike, so more of them do not help
                return whole * stepped_over
            if not sampling.points:
                return whole * (spacing <= sampling.spacing)
        return np.array([_mean_of_unseen(each, chances, sampling.points) for each in effects])
