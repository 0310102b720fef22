"""Which resolutions a study takes, and what it expects them to cost."""

import math
from collections.abc import Iterator

from symbsde.grid.fused.error import far_field
from symbsde.grid.fused.level.setup import WORK_PER_SWEEP
from symbsde.grid.fused.runner import Runner
from symbsde.grid.scheme import Outlook
from symbsde.solve.extrapolation import MIN_LEVELS
from symbsde.solve.regularity import Regularity

# Nodes to a standard deviation. In more dimensions a level costs too much to take such strides.
_USUAL = [base << doublings for doublings in range(12) for base in (2, 3)]
# Those levels share their nodes, so a singularity that is beside a node of one is as near a node of the next.
# Their errors would then agree. Where it lies between nodes, each level has a lattice of its own.
_UNSHARED = [resolution - (resolution > 8) for resolution in _USUAL]
_CLOSER = {3: [2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64], 4: [2, 3, 4, 5, 6, 8, 10, 12, 16]}

_FREE_SWEEPS = 7.5e5  # about what setting a few levels up costs
_DIGITS_OF_FIRST_LEVELS = 3.5  # that the first four give a smooth problem; each further level adds about one
# A free boundary, or another erratic singularity, takes about two more levels, and so is worth four times the
# work at the outset. Setting up an exercise date costs a quarter of a level.
_ERRATIC_LEVELS, _ERRATIC_WORK, _DATE_WORK = 2, 3, 1 / 4

# The resolution that a relative error of 1e-4 usually takes, and the order at which an estimate then falls.
_REGULAR = {2.0: (16.0, 3), 4.0: (8, 4), 6.0: (6, 6)}  # by the scheme's order
_ERRATIC = (30.0, 2)
_FIRST_ESTIMATE = 6  # the resolution of the fourth level
_FOUR_LEVELS = 2.5  # the fourth resolution over the first
_FURTHEST_SEEN = 2.0  # times the last resolution: a large error often falls faster at first
_WORTH_SHORTENING = 1e-3  # the work of a level, beyond which a shorter stride is taken if that should do
_FAST_CORE = 4  # does this many seconds of counted work in a second, at most


class Resolutions:
    """The scheme keeps `regularity` up to date."""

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
        problem, plan, coarsest = self._problem, self._rule.plan, self._coarsest
        usual = _UNSHARED if self.regularity.erratic else _USUAL
        if plan.is_enlarged and problem.d <= 2:
            coarsest = max(coarsest, far_field.resolution_for_growth(problem, plan))
        # Graded nodes start finer, and cost as much as one more state.
        closer = _CLOSER.get(min(problem.d + plan.coarse_tails, 4) if problem.d > 2 else problem.d)
        for resolution in closer or usual[self._levels_to_skip() :]:
            halfway = round(math.sqrt(self._last * resolution))
            if self._last < halfway < resolution and self._would_do(halfway):
                yield halfway
                self._last = halfway
            if resolution >= coarsest:
                yield resolution
                self._last = resolution

    def is_out_of_reach(self, resolution: float) -> bool:
        """Whether a level would outlast max_seconds even on a fast machine."""
        options = self._rule.options
        return self._work(resolution) > _FAST_CORE * options.threads * options.max_seconds

    def _would_do(self, resolution: int) -> bool:
        if self.regularity.erratic or not self._excess > 1:
            return False
        return self._needed() <= resolution and self._work(resolution) > _WORTH_SHORTENING

    def _needed(self) -> float:
        usual, order = _ERRATIC if self.regularity.erratic else _REGULAR[max(self._rule.regularity.expected)]
        if math.isnan(self._excess):
            usual = max(usual * self._rule.resolution_factor, _FOUR_LEVELS * self._coarsest)
            return float(
                max(usual * (1e-4 / (self._rule.options.rtol or 1e-6)) ** (1 / order), _FIRST_ESTIMATE)
            )
        return float(self._last * min(self._excess ** (1 / order), _FURTHEST_SEEN))

    def _work(self, resolution: float) -> float:
        rule, context = self._rule, self._runner.context
        stepping = rule.sweeps(resolution) * WORK_PER_SWEEP[self._problem.d] * self._runner.cost_in_fields
        return stepping + rule.nodes * resolution**self._problem.d * context.work_per_node

    def _levels_to_skip(self) -> int:
        """The coarsest, while finer ones cost less than their set-up and will be needed."""
        erratic, digits = self.regularity.erratic, -math.log10(self._rule.options.rtol or 1e-6)
        wanted = (
            digits - _DIGITS_OF_FIRST_LEVELS + (self.regularity.hidden_order < 4) + _ERRATIC_LEVELS * erratic
        )
        wanted *= 4 / max(self.regularity.hidden_order, 4)
        free = _FREE_SWEEPS * (1 + _DATE_WORK * len(self._problem.schedule.dates) + _ERRATIC_WORK * erratic)
        skipped = 0
        while skipped < wanted and self._rule.sweeps(_USUAL[skipped + MIN_LEVELS]) < free:
            skipped += 1
        return skipped
