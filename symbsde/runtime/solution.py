"""What a solve returns."""

import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from symbsde.errors import OptionError
from symbsde.runtime.budget import Budget
from symbsde.runtime.constraints import Jets, may_exercise
from symbsde.runtime.model import Array
from symbsde.runtime.points import flat_points
from symbsde.runtime.problem import Problem
from symbsde.runtime.refine import Estimate

if TYPE_CHECKING:
    from symbsde.runtime.grid.surface import Surface
    from symbsde.runtime.paths import Paths


class Solution:
    """Y and Z at the start, with `error` bounding the error of `y0`. Only `solve` makes one.

    y0, z0, gradient0, hessian0: at (0, x0), in the declared coordinates.
    error: None after a single run on given steps.
    sensitivities, sensitivity_errors: by parameter name.
    method, steps, node_updates, seconds: what was done.
    region: the (low, high) of each state on which `y` and `z` are known, or None.
    """

    def __init__(self, problem: Problem, estimate: Estimate, budget: Budget) -> None:
        self._region_is_automatic = isinstance(budget.options.region, str)
        self._problem, self._estimate = problem, estimate
        self.y0, self.error = estimate.y0, estimate.error
        self.gradient0, self.hessian0 = estimate.gradient, estimate.hessian
        self.z0 = problem.control(np.float64(0.0), problem.x0, estimate.gradient)
        self.sensitivities, self.sensitivity_errors = estimate.sensitivities, estimate.sensitivity_errors
        self.method, self.steps = estimate.method, estimate.steps
        self.node_updates, self.seconds = budget.node_updates, budget.elapsed
        self.region = (
            None if estimate.surface is None else [tuple(ends) for ends in estimate.surface.region.tolist()]
        )

    @functools.cached_property
    def derivative_bounds(self) -> Array | None:
        """The largest |d^k u| for k = 0..3 where X is likely to be; None off the grid.

        Reading it for the first time repeats the finest run.
        """
        return self._estimate.bounds and self._estimate.bounds()

    @property
    def _surface(self) -> "Surface":
        if self._estimate.surface is None:
            raise OptionError(
                "only the start was kept; solve with region='auto' or region=[(low, high), ...]"
            )
        return self._estimate.surface

    def _jets(self, t: Any, x: Any, order: int) -> tuple[Array, Array, Jets, tuple[int, ...]]:
        problem, region = self._problem, self._surface.region
        times, states, shape = flat_points(t, x, problem.d)
        names, ranges = [problem.model.time, *problem.model.states], [(0.0, problem.T), *region]
        for name, values, (low, high) in zip(names, [times, *states], ranges, strict=True):
            slack = 1e-12 * (high - low)
            outside = ~((values >= low - slack) & (values <= high + slack))
            if outside.any():
                raise OptionError(
                    f"{name} = {values[outside][0]:g} is outside [{low:g}, {high:g}], where the solution "
                    "was kept; ask within it, or solve with a wider region"
                )
        with np.errstate(all="ignore"):
            return times, states, self._surface.jets(times, states, order), shape

    def y(self, t: Any, x: Any) -> Any:
        """u(t, x). `x` has the states on its last axis (none for one state), and broadcasts with `t`."""
        *_, jets, shape = self._jets(t, x, 0)
        return jets.value.reshape(shape)[()]

    def z(self, t: Any, x: Any) -> Array:
        """Z at (t, x), with the Brownian motions on a last axis."""
        times, states, jets, shape = self._jets(t, x, 1)
        assert jets.gradient is not None
        return self._problem.control(times, states, jets.gradient).T.reshape(*shape, self._problem.m)

    def exercised(self, t: Any, x: Any) -> Any:
        """Whether Y rests on an obstacle at (t, x), so that stopping there is optimal."""
        problem = self._problem
        if not problem.model.obstacles:
            raise OptionError(f"the model {problem.model.name!r} has no obstacle, so nothing is exercised")
        times, states, jets, shape = self._jets(t, x, 0)
        resting = np.zeros(len(times), bool)
        margin = 0.0 if problem.model.has_dates else self.error or 1e-7 * abs(self.y0)
        for name in problem.model.obstacles:
            level = problem.evaluate(name, (), times, states)
            # Where an option is worthless it equals its zero payoff, but nobody exercises it.
            resting |= (np.abs(jets.value - level) <= margin) & (level != 0)
        return (resting & may_exercise(problem, times) & ~problem.past_barrier(states)).reshape(shape)[()]

    def simulate(self, paths: int = 1000, seed: int | None = 0, *, steps: int = 100) -> "Paths":
        """Seeded paths of (X, Y, Z) on `steps` equal steps, with the residual of the equation on each."""
        from symbsde.runtime.paths import simulate

        return simulate(self._problem, self._surface, paths, seed, steps)

    def plot(self) -> Any:
        """A matplotlib Figure of Y and Z on the region, with sample paths and any exercise boundary."""
        from symbsde.runtime.plots import plot_solution

        return plot_solution(self)

    def to_xarray(self, times: int = 21, points: int | None = None) -> Any:
        """A Dataset of the start's values, and of y and z on an even grid if a region was kept."""
        from symbsde.runtime.export import solution_dataset

        return solution_dataset(self, times, points)

    @property
    def _headline(self) -> str:
        return _with_error(self.y0, self.error)

    def __repr__(self) -> str:
        z_error = self.error
        if self.error:  # Z is refined to a few more tolerances than Y
            share = 20 * float(np.abs(self.z0).max()) / max(abs(self.y0), self.error)
            z_error = self.error * max(share, 2 / math.sqrt(self._problem.T))
        z = [supported_digits(value, z_error) for value in self.z0[:6].tolist()] + ["..."] * (
            len(self.z0) > 6
        )
        rows = [("y0", self._headline), ("z0", f"[{', '.join(z)}]")]
        rows += [
            (f"dy0/d{name}", _with_error(value, self.sensitivity_errors.get(name)))
            for name, value in self.sensitivities.items()
        ]
        rows.append(("method", f"{self.method}, {self.steps:,} steps, {self.seconds:.2g} s"))
        width = max(len(label) for label, _ in rows)
        return "\n".join(
            [f"Solution of {self._problem.model.name}", *(f"  {k:<{width}}  {v}" for k, v in rows)]
        )


def _with_error(value: float, error: float | None) -> str:
    if error is None or not math.isfinite(error):
        return f"{supported_digits(value, None)} (no error estimate)"
    return f"{supported_digits(value, error)} +/- {error:.1e}"


def supported_digits(value: float, error: float | None) -> str:
    """The value down to the first digit of its error."""
    if not error:
        return f"{value:.6g}" if error is None else f"{value:.15g}"
    decimals = -math.floor(math.log10(max(error, 1e-15 * abs(value))))
    rounded = round(value, decimals) + 0.0
    if rounded == 0 or 1e-5 < abs(rounded) < 1e12:
        return f"{rounded:.{min(max(decimals, 0), 15)}f}"
    return f"{rounded:.{max(decimals + math.floor(math.log10(abs(rounded))), 0)}e}"
