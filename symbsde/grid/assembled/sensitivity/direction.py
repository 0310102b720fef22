"""What a tangent needs to know of its parameter, which is the same on every level."""

import functools

import numpy as np

from symbsde.grid.assembled.data import as_declared
from symbsde.grid.assembled.terms import form_of
from symbsde.interface.form import TangentCode
from symbsde.interface.functions import Array, Function, Parameters
from symbsde.solve.parameters import Variation
from symbsde.solve.problem import Problem

# Of the parameter. A central difference of a formula then loses as much to rounding as to curvature.
_STEP = 1e-5


def tangent_code(problem: Problem) -> TangentCode:
    code = form_of(problem).tangent
    assert code
    return code


class Direction:
    """`problem` is the plan's, but with the change of a table's one value if the variation is a bucket."""

    def __init__(self, problem: Problem, variation: Variation) -> None:
        self.problem, self.variation, self.code = problem.varied(variation), variation, tangent_code(problem)
        self.step = _STEP * variation.size  # for what is differenced, which is never a solve

    @functools.cached_property
    def neighbours(self) -> list[Problem]:
        """The problems whose parameter is a `step` below and above."""
        return [self.problem.moved(self.variation, side * self.step) for side in (-1, 1)]

    def change(
        self, function: Function | None, t: float, x: Array, u: Array, v: Array, sides: Array | None = None,
        parameters: Parameters | None = None,
    ) -> Array:  # fmt: skip
        """Return one of the code's functions at some points. Other `parameters` are those of a date."""
        assert function
        further = [*v, *(np.zeros(len(v)) if sides is None else sides), self.variation.position]
        bound = function.bound(parameters or self.problem.parameters)
        return bound(np.float64(t), x, as_declared(self.problem, u), further)
