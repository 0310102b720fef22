"""Obstacles and barriers."""

import math

import numpy as np
import pytest
import sympy as sp
from helpers import B, assert_true_error, option, positive, solver, t, v, x, y

import symbsde
from benchmarks import formulas
from benchmarks.solvers import down_and_out
from generated import american_put

PUT = positive(100 - x)


def _tree(lower, upper, spot, rate, steps):
    """A binomial tree at 20% for a year, as an independent method."""
    up = math.exp(0.2 / math.sqrt(steps))
    chance = (math.exp(rate / steps) - 1 / up) / (up - 1 / up)
    values = lower(spot * up ** np.arange(-steps, steps + 1, 2))
    for step in range(steps - 1, -1, -1):
        spots = spot * up ** np.arange(-step, step + 1, 2)
        values = math.exp(-rate / steps) * (chance * values[1:] + (1 - chance) * values[:-1])
        values = np.clip(values, lower(spots), upper(spots))
    return values[0]


def test_the_buyer_of_an_american_put_pays_the_borrowing_rate():
    assert_true_error(
        american_put.solve({"side": -1}, rtol=1e-5), formulas.american_put(36, 40, 0.09, 0.2, 1), 1e-5, 1e-7
    )


def test_an_upper_obstacle_mirrors_a_lower_one():
    found = option(-PUT, upper_obstacle=-PUT).solve(rtol=1e-5)
    assert_true_error(found, -formulas.american_put(100, 100, 0.05, 0.2, 1), 1e-5, 1e-7)


def test_a_game_put_has_both():
    spot = 100 * math.exp(0.05)  # so that the strike is on the tree
    found = option(PUT, obstacle=PUT, upper_obstacle=PUT + 3, x0=spot).solve()
    exact = _tree(lambda s: np.maximum(100 - s, 0), lambda s: np.maximum(100 - s, 0) + 3, spot, 0.05, 6400)
    assert_true_error(found, exact, 1e-4, 2e-4)


def test_an_american_digital_is_a_one_touch():
    payoff = sp.Heaviside(x - 1)
    assert_true_error(
        solver(terminal=payoff, obstacle=payoff).solve(rtol=1e-3), 2 * formulas.normal(-1), 1e-3
    )


def test_crossed_obstacles_are_refused():
    with pytest.raises(symbsde.ModelError, match="above upper_obstacle"):
        solver(obstacle=1, upper_obstacle=x).solve()


def test_a_bermudan_put():
    module = option(
        positive(40 - x),
        0.06,
        x0=36,
        obstacle=positive(40 - x),
        exercise_times=[k / 50 for k in range(1, 51)],
    )
    assert_true_error(module.solve(), 4.478, 1e-4, 5e-4)  # Longstaff and Schwartz (2001)
    assert module.solve(steps=75).steps == 100  # the dates are added


def test_a_bermudan_call_on_the_best_of_two():
    payoff = sp.Max(x - 100, v - 100, 0)
    module = option(
        payoff, x=[x, v], x0=[100, 100], T=3, drift=[-0.05 * x, -0.05 * v],
        diffusion=sp.diag(0.2 * x, 0.2 * v), obstacle=payoff, exercise_times=[k / 3 for k in range(1, 10)],
    )  # fmt: skip
    # Independently: the exact transition between dates, by the trapezoidal rule on a fine grid of logarithms.
    logs, deviation = np.linspace(-2.2, 2.2, 1101), 0.2 / math.sqrt(3)
    moves = (
        np.exp(-0.5 * ((logs - logs[:, None] + 0.07 / 3) / deviation) ** 2)
        * 0.004
        / (deviation * math.sqrt(2 * math.pi))
    )
    values = exercise = np.maximum(100 * np.exp(np.maximum.outer(logs, logs)) - 100, 0)
    for date in range(8, -1, -1):
        values = np.maximum(math.exp(-0.05 / 3) * moves @ values @ moves.T, exercise * (date > 0))
    assert_true_error(module.solve(), values[550, 550], 1e-4, 2e-4)


def test_exercise_at_the_start_counts_only_if_it_is_a_date():
    now, later = (
        option(PUT, obstacle=PUT, exercise_times=dates, x0=40).solve(rtol=1e-7) for dates in ([0, 0.5], [0.5])
    )
    assert (now.y0, now.gradient0[0]) == (60, -1)
    assert later.y0 == pytest.approx(100 * math.exp(-0.025) - 40, rel=1e-7)


def test_dates_beyond_a_shorter_horizon_are_dropped():
    found = option(PUT, obstacle=PUT, exercise_times=[0.75]).solve(T=0.5, rtol=1e-6)
    assert_true_error(
        found, formulas.black_scholes(100, 100, 0.05, 0.2, 0.5) - 100 + 100 * math.exp(-0.025), 1e-6
    )


def test_the_exercise_region_ends_at_the_boundary():
    found, spots = american_put.solve(region=[(25, 90)]), np.linspace(25, 90, 1301)
    exact = formulas.exercise_boundary(40, 0.06, 0.2, 1)(np.array(1.0))
    chosen = found.exercised(0.0, spots)
    assert spots[chosen].max() == pytest.approx(exact, abs=0.15)
    assert chosen[spots < exact - 0.2].all()


def test_an_american_put_under_heston():
    root, payoff = sp.sqrt(v), positive(10 - x)
    module = option(
        payoff, 0.1, x=[x, v], x0=[10, 0.0625], T=0.25, drift=[0.1 * x, 5 * (0.16 - v)],
        diffusion=[[x * root, 0], [0.09 * root, 0.9 * 0.99**0.5 * root]], obstacle=payoff,
    )  # fmt: skip
    assert_true_error(module.solve(rtol=5e-4), 0.520038, 5e-4, 2e-5)  # Ikonen and Toivanen


@pytest.mark.parametrize("level", [99.99, 90, 1e-3])
def test_a_barrier_that_is_a_parameter(level):
    found = option(positive(x - 100), barriers={x: (B, None)}, parameters={B: 80}).solve(
        {"B": level}, rtol=1e-6
    )
    assert_true_error(found, formulas.knock_out_call(100, 100, level, 0.05, 0.2, 1), 1e-6, 1e-11)


def test_two_barriers():
    exact = sum(
        4 / math.pi * (-1) ** k / (2 * k + 1) * math.exp(-((2 * k + 1) ** 2) * math.pi**2 / 8)
        for k in range(9)
    )
    assert_true_error(solver(terminal=1, barriers={x: (-1, 1)}).solve(rtol=1e-7), exact, 1e-7)


def test_a_rebate_far_out_in_the_tail_is_counted():
    assert_true_error(
        solver(terminal=0, rebate=1e6, barriers={x: (None, 6.5)}).solve(), 2e6 * formulas.normal(-6.5), 1e-4
    )


def test_a_rebate_may_depend_on_time_and_state():
    exact = sp.exp(t) * sp.sin(x + v)
    module = solver(
        x=[x, v], x0=[0.3, 0], drift=[0, 0.2], diffusion=[[1, 0], [0.5, 1]], terminal=exact, rebate=exact,
        driver=0.625 * y - 0.2 * sp.exp(t) * sp.cos(x + v), barriers={x: (-0.5, 1)},
    )  # fmt: skip
    assert_true_error(module.solve(rtol=1e-6), math.sin(0.3), 1e-6)


@pytest.mark.parametrize("start", [95, 60])
def test_a_start_on_or_past_a_barrier_gives_the_rebate(start):
    found = down_and_out.solve(x0=start, sensitivities=["rebate", "K"], region=[(50, 120)])
    assert (found.y0, found.error, found.z0[0], found.sensitivities) == (3, 0, 0, {"rebate": 1, "K": 0})
    assert found.y(0, [70, 100]) == pytest.approx([3, 6.7924], abs=1e-3)


def test_barriers_out_of_order_are_refused():
    with pytest.raises(symbsde.OptionError, match="must be below"):
        solver(barriers={x: (B, 1)}, parameters={B: -1}).solve({"B": 2})


def test_a_jump_in_the_driver_does_not_hide_a_free_boundary():
    """The fee is charged only where the put has been exercised already, so it changes nothing."""
    put = positive(82 - x)
    module = option(put, 0.031, 0.28, driver=-0.031 * y - sp.Heaviside(32 - x), obstacle=put, T=2.34)
    assert_true_error(module.solve(rtol=1e-5), formulas.american_put(100, 82, 0.031, 0.28, 2.34), 1e-5, 1e-6)
