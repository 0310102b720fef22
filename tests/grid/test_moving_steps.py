"""Sensitivities to a parameter that moves a jump: each has its point mass, or is refused."""

import math

import pytest
import sympy as sp
from helpers import B, a, solver, v, x, y
from scipy.stats import norm

from symbsde import Event, Jump, OptionError, Table

ladder, mark = sp.Function("ladder"), sp.Symbol("mark")
NUMBERS = {a: 0.2, ladder: Table([-9, 0.3, 1.1], [0, 1, 3], kind="step")}  # of uneven widths
STEPS_IN_THE_DATA = {
    "table": {"terminal": ladder(x - a), "T": 0.5},
    "table in an event": {"terminal": 0, "events": [Event([0.5], y=y + ladder(x - a))]},
    "table of y": {"terminal": x - a, "events": [Event([0.5], y=ladder(y))]},
}


@pytest.mark.parametrize("name", STEPS_IN_THE_DATA)
def test_the_grid_follows_the_steps_of_a_table_and_the_lines_refuse(name):
    model = solver(parameters=NUMBERS, **STEPS_IN_THE_DATA[name])
    found = model.solve(sensitivities=[a])
    exact = -norm.pdf(0.5, scale=0.5**0.5) - 2 * norm.pdf(1.3, scale=0.5**0.5)
    assert abs(found.sensitivities["a"] - exact) <= found.sensitivity_errors["a"] < 1e-3
    with pytest.raises(OptionError, match="a jump of the data that the nodes do not follow"):
        model.solve(sensitivities=[a], method="lines")


@pytest.mark.parametrize(
    "keywords",
    [
        {"terminal": a * x, "events": [Event([0.5], y=sp.Piecewise((0, y > 0.1), (y, True)))]},
        {
            "x": [x, v],
            "z": None,
            "x0": [0, 0],
            "drift": [0, 0],
            "diffusion": sp.eye(2),
            "terminal": sp.Piecewise((1, x + v > a), (0, True)),
        },
    ],
    ids=["in y", "oblique"],
)
def test_the_lines_refuse_a_step_that_has_no_node(keywords):
    with pytest.raises(OptionError, match="a jump of the data that the nodes do not follow"):
        solver(parameters={a: 0.2}, **keywords).solve(sensitivities=[a], method="lines")


def test_a_threshold_in_the_map_of_a_jump_is_refused():
    jump = Jump(1, {x: sp.Piecewise((x - 1, x < B), (x, True))})
    with pytest.raises(OptionError, match="it moves a jump in a coefficient"):
        solver(terminal=x, jumps=[jump], parameters={B: 0.1}).solve(sensitivities=[B])


def test_a_shifted_histogram_of_jump_sizes():
    """E cos X_T is the real part of the characteristic function."""
    histogram = Table([-1, 0, 1, 2], [0, 0.7, 0.3, 0], kind="step")
    jump = Jump(1, {x: x + mark}, mark=mark, density=ladder(mark - a))
    model = solver(terminal=sp.cos(x), jumps=[jump], parameters={a: 0.515, ladder: histogram})
    found = model.solve(sensitivities=[a])
    turn = [math.e ** (1j * (k + 0.515)) for k in range(3)]
    of_a_jump = (0.7 * (turn[1] - turn[0]) + 0.3 * (turn[2] - turn[1])) / 1j
    transform = math.e ** (of_a_jump - 1.5)
    assert abs(found.y0 - transform.real) <= found.error
    exact = (1j * of_a_jump * transform).real
    assert abs(found.sensitivities["a"] - exact) <= found.sensitivity_errors["a"] < 1e-3
