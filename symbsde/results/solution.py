"""What a solve returns."""

import functools
import math
import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from symbsde.errors import OptionError
from symbsde.interface.form import MOST_STATES
from symbsde.interface.functions import Array
from symbsde.interface.structure import MAX_GRID_DIMENSION
from symbsde.results import summary
from symbsde.results.points import flat_points, points_first
from symbsde.results.surface import Surface
from symbsde.solve.budget import Budget
from symbsde.solve.features.obstacles import Obstacles
from symbsde.solve.method import Estimate, worked_out
from symbsde.solve.parameters import Variation
from symbsde.solve.problem import Problem
from symbsde.solve.theta import theta, theta_error
from symbsde.solve.values import Values

if TYPE_CHECKING:
    from symbsde.results.paths import Paths

_UNKNOWN_ERROR = 1e-7  # relative: on given steps, Y this close to an obstacle counts as exercised


class Solution:
    """Y and Z at the start, with `error` bounding the error of `y0`. Only `solve` makes one.

    y0, z0, gradient0, hessian0, theta0: at (0, x0), in the declared coordinates.
    error, z0_error, gradient0_error, hessian0_error, theta0_error: estimates of their errors, entry by entry;
        None after a run on given steps.
    error_parts: the shares of `error` by their causes, which add up to it; None where `error` is.
    levels: the refinement study, with the size, steps, y0 and seconds of each level.
    sensitivities, sensitivity_errors: by parameter name; for a table, arrays of its values' shape.
    method, steps, node_updates, seconds: what was done.
    region: the (low, high) of each state on which `y`, `z`, `gradient` and `hessian` are known, or None.

    For a system, every result has an axis of its components before its own indices.
    """

    def __init__(self, problem: Problem, estimate: Estimate, budget: Budget) -> None:
        self._problem, self._estimate, self._options = problem, estimate, budget.options
        self.y0, self.error = estimate.y0, estimate.error
        start, variations = estimate.start, budget.options.sensitivities
        self.gradient0 = _where_bounded(start.gradient, estimate.gradient_error)
        hessian = start.hessian if estimate.has_hessian else np.nan * start.hessian
        self.hessian0 = _where_bounded(hessian, estimate.hessian_error)
        self.z0 = problem.control(np.float64(0.0), problem.x0, start.gradient, np.asarray(start.value)[()])
        self.z0_error = estimate.z_error
        self.gradient0_error = estimate.gradient_error
        self.sensitivities = _by_name(problem, variations, start.sensitivities.T)
        self.sensitivity_errors = _by_name(problem, variations, estimate.sensitivity_errors)
        self.method, self.steps = estimate.method, estimate.steps
        self.levels = estimate.levels
        self.node_updates, self.seconds = budget.node_updates, budget.elapsed
        kept = estimate.interpolant
        self.region = None if kept is None else [tuple(ends) for ends in self._surface.region.tolist()]

    @functools.cached_property
    def error_parts(self) -> dict[str, Any] | None:
        if self.error is None:
            return None
        parts, shape = self._estimate.parts, np.shape(self.error)
        return {name: np.full(shape, part) if shape else float(part) for name, part in parts.items()}

    @functools.cached_property
    def hessian0_error(self) -> Array | None:
        with np.errstate(all="ignore"):
            return worked_out(self._estimate.hessian_error)

    @functools.cached_property
    def theta0(self) -> Any:
        """du/dt at the start, by the equation from the other derivatives unless the method gives it."""
        if self._estimate.theta is not None:
            return self._estimate.theta
        with np.errstate(all="ignore"):
            return theta(self._problem, self._estimate.start, self.error or _UNKNOWN_ERROR * abs(self.y0))

    @functools.cached_property
    def theta0_error(self) -> Any:
        if self._estimate.theta is not None:
            with np.errstate(all="ignore"):
                return worked_out(self._estimate.theta_error)
        if self.gradient0_error is None or self.hessian0_error is None:
            return None
        errors = Values(self.error, self.gradient0_error, self.hessian0_error)
        with np.errstate(all="ignore"):
            return theta_error(self._problem, self._estimate.start, errors)

    @functools.cached_property
    def derivative_bounds(self) -> Array | None:
        """The largest |d^k u| for k = 0..3 where X is likely to be; None off the grid.

        Reading it for the first time repeats the finest run.
        """
        return self._estimate.derivative_bounds and self._estimate.derivative_bounds()

    @property
    def _surface(self) -> Surface:
        if self._estimate.interpolant is None:
            most = MOST_STATES if self._problem.model.components else MAX_GRID_DIMENSION
            if self._problem.d > most:
                raise OptionError(f"beyond {most} states only the start is known; solve from another x0")
            raise OptionError(
                "only the start was kept; solve with region='auto' or region=[(low, high), ...]"
            )
        error = _UNKNOWN_ERROR * abs(self.y0) if self.error is None else self.error
        error = np.where(error, error, _UNKNOWN_ERROR * abs(self.y0))[..., None]
        size = np.abs(self.y0)[..., None]
        return Surface(
            self._problem, self._estimate.interpolant, self._options, size, error, self._estimate.jump_means
        )

    def _points(self, t: Any, x: Any) -> tuple[Array, Array, tuple[int, ...]]:
        problem, region = self._problem, self._surface.region
        times, states, shape = flat_points(t, x, problem.model.states)
        states = problem.wrap(states)
        names, ranges = [problem.model.time, *problem.model.states], [(0.0, problem.horizon), *region]
        for name, values, (low, high) in zip(names, [times, *states], ranges, strict=True):
            slack = 1e-12 * (high - low) if high < math.inf else 0.0
            outside = ~((values >= low - slack) & (values <= high + slack))
            if outside.any():
                raise OptionError(
                    f"{name} = {values[outside][0]:g} is outside [{low:g}, {high:g}], where the solution "
                    "was kept; ask within it, or solve with a wider region"
                )
        return times, states, shape

    def y(self, t: Any, x: Any) -> Any:
        """u(t, x). `x` has the states on its last axis (none for one state), and broadcasts with `t`.

        It is within ten tolerances of the greater of |u| and |y0|, or ToleranceError is raised.
        """
        times, states, shape = self._points(t, x)
        return points_first(self._surface.accurate(times, states, 0).values.value, shape)

    def z(self, t: Any, x: Any) -> Any:
        """Z at (t, x), with the Brownian motions on a last axis.

        Z sqrt(T) is within a hundred tolerances of the greatest of its own length, |u| and |y0|, or
        ToleranceError is raised.
        """
        times, states, shape = self._points(t, x)
        return points_first(self._surface.accurate(times, states, 1).z, shape)

    def gradient(self, t: Any, x: Any) -> Any:
        """du/dx at (t, x), with the states on a last axis.

        Each entry is within a hundred tolerances of the greater of its own size and max(|u|, |y0|) / L, or
        ToleranceError is raised. L is the greater of the state's standard deviation over T there, and an
        eighth of the region's width. An rtol above 1e-3 counts as 1e-3.
        """
        times, states, shape = self._points(t, x)
        return points_first(self._surface.derivative(times, states, 1), shape)

    def hessian(self, t: Any, x: Any) -> Any:
        """The second derivatives of u at (t, x), with the states on two last axes.

        Its accuracy is that of `gradient`, with the product of the two states' lengths in place of L.
        """
        times, states, shape = self._points(t, x)
        return points_first(self._surface.derivative(times, states, 2), shape)

    def exercised(self, t: Any, x: Any) -> Any:
        """Whether Y rests on an obstacle at (t, x), so that stopping there is optimal."""
        problem = self._problem
        if not problem.feature(Obstacles):
            raise OptionError(f"the model {problem.model.name!r} has no obstacle, so nothing is exercised")
        times, states, shape = self._points(t, x)
        return points_first(self._surface.exercised(times, states), shape)

    def simulate(self, paths: int = 1000, seed: int | None = 0, *, steps: int = 100) -> "Paths":
        """Seeded paths of (X, Y, Z) on `steps` equal steps, with the residual of the equation on each."""
        from symbsde.results.paths import simulate

        return simulate(self._problem, self._surface, self._estimate.step_expansions, paths, seed, steps)

    def plot(self, filename: str | os.PathLike[str] | None = None) -> Any:
        """A matplotlib Figure of Y and Z on the region, with sample paths and any exercise boundary.

        From a method that keeps no surface, it has Y and Z along sample paths instead.
        `plt.show()` or a notebook shows it. With a `filename`, ending in .png, .svg or .pdf, it is saved.
        """
        from symbsde.results import figures
        from symbsde.results.plots import draw_sample_paths, draw_solution, draw_start

        if sample_paths := self._estimate.sample_paths:
            with figures.drawing(filename) as figure:
                draw_sample_paths(figure, sample_paths(), self._problem, self._headline)
            return figure
        if self._problem.model.components and self._problem.d > MOST_STATES:
            with figures.drawing(filename) as figure:
                draw_start(figure, self, self._problem)
            return figure
        region, may_crop = self._surface.region, isinstance(self._options.region, str)
        with figures.drawing(filename) as figure:
            draw_solution(figure, self, self._problem, region, may_crop, self._headline)
        return figure

    def to_xarray(self, times: int = 21, points: int | None = None) -> Any:
        """A Dataset of the start's values, and of y and z on an even grid if a region was kept."""
        from symbsde.results.export import solution_dataset

        return solution_dataset(self, self._problem, times, points)

    @property
    def _headline(self) -> str:
        return summary.headline(self, self._problem.model)

    def __repr__(self) -> str:
        return summary.table(self, self._problem.model)


def _where_bounded(values: Array, errors: Any) -> Array:
    """A method marks with a NaN error each entry that it has only a stand-in for."""
    has_stand_ins = isinstance(errors, np.ndarray) and math.isnan(errors.sum())
    return np.where(np.isnan(errors), np.nan, values) if has_stand_ins else values


def _by_name(problem: Problem, variations: Sequence[Variation], values: Iterable[Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for variation, value in zip(variations, values, strict=False):
        if not variation.bucket:
            found[variation.name] = value if np.ndim(value) else float(value)
            continue
        if variation.name not in found:
            found[variation.name] = np.empty(
                problem.model.shape + problem.params[variation.name].values.shape
            )
        found[variation.name][..., *variation.bucket] = value
    return found
