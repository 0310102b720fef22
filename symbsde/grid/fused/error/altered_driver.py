"""What truncating the driver, and continuing it where it is undefined, do that refinement does not show."""

import math

import numpy as np

from symbsde.grid.fused.level.time_loop import Diverged
from symbsde.grid.fused.runner import FusedLevel, Runner
from symbsde.interface.structure import Shape, Source
from symbsde.solve.budget import GiveUp
from symbsde.solve.truncation import NO_CAP

_STILL_THERE = 0.95  # of its last value: an effect that refinement does not shrink is the model's own
# On measurements that are each of the size of an error, and not a bound on it.
_TRUNCATION_SAFETY, _MIRROR_SAFETY = 2.0, 4.0


class AlteredDriver:
    def __init__(self, runner: Runner) -> None:
        self._runner, self._rule, self._structure = runner, runner.rule, runner.rule.problem.structure
        self._last_continuation = math.inf

    def error(self, levels: list[FusedLevel], tolerance: float) -> float:
        last = levels[-1]
        capped = 0.0 if last.setup.cap == NO_CAP else self._at_a_jump(last) + self._by_the_users_rule(last)
        return capped + self._by_continuation(levels[-2], tolerance)

    def _at_a_jump(self, last: FusedLevel) -> float:
        """A tall jump under a cap converges so slowly, and from both sides, that differences say little."""
        kinds = {(part.source, part.shape) for part in self._structure.singularities}
        if (Source.TERMINAL, Shape.JUMP) not in kinds:
            return 0.0
        noise = np.sqrt(self._rule.rates.typical_variance)
        width = self._rule.fine_survey.front_width(last.setup.mesh, last.setup.cap, noise)
        if width.any() and self._rule.plan.map.gradings:  # the front crosses cells of all sizes
            return math.inf
        return float(width @ np.abs(last.start.gradient))

    def _by_the_users_rule(self, last: FusedLevel) -> float:
        """Their bound may grow too slowly for refinement to show its effect, so run without it."""
        if not self._rule.options.truncation_rule:
            return 0.0
        try:
            free = self._runner.run(last.setup._replace(cap=NO_CAP))
        except Diverged:
            return math.inf
        return float(_TRUNCATION_SAFETY * abs(free.start.value - last.start.value))

    def _by_continuation(self, coarser: FusedLevel, tolerance: float) -> float:
        """See derive/driver.py. A coarser level crosses further into where the driver is undefined."""
        if not self._structure.partial_driver:
            return 0.0
        mirrored = self._runner.run(coarser.setup._replace(mirror=2.0))
        change = abs(mirrored.start.value - coarser.start.value)
        if change > tolerance and change > _STILL_THERE * self._last_continuation:
            raise GiveUp(
                "y or z goes where a root or a logarithm in the driver is undefined; "
                "guard its argument with Max"
            )
        self._last_continuation = change
        return float(_MIRROR_SAFETY * change)
