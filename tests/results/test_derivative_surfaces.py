"""gradient(t, x) and hessian(t, x) are within their stated accuracy, or refuse with the true cause."""

import functools
import math

import numpy as np
import pytest
import sympy as sp
from helpers import call_greeks, option, positive, solver, t, v, x, y
from scipy.special import ndtr

import symbsde
from benchmarks import formulas
from generated import regimes

DAY, MINUTE = 1 / 365, 1 / 525_600
DEVIATIONS = np.linspace(-4.1, 3.9, 17)


@functools.cache
def call():
    return option(positive(x - 100))


def greeks(spots, left, strike=100):
    found = call_greeks(spots, strike, 0.05, 0.2, left)
    return found["price"], found["delta"], found["gamma"]


def assert_accurate(solution, time, spots, exact, rtol=1e-4):
    """For a stock with a volatility of 20% over a year, whose length L is at least a fifth of its price."""
    u, delta, gamma = exact
    size, length = np.maximum(np.abs(u), abs(solution.y0)) + 0.01, 0.2 * spots
    for found, wanted, unit in (
        (solution.gradient(time, spots)[..., 0], delta, length),
        (solution.hessian(time, spots)[..., 0, 0], gamma, length**2),
    ):
        assert (
            np.abs(found - wanted) <= min(100 * rtol, 0.1) * np.maximum(np.abs(wanted), size / unit)
        ).all()


def differenced(price, spots, step):
    below, on, above = (price(spots + k * step) for k in (-1, 0, 1))
    return on, (above - below) / (2 * step), (above - 2 * on + below) / step**2


@pytest.mark.parametrize("rtol", [1e-2, 1e-4])
def test_delta_and_gamma_over_a_region_and_near_expiry(each_scheme, rtol):
    found = call().solve(region=[(50, 200)], rtol=rtol)
    times, spots = np.linspace(0, 0.9, 7)[:, None], np.linspace(50, 200, 31)
    assert found.gradient(times, spots).shape == (7, 31, 1) and found.hessian(0, 100).shape == (1, 1)
    assert_accurate(found, times, spots, greeks(spots, 1 - times), rtol)
    for left in (DAY, MINUTE):
        spots = 100 * np.exp(0.2 * math.sqrt(left) * DEVIATIONS)
        assert_accurate(found, 1 - left, spots, greeks(spots, left), rtol)


def test_two_correlated_stocks():
    """Margrabe's option to exchange one for the other is a call on their ratio."""
    noise = [[0.2 * x, 0], [0.15 * v, 0.3 * math.sqrt(0.75) * v]]
    model = solver(x=[x, v], x0=[100, 95], drift=[0, 0], diffusion=noise, terminal=positive(x - v))
    found = model.solve(region=[(80, 120), (80, 120)])
    a, b = np.meshgrid(np.linspace(80, 120, 7), np.linspace(80, 120, 6))
    for time in (0.0, 0.5, 0.9):
        exact = call_greeks(a, b, 0, math.sqrt(0.07), 1 - time)
        gradient, ratios = np.stack([exact["delta"], exact["strike"]], -1), np.stack([a / a, -a / b], -1)
        hessian = exact["gamma"][..., None, None] * ratios[..., None] * ratios[..., None, :]
        points = np.stack([a, b], -1)
        assert found.gradient(time, points) == pytest.approx(gradient, rel=1e-2, abs=2e-3)
        assert found.hessian(time, points) == pytest.approx(hessian, rel=1e-2, abs=1e-4)


def test_a_state_without_noise():
    """v is the integral of x, so that u is a damped wave. Z says nothing of its slope along v."""
    model = solver(x=[x, v], x0=[0, 0], drift=[0, x], diffusion=[[1], [0]], terminal=sp.cos(v))
    found, points = model.solve(region=[(-1, 1), (-1, 1)]), np.array([[0.3, -0.8], [-1, 0.5], [0.9, 1]])
    wave, damping = np.array([0.6, 1]), math.exp(-(0.6**3) / 6)
    gradient = -damping * np.sin(points @ wave)[:, None] * wave
    hessian = -damping * np.cos(points @ wave)[:, None, None] * np.outer(wave, wave)
    assert found.gradient(0.4, points) == pytest.approx(gradient, rel=1e-2)
    assert found.hessian(0.4, points) == pytest.approx(hessian, rel=1e-2)


def test_a_system():
    found, spots = regimes.solve(region=[(70, 140)]), np.linspace(70, 140, 15)
    vols, generator = np.array([0.15, 0.4]), np.array([[-0.5, 0.5], [2, -2]])

    def prices(spots):
        return np.array([formulas.regime_calls(spot, 100, 0.04, vols, generator, 0.5) for spot in spots])

    _, delta, gamma = differenced(prices, spots, 0.05)
    assert found.gradient(0.5, spots) == pytest.approx(delta[..., None], rel=1e-2, abs=1e-3)
    assert found.hessian(0.5, spots) == pytest.approx(gamma[..., None, None], rel=1e-2, abs=1e-4)


def test_a_component_that_rests_on_another_beside_zero():
    """The first pays too much to go on, and so is the second less 0.1."""
    model = solver(y=[y, v], driver=[-5, 0], terminal=[sp.exp(x)] * 2, obstacle=[v - 0.1, None])
    found, places = model.solve(region=[(-1, 1)]), np.array([1e-17, 1e-9, 1e-4, 0.5])
    exact = np.exp(places + 0.25)[:, None].repeat(2, axis=1)
    assert found.gradient(0.5, places)[..., 0] == pytest.approx(exact, rel=1e-2)
    assert found.hessian(0.5, places)[..., 0, 0] == pytest.approx(exact, rel=1e-2)


@functools.cache
def american_put():
    return option(positive(100 - x), obstacle=positive(100 - x))


def test_an_american_put_either_side_of_its_boundary(each_scheme):
    """At the boundary b, gamma jumps from 0 to 2 r K / (vol b)^2. Above it, Kim's formula is differenced."""
    found = american_put().solve(region=[(60, 140)], max_seconds=5)
    boundary = float(formulas.exercise_boundary(100, 0.05, 0.2, 0.5)(np.array(0.5)))
    below, above = boundary - np.array([10, 1, 0.5]), boundary + np.array([0.5, 1, 10])
    assert_accurate(found, 0.5, below, (100 - below, -1, 0))
    price = np.vectorize(lambda spot: formulas.american_put(spot, 100, 0.05, 0.2, 0.5))
    assert_accurate(found, 0.5, above, differenced(price, above, 0.1))
    assert found.gradient(0.5, boundary) == pytest.approx(-1, abs=1e-2)
    with pytest.raises(symbsde.ToleranceError, match=r"the Hessian at t = 0\.5.*jumps at a free boundary"):
        found.hessian(0.5, boundary)


def test_a_perpetual_put():
    """u = (K - b) (x / b)^-p above b = K p / (1 + p), with p = 2 r / vol^2."""
    found, spots = american_put().solve(T=math.inf, region=[(60, 140)]), np.array([74.0, 90, 140])
    u = 100 / 3.5 * (spots / (250 / 3.5)) ** -2.5
    assert found.gradient(0, spots)[:, 0] == pytest.approx(-2.5 * u / spots, rel=1e-2)
    assert found.hessian(0, spots)[:, 0, 0] == pytest.approx(8.75 * u / spots**2, rel=1e-2)


def test_a_stock_that_may_jump_to_zero():
    found = option(positive(x - 100), jumps=[symbsde.Jump(0.05, {x: 0})]).solve(region="auto")
    spots = np.array([5.0, 60, 100, 150])
    assert found.region[0][0] == 0
    assert_accurate(found, 0.5, spots, math.exp(-0.025) * np.array(greeks(spots, 0.5)))


def test_beside_a_barrier_that_moves():
    """A Brownian motion survives above the line t / 2 - 1 with Bachelier and Levy's chance."""
    found = solver(terminal=1, barriers={x: (t / 2 - 1, None)}).solve(region=[(-1, 2)])

    def survival(place, left=0.8):
        gap, root = place + 0.9, math.sqrt(left)
        return ndtr((gap - left / 2) / root) - np.exp(gap) * ndtr((-gap - left / 2) / root)

    places = np.array([-0.89, -0.5, 0.3, 2])
    _, slope, curvature = differenced(survival, places, 1e-4)
    assert found.gradient(0.2, places)[:, 0] == pytest.approx(slope, rel=1e-2)
    assert found.hessian(0.2, places)[:, 0, 0] == pytest.approx(curvature, rel=1e-2)
    assert found.gradient(0.2, -0.95) == 0 and found.hessian(0.2, -0.95) == 0


def test_on_a_date_they_are_those_just_before_its_event():
    """The stock drops by a tenth, and a smooth coupon is paid."""
    event = symbsde.Event([0.5], x={x: 0.9 * x}, y=y + x**2 / 200)
    found = option(positive(x - 100), events=[event]).solve(region=[(70, 140)])
    spots = np.array([70, 75, 70 / 0.9, 100, 140])  # the first two are taken out of the region
    u, delta, gamma = greeks(0.9 * spots, 0.5)
    assert_accurate(found, 0.5, spots, (u + spots**2 / 200, 0.9 * delta + spots / 100, 0.81 * gamma + 0.01))


def test_at_expiry_they_are_the_terminal_values_and_a_kink_is_refused():
    found = option(positive(x - 100) + x**3 / 1e4).solve(region=[(50, 200)])
    spots = np.array([50, 99.9, 100.1, 200])
    assert found.gradient(1, spots)[:, 0] == pytest.approx((spots > 100) + 3 * spots**2 / 1e4)
    assert found.hessian(1, spots)[:, 0, 0] == pytest.approx(6 * spots / 1e4, rel=1e-5)
    with pytest.raises(symbsde.ToleranceError, match="x = 100 is not known: the terminal value has a kink"):
        found.hessian(1, 100)


def test_a_source_between_the_nodes_is_not_left_out_of_the_hessian():
    """It adds at most 1e-8 to u = x^2 + 2 - t, but takes the whole of u'' away at its centre."""
    bump = sp.exp(-1e8 * (x - 0.77) ** 2) / 10**8
    model = solver(terminal=x**2 + 1 + bump, driver=-bump.diff(x, 2) / 2)
    found = model.solve(rtol=1e-2, region=[(-2, 2)], max_seconds=5)
    assert found.hessian(0.5, -1) == pytest.approx(2, rel=1e-2)
    with pytest.raises(symbsde.ToleranceError, match="the equation changes within a cell"):
        found.hessian(0.5, 0.77)


def test_what_is_not_known_is_refused():
    with pytest.raises(symbsde.OptionError, match="only the start was kept"):
        call().solve().gradient(0, 100)
    found = call().solve(region=[(0, 200)])
    with pytest.raises(symbsde.OptionError, match="outside"):
        found.hessian(0, 201)
    with pytest.raises(symbsde.ToleranceError, match="between the last nodes and the edge"):
        found.hessian(0, [0, 100])
    assert found.hessian(0, []).shape == (0, 1, 1)


def test_on_given_steps_nothing_is_refused():
    spots = np.array([80.0, 100, 120])
    assert_accurate(call().solve(region="auto", steps=200), 0.5, spots, greeks(spots, 0.5))
