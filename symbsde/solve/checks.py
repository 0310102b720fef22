"""Refuse, before any work, a solve's tables, events and boundaries if they contradict the model."""

import numpy as np

from symbsde.errors import ModelError, OptionError
from symbsde.interface.functions import Array
from symbsde.solve.features.barriers import Barriers, MovingBarriers
from symbsde.solve.features.events import Events
from symbsde.solve.features.jumps import Jumps
from symbsde.solve.features.walls import Walls
from symbsde.solve.problem import Problem

_TIMES = 257  # evenly, besides the stops
_INSIDE = 1e-9  # of the time between two stops
_DISTANCES = 2.0 ** np.arange(-24.0, 13.0)  # from the start and from each edge, in units of the start
_MEET = 1e-7  # of their first distance: levels that meet at T are read just before it
_LIKELY = np.array([-1.0, 1.0])  # deviations
_CANNOT_HAPPEN = 1e-14  # the mass of a panel of marks: a normal one may leave the domain beyond 8 deviations
_MOST_POINTS = 200_000


def check(problem: Problem) -> None:
    if problem.feature(Walls) or isinstance(problem.barriers, MovingBarriers):
        _check_boundaries(problem)
    if problem.knots and problem.T and problem.structure.semilinear:  # or else the solution decides them
        _check_tables(problem)
    if events := problem.feature(Events):
        _check_values(problem, events)
        if any(problem.structure.mapped_states):
            events.check_maps(*_where_maps_start(problem))
    if jumps := problem.feature(Jumps):
        _check_jumps(problem, jumps)


def _times(problem: Problem, even: int) -> Array:
    stops = np.array(problem.schedule.stops)
    inset = _INSIDE * np.diff(stops)
    return np.sort(
        np.concatenate([stops[:-1] + inset, stops[1:] - inset, np.linspace(0, problem.T, even)[1:-1]])
    )


def _check_boundaries(problem: Problem) -> None:
    t = _times(problem, _TIMES)
    states = problem.model.states
    walls = problem.feature(Walls)
    barriers = problem.barriers
    low, high = (
        np.tile(side, (len(t), 1))
        for side in ((walls.low, walls.high) if walls else np.outer([-np.inf, np.inf], np.ones(problem.d)))
    )
    if barriers:
        below, above = (side.T for side in barriers.levels(t))
        low, high = np.maximum(low, below), np.minimum(high, above)
    # A moving level that met an edge would leave no room between them, or fold the axis over.
    moves = (low != low[0]) | (high != high[0])
    on_an_edge = moves & (
        ((low <= problem.low) & (low > -np.inf)) | ((high >= problem.high) & (high < np.inf))
    )
    for wrong, cause in (
        (
            ~(np.maximum(low, problem.low) < np.minimum(high, problem.high))
            | (high - low < _MEET * (high - low)[0]),
            "cross, leave it no room, or are not numbers",
        ),
        (on_an_edge, "move to the edge of its domain"),
    ):
        if wrong.any():
            k, i = np.argwhere(wrong)[0]
            raise OptionError(
                f"the barriers or walls of {states[i]!r} {cause}: at {problem.model.time} = {t[k]:.4g} they "
                f"are {low[k, i]:g} and {high[k, i]:g}; check the parameters"
            )
    if walls and (outside := walls.confine(problem.x0) != problem.x0).any():
        i = int(outside.argmax())
        raise OptionError(
            f"x0 puts {states[i]!r} at {problem.x0[i]:g}, outside its walls [{walls.low[i]:g}, "
            f"{walls.high[i]:g}]; choose a value inside"
        )


def _along_axes(problem: Problem, places: list[tuple[int, Array]]) -> Array:
    """The start, and these values of one state each; as far as X can be there."""
    lines = [problem.x0[:, None]]
    for axis, values in places:
        lines.append(np.repeat(lines[0], len(values), axis=1))
        lines[-1][axis] = values
    x = np.hstack(lines)
    inside = ((problem.low < x.T) & (problem.high > x.T) & (problem.confine(x) == x).T).all(axis=1)
    inside[0] = True
    found: Array = x[:, inside & ~problem.stops(x)]
    return found


def _check_tables(problem: Problem) -> None:
    """On their knots, where a line or a step has its extremes."""
    assert problem.knots
    functions = problem.functions
    places = _along_axes(problem, problem.knots.places)
    times = _times(problem, 0)
    times = times[:: 1 + len(times) * places.shape[1] // _MOST_POINTS]
    t, x = np.repeat(times, places.shape[1]), np.tile(places, len(times))
    y = np.nan_to_num(functions.terminal(np.float64(problem.T), x))
    parts = {"drift": functions.drift, "diffusion": functions.diffusion, "driver": functions.driver}
    for name, function in parts.items():
        for value in function.entries(t, x, np.where(y, y, 1.0), np.ones(problem.model.controls)).values():
            if not (finite := np.isfinite(value + 0 * t)).all():
                k = int(finite.argmin())
                raise ModelError(
                    f"the {name} is not a number at {problem.model.describe(x[:, k], t[k])}; check "
                    f"the values of {' and '.join(map(repr, problem.model.tables))} there, and the other "
                    "parameters"
                )


def _check_values(problem: Problem, events: Events) -> None:
    """Around the start, for an ordinary y or for the terminal value."""
    usual = problem.functions.terminal(np.float64(problem.T), problem.x0)
    sigma = np.nan_to_num(problem.functions.diffusion(np.float64(0.0), problem.x0, usual))
    noise = np.sqrt(np.square(sigma).sum(axis=1) * problem.T)
    x = _along_axes(problem, list(enumerate(problem.x0[:, None] + np.outer(noise, _LIKELY))))
    terminal = problem.functions.terminal(np.float64(problem.T), x)
    for date, effect in events.some(1):
        undefined = np.isnan([effect.value(date, x, y) for y in (np.ones(terminal.shape), terminal)]).all(
            axis=0
        )
        undefined = np.atleast_2d(undefined).any(axis=0)
        if undefined.any():
            place = problem.model.describe(x[:, undefined.argmax()], date)
            raise ModelError(f"an event's y is not a number at {place}, which X may reach; correct it there")


def _check_jumps(problem: Problem, jumps: Jumps) -> None:
    """The rate is judged where the nodes lie; here, the start's alone."""
    x, low, high = _where_maps_start(problem)
    for kind in jumps.kinds:
        marks = np.zeros(1)
        if law := kind.marks:
            marks = law.rule_on(law.left, law.right).marks[law.masses > _CANNOT_HAPPEN][:, [0, -1]].ravel()
        for t in (0.0, problem.T / 2, problem.T):
            kind.rate(np.float64(t), x[:, :1])
            kind.check_map(t, x[:, kind.code.rate(np.float64(t), x) > 0], marks, low, high)


def _where_maps_start(problem: Problem) -> tuple[Array, Array, Array]:
    """Points near and far; and the bounds within which a map must leave them."""
    places = []
    for i, start in enumerate(problem.x0.tolist()):
        distances = (abs(start) or 1.0) * np.concatenate([_DISTANCES, -_DISTANCES])
        places += [
            (i, origin + distances)
            for origin in (start, problem.low[i], problem.high[i])
            if np.isfinite(origin)
        ]
    low, high = problem.low, problem.high
    if walls := problem.feature(Walls):
        low, high = np.maximum(low, walls.low), np.minimum(high, walls.high)
    if barriers := problem.feature(Barriers):  # beyond one, Y is the rebate
        low, high = np.where(barriers.low > low, -np.inf, low), np.where(barriers.high < high, np.inf, high)
    return _along_axes(problem, places), low, high
