"""Which of the model's functions may hide a narrow feature, and how each of them enters u."""

import enum
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from symbsde.interface.functions import Array, Function
from symbsde.interface.intervals import Interval
from symbsde.solve.features.events import Events
from symbsde.solve.features.jumps import JumpKind, Jumps
from symbsde.solve.features.walls import Walls
from symbsde.solve.narrow.chart import Chart
from symbsde.solve.problem import Problem

_ORDINARY_MARK = 0.7  # a quantile, off the median so that a symmetric mark is not 0
_SMALL_Y = 0.4  # of u's size: a driver that vanishes at 0 and at that size does not vanish here


class Role(enum.Enum):
    """How a function enters u."""

    PAYMENT = "is added to u"
    COEFFICIENT = "moves X, so that a relative change of it changes u by at most that share of its size"
    OBSTACLE = "need only be touched"


class Suspect(NamedTuple):
    """A function of the model that may hide a narrow feature."""

    role: Role
    values: Callable[[Any, list[Any]], list[Any]]  # its entries at (t, x), for an ordinary y and z
    dates: Array | None = None  # those on which it acts, or None if it acts at all times
    amount: float = 1.0  # the factor from its mean over those times to its effect on u
    # Whether only what is narrow along two axes or more counts. The smoothing of the data already takes in a
    # strip that is narrow along one.
    only_polygons: bool = False
    # Whether it may have poles that u keeps away from, as a gradient keeps from 0 under its own logarithm.
    has_poles: bool = False

    def time(self, share: Any, horizon: float) -> Any:
        """Return the time at this share of the horizon, or of its dates. It takes an Interval too."""
        if self.dates is None:
            return share * horizon
        if len(self.dates) == 1:
            return self.dates[0]
        if isinstance(share, Interval):
            return Interval(self.time(share.low, horizon), self.time(share.high, horizon))
        return self.dates[np.minimum(share * len(self.dates), len(self.dates) - 1).astype(int)]


def has_suspects(problem: Problem, follows_kinks: bool) -> bool:
    """Return whether a search is needed. `follows_kinks` says whether nodes lie on the equation's kinks.

    A *plain* function is a polynomial of low degree that is cut only along planes. It can hide a feature only
    where its kinks lie close together.
    """
    structure = problem.structure
    is_plain = (
        structure.spikeless_terminal
        and structure.plain_equation
        and structure.plain_obstacles
        and structure.smooth_contact
        and structure.plain_in_solution
        and not structure.has_polygons
    )
    # In more than one state, a rebate or a flux may vary along its boundary.
    has_boundary_data = problem.d > 1 and bool(problem.barriers or problem.feature(Walls))
    return not (is_plain and follows_kinks) or has_boundary_data or bool(problem.feature(Jumps))


def suspects_of(problem: Problem, chart: Chart, size: Array, follows_kinks: bool) -> Iterator[Suspect]:
    """Yield the suspects in t and x. `size` is u's, by component, and sets the y at which they are read."""
    structure, functions, model = problem.structure, problem.functions, problem.model
    y = (size * (1 + np.arange(model.n) / model.n)).reshape(model.shape)[()]  # no two components alike
    if structure.has_polygons or not structure.spikeless_terminal:
        payment = functools.partial(Suspect, Role.PAYMENT, only_polygons=structure.spikeless_terminal)
        if not problem.stationary:
            yield payment(_entries([functions.terminal]), np.array([problem.T]))
        events = problem.feature(Events)
        for dates, effect in events.each() if events else ():
            yield payment(_entries([effect.value], y), dates, len(dates))
            yield Suspect(Role.COEFFICIENT, _entries([effect.states]), dates, len(dates))
    jumps = problem.feature(Jumps)
    if not (structure.plain_equation and follows_kinks):
        rates = [kind.code.rate for kind in (jumps.kinds if jumps else ())]
        coefficients = _entries([functions.drift, functions.diffusion, *rates], y, np.ones(model.controls))
        yield Suspect(Role.COEFFICIENT, coefficients)
        yield Suspect(Role.PAYMENT, functools.partial(_driver, problem, y), amount=chart.memory)
    for kind in jumps.kinds if jumps else ():
        yield Suspect(Role.COEFFICIENT, _entries([kind.code.states], None, [ordinary_mark(kind)]))
    if structure.has_polygons or not (structure.plain_obstacles and structure.smooth_contact):
        yield Suspect(Role.OBSTACLE, _entries(problem.obstacles, y))
    if problem.d > 1:
        yield from _on_boundaries(problem, chart, y)


def ordinary_mark(kind: JumpKind) -> Any:
    """Return the mark at which a jump is read while its other arguments are searched."""
    return kind.marks.drawn(np.array(_ORDINARY_MARK)) if kind.marks else 0.0


def _entries(functions: list[Function], y: Any = None, z: Any = None) -> Callable[[Any, Any], list[Any]]:
    """Return the function of (t, x) that lists all the entries of these functions, at a fixed y and z."""
    return lambda t, x: [entry for function in functions for entry in function.entries(t, x, y, z).values()]


def _driver(problem: Problem, y: Any, t: Any, x: list[Any]) -> list[Any]:
    """List the driver's entries at z = 0, where nothing large hides a source, and at a z of each sign."""
    driver, z = problem.functions.driver, np.ones(problem.model.controls)
    arguments = [(_SMALL_Y * y, 0 * z), (y + 1, z)]
    if problem.structure.driver_uses_z or not problem.structure.semilinear:
        arguments.append((y + 1, -z))
    return [entry for value, control in arguments for entry in driver.entries(t, x, value, control).values()]


def _on_boundaries(problem: Problem, chart: Chart, y: Any) -> Iterator[Suspect]:
    """Yield the rebate along each barrier, and the flux along each wall."""
    if barriers := problem.barriers:
        rebate = _entries([barriers.prescribed[0].value], y)
        for axis, level in _finite_levels(barriers.low, barriers.high):
            yield Suspect(Role.PAYMENT, functools.partial(_at_level, rebate, axis, level))
    if walls := problem.feature(Walls):
        flux, centre = _entries([walls.flux], y), chart.path.mean(axis=1)
        low, high = (chart.states(0.0, centre + side * chart.spread) for side in (-1, 1))
        for axis, level in _finite_levels(walls.low, walls.high):
            pushed = float(high[axis] - low[axis])  # about the local time, in the units of the state
            yield Suspect(Role.PAYMENT, functools.partial(_at_level, flux, axis, level), amount=pushed)


def _finite_levels(low: Array, high: Array) -> list[tuple[int, np.float64]]:
    return [(axis, level) for side in (low, high) for axis, level in enumerate(side) if np.isfinite(level)]


def _at_level(values: Callable[[Any, Any], list[Any]], axis: int, level: float, t: Any, x: Any) -> list[Any]:
    return values(t, [level if i == axis else state for i, state in enumerate(x)])
