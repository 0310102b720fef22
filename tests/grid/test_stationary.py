"""Stationary problems that have a solution get it."""

import math

import numpy as np
import pytest
import sympy as sp
from helpers import assert_true_error, positive, solver, v, x, y
from scipy.integrate import solve_bvp, solve_ivp
from scipy.optimize import brentq

from benchmarks.error_study import draw_of
from benchmarks.tuned.levies import levy_on_a_project_awaiting_discoveries
from benchmarks.tuned.savers import consumption_in_regimes_with_disasters
from symbsde import Jump, ToleranceError

y1, y2, p, H, e = sp.symbols("y1 y2 p H e")


def test_the_manuals_worked_error():
    put = positive(100 - x)
    model = solver(
        drift=0.08 * x, diffusion=0.15 * x, driver=-0.08 * y, terminal=put, obstacle=put, x0=100, T=sp.oo
    )
    found, power = model.solve(), 2 * 0.08 / 0.15**2
    boundary = 100 * power / (1 + power)
    assert [(own.size, round(own.y0, 6)) for own in found.levels[-2:]] == [(1825, 4.836704), (2433, 4.836798)]
    assert found.error_parts["mesh"] == pytest.approx(0.00024, abs=5e-6)
    assert found.error_parts["free boundary"] == pytest.approx(0.00016, abs=5e-6)
    assert (100 - boundary) * (100 / boundary) ** -power - found.y0 == pytest.approx(0.00014, abs=5e-6)


def ramsey(consumption, start):
    """Capital yields sqrt(k), wears out at the rate 0.1, and is discounted at 0.1. Utility is -1 / c."""
    driver = -1 / consumption + p * (sp.sqrt(x) - x / 10 - consumption) - y / 10
    return solver(
        diffusion=0,
        gradient=p,
        driver=driver,
        terminal=-10 / sp.sqrt(x),
        x0=start,
        T=sp.oo,
        domain={x: (0, None)},
    )


def on_the_saddle_path(capital):
    """Follow consumption as a function of capital from the steady state, where the Hamiltonian gives u."""
    slope = (0.1 + math.sqrt(0.01 + 4 * 1.875 * 0.008)) / 2  # the stable direction at k = 6.25, c = 1.875

    def rate(k, c):
        return c * (0.5 / math.sqrt(k) - 0.2) / 2 / (math.sqrt(k) - k / 10 - c)

    path = solve_ivp(rate, [6.25 - 1e-5, capital], [1.875 - 1e-5 * slope], rtol=1e-11, atol=1e-12)
    c = path.y[0, -1]
    return 10 * (-1 / c + (math.sqrt(capital) - capital / 10 - c) / c**2)


def test_growth_that_starts_at_rest():
    assert_true_error(ramsey(p**-0.5, 6.25).solve(), -10 / 1.875, 1e-4)


@pytest.mark.parametrize(
    "consumption",
    [sp.Max(p, 1e-8) ** -0.5, sp.Piecewise((sp.Min(p**-0.5, 10), p > 0), (10, True))],
    ids=["floored", "capped"],
)
def test_growth_with_a_guard_on_the_gradient(consumption):
    assert_true_error(ramsey(consumption, 3).solve(), on_the_saddle_path(3), 1e-4, 1e-8)


def test_a_perpetual_option_to_exchange():
    """In units of the second asset it is a perpetual call (Gerber and Shiu, 1996)."""
    model = solver(
        x=[x, v], x0=[1.1, 1], drift=[-0.03 * x, 0.01 * v], diffusion=[[0.2 * x, 0], [-0.06 * v, 0.2 * v]],
        driver=-0.05 * y, terminal=positive(x - v), obstacle=positive(x - v), T=sp.oo,
    )  # fmt: skip
    variance = 0.26**2 + 0.2**2
    power = np.roots([variance / 2, -0.04 - variance / 2, -0.04]).max()
    boundary = power / (power - 1)
    assert_true_error(model.solve(rtol=3e-3), (boundary - 1) * (1.1 / boundary) ** power, 3e-3)


def test_the_least_chance_of_ruin_in_a_lifetime():
    """Young (2004): it is (1 - r w / c)^power, for one who consumes c = 1 and may invest in a stock."""
    rate, hazard, half_sharpe = 0.02, 0.04, 0.2**2 / 2
    total = rate + hazard + half_sharpe
    power = (total + math.sqrt(total**2 - 4 * rate * hazard)) / (2 * rate)
    model = solver(
        drift=rate * x - 1, diffusion=0, gradient=p, hessian=H, driver=-half_sharpe * p**2 / H - hazard * y,
        terminal=(1 - rate * x) ** 2, barriers={x: (0, 1 / rate)}, rebate=1 - rate * x, x0=20, T=sp.oo,
    )  # fmt: skip
    assert_true_error(model.solve(), (1 - rate * 20) ** power, 1e-4)


def test_dividends_until_ruin_by_claims():
    """The value is a sum of three exponentials, fitted to both ends and to the exponential claims."""
    claims = Jump(2, {x: x - e}, mark=e, density=sp.Piecewise((3 * sp.exp(-3 * e), e > 0), (0, True)))
    model = solver(
        drift=1, diffusion=0.6, driver=-y / 10, terminal=0, x0=1, T=sp.oo, jumps=[claims],
        barriers={x: (0, None)}, reflecting={x: (None, 2)}, flux=1,
    )  # fmt: skip
    roots = np.roots(np.polyadd(np.polymul([0.18, 1, -2.1], [1, 3]), [6]))
    weights = np.linalg.solve([np.ones(3), 1 / (3 + roots), roots * np.exp(2 * roots)], [0, 0, 1])
    assert_true_error(model.solve(rtol=1e-5), weights @ np.exp(roots), 1e-5)


def test_switching_for_ever():
    """A plant earns x while it is on, and each switch costs 0.3."""
    model = solver(
        y=[y1, y2], driver=[x - y1 / 2, -y2 / 2], terminal=[0, 0], obstacle=[y2 - 0.3, y1 - 0.3], T=sp.oo
    )
    # Between the switching points -b and b, u_on - u_off = 2x + a sinh(x), which meets 0.3 smoothly at b.
    b = float(sp.nsolve(2 * x - 2 * sp.tanh(x) - 0.3, 1))
    # There u_on + u_off = 2x + c cosh(x). Beyond b, u_on = 2x + k exp(-x), and the two join smoothly.
    c, _ = np.linalg.solve(
        [[math.cosh(b) / 2, -math.exp(-b)], [math.sinh(b) / 2, math.exp(-b)]], [b - 0.15, 1]
    )
    assert_true_error(model.solve(), np.array([c / 2, c / 2]), 1e-4)


def test_components_that_turn_each_other_faster_than_they_are_discounted():
    with pytest.raises(ToleranceError, match="may repel"):
        solver(y=[y1, y2], driver=[1 + 0.1 * y1 + 3 * y2, -3 * y1], terminal=[0, 0], T=sp.oo).solve()


def test_a_far_source_that_an_unbounded_control_reaches():
    """The answer is by collocation, from the solution that it would have without noise."""
    source = 300 * sp.exp(-((x - 20) ** 2))
    found = solver(gradient=p, driver=p**2 / 2 - y / 2 + source, terminal=0, T=sp.oo).solve(rtol=1e-3)
    nodes = np.linspace(-25, 60, 4000)
    root = np.maximum(24.2 - np.abs(nodes - 20) / 2, 0)
    reference = solve_bvp(
        lambda place, u: np.array([u[1], u[0] - u[1] ** 2 - 600 * np.exp(-((place - 20) ** 2))]),
        lambda low, high: np.array([low[1], high[1]]),
        nodes, np.array([root**2, -root * np.sign(nodes - 20)]), tol=1e-7, max_nodes=200_000,
    )  # fmt: skip
    assert reference.success
    assert_true_error(found, reference.sol(0)[0], 1e-3)


def dividends(most, start):
    """Asmussen and Taksar's value, for a surplus with drift and volatility 1, discounted at 0.1."""
    roots, decay = np.roots([0.5, 1, -0.1]), min(np.roots([0.5, 1 - most, -0.1]))

    def scale(place, order):
        return (np.sign(roots) * roots**order) @ np.exp(roots * place)

    level = brentq(lambda b: scale(b, 0) / scale(b, 1) - 10 * most - 1 / decay, 0, 9)
    if start < level:
        return scale(start, 0) / scale(level, 1)
    return 10 * most + math.exp(decay * (start - level)) / decay


@pytest.mark.parametrize(
    ("most", "start", "rtol"), [(100, 1, 1e-2), (1000, 5, 1e-2), (3000, 1000, 1e-2), (10, 1000, 0.1)]
)
def test_dividends_stop_in_a_layer_that_is_thinner_than_the_first_cells(most, start, rtol):
    """The last barrier is so far that only the widest of the trial domains reaches it."""
    model = solver(
        gradient=p, drift=1, driver=v * positive(1 - p) - y / 10, terminal=0, barriers={x: (0, None)},
        T=sp.oo, parameters={v: 1},
    )  # fmt: skip
    assert_true_error(model.solve({v: most}, x0=start, rtol=rtol), dividends(most, start), rtol)


@pytest.mark.parametrize("keywords", [{}, {"barriers": {x: (-1, None)}, "rebate": 1}])
def test_jumps_from_a_guess_of_zero_without_an_absolute_tolerance(keywords):
    model = solver(driver=1 - y, jumps=[Jump(1, {x: x - 0.5})], terminal=0, T=sp.oo, **keywords)
    assert_true_error(model.solve(atol=0, max_seconds=3), 1.0, 1e-4)


@pytest.mark.parametrize(("in_logarithms", "start"), [(False, 30), (True, 30), (True, 0.5)])
def test_growth_with_disasters(in_logarithms, start):
    """Risk aversion equals capital's share, so consumption is a fixed part of capital, and u is a power."""
    share, rate, kept, vol = sp.Rational(3, 10), 0.5, 0.7, 0.02
    capital, slope = (sp.exp(x), p * sp.exp(-x)) if in_logarithms else (x, p)
    moves = {"drift": x**share - 0.05 * x, "diffusion": vol * x, "domain": {x: (0, None)}, "x0": start}
    if in_logarithms:
        moves = {"drift": capital ** (share - 1) - 0.05 - vol**2 / 2, "diffusion": vol, "x0": math.log(start)}
    model = solver(
        **moves,
        gradient=p,
        jumps=[Jump(rate, {x: x + math.log(kept) if in_logarithms else kept * x})],
        driver=share / (1 - share) * sp.Max(slope, 1e-10) ** (1 - 1 / share) - 0.05 * y,
        terminal=capital ** (1 - share) / (1 - share),
        T=sp.oo,
    )
    consumed = (0.05 + 0.7 * (0.05 + 0.3 * vol**2 / 2) + rate * (1 - kept**0.7)) / 0.3
    assert_true_error(model.solve(rtol=5e-3), consumed**-0.3 * (start**0.7 / 0.7 + 1 / 0.05), 5e-3)


def test_z_of_a_set_component_that_falls_steeply_away_from_the_boundary():
    family = levy_on_a_project_awaiting_discoveries
    _, rtol, draw = draw_of(family, 2, 2018)
    found = family.solver.solve(draw.params, x0=draw.x0, rtol=rtol)
    assert (np.abs(found.z0 - draw.z0) <= found.z0_error).all()
    assert (found.z0_error < 0.1 * np.abs(draw.z0)).all()


def test_added_diffusion_that_cancels_the_error_of_second_order():
    family = consumption_in_regimes_with_disasters
    _, rtol, draw = draw_of(family, 0, 2043)
    found = family.solver.solve(draw.params, x0=draw.x0, rtol=rtol, **draw.options)
    assert (np.abs(found.y0 - draw.y0) <= found.error).all()
