"""The lines on five points: when they are chosen, their order, and the jumps' means in the compiled loop."""

import dataclasses
import math

import numpy as np
import pytest
import sympy as sp
from helpers import assert_true_error, order, positive, solver, t, v, x, y
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.stats import norm, poisson

from symbsde import Event, Jump
from symbsde.grid.assembled import level
from symbsde.grid.assembled.operators import LINES, MONOTONE
from symbsde.grid.assembled.plan.first_plan import first_plan
from symbsde.grid.assembled.space.means import Means
from symbsde.grid.assembled.time.bdf4 import weights_of
from symbsde.solve.budget import Budget

y1, y2, e, K = sp.symbols("y1 y2 e K")
NORMAL_JUMPS = Jump(1, {x: x + e}, mark=e, density=sp.exp(-2 * (e + 0.3) ** 2) * sp.sqrt(2 / sp.pi))


def plan_of(model, operator=LINES):
    found = model.solve(method="lines", rtol=1e-1)
    with np.errstate(all="ignore"):
        return first_plan(found._problem, found._options, operator)


def y0_of(plan, resolution):
    with np.errstate(all="ignore"):
        return level.run(plan, resolution, Budget(plan.options)).start.value[0]


def fitted_order(plan, exact, resolutions=(12, 16, 24, 32)):
    return order(resolutions, [y0_of(plan, resolution) - exact for resolution in resolutions])


def after_normal_jumps(of_a_normal_law, T=1.0):
    """Return a mean under a Brownian motion and NORMAL_JUMPS, from that under any normal law."""
    counts = np.arange(30)
    return poisson.pmf(counts, T) @ of_a_normal_law(-0.3 * counts, np.sqrt(T + counts / 4))


def call_on(mean, deviation, strike):
    score = (mean - strike) / deviation
    return (mean - strike) * norm.cdf(score) + deviation * norm.pdf(score)


@pytest.mark.parametrize("states", [[x], [x, v]], ids=["BDF4", "factored BDF2"])
def test_the_order_on_a_wave_that_travels_and_fades(states):
    d = len(states)
    u = sp.exp(-t) * sp.sin(sum(states) + 2 * t + 0.5)
    sigma = sp.Matrix([[0.7, 0], [0.35, 0.6]])[:d, :d]
    source = -u.diff(t) - u.diff(x) / 2 - (sigma * sigma.T * sp.hessian(u, states)).trace() / 2 + u**2 / 2
    keywords = {"x": states, "x0": [0] * d, "drift": [0.5, 0][:d], "diffusion": sigma, "T": 0.5}
    plan = plan_of(solver(**keywords, driver=source - y**2 / 2, terminal=u))
    plan.__dict__["order"] = 4  # in two states, a source that is no polynomial would get three points
    resolutions = (24, 32, 48) if d == 1 else (8, 12, 16)
    assert fitted_order(plan, math.sin(0.5), resolutions) == pytest.approx(4, abs=0.25)


@pytest.mark.parametrize(
    ("terminal", "of_a_normal_law"),
    [
        (positive(x - 0.37), lambda mean, deviation: call_on(mean, deviation, 0.37)),
        (sp.Heaviside(x - 0.61), lambda mean, deviation: norm.cdf((mean - 0.61) / deviation)),
    ],
    ids=["kink", "step"],
)
def test_the_order_under_jumps_with_a_singularity_between_the_nodes(terminal, of_a_normal_law):
    plan = plan_of(solver(terminal=terminal, driver=-sp.cos(3 * t) * y, jumps=[NORMAL_JUMPS]))
    exact = math.exp(-math.sin(3) / 3) * after_normal_jumps(of_a_normal_law)
    assert fitted_order(plan, exact) == pytest.approx(4, abs=0.2)
    assert fitted_order(dataclasses.replace(plan, operator=LINES._replace(highest_order=2)), exact) < 2.5


def test_the_order_at_a_barrier_whose_rebate_differs_from_the_terminal_value():
    """Y0 is the chance that a Brownian motion with a drift stays below 1."""
    plan = plan_of(solver(drift=0.4, terminal=1, barriers={x: (None, 1)}, rebate=0))
    exact = norm.cdf(0.6) - math.exp(0.8) * norm.cdf(-1.4)
    assert fitted_order(plan, exact) == pytest.approx(4, abs=0.25)


def test_the_order_across_a_date_that_moves_the_state_and_knocks_out():
    event = Event([0.4], x={x: x - 0.23}, y=sp.Piecewise((y, x < 0.71), (0, True)))
    plan = plan_of(solver(terminal=positive(x), events=[event]))

    def weighted(place):
        return norm.pdf(place, 0, math.sqrt(0.4)) * call_on(place - 0.23, math.sqrt(0.6), 0)

    assert fitted_order(plan, quad(weighted, -9, 0.71, epsabs=1e-14)[0]) == pytest.approx(4, abs=0.25)


def test_two_strikes_that_a_bump_parts():
    """Both kinks have one cluster, and only one of them moves."""
    model = solver(y=[y1, y2], driver=[0, 0], terminal=[positive(x - K), positive(x)], parameters={K: 0})
    found = model.solve(rtol=1e-7, sensitivities=["K"])
    assert_true_error(found, np.full(2, norm.pdf(0)), 1e-7)
    assert found.levels[-1].size < 300  # three points would need thousands
    assert found.sensitivities["K"] == pytest.approx([-0.5, 0], abs=1e-6)


def test_a_bump_of_a_step_that_lies_on_a_node():
    model = solver(
        y=[y1, y2], drift=x / 2, terminal=[sp.Heaviside(x - K), 0], driver=[0, y1], parameters={K: 0}
    )
    found, exact = model.solve(rtol=1e-6, sensitivities=["K"]), -norm.pdf(0, 0, math.sqrt(math.e - 1))
    assert np.all(np.abs(found.sensitivities["K"] - exact) <= found.sensitivity_errors["K"])
    assert found.sensitivity_errors["K"].max() < 1e-3


@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({}, 4),
        ({"barriers": {x: (-1, None)}, "rebate": 0}, 4),
        ({"obstacle": positive(x)}, 2),
        ({"reflecting": {x: (-1, None)}}, 2),
        ({"driver": positive(x - 1)}, 2),
        ({"drift": 1, "diffusion": 0.01}, 2),
    ],
    ids=["smooth", "barrier", "obstacle", "wall", "rough driver", "little noise"],
)
def test_five_points_are_taken_only_where_they_pay(keywords, expected):
    plan = plan_of(solver(terminal=positive(x), **keywords))
    assert plan.order == expected
    assert dataclasses.replace(plan, operator=MONOTONE).order == 2


def test_a_fading_rotation_on_which_bdf4_would_be_unstable():
    """It dies out long before time 0, so the steps do not follow it. y3 has its integral."""
    y3, matrix = sp.Symbol("y3"), np.array([[-40.0, 400, 0], [-400, -40, 0], [100, 0, 0]])
    drivers = list(sp.Matrix(matrix) * sp.Matrix([y1, y2, y3]))
    found = solver(y=[y1, y2, y3], driver=drivers, terminal=[sp.cos(x), 0, sp.cos(x)]).solve(atol=1e-5)
    exact = math.exp(-0.5) * expm(matrix) @ [1, 0, 1]
    assert abs(found.y0[2] - exact[2]) <= found.error[2] < 1e-4
    assert all(np.abs(own.y0[:2]).max() < 1e-12 for own in found.levels)


def test_the_weights_of_bdf4_are_exact_for_a_quartic():
    lengths = np.array([0.1, 0.3, 0.2, 0.7, 0.4])
    times, (ahead, behind, owns) = np.append(0, lengths.cumsum()), weights_of(lengths)
    assert owns[0] == pytest.approx(10) and not ahead[0].any() and not behind[0].any()  # Euler's step
    cubic, quartic = (times + 1) ** 3, (times + 1) ** 4
    assert cubic[4] + ahead[4] @ (cubic[3:0:-1] - cubic[4]) == pytest.approx(cubic[5])
    slope = owns[4] * (quartic[5] - quartic[4] - behind[4] @ (quartic[3:0:-1] - quartic[4]))
    assert slope == pytest.approx(4 * cubic[5])


TWO_STATES = {"x": [x, v], "x0": [0, 0], "drift": [0, -v], "diffusion": sp.eye(2), "T": 0.3}


@pytest.mark.parametrize(
    ("keywords", "operator"),
    [
        ({"jumps": [NORMAL_JUMPS, Jump(x**2 / 4, {x: x / 2})]}, LINES),
        (TWO_STATES | {"jumps": [NORMAL_JUMPS, Jump(1, {v: v / 2 + x / 4})]}, LINES),
        (TWO_STATES | {"jumps": [NORMAL_JUMPS, Jump(1, {v: v / 2 + x / 4})]}, MONOTONE),
    ],
    ids=["BDF4, outrun far out", "factored", "explicit"],
)
def test_the_compiled_loop_takes_the_means_as_python_does(keywords, operator, monkeypatch):
    """Each model has a dense matrix and a sparse one."""
    plan = plan_of(solver(y=[y1, y2], driver=[y2, 0], terminal=[positive(x), x**2], **keywords), operator)
    plan, found, find = (
        dataclasses.replace(plan, caution=4.0 if operator.is_monotone else 1.0),
        [],
        Means.find,
    )
    monkeypatch.setattr(Means, "find", lambda *given, afresh: found.append(find(*given, afresh)))
    compiled = y0_of(plan, 4)
    assert len(found) == 1  # at T
    monkeypatch.setattr(Means, "record", lambda *_: None)
    assert y0_of(plan, 4) == pytest.approx(compiled, rel=1e-12)
    assert len(found) > 5  # and now after every step


def test_a_rate_that_varies_in_time_is_read_at_every_step():
    model = solver(terminal=x**2, jumps=[Jump(3 * t**2, {x: x + 1})])
    assert_true_error(model.solve(rtol=1e-7), 3.0, 1e-7)


def test_a_strike_beyond_the_nodes():
    model = solver(terminal=positive(x + 40), jumps=[Jump(0.5, {x: x + 0.2})])
    assert_true_error(model.solve(), 40.1, 1e-4)


def test_a_digital_just_inside_a_barrier():
    """Its value is by the method of images."""
    low, strike, drift, vol, T = -0.00581, -0.00266, 0.00544, 0.161, 1.18
    digital = sp.Piecewise((1, x > strike), (0, True))
    model = solver(terminal=digital, drift=drift, diffusion=vol, barriers={x: (low, None)}, T=T)
    score = (drift * T - strike) / (vol * T**0.5)
    exact = norm.cdf(score) - math.exp(2 * drift * low / vol**2) * norm.cdf(score + 2 * low / (vol * T**0.5))
    assert_true_error(model.solve(method="lines", rtol=2e-5, atol=0), exact, 2e-5)
