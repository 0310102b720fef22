"""u on the region at all times: a method's interpolant, with whatever is known exactly put in its place."""

import warnings
from typing import NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.solve.method import Interpolant
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem
from symbsde.solve.values import Values

_AT_THE_EDGE = 10.0  # tolerances that u may still change by, on the way to an edge


class Surface(NamedTuple):
    problem: Problem
    interpolant: Interpolant
    options: Options
    size: float  # |Y0|
    error: float  # about, near the start

    @property
    def region(self) -> Array:
        region, edges = self.interpolant.region.copy(), list(self.options.edges)
        region[edges, 0] = self.problem.low[edges]
        return region

    def at(self, t: Array, x: Array, order: int, warn: bool = False) -> Values:
        problem = self.problem
        values, final = self._interpolated(t, problem.confine(x, t), order, warn), t >= problem.T
        if final.any():
            values.value[final] = problem.functions.terminal(t[final], x[:, final])
            if order:
                values.gradient[:, final] = problem.functions.terminal_dx(t[final], x[:, final])
        problem.overrule(t, x, values)
        return values

    def _interpolated(self, t: Array, x: Array, order: int, warn: bool) -> Values:
        """Between the last nodes and a log-normal state's 0, u follows its tangent, if it is nearly flat."""
        kept = np.maximum(x, self.interpolant.region[:, :1]) if self.options.edges else x
        if kept is x or (kept == x).all():
            return self.interpolant.at(t, x, order, warn)
        values = self.interpolant.at(t, kept, max(order, 1), warn)
        change = (values.gradient * (x - kept)).sum(axis=0)
        value, scale = values.value + change, np.maximum(np.abs(values.value), self.size)
        terminal, T = self.problem.functions.terminal, np.float64(self.problem.T)
        hidden = np.abs(terminal(T, x) - terminal(T, kept))  # the nodes know nothing of a step further in
        steep = np.fmax(np.abs(change), hidden) > _AT_THE_EDGE * (
            self.options.atol + self.options.rtol * scale
        )
        if steep.any() and warn:
            warnings.warn(
                "u is still changing beside the edge of the domain, so it is NaN there; "
                "start the region further in",
                stacklevel=5,
            )
        value[steep] = values.gradient[:, steep] = np.nan
        return Values(value, values.gradient, values.hessian) if order else Values(value)
