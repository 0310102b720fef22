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
_ONE_DEVIATION = np.array([0.16, 0.84])  # the quantiles that lie a standard deviation from a Gaussian's mean
_RAREST = 1e-12  # the probability of each tail of a mark's law that is not searched
_LEAST_VARIATION = 1e-9  # of its size: an argument that varies less is read exactly on every level


def chart_of_a_line(low: float, high: float, like: Chart | None = None) -> Chart:
    """Return the chart of one variable that usually lies between `low` and `high`."""
    usual, spread = np.array([[low, high]]), np.array([(high - low) / 2])
    ends = usual + _REACH * spread * [-1, 1]
    return Chart(
        states=lambda t, q: list(q),
        ends=ends,
        path=usual,
        reach=usual,
        spread=spread,
        narrowest=spread,
        memory=1.0,
        stationary=bool(like and like.stationary),
    )


def suspects_in_arguments(problem: Problem, chart: Chart, start: Values) -> Iterator[tuple[Suspect, Chart]]:
    """Yield each suspect with the chart of its line. `start` is u with its derivatives by x, at the start."""
    is_plain, jumps = problem.structure.plain_in_solution, problem.feature(Jumps)
    if is_plain and not jumps:
        return
    samples = _samples(problem, chart, start)
    if not is_plain:
        yield from _in_the_equation(problem, chart, samples)
    ranges_of_u = np.ptp(samples[: problem.model.n], axis=1)
    for kind in jumps.kinds if jumps else ():
        yield from _in_the_change_of_u(problem, chart, kind, ranges_of_u)


def _in_the_equation(problem: Problem, chart: Chart, samples: Array) -> Iterator[tuple[Suspect, Chart]]:
    """Yield the driver, and a coupled model's coefficients, along each argument that varies."""
    usual = samples[:, 0]
    for k, row in enumerate(samples):
        low, high = np.nanmin(row), np.nanmax(row)
        if np.inf > high - low > _LEAST_VARIATION * abs(high):
            line = chart_of_a_line(low, high, chart)
            driver = _along(functools.partial(_at_the_start, problem, ["driver"]), usual, k)
            yield Suspect(Role.PAYMENT, driver, amount=chart.memory, has_poles=True), line
            if problem.structure.coupled:
                moves = _along(functools.partial(_at_the_start, problem, ["drift", "diffusion"]), usual, k)
                yield Suspect(Role.COEFFICIENT, moves, has_poles=True), line


def _in_the_change_of_u(
    problem: Problem, chart: Chart, kind: JumpKind, ranges_of_u: Array
) -> Iterator[tuple[Suspect, Chart]]:
    """Yield a jump's integrands along each component's change, which may be u's range in either direction."""
    expected_jumps = chart.memory * float(kind.rate(np.float64(problem.T / 2), problem.x0[:, None])[0])
    for k, change in enumerate(ranges_of_u[: kind.code.changes]):
        if np.inf > change > 0:
            integrands = _along(functools.partial(_integrands, problem, kind), ranges_of_u / 2, k)
            line = chart_of_a_line(-change, change, chart)
            yield Suspect(Role.PAYMENT, integrands, amount=expected_jumps, has_poles=True), line


def _along(values: Callable[[Any, list[Any]], list[Any]], centre: Array, k: int) -> Any:
    """Return `values` as a function of t and its k-th argument alone, with the others at `centre`."""
    return lambda t, q: values(t, [q[0] if j == k else fixed for j, fixed in enumerate(centre)])


def _samples(problem: Problem, chart: Chart, start: Values) -> Array:
    """Return typical values of the driver's arguments after t and x, as (argument, sample).

    The first sample is the start. The others lie a spread away along each axis. They are taken at time 0, by
    Taylor's formula, and at T, from the terminal value.
    """
    model, d, T = problem.model, problem.d, np.float64(problem.T)
    moves = np.hstack([np.zeros((d, 1)), np.diag(chart.spread), -np.diag(chart.spread)])
    places = (chart.path.mean(axis=1)[:, None] + moves).clip(chart.ends[:, :1], chart.ends[:, 1:])
    x = np.array(chart.states(0.0, list(places)))
    steps, functions = x - x[:, :1], problem.functions
    gradient, hessian = start.gradient.reshape(*model.shape, d), start.hessian.reshape(*model.shape, d, d)
    final_slopes = functions.terminal_dx(T, x)
    y = np.hstack([np.reshape(start.value, (*model.shape, 1)) + gradient @ steps, functions.terminal(T, x)])
    slopes = np.concatenate([gradient[..., None] + hessian @ steps, final_slopes], axis=-1)
    # No third derivative is known, so the Hessian is taken to vary by its own size, and as xi's secants do.
    secants = (final_slopes - final_slopes[..., :1])[..., None, :] * steps / np.square(steps).sum(axis=0)
    scaled = hessian[..., None] * np.repeat([1.0, 0.0, 2.0], [1, d, d])
    u = Values(y, slopes, np.concatenate([scaled, np.nan_to_num(secants)], axis=-1))
    x = np.hstack([problem.x0[:, None] + steps, x])
    known = np.vstack([y, problem.controls(problem.control(T / 2, x, slopes, y), u)])
    # An integral over the jumps is of the size of a change of u.
    changes = np.atleast_2d(y)[:1] - np.atleast_2d(y)[0, 0]
    return np.vstack([known, np.repeat(changes, model.n + model.controls - len(known), axis=0)])


def _at_the_start(problem: Problem, names: list[str], t: Any, arguments: list[Any]) -> list[Any]:
    """List the entries of the named functions at x0. `arguments` are y and then the controls."""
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
