"""What the knots of a solve's tables mean: times that steps land on, and singularities in the states."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from symbsde.interface.functions import Array, ModelFunctions
from symbsde.interface.model import Model
from symbsde.interface.structure import Shape, Singularity, Source, TableUse
from symbsde.interface.table import Table
from symbsde.solve.circles import Circle

_SHARES = np.array([0.0, 1.0, 0.37, 0.81])  # of a range: a line through the first two must meet the others
_STRAIGHT = 1e-11  # of its rise


class Averaged(NamedTuple):
    """A table that the equation reads at one monotone function of one state, and nowhere else in x."""

    use: int
    parameter: int
    table_axis: int
    axis: int


class Start(NamedTuple):
    x0: Array
    T: float
    low: Array  # the lower edges of the domain
    circles: Mapping[int, Circle]


def _inverse(points: Array, values: Any, wanted: Array) -> Array | None:
    """If `values` are linear in `points`."""
    values = values + 0 * points
    slope = (values[1] - values[0]) / (points[1] - points[0])
    gaps = np.abs(values[0] + slope * (points - points[0]) - values)
    if not (slope and (gaps <= _STRAIGHT * np.abs(values).max()).all()):
        return None
    found: Array = wanted if (values == points).all() else points[0] + (wanted - values[0]) / slope
    return found


class Knots:
    def __init__(self, model: Model, functions: ModelFunctions, values: list[Any], start: Start) -> None:
        """`values` are the declared parameters'."""
        self._model, self._arguments, self._values = model, functions.table_arguments, values
        self._uses, (self._x0, T, self._low, self._circles) = model.code.structure.table_uses, start
        self._T = T
        self.times: list[float] = []
        self.slope_in_time = False  # whether a table varies between those times
        self.untimed_jumps: list[TableUse] = []  # in time alone, but at no time that is known
        self.singularities: list[Singularity] = []
        self.breakpoints: list[tuple[int, float]] = []  # (axis, state), where a coefficient jumps
        self.places: list[tuple[int, Array]] = []  # likewise of every knot that the equation has in x
        self.averaged: list[Averaged] = []
        for number, use in enumerate(self._uses):
            table: Table = values[use.parameter]
            knots = table._pieces.knots[use.axis]
            if len(knots) > 1 and (use.states or use.source is Source.NONLINEARITY):
                self._in_space(number, use, table, knots[table.kind == "step" :])
            elif len(knots) > 1 and use.uses_time and use.source is not Source.TERMINAL:
                times = _inverse(T * _SHARES, self._argument(number, T * _SHARES, self._x0), knots)
                self.times += [] if times is None else times.tolist()
                self.slope_in_time |= table.kind != "step"
                self.untimed_jumps += [use] * (times is None and table.kind == "step")
            if use.source is Source.OBSTACLE and len(knots) > 1 and use.uses_time:
                self.singularities.append(Singularity(_shape(table), Source.OBSTACLE))

    def _argument(self, number: int, t: Any, x: Array) -> Any:
        assert self._arguments
        return self._arguments.entries(
            t, x, np.ones(self._model.shape)[()], np.ones(self._model.controls)
        ).get((number,), 0.0)

    def _in_space(self, number: int, use: TableUse, table: Table, knots: Array) -> None:
        shape, places = _shape(table), None
        if use.source is Source.COEFFICIENT and len(use.states) == 1 and not use.uses_time:
            places = self._states_at(number, use.states[0], knots)
        if places is None:
            self.singularities.append(Singularity(shape, use.source))
            self.singularities += [Singularity(Shape.KINK, Source.CONTACT)] * (
                use.source is Source.OBSTACLE and not self._model.has_exercise_times
            )
            return
        (axis,) = use.states
        self.places.append((axis, places))
        if shape is Shape.JUMP:
            self.breakpoints += [(axis, place) for place in places.tolist()]
            self.singularities.append(Singularity(shape, use.source, at_breakpoint=True))
            return
        alike = [
            other for other in self._uses if other[:2] == use[:2] and other.source is not Source.TERMINAL
        ]
        # Averaging overshoots a little, which beside a zero could leave a root undefined.
        averages = len(alike) == 1 and table.values.min() != 0
        self.averaged += [Averaged(number, use.parameter, use.axis, axis)] * bool(averages)
        self.singularities.append(Singularity(shape, use.source, averaged=bool(averages)))

    def _states_at(self, number: int, axis: int, knots: Array) -> Array | None:
        """If the argument is linear in the state, or in the logarithm of its distance from an edge."""
        low, x = self._low[axis], np.repeat(self._x0[:, None], len(_SHARES), axis=1)
        x[axis] += (abs(self._x0[axis]) or 1.0) * _SHARES
        if circle := self._circles.get(axis):  # it is linear only between two seams
            x[axis] = circle.low + circle.length * (1 + 2 * _SHARES) / 4
        argument = self._argument(number, np.float64(0.0), x)
        found = _inverse(x[axis], argument, knots)
        if found is None and low > -np.inf:
            found = _inverse(np.log(x[axis] - low), argument, knots)
            return None if found is None else low + np.exp(found)
        return found

    def jump_moved_by(self, parameter: int) -> int | None:
        """A table of steps, in the equation, that this parameter moves past the nodes or the times."""
        for use in self._uses:
            table, varies = self._values[use.parameter], use.states or use.uses_time
            jumps = (
                table.kind == "step"
                and table.values.shape[use.axis] > 1
                and use.source is not Source.TERMINAL
            )
            if jumps and (use.source is Source.NONLINEARITY or (varies and parameter in use.moved_by)):
                return use.parameter
        return None


def _shape(table: Table) -> Shape:
    return Shape.JUMP if table.kind == "step" else Shape.KINK
