"""The gradient and the Hessian at the start are within their own errors, in every method without a grid."""

import functools
import math

import numpy as np
import pytest
import sympy as sp
from helpers import assert_true_error, option, positive, solver
from helpers import x as spot
from scipy import stats

from benchmarks.many_states import compiled, stocks, y
from benchmarks.tuned_wide.gentle import squares, symbols
from symbsde.solve.short_times import Missed, ShortTimes

x, z = symbols(5)
# The last state integrates the others, and so ends with their sum as its mean and with the variance 4 / 3.
INTEGRAL = {"drift": [0] * 4 + [sum(x[:4])], "diffusion": sp.eye(5)[:, :4], "x0": [0.1] * 5}


def assert_covered(values, errors, exact, widest):
    """`widest` is a share of the largest entry."""
    assert values.shape == errors.shape == exact.shape
    assert (np.abs(values - exact) <= errors).all()
    assert errors.max() <= widest * np.abs(exact).max()


@functools.cache
def geometric_call():
    """With Black's formula for its derivatives, through the forward F of the geometric mean."""
    module = compiled(
        5, **stocks(5, 0, 0.3, 100), terminal=positive(sp.exp(sp.Add(*map(sp.log, x)) / 5) - 100)
    )
    deviation, forward = 0.3 / math.sqrt(5), 100 * math.exp(-0.036)
    d1 = math.log(forward / 100) / deviation + deviation / 2
    slope, bend = forward * stats.norm.cdf(d1), forward * stats.norm.pdf(d1) / deviation
    return module, np.full(5, slope / 500), (slope + bend) / 500**2 - np.eye(5) * slope / (5 * 100**2)


@pytest.mark.parametrize(
    ("method", "rtol", "of_gradient", "of_hessian"),
    [("auto", 1e-3, 0.01, 0.1), ("projection", 1e-3, 0.01, 0.3), ("paths", 3e-3, 0.1, 2)],
)
def test_a_call_on_a_basket(method, rtol, of_gradient, of_hessian):
    module, gradient, hessian = geometric_call()
    found = module.solve(method=method, rtol=rtol)
    assert_covered(found.gradient0, found.gradient0_error, gradient, of_gradient)
    assert_covered(found.hessian0, found.hessian0_error, hessian, of_hessian)
    assert np.abs(found.hessian0 - hessian).max() < 0.25 * np.abs(hessian).max()


@pytest.mark.parametrize(("method", "name"), [("auto", "cole-hopf"), ("projection",) * 2, ("sparse",) * 2])
def test_a_quadratic_driver(method, name):
    """u is the logarithm of E exp(sin(s / 4)), where s is the sum of the states at T."""
    module = compiled(5, x0=[0.2] * 5, driver=squares(z) / 2, terminal=sp.sin(sum(x) / 4))
    found, (nodes, weights) = module.solve(method=method, rtol=1e-3), np.polynomial.hermite_e.hermegauss(60)
    weights *= np.exp(np.sin((1 + math.sqrt(5) * nodes) / 4))
    mean, square = (weights @ nodes**k / weights.sum() for k in (1, 2))
    assert found.method == name
    assert_covered(found.gradient0, found.gradient0_error, np.full(5, mean / math.sqrt(5)), 0.05)
    assert_covered(found.hessian0, found.hessian0_error, np.full((5, 5), (square - mean**2 - 1) / 5), 1)


def test_riccatis_equation():
    """u = |x|^2 / (1 + 2 (T - t)), plus a function of t."""
    found = compiled(5, x0=[0.3] * 5, driver=-squares(z) / 2, terminal=squares(x)).solve()
    assert_covered(found.gradient0, found.gradient0_error, np.full(5, 0.2), 1e-5)
    assert_covered(found.hessian0, found.hessian0_error, np.eye(5) * 2 / 3, 1e-5)


def test_a_cross_gamma_that_the_projections_basis_lacks():
    """The product has no mean, so Y0 is right without it."""
    module = compiled(5, terminal=100 + x[0] * x[1] / 10 + sum(x[2:]) ** 2)
    found = module.solve(method="projection", rtol=1e-3)
    hessian = np.pad(np.full((3, 3), 2.0), (2, 0))
    hessian[0, 1] = hessian[1, 0] = 0.1
    assert_covered(found.hessian0, found.hessian0_error, hessian, 0.5)


def test_paths_along_a_state_without_noise():
    """Bachelier's formula. No Z shows the Hessian's last row, but theta does not need it."""
    found = compiled(5, z=z[:4], **INTEGRAL, terminal=positive(x[4])).solve(method="paths", rtol=1e-2)
    score = 0.5 / math.sqrt(4 / 3)
    assert_covered(found.gradient0, found.gradient0_error, np.full(5, stats.norm.cdf(score)), 0.2)
    gamma = np.full((4, 4), stats.norm.pdf(score) / math.sqrt(4 / 3))
    assert_covered(found.hessian0[:4, :4], found.hessian0_error[:4, :4], gamma, 4)
    assert np.isnan([found.hessian0[4], found.hessian0[:, 4], found.hessian0_error[4]]).all()


def test_regression_along_a_state_without_noise():
    """The two regimes share the call, as (1 + exp(-2)) / 2 to (1 - exp(-2)) / 2."""
    a, b = sp.symbols("a b")
    noises = [sp.symbols(f"z{k}_:4") for k in "ab"]
    module = compiled(5, y=[a, b], z=noises, **INTEGRAL, driver=[b - a, a - b], terminal=[positive(x[4]), 0])
    found, shares = module.solve(rtol=3e-2), (1 + np.array([1, -1]) * math.exp(-2)) / 2
    gradient = np.outer(shares, np.full(5, stats.norm.cdf(0.5 / math.sqrt(4 / 3))))
    assert_covered(found.gradient0, found.gradient0_error, gradient, 0.4)
    assert np.isnan([found.hessian0, found.hessian0_error]).all()


def test_paths_give_no_hessian_beside_a_free_boundary():
    """It jumps there. The put is exercised at once below about 81."""
    put = positive(100 - x[0])
    module = compiled(5, **stocks(5, 0.05, 0.2, 100), driver=-0.05 * y, terminal=put, obstacle=put)
    beside, away = (module.solve(x0=[start] + [100] * 4, rtol=2e-2) for start in (82, 110))
    assert np.isnan(beside.hessian0).all() and np.isnan(beside.theta0)
    assert np.isfinite(away.hessian0).all()


def test_one_path():
    """u = 1 / (exp(2) / x^2 + 1)."""
    module = solver(drift=-spot, diffusion=0, driver=-(y**2), terminal=spot**2, x0=2)
    found, exact = module.solve(), 1 / (sp.exp(2) / spot**2 + 1)
    slope, bend = (float(exact.diff(spot, order).subs(spot, 2)) for order in (1, 2))
    assert_covered(found.gradient0, found.gradient0_error, np.array([slope]), 0.01)
    assert_covered(found.hessian0, found.hessian0_error, np.array([[bend]]), 0.1)


@pytest.mark.parametrize("start", [100.001, 100.00667, 100.009])
def test_one_path_that_ends_beside_a_kink(start):
    """The neighbouring paths end on both sides of the strike, where the true gamma is 0."""
    found = option(positive(spot - 100), rate=0, vol=0).solve(x0=start)
    assert abs(found.gradient0[0] - 1) <= found.gradient0_error[0] < 5
    assert abs(found.hessian0[0, 0]) <= found.hessian0_error[0, 0]


LEVEL, WIDTH = sp.symbols("level width")
ACCRUAL = sp.Piecewise((0.1, x[1] > LEVEL), (0, True))


@functools.cache
def accrual():
    return compiled(5, x0=[0] * 5, driver=ACCRUAL, terminal=10 + x[0], parameters={LEVEL: 0.02})


def accrued(level):
    """What ACCRUAL adds to u, and to its first two derivatives by its state, in closed form."""
    tail, density = stats.norm.cdf(-level), stats.norm.pdf(level)
    return 0.1 * ((1 + level**2) * tail - level * density), 0.2 * (density - level * tail), 0.2 * tail


@functools.cache
def bump():
    driver = 0.2 * sp.exp(-(((x[1] - LEVEL) / WIDTH) ** 2) / 2)
    return compiled(5, x0=[0] * 5, driver=driver, terminal=10 + x[0], parameters={LEVEL: 0, WIDTH: 1})


def bumped(level, width):
    """Likewise. The bump is a normal density, whose mean at t is one with the variance width^2 + t."""
    # That is the source of u, and half the second derivative of u is the source at 1 less that at 0.
    scale, ends = 0.2 * width * math.sqrt(2 * math.pi), np.array([width, math.hypot(width, 1)])
    tail, density = stats.norm.cdf(-level / ends), stats.norm.pdf(level / ends)
    return tuple(2 * scale * np.diff([ends * density - level * tail, tail, density / ends]).ravel())


def assert_running_payment_covered(found, value, slope, bend, paid_at_the_start):
    assert abs(found.y0 - 10 - value) <= found.error
    assert_covered(found.gradient0, found.gradient0_error, np.array([1, slope, 0, 0, 0]), 0.1)
    assert (np.abs(found.hessian0 - np.diag([0, bend, 0, 0, 0])) <= found.hessian0_error).all()
    assert found.hessian0_error.max() < 0.8  # four times the largest payment, since `bend` may be near 0
    assert abs(found.theta0 + bend / 2 + paid_at_the_start) <= found.theta0_error


@pytest.mark.parametrize(("method", "rtol"), [("projection", 1e-4), ("paths", 1e-3)])
def test_a_running_payment_that_jumps_near_the_start(method, rtol):
    assert_running_payment_covered(accrual().solve(method=method, rtol=rtol), *accrued(0.02), 0)


@pytest.mark.parametrize("method", ["projection", "paths"])
def test_a_running_payment_that_jumps_at_the_start(method):
    """So does the Hessian."""
    found, (value, slope, _) = accrual().solve({"level": 0}, method=method, rtol=1e-3), accrued(0)
    assert abs(found.y0 - 10 - value) <= found.error
    assert_covered(found.gradient0, found.gradient0_error, np.array([1, slope, 0, 0, 0]), 0.1)
    assert np.isnan([found.hessian0, found.hessian0_error]).all() and np.isnan(found.theta0)


@pytest.mark.parametrize(("level", "width"), [(0.001, 0.003), (0.03, 0.05), (0.3, 0.15)])
def test_a_running_payment_with_a_bump_near_the_start(level, width):
    found = bump().solve({"level": level, "width": width}, method="projection")
    assert_running_payment_covered(found, *bumped(level, width), 0.2 * math.exp(-((level / width) ** 2) / 2))


def test_a_running_payment_between_a_sparse_grids_nodes():
    """The degrees from 2 to 8 agree, and all miss half of it."""
    found = bump().solve({"level": 0.5, "width": 0.25})
    assert_running_payment_covered(found, *bumped(0.5, 0.25), 0.2 * math.exp(-2))


@pytest.mark.parametrize(
    ("method", "height", "frequency", "phase"),
    [("sparse", 6.4e-4, 4.16, 2.82), ("projection", 1.9e-3, 7.65, 0.58)],
)
def test_a_faint_wave_in_the_driver(method, height, frequency, phase):
    """Its mean fades as exp(-frequency^2 t / 2)."""
    wave = compiled(5, terminal=1 + squares(x) / 5, driver=height * sp.cos(frequency * x[0] + phase))
    found, rate = wave.solve(method=method, rtol=2.5e-4), frequency**2 / 2
    assert_true_error(found, 2 - height * math.cos(phase) * math.expm1(-rate) / rate, 2.5e-4)


def test_a_wave_in_the_driver_that_the_solution_cancels_costs_the_sparse_grid_no_more_degrees():
    """u = cos(s), for a standard normal s at T. With y held at its start, the driver would be a fast wave."""
    states, _ = symbols(5)
    wave = sp.cos(sum(states) / math.sqrt(5))
    found = compiled(5, terminal=wave, driver=wave / 2 + (y**4 - wave**4) / 4).solve(
        method="sparse", rtol=1e-3
    )
    assert abs(found.y0 - 1) <= found.error
    assert found.node_updates < 300_000  # it would take 670,000 for the nodes to follow that wave


def test_regression_with_a_running_payment_that_jumps_near_the_start():
    """The first regime is paid, and the second earns the first's value, so only the first is compared."""
    a, b = sp.symbols("a b")
    noises = [sp.symbols(f"z{k}_:5") for k in "ab"]
    module = compiled(
        5, y=[a, b], z=noises, x0=[0] * 5, driver=[ACCRUAL, a], terminal=[10, 0], parameters={LEVEL: 0.02}
    )
    found, (value, slope, _) = module.solve(rtol=1e-3), accrued(0.02)
    assert abs(found.y0[0] - 10 - value) <= found.error[0]
    assert_covered(found.gradient0[0], found.gradient0_error[0], np.array([0, slope, 0, 0, 0]), 1)


def test_a_smooth_running_payment_is_charged_nothing(monkeypatch):
    parameters = {"level": 0.3, "width": 1}
    found = bump().solve(parameters, method="projection")
    monkeypatch.setattr(ShortTimes, "missed", lambda *_: Missed())
    without = bump().solve(parameters, method="projection")
    assert found.error == without.error and (found.hessian0_error == without.hessian0_error).all()
