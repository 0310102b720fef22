"""An obstacle that is written with an equality is refused, unless the equality is harmless."""

import pytest
import sympy as sp
from helpers import B, a, assert_true_error, call_greeks, model, option, positive, solver, t, v, x

import symbsde
from benchmarks.formulas import normal
from symbsde import Event, Table
from symbsde.compiler import regenerate
from symbsde.derive.isolated_values import refuse_isolated_values
from symbsde.emit.declaration import declaration
from symbsde.storage import import_source

stage = sp.Function("stage")
PLANE = {
    "x": [x, v], "x0": [1, 1], "drift": [0, 1], "diffusion": [[1], [0]], "terminal": 0,
    "parameters": {B: 2, a: 0, stage: Table([0, 0.5], [0, 1], "step")},
}  # fmt: skip


def when(condition, value=1, otherwise=0):
    return sp.Piecewise((value, condition), (otherwise, True))


@pytest.mark.parametrize(
    "obstacle",
    [
        when(sp.Eq(x, B)),
        when(sp.Ne(x, B), 0, a),  # the amount is 0 only by default
        when(sp.Eq(v, 1.37)),  # a state without noise
        when(sp.Eq(sp.Max(x, v), B)),
        when(sp.Eq(sp.log(x / B), 0) & (v > 100)),
        when((x >= B) & (x <= B)),
        when((x - B) ** 2 <= 0),
        sp.Max(5 - x, when(sp.Eq(x, B))),
        sp.Heaviside(x - B, 3),
        when(sp.Eq(x, 0), 2, sp.sin(x) / x),  # not the limit
        when(sp.Eq(x, 0), 1, 1 / x**2),  # there is no limit
    ],
    ids=str,
)
def test_a_value_on_an_equality_in_a_state_is_refused(obstacle):
    with pytest.raises(symbsde.ModelError, match=r"obstacle has a value of its own.*>=.*barriers"):
        solver(**PLANE, obstacle=obstacle)


def test_a_stored_module_still_opens_and_is_refused_when_it_is_solved():
    stored = declaration(model(terminal=0, obstacle=when(sp.Eq(x, 1)))._spec)
    module = import_source("model", regenerate(stored))
    assert module.diffusion(0, 0.5) == 1
    with pytest.raises(symbsde.ModelError, match="obstacle has a value of its own"):
        module.solve()


def test_a_value_at_one_time_is_refused():
    with pytest.raises(symbsde.ModelError, match=r"upper_obstacle .* in 't' .*exercise_times"):
        solver(upper_obstacle=when(sp.Eq(t, 0.37), 0, 100))


@pytest.mark.parametrize(
    "obstacle",
    [
        when(sp.Eq(x, 0), 1, sp.sin(x) / x),
        when(sp.Eq(x, 0), sp.Rational(1, 2), (1 - sp.cos(x)) / x**2),
        when(sp.Eq(x, 0), 0, x * sp.log(x)),
        when(sp.Eq(sp.log(x / B), 0), B, (x - B) / sp.log(x / B)),
        when(sp.Eq(t, 1), x, x * (1 - sp.exp(t - 1)) / (1 - t)),
        when(sp.Eq(a, 0), x, (sp.exp(a * x) - 1) / a),
        when(sp.Eq(x, B), 0, positive(B - x)),
        when(sp.Eq(sp.Max(x, v), x)),
        when(sp.Eq(positive(x - B), 0)),
        when(sp.Eq(stage(t), 1)),
        when((x > B) | sp.Eq(x, B)),
        (x + v) * sp.Heaviside(x - B) + sp.sign(v - B),
    ],
    ids=str,
)
def test_a_harmless_equality_is_let_through(obstacle):
    assert refuse_isolated_values(model(**PLANE, obstacle=obstacle)._spec) is None


def test_the_inequality_that_the_refusal_names_gives_the_one_touch():
    """By the reflection principle."""
    found = solver(terminal=0, obstacle=when(x >= 0.5)).solve(rtol=1e-3)
    assert_true_error(found, 2 * normal(-0.5), 1e-3)


def test_a_patched_obstacle_is_solved():
    """It is greatest at the start, where one stops at once."""
    assert_true_error(solver(terminal=0, obstacle=when(sp.Eq(x, 0), 1, sp.sin(x) / x)).solve(), 1, 1e-4)


def test_an_equality_in_a_state_that_only_events_move_is_let_through():
    flagged = PLANE | {"drift": [0, 0], "events": [Event([0.5], x={v: v + 1})]}
    assert refuse_isolated_values(model(**flagged, obstacle=when(sp.Eq(v, 2)))._spec) is None


def test_an_equality_may_pick_an_exercise_date():
    call = option(0, obstacle=when(sp.Eq(t, 0.5), positive(x - 100)), exercise_times=[0.25, 0.5])
    assert_true_error(call.solve(), call_greeks(100, 100, 0.05, 0.2, 0.5)["price"], 1e-4)
