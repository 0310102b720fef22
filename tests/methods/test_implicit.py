"""Implicit steps on graded nodes: stiff problems as they come, and each feature without explicit steps."""

import math
import pickle

import numpy as np
import pytest
import sympy as sp
from helpers import (
    B,
    K,
    a,
    assert_true_error,
    call_greeks,
    option,
    positive,
    r,
    s,
    solver,
    t,
    v,
    x,
    y,
    z,
    z1,
    z2,
)

from benchmarks import formulas
from benchmarks.formulas import normal
from benchmarks.solvers import quadratic_kinked, sabr
from generated import american_put, heston
from symbsde import Table
from symbsde.grid import choice


@pytest.fixture
def implicit_only(monkeypatch):
    monkeypatch.setattr(choice, "RIVALS", [choice.implicit])


def stochastic_volatility(payoff, kappa, theta, eta, rho, rate, **keywords):
    noise = sp.sqrt(v) * sp.Matrix([[x, 0], [rho * eta, math.sqrt(1 - rho**2) * eta]])
    return option(payoff, rate, x=[x, v], drift=[rate * x, kappa * (theta - v)], diffusion=noise, **keywords)


def perpetual_put(spot, strike, rate, vol):
    power = 2 * rate / vol**2
    boundary = strike * power / (1 + power)
    return (strike - boundary) * (spot / boundary) ** -power


def test_upwinding_beside_the_centre_after_a_burst_of_noise(implicit_only):
    """The burst spreads X to where the drift outweighs the quiet noise. X is normal at T."""
    vol, knots, vols, pull = sp.Function("vol"), [0, 0.6, 0.604], [0.1, 2, 0.1], 4
    left = np.diff(np.exp(-2 * pull * (1 - np.append(knots, 1))))
    exact = math.sqrt(left @ np.square(vols) / (2 * pull) / (2 * math.pi))
    bursting = solver(
        drift=-pull * x,
        diffusion=vol(t),
        terminal=positive(x),
        parameters={vol: Table(knots, vols, "step")},
    )
    assert_true_error(bursting.solve(rtol=1e-6, atol=0), exact, 1e-6)


def test_sabr_over_ten_years():
    """BENCHOP-SLV's second set. Explicit steps would number 3e11."""
    found = sabr.solve({"nu": 0.8, "rho": -0.6, "K": 0.07}, x0=[0.07, 0.4], T=10, rtol=1e-3)
    assert_true_error(found, 0.046585753, 1e-3, 4e-5)
    assert found.node_updates < 1e8


def test_a_martingale_with_a_tail_like_a_power_keeps_its_mean():
    """The far field's effect falls so slowly that the domain must reach thousands of times the start."""
    found = sabr.solve({"beta": 0.8, "nu": 0.6, "rho": -0.3, "K": 0}, x0=[1, 0.25], T=5, rtol=1e-4)
    assert_true_error(found, 1.0, 1e-4)


@pytest.mark.parametrize(("eta", "rtol"), [(5, 1e-3), (0.001, 1e-4)])
def test_heston_with_a_wild_or_a_still_variance(eta, rtol):
    found = heston.solve({"kappa": 1, "theta": 0.04, "eta": eta, "rho": -0.75}, x0=[100, 0.07], rtol=rtol)
    exact = formulas.heston_call(100, 100, 0.03, 0.07, 1, 0.04, eta, -0.75, 1)
    assert_true_error(found, exact, rtol, 1e-5)
    assert found.node_updates < 1e8


def test_a_bessel_process():
    bessel = solver(drift=1 / x, terminal=x**2, x0=0.5, domain={x: (0, None)})
    found = bessel.solve(rtol=1e-6)
    assert_true_error(found, 0.5**2 + 3, 1e-6)
    assert abs(found.z0[0] - 1) <= found.z0_error[0]


def test_the_chance_of_dying_out():
    feller = solver(diffusion=sp.sqrt(x) / 2, terminal=sp.Piecewise((1, sp.Eq(x, 0)), (0, True)), x0=0.1)
    assert_true_error(feller.solve(rtol=1e-4), math.exp(-0.8), 1e-4)


def test_a_narrow_corridor():
    found = option(1, barriers={x: (99.5, 100.5)}).solve()
    assert_true_error(found, 0.0, 1e-4)
    assert found.node_updates < 1e7


@pytest.mark.parametrize("vol", [0.21, 0.27, 0.33])
def test_a_contact_that_stands_still_is_placed_in_its_cell(vol, implicit_only):
    """Otherwise its error is of second order and erratic, and this takes a hundred times the nodes."""
    found = american_put.solve({"r": 0.2, "vol": vol}, x0=41, T=80, rtol=1e-5)
    assert_true_error(found, perpetual_put(41, 40, 0.2, vol), 1e-5, 1e-7)
    assert abs(found.y0 / perpetual_put(41, 40, 0.2, vol) - 1) < 2e-6


def test_an_american_put_to_seven_figures():
    found = american_put.solve(rtol=3e-7)
    assert_true_error(found, formulas.american_put(36, 40, 0.06, 0.2, 1), 3e-7, 1e-7)
    assert found.node_updates < 1e8


def test_an_obstacle_from_above_and_two_free_boundaries(implicit_only):
    """Far from T, u = -c cosh(x) meets -x^2 smoothly where x tanh(x) = 2."""
    contact = 2.0653381389747048
    found = solver(terminal=-(x**2), upper_obstacle=-(x**2), driver=-y / 2, T=40).solve(rtol=1e-5)
    assert contact * math.tanh(contact) == pytest.approx(2)
    assert_true_error(found, -(contact**2) / math.cosh(contact), 1e-5, 1e-8)


@pytest.mark.parametrize("before", [t < 0.5, t <= 0.5, t**3 + t < 0.625], ids=str)
def test_an_obstacle_that_jumps_in_time(before, implicit_only):
    """Its mean rises, so it is taken at the last moment that it is offered."""
    offer = sp.Piecewise((2 + t + x**2, before), (0, True))
    assert_true_error(solver(terminal=0, obstacle=offer).solve(rtol=1e-2), 3.0, 1e-2)


def test_an_obstacle_that_never_binds_under_growth_and_a_volatility_that_jumps(implicit_only):
    vol = sp.Piecewise((0.5, t < 0.4), (0.2, True))
    put = option(positive(100 - x), rate=-0.1, vol=vol, obstacle=positive(100 - x))
    found = put.solve(rtol=1e-6)
    call = formulas.black_scholes(100, 100, -0.1, math.sqrt(0.124), 1)
    assert_true_error(found, call - 100 + 100 * math.exp(0.1), 1e-6)
    assert found.steps < 2000


def test_an_obstacle_in_two_states(implicit_only):
    """Ikonen and Toivanen (2008), to their six decimals."""
    put = stochastic_volatility(
        positive(10 - x), 5, 0.16, 0.9, 0.1, 0.1, obstacle=positive(10 - x), x0=[10, 0.0625]
    )
    assert_true_error(put.solve(T=0.25, rtol=1e-3), 0.520030, 1e-3, 1e-5)


def test_sensitivities_with_an_obstacle(implicit_only):
    found = american_put.solve({"r": 0.2}, x0=41, T=30, rtol=1e-4, sensitivities=["vol", "K"])
    exact = {
        "vol": (perpetual_put(41, 40, 0.2, 0.2 + 1e-30j)).imag * 1e30,
        "K": (perpetual_put(41, 40 + 1e-30j, 0.2, 0.2)).imag * 1e30,
    }
    for name, value in exact.items():
        assert abs(found.sensitivities[name] - value) <= found.sensitivity_errors[name] < 3e-3 * abs(value)


def test_sensitivities_to_a_barrier_and_to_a_strike_inside_a_jump(implicit_only):
    knock_out = option(positive(x - 100), vol=s, barriers={x: (B, None)}, parameters={B: 90, s: 0.2})
    found = knock_out.solve(rtol=1e-6, sensitivities=["B", "s"])

    def price(barrier=90, vol=0.2):
        return formulas.knock_out_call(100, 100, barrier, 0.05, vol, 1)

    assert_true_error(found, price(), 1e-6)
    exact = {
        "B": (price(90.001) - price(89.999)) / 0.002,
        "s": (price(vol=0.20001) - price(vol=0.19999)) / 2e-5,
    }
    assert found.sensitivities == pytest.approx(exact, rel=2e-5)
    digital = solver(terminal=sp.Heaviside(x - K), parameters={K: 0.3}).solve(rtol=1e-6, sensitivities=["K"])
    assert digital.sensitivities["K"] == pytest.approx(-math.exp(-0.045) / math.sqrt(2 * math.pi), rel=2e-5)


def test_a_surface_that_has_been_pickled(implicit_only):
    found = pickle.loads(pickle.dumps(option(positive(x - 100)).solve(rtol=1e-5, region=[(70, 140)])))
    spots = np.linspace(70, 140, 29)
    for time in (0.0, 0.5, 0.97, 0.999):
        exact = call_greeks(spots, 100, 0.05, 0.2, 1 - time)["price"]
        assert (np.abs(found.y(time, spots) - exact) <= 1e-4 * np.maximum(exact, found.y0)).all()


def test_exercise_dates(implicit_only):
    """With one date, Y0 is the mean of the greater of the payoff and a European put."""
    bermudan = option(positive(100 - x), obstacle=positive(100 - x), exercise_times=[0.5, 1])

    def on_the_date(n):
        spot = 100 * math.exp(0.015 + 0.2 * math.sqrt(0.5) * n)
        return max(
            100 - spot, formulas.black_scholes(spot, 100, 0.05, 0.2, 0.5) - spot + 100 * math.exp(-0.025)
        )

    exact = math.exp(-0.025) * formulas.gaussian_mean(on_the_date, np.linspace(-2, 0, 21).tolist())
    assert_true_error(bermudan.solve(rtol=1e-5), exact, 1e-5, 1e-6)


def test_a_rebate_and_coefficients_that_vary_in_time(implicit_only):
    """u = exp(t + t^2 / 2 - 3 / 2) sin(x + 1)"""
    u = sp.exp(t + t**2 / 2 - 1.5) * sp.sin(x + 1)
    waves = solver(diffusion=sp.sqrt(2 + 2 * t), terminal=u.subs(t, 1), barriers={x: (-0.5, 1)}, rebate=u)
    assert_true_error(waves.solve(rtol=1e-7), math.exp(-1.5) * math.sin(1), 1e-7)


def test_nonlinear_drivers(implicit_only):
    assert_true_error(quadratic_kinked.solve({"a": 2}, rtol=1e-3), 2.54280145440, 1e-3)
    averse = solver(
        z=z, driver=a * z**2 / 2, terminal=0, barriers={x: (None, 1)}, rebate=1, parameters={a: 0.5}
    )
    exact = 2 * math.log(1 + 2 * normal(-1) * math.expm1(0.5))  # Cole and Hopf, and reflection
    assert_true_error(averse.solve(rtol=1e-3), exact, 1e-3)


def test_three_correlated_states(implicit_only):
    states, noise = sp.symbols("x:3"), np.linalg.cholesky(0.1 * np.eye(3) + 0.9)
    cube = solver(
        x=states, x0=[0] * 3, drift=[0] * 3, diffusion=(noise / 3).tolist(), terminal=positive(sum(states))
    )
    assert_true_error(cube.solve(rtol=3e-3), math.sqrt(8.4 / 9 / (2 * math.pi)), 3e-3)


def test_the_bits_do_not_depend_on_the_threads(implicit_only, threads_used):
    put = stochastic_volatility(
        positive(K - x), 2, 0.04, 0.5, -0.5, r, z=[z1, z2],
        driver=-r * y + z1**2 / 100, obstacle=positive(K - x),
        barriers={x: (None, 130)}, x0=[100, 0.04], parameters={K: 100, r: 0.05},
    )  # fmt: skip
    found = [put.solve(rtol=1e-2, threads=threads, sensitivities=["r"]) for threads in (1, 2, 3)]
    assert threads_used >= {1, 2, 3}
    assert len({(one.y0, one.hessian0.tobytes(), *one.sensitivities.values()) for one in found}) == 1
