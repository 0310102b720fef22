"""A system's obstacles, whose exercise sets other components."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from symbsde.interface.functions import Array
from symbsde.solve.features.interconnected import Interconnected
from symbsde.solve.features.obstacles import ExerciseDates

_TIE = 1e-12  # relative: a value that is beyond its obstacle by less is not exercised


class WithExerciseRules(Interconnected):
    """See Model.exercise_rules. Where both obstacles bind, as where they meet, the lower one's rule holds."""

    def within(self, t: Any, x: Array, y: Array) -> Array:
        """Return the nearest y that the obstacles allow, without setting anything."""
        return super().held(t, x, y)

    def held(self, t: Any, x: Array, y: Array, doubt: Any = None) -> Array:
        """A worthless option may be computed a little below its payoff of 0, by up to `doubt`.

        That is no exercise. Nor is any such shortfall before T under obstacles that always hold, since the
        steps have held y already.
        """
        if doubt is None:
            doubt = np.where((t < self._T) & (not self._model.has_exercise_times), np.inf, 0.0)
        held, doubt = np.array(self.within(t, x, y)), np.broadcast_to(doubt, y.shape)
        levels = dict(self.levels(t, x, held))
        for side, holder, component, value in self._rules(t, x):
            level = levels[side][holder]
            binds = side * (level - y[holder]) > np.where(level == 0, doubt[holder], _TIE * np.abs(level))
            if -side in levels:
                binds |= (level == levels[-side][holder]) & (level != 0)
            held[component] = np.where(binds, value, held[component])
        return held

    def _rules(self, t: Any, x: Array) -> Iterator[tuple[int, int, int, Array]]:
        function = self._model.code.functions.on_exercise
        assert function
        for rule, value in zip(
            self._model.exercise_rules, function.bound(self._parameters)(t, x), strict=True
        ):
            yield *rule, value

    def in_time(self, t: Any, x: Any) -> list[Any]:
        function = self._model.code.functions.on_exercise
        assert function
        return [*super().in_time(t, x), *function.bound(self._parameters).entries(t, x).values()]

    def sets(self, t: float, x: Array, y: Array, error: Array) -> Array:
        """Along paths: return by (component, path) whether exercise has set it. Y is known within `error`."""
        found, now = np.zeros(y.shape, bool), np.float64(t)
        levels = dict(self.levels(now, x, y))
        for side, holder, component, value in self._rules(now, x) if self.hold_at(t) else ():
            rests = np.abs(y[holder] - levels[side][holder]) <= error[holder]
            found[component] |= rests & (np.abs(y[component] - value) <= error[component])
        return found


class WithExerciseRulesOnDates(WithExerciseRules, ExerciseDates):
    pass
