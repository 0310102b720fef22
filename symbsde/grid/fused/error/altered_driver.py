"""What truncating the driver, and continuing it where it is undefined, do that refinement does not show."""

import math

import numpy as np

from symbsde.grid.fused.level.time_loop import Diverged
from symbsde.grid.fused.runner import FusedLevel, Runner
from symbsde.interface.structure import Shape, Source
from symbsde.solve.budget import GiveUp
from symbsde.solve.truncation import NO_CAP

_STILL_THERE = 0.95  # an effect that keeps this share of its size on a finer level is the model's own
# Safety factors on two measurements, each of which has the size of an error but is no bound on it
# (empirical).
_TRUNCATION_SAFETY = 2.0
_MIRROR_SAFETY = 4.0
_OTHER_MIRROR = 2.0  # a negative argument a of a root or a logarithm is then taken as -2 a, and not as -a


class AlteredDriver:
    """Measures the error of solving with a driver that is not quite the model's."""

    def __init__(self, runner: Runner) -> None:
        self._runner, self._rule, self._structure = runner, runner.rule, runner.rule.problem.structure
        self._last_continuation = math.inf

    def error(self, levels: list[FusedLevel], tolerance: float) -> float:
        """Return the effect on Y0 of the cap on z, plus that of continuing the driver."""
        last = levels[-1]
        capped = 0.0 if last.setup.cap == NO_CAP else self._at_a_jump(last) + self._by_the_users_rule(last)
        return capped + self._by_continuation(levels[-2], tolerance)

    def _at_a_jump(self, last: FusedLevel) -> float:
        """Return the cap's effect at a jump of the terminal value: the front's displacement times the slope.

        A tall jump under a cap converges so slowly, and from both sides, that the levels' differences say
        little.
        """
        kinds = {(part.source, part.shape) for part in self._structure.singularities}
        if (Source.TERMINAL, Shape.JUMP) not in kinds:
            return 0.0
        noise = np.sqrt(self._rule.rates.typical_variance)
        width = self._rule.fine_survey.front_width(last.setup.mesh, last.setup.cap, noise)
        if width.any() and self._rule.plan.map.gradings:  # the front crosses cells of all sizes
            return math.inf
        return float(width @ np.abs(last.start.gradient))

    def _by_the_users_rule(self, last: FusedLevel) -> float:
        """Return the effect of the user's own truncation, by running the level again without it.

        That bound may grow too slowly for refinement to show its effect.
        """
        if not self._rule.options.truncation_rule:
            return 0.0
        try:
            free = self._runner.run(last.setup._replace(cap=NO_CAP))
        except Diverged:
            return math.inf
        return float(_TRUNCATION_SAFETY * abs(free.start.value - last.start.value))

    def _by_continuation(self, coarser: FusedLevel, tolerance: float) -> float:
        """Return the effect of continuing the driver, by running a level again with another continuation.

        derive/driver.py describes the continuation. The coarser level is taken, since it goes further into
        where the driver is undefined.
        """
        if not self._structure.partial_driver:
            return 0.0
        mirrored = self._runner.run(coarser.setup._replace(mirror=_OTHER_MIRROR))
        change = abs(mirrored.start.value - coarser.start.value)
        if change > tolerance and change > _STILL_THERE * self._last_continuation:
            raise GiveUp(
                "y or z goes where a root or a logarithm in the driver is undefined; "
                "guard its argument with Max"
            )
        self._last_continuation = change
        return float(_MIRROR_SAFETY * change)
