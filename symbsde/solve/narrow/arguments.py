"""Features that are narrow in an argument other than the state: in y, z, a jump's change of u, or its mark.

Each argument is searched along a line of its own, at the start's x. As X spreads, the argument ranges over
the values that u and its derivatives take nearby, and a level's cells cut that range as they cut X's.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from symbsde.interface.functions import Array
from symbsde.solve.features.jumps import JumpKind, Jumps
from symbsde.solve.narrow.chart import Chart
from symbsde.solve.narrow.suspects import Role, Suspect, ordinary_mark
from symbsde.solve.problem import Problem
from symbsde.solve.values import Values

_REACH = 6.0  # spreads beyond its range, over which an argument is searched
_ONE_DEVIATION, _RAREST = np.array([0.16, 0.84]), 1e-12  # quantiles of a mark
_CONSTANT = 1e-9  # of its size: an argument that varies less is read exactly on every level


def chart_of_a_line(low: float, high: float, like: Chart | None = None) -> Chart:
    """Return the chart of one variable that usually lies between `low` and `high`."""
    usual, spread = np.array([[low, high]]), np.array([(high - low) / 2])
    ends = usual + _REACH * spread * [-1, 1]
    return Chart(
        lambda t, q: list(q), ends, usual, usual, spread, spread, 1.0, bool(like and like.stationary)
    )


def suspects_in_arguments(problem: Problem, chart: Chart, start: Values) -> Iterator[tuple[Suspect, Chart]]:
    """`start` is a level's u at the start, with its derivatives by the states."""
    model, jumps = problem.model, problem.feature(Jumps)
    if problem.structure.plain_in_solution and not jumps:
        return
    samples = _samples(problem, chart, start)
    usual, swings = samples[:, 0], np.ptp(samples[: model.n], axis=1)

    def along(values: Callable[[Any, list[Any]], list[Any]], centre: Array, k: int) -> Any:
        return lambda t, q: values(t, [q[0] if j == k else own for j, own in enumerate(centre)])

    for k, row in enumerate(() if problem.structure.plain_in_solution else samples):
        low, high = np.nanmin(row), np.nanmax(row)
        if np.inf > high - low > _CONSTANT * abs(high):
            line = chart_of_a_line(low, high, chart)
            driver = along(functools.partial(_at_the_start, problem, ["driver"]), usual, k)
            yield Suspect(Role.PAYMENT, driver, amount=chart.memory, has_poles=True), line
            if problem.structure.coupled:
                moves = along(functools.partial(_at_the_start, problem, ["drift", "diffusion"]), usual, k)
                yield Suspect(Role.COEFFICIENT, moves, has_poles=True), line
    for kind in jumps.kinds if jumps else ():
        count = chart.memory * float(kind.rate(np.float64(problem.T / 2), problem.x0[:, None])[0])
        for k, swing in enumerate(swings[: kind.code.changes]):
            if np.inf > swing > 0:
                integrands = along(functools.partial(_integrands, problem, kind), swings / 2, k)
                line = chart_of_a_line(-swing, swing, chart)
                yield Suspect(Role.PAYMENT, integrands, amount=count, has_poles=True), line


def _samples(problem: Problem, chart: Chart, start: Values) -> Array:
    """Return the driver's arguments from y on, as (argument, sample), with the start's first.

    The others lie a spread away along each axis: at time 0, by Taylor's formula, and at T.
    """
    model, d, T = problem.model, problem.d, np.float64(problem.T)
    moves = np.hstack([np.zeros((d, 1)), np.diag(chart.spread), -np.diag(chart.spread)])
    places = (chart.path.mean(axis=1)[:, None] + moves).clip(chart.ends[:, :1], chart.ends[:, 1:])
    x = np.array(chart.states(0.0, list(places)))
    steps, functions = x - x[:, :1], problem.functions
    gradient, hessian = start.gradient.reshape(*model.shape, d), start.hessian.reshape(*model.shape, d, d)
    late_slopes = functions.terminal_dx(T, x)
    y = np.hstack([np.reshape(start.value, (*model.shape, 1)) + gradient @ steps, functions.terminal(T, x)])
    slopes = np.concatenate([gradient[..., None] + hessian @ steps, late_slopes], axis=-1)
    # No third derivative is known, so the Hessian is taken to vary by its own size, and as xi's secants do.
    secants = (late_slopes - late_slopes[..., :1])[..., None, :] * steps / np.square(steps).sum(axis=0)
    scaled = hessian[..., None] * np.repeat([1.0, 0.0, 2.0], [1, d, d])
    u = Values(y, slopes, np.concatenate([scaled, np.nan_to_num(secants)], axis=-1))
    x = np.hstack([problem.x0[:, None] + steps, x])
    known = np.vstack([y, problem.controls(problem.control(T / 2, x, slopes, y), u)])
    # An integral over the jumps is of the size of a change of u.
    changes = np.atleast_2d(y)[:1] - np.atleast_2d(y)[0, 0]
    return np.vstack([known, np.repeat(changes, model.n + model.controls - len(known), axis=0)])


def _at_the_start(problem: Problem, names: list[str], t: Any, arguments: list[Any]) -> list[Any]:
    n, x = problem.model.n, list(problem.x0)
    y = arguments[:n] if problem.model.shape else arguments[0]
    functions = [getattr(problem.functions, name) for name in names]
    return [entry for function in functions for entry in function.entries(t, x, y, arguments[n:]).values()]


def _integrands(problem: Problem, kind: JumpKind, t: Any, changes: list[Any]) -> list[Any]:
    return list(kind.integrands(t, list(problem.x0), ordinary_mark(kind), changes))


def suspect_in_the_mark(problem: Problem, kind: JumpKind) -> tuple[Suspect, Chart]:
    """Return the jump's map and integrands as functions of its mark, whose law is known."""
    assert kind.marks
    x, changes = list(problem.x0), np.ones(problem.model.n)

    def values(t: Any, mark: list[Any]) -> list[Any]:
        return [
            *kind.code.states.entries(t, x, None, mark).values(),
            *kind.integrands(t, x, mark[0], changes),
        ]

    line = chart_of_a_line(*kind.marks.drawn(_ONE_DEVIATION))
    ends = kind.marks.drawn(np.array([[_RAREST, 1 - _RAREST]]))
    return Suspect(Role.PAYMENT, values), line._replace(ends=ends, stationary=True)
