"""u on the region at all times: a method's interpolant, with whatever is known exactly put in its place."""

from typing import NamedTuple

from symbsde.interface.functions import Array
from symbsde.solve.method import Interpolant
from symbsde.solve.problem import Problem
from symbsde.solve.values import Values


class Surface(NamedTuple):
    problem: Problem
    interpolant: Interpolant
    error: float  # about, near the start

    @property
    def region(self) -> Array:
        return self.interpolant.region

    def at(self, t: Array, x: Array, order: int, warn: bool = False) -> Values:
        problem = self.problem
        values, final = self.interpolant.at(t, problem.confine(x), order, warn), t >= problem.T
        if final.any():
            values.value[final] = problem.functions.terminal(t[final], x[:, final])
            if order:
                values.gradient[:, final] = problem.functions.terminal_dx(t[final], x[:, final])
        problem.overrule(t, x, values)
        return values
