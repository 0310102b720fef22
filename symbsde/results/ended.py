"""The components that have ended on a path which goes on: at a knock-in's barrier, or by `on_exercise`.

A component's residual counts only up to then, as it does on a path that is stopped.
"""

import numpy as np

from symbsde.interface.functions import Array
from symbsde.solve.features.feature import Step
from symbsde.solve.features.knock_in import KnockIn
from symbsde.solve.features.on_exercise import WithExerciseRules
from symbsde.solve.problem import Problem
from symbsde.solve.values import Values


class Ended:
    """`components` is by (component, path), as of the last time that was read."""

    def __init__(self, problem: Problem, paths: int) -> None:
        self._problem, self._knock_in = problem, problem.feature(KnockIn)
        self._touched = np.zeros(paths, bool)
        self.components = np.zeros((*problem.model.shape, paths), bool)

    def visit(self, t: float, x: Array) -> None:
        """The paths have come to x."""
        if self._knock_in:
            self._touched |= self._knock_in.touches(x, t)

    def pass_over(self, step: Step, x: Array) -> None:
        """The paths have diffused to x, and may have touched a barrier on the way."""
        if self._knock_in:
            self.visit(step.t + step.h, self._knock_in.barriers.absorb(step, x))

    def read(
        self, t: float, x: Array, u: Values, z: Array, y_error: Array, z_error: Array, error: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Return y, z and their errors, from the surface's. A path that has touched follows the rebate."""
        problem, now = self._problem, np.full(x.shape[1], t)
        if rules := problem.feature(WithExerciseRules):
            self.components = self.components | rules.sets(t, x, u.value, error)
        if self._knock_in:
            self.visit(t, x)
            touched = self._touched
            self.components = self.components | np.outer(self._knock_in.knocked, touched)
            slopes = np.abs(self._knock_in.slopes_by_y(now, x, u.value))
            used = ~self._knock_in.knocked
            y_error = np.where(touched, np.einsum("klp,lp->kp", slopes[:, used], y_error[used]), y_error)
            z_error = np.where(touched, np.einsum("klp,ljp->kjp", slopes[:, used], z_error[used]), z_error)
            self._knock_in.follow(touched, now, x, u)
            z = problem.control(now, x, u.gradient, u.value)
        return u.value, z, y_error, z_error
