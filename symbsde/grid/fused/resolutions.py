"""Which resolutions a study takes, and what it expects them to cost."""

import math
from collections.abc import Iterator

from symbsde.grid.fused.error import open_faces
from symbsde.grid.fused.level.setup import WORK_PER_SWEEP
from symbsde.grid.fused.runner import Runner
from symbsde.grid.resolutions import FIRST_ESTIMATE
from symbsde.grid.scheme import Outlook
from symbsde.solve.extrapolation import MIN_LEVELS
from symbsde.solve.regularity import Regularity

_USUAL = [base << doublings for doublings in range(12) for base in (2, 3)]  # 2, 3, 4, 6, 8, 12, ...
# Those levels share their nodes, so a singularity that is beside a node of one is as near a node of the next.
# Their errors would then agree. Where it lies between nodes, each level has a lattice of its own.
_UNSHARED = [resolution - 1 if resolution > 8 else resolution for resolution in _USUAL]
# By dimension. In three or four, a level costs too much to take the usual strides.
_CLOSER = {3: [2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64], 4: [2, 3, 4, 5, 6, 8, 10, 12, 16]}

# The rest is an empirical model of cost. It chooses the levels, and has no part in any error's formula.
_FREE_SWEEPS = 7.5e5  # node updates that cost about as much as setting a few levels up
_DIGITS_OF_FIRST_LEVELS = 3.5  # that the first four give a smooth problem; each further level adds about one
_ERRATIC_LEVELS = 2  # a free boundary, or another erratic singularity, takes about so many more levels,
_ERRATIC_WORK = 3  # and so is worth this many more times _FREE_SWEEPS at the outset
_DATE_WORK = 1 / 4  # setting up an event's date costs this share of setting up a level

_REFERENCE_RTOL = 1e-4
_ASSUMED_RTOL = 1e-6  # if only atol is given
# The resolution that _REFERENCE_RTOL usually takes, and the order at which an estimate then falls.
_REGULAR = {2.0: (16.0, 3), 4.0: (8, 4), 6.0: (6, 6)}  # by the scheme's order
_ERRATIC = (30.0, 2)
_FOUR_LEVELS = 2.5  # the fourth resolution over the first
# A forecast is at most this times the last resolution, as large errors often fall faster.
_FURTHEST_SEEN = 2.0
_WORTH_SHORTENING = 1e-3  # the work of a level, beyond which a shorter stride is taken if that should do
_FAST_CORE = 4  # the most seconds of counted work that a core does in one second


class Resolutions:
    """Chooses the resolution of each level of a study. The scheme keeps `regularity` up to date."""

    def __init__(self, runner: Runner, regularity: Regularity, coarsest: int) -> None:
        self._runner, self._rule, self._problem = runner, runner.rule, runner.rule.problem
        self._coarsest, self._last = max(coarsest, self._rule.coarsest, self._rule.plan.coarsest), 0
        self.regularity, self._excess, self._ladder = regularity, math.nan, self._each()
        self._finest = (0.0, 0.0)  # the resolution that is expected to be needed, and its work

    def next(self, excess: float) -> Outlook | None:
        """Choose the next level. `excess` is the last error in tolerances, or NaN before the first."""
        self._excess = excess
        if (resolution := next(self._ladder, None)) is None:
            return None
        needed = max(self._needed(), resolution)
        if self._finest[0] != needed:  # it changes only with an estimate
            self._finest = needed, self._work(needed)
        return Outlook(resolution, self._work(resolution), *self._finest)

    def _each(self) -> Iterator[int]:
        """Yield the resolutions in turn, with one halfway between two wherever that should be the last."""
        problem, plan, coarsest = self._problem, self._rule.plan, self._coarsest
        usual = _UNSHARED if self.regularity.erratic else _USUAL
        if plan.is_enlarged and problem.d <= 2:
            coarsest = max(coarsest, open_faces.resolution_for_growth(problem, plan))
        # Graded nodes start finer, and cost as much as one more state.
        closer = _CLOSER.get(4 if problem.d > 2 and plan.coarse_tails else problem.d)
        for resolution in closer or usual[self._levels_to_skip() :]:
            halfway = round(math.sqrt(self._last * resolution))
            if self._last < halfway < resolution and self._would_do(halfway):
                yield halfway
                self._last = halfway
            if resolution >= coarsest:
                yield resolution
                self._last = resolution

    def is_out_of_reach(self, resolution: float) -> bool:
        """Return whether a level would outlast max_seconds even on a fast machine."""
        options = self._rule.options
        return self._work(resolution) > _FAST_CORE * options.threads * options.max_seconds

    def _would_do(self, resolution: int) -> bool:
        """Return whether this resolution should meet the tolerance, and is dear enough to stop at."""
        if self.regularity.erratic or not self._excess > 1:
            return False
        return self._needed() <= resolution and self._work(resolution) > _WORTH_SHORTENING

    def _needed(self) -> float:
        """Return the resolution at which the tolerance should be met."""
        usual, order = _ERRATIC if self.regularity.erratic else _REGULAR[max(self._rule.regularity.expected)]
        if math.isnan(self._excess):
            usual = max(usual * self._rule.resolution_factor, _FOUR_LEVELS * self._coarsest)
            tighter = _REFERENCE_RTOL / (self._rule.options.rtol or _ASSUMED_RTOL)
            return float(max(usual * tighter ** (1 / order), FIRST_ESTIMATE))
        return float(self._last * min(self._excess ** (1 / order), _FURTHEST_SEEN))

    def _work(self, resolution: float) -> float:
        """Return the work to expect of a level: that of its steps, and that of smoothing its data."""
        rule, context = self._rule, self._runner.context
        stepping = rule.sweeps(resolution) * WORK_PER_SWEEP[self._problem.d] * self._runner.cost_in_fields
        return stepping + rule.nodes * resolution**self._problem.d * context.work_per_node

    def _levels_to_skip(self) -> int:
        """Return how many of the coarsest levels to leave out.

        One is left out if a finer level will be needed anyway, and costs less than setting a level up.
        """
        wanted = -math.log10(self._rule.options.rtol or _ASSUMED_RTOL) - _DIGITS_OF_FIRST_LEVELS
        set_ups = 1 + _DATE_WORK * len(self._problem.schedule.dates)
        if self.regularity.hidden_order < 4:
            wanted += 1
        if self.regularity.erratic:
            wanted += _ERRATIC_LEVELS
            set_ups += _ERRATIC_WORK
        wanted *= 4 / max(self.regularity.hidden_order, 4)
        free = _FREE_SWEEPS * set_ups
        skipped = 0
        while skipped < wanted and self._rule.sweeps(_USUAL[skipped + MIN_LEVELS]) < free:
            skipped += 1
        return skipped
