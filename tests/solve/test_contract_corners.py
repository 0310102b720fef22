"""Contracts at the edge of what nodes and steps can follow: each is solved truly, or refused by its cause."""

import math

import numpy as np
import pytest
import sympy as sp
from helpers import a, assert_true_error, positive, solver, t, v, x, y
from scipy.integrate import quad
from scipy.special import ndtr
from scipy.stats import norm

from symbsde import Event, ModelError, OptionError, Table, ToleranceError

level = sp.Function("level")
WITH_A_FLAG = {"x": [x, v], "x0": [0, 0], "drift": [0, 0], "diffusion": [[1], [0]], "z": None}
STOCK = {"x0": 100, "diffusion": 0.3 * x}


def indicator(condition):
    return sp.Piecewise((1, condition), (0, True))


def bachelier(mean, deviation):
    return mean * ndtr(mean / deviation) + deviation * norm.pdf(mean / deviation)


@pytest.mark.parametrize("gap", [2e-9, -3e-9])
def test_two_dates_that_differ_by_rounding_both_count(gap, each_scheme):
    events = [Event([0.5], x={x: x + 0.1}), Event([a], y=y + 1)]
    found = solver(terminal=positive(x), events=events, parameters={a: 0.6}).solve({"a": 0.5 + gap})
    assert_true_error(found, bachelier(0.1, 1) + 1, 1e-4)


def stepped():
    return solver(
        terminal=1, barriers={x: (level(t), None)}, parameters={level: Table([0], [-1], kind="step")}
    )


def test_a_step_of_a_barrier_within_rounding_of_a_date():
    coupon = solver(
        terminal=1,
        barriers={x: (level(t), None)},
        events=[Event([0.5], y=2 * y)],
        parameters={level: Table([0], [-1], kind="step")},
    )
    exact = 2 * quad(lambda w: norm.pdf(w, scale=0.5**0.5) * (2 * ndtr(w / 0.5**0.5) - 1), 0, 8)[0]
    for shift in (5e-11, -5e-11):
        assert_true_error(coupon.solve({"level": {0: -7, 0.5 + shift: 0}}), exact, 1e-4)


def test_a_step_of_a_barrier_at_the_start_is_refused():
    with pytest.raises(ToleranceError, match="jumps within rounding of time 0"):
        stepped().solve({"level": {0: -3, 1e-12: -0.5}})


def test_the_surface_on_the_date_of_a_barriers_step():
    found, points = stepped().solve({"level": {0: -2, 0.5: 0.1}}, region="auto"), np.array([-1, 0.11, 1])
    assert found.y(0.5, points) == pytest.approx(
        2 * ndtr(np.maximum(points - 0.1, 0) / 0.5**0.5) - 1, abs=1e-4
    )


@pytest.mark.parametrize(
    "keywords",
    [
        dict(WITH_A_FLAG, terminal=indicator(v >= 1), events=[Event([0.5], x={v: indicator(x > 0)})]),
        dict(
            WITH_A_FLAG, terminal=0, driver=indicator(v > 0), events=[Event([0.5], x={v: indicator(x > 0)})]
        ),
        dict(WITH_A_FLAG, terminal=indicator(v >= 0) + x**2),
        dict(STOCK, terminal=indicator(x > 0), events=[Event([0.5], x={x: sp.Max(x - 90, 0)})]),
    ],
)
def test_a_jump_on_an_atom_is_refused(keywords):
    with pytest.raises(ToleranceError, match="may rest exactly"):
        solver(**keywords).solve()


@pytest.mark.parametrize("method", ["lines", "monotone"])
def test_a_jump_on_a_value_that_a_flag_takes_only_away_from_the_start_is_refused(method):
    model = solver(
        **WITH_A_FLAG, terminal=indicator(v >= 1), events=[Event([0.5], x={v: indicator(x > 0.3)})]
    )
    with pytest.raises(ToleranceError, match="jumps at v = 1, where v may rest exactly"):
        model.solve(method=method, max_seconds=0.3)


def test_a_threshold_between_atoms():
    knock_in = Event([0.5, 1], x={v: sp.Max(v, indicator(x > 0))})
    found = solver(**WITH_A_FLAG, terminal=indicator(v > 0.5), events=[knock_in]).solve(rtol=1e-3)
    assert_true_error(found, 5 / 8, 1e-3)  # Sparre Andersen's chance that one of two sums is positive


def test_a_dividend_that_takes_everything():
    found = solver(
        **STOCK, terminal=positive(100 - x), events=[Event([0.1], x={x: sp.Max(x - 200, 0)})]
    ).solve()
    assert_true_error(found, 100, 1e-4)


def test_a_map_that_squeezes_u_against_a_barrier():
    deviation, mean = 0.045**0.5, -0.0225

    def alive(w):
        gap = math.log((100 * math.exp(mean + deviation * w) - 80) / 10)
        return norm.pdf(w) * (ndtr((gap + mean) / deviation) - math.exp(gap) * ndtr((mean - gap) / deviation))

    events = [Event([0.5], x={x: sp.Max(x - 80, 10)})]
    found = solver(**STOCK, terminal=1, barriers={x: (10, None)}, events=events).solve()
    assert_true_error(found, quad(alive, (math.log(0.9) - mean) / deviation, 9, epsabs=1e-12)[0], 1e-4)


def test_one_narrow_cell_of_a_surface():
    cell = Table(([0, 0.371, 0.381], [-1, 0.37, 0.38]), np.diag([0, 1000, 0]), "step")
    found = solver(terminal=1, driver=level(t, x), parameters={level: cell}).solve()
    assert_true_error(
        found, 1 + 1000 * quad(lambda s: ndtr(0.38 / s**0.5) - ndtr(0.37 / s**0.5), 0.371, 0.381)[0], 1e-4
    )


@pytest.mark.parametrize(
    ("keywords", "error", "cause"),
    [
        ({"barriers": {x: (sp.log(t), None)}}, ModelError, "not a number at time 0"),
        ({"barriers": {x: (-1 - sp.sqrt(t), None)}}, ToleranceError, "infinite speed"),
        ({"barriers": {x: (t - 1, 1 - t)}}, OptionError, "leave it no room"),
        ({"events": [Event([0.5], y=sp.log(x))]}, ModelError, "event's y is not a number at"),
        (
            {"events": [Event(level(t), y=y + 1)], "parameters": {level: Table([0.5], [1])}},
            ModelError,
            "level itself",
        ),
    ],
)
def test_the_cause_is_named(keywords, error, cause):
    with pytest.raises(error, match=cause):
        solver(terminal=1, **keywords).solve()


def test_a_table_is_not_a_formula():
    with pytest.raises(OptionError, match=r"apply a sympy\.Function"):
        Table([0, 1], [1, 2])(t)
