"""The assembled operators' far field, where a coarse level hides it or a sensitivity reaches further."""

import math

import numpy as np
import pytest
import sympy as sp
from helpers import K, a, assert_true_error, r, s, solver, x, y
from scipy.integrate import solve_ivp

from symbsde import Jump

y1, y2, speed, mean, mark, p = sp.symbols("y1 y2 speed mean mark p")
SQUARE_ROOT = {"drift": speed * (mean - x), "diffusion": s * sp.sqrt(x), "x0": 0.01}
NUMBERS = dict.fromkeys((speed, mean, s, K), 0.5)


def affine(k, level, vol, strike, start, T, rate=0.0, size=0.0):
    """E exp(-integral of X - strike X_T) and its slope, by Riccati's equations. Jumps are exponential."""

    def slopes(_, both):
        b = both[0]
        return [1 - k * b - vol**2 * b**2 / 2, k * level * b + rate * size * b / (1 + size * b)]

    b, c = solve_ivp(slopes, (0, T), [strike, 0], method="DOP853", rtol=1e-13, atol=1e-15).y[:, -1]
    return math.exp(-c - b * start) * np.array([1, -b])


@pytest.mark.parametrize(
    ("numbers", "start", "T"),
    [
        ((0.77, 0.00357, 0.245, 0.657), 0.0114, 0.391),
        ((1.81, 0.00629, 0.343, 6.71), 0.00971, 2.55),
        ((0.835, 0.0199, 0.24, 27.3), 0.00247, 1.02),
    ],
)
def test_the_exponential_tail_of_a_square_root(numbers, start, T):
    model = solver(
        y=[y1, y2],
        z=None,
        driver=[-x * y1 + 6.5 * (y2 - y1), -x * y2],
        terminal=[0, sp.exp(-K * x)],
        parameters=NUMBERS,
        **SQUARE_ROOT,
    )
    found = model.solve(dict(zip(NUMBERS, numbers, strict=True)), x0=start, T=T)
    exact = affine(*numbers, start, T)[0] * np.array([-math.expm1(-6.5 * T), 1])
    assert (np.abs(found.y0 - exact) <= found.error).all()


@pytest.mark.parametrize(
    ("numbers", "start", "T", "rate", "size"),
    [
        ((0.487, 0.0639, 0.736, 6.18), 0.0168, 0.192, 0.311, 0.0147),
        ((0.234, 0.0604, 0.121, 1.04), 0.00142, 17.4, 1.14, 0.00498),
    ],
)
def test_small_jumps_beside_an_edge(numbers, start, T, rate, size):
    jump = Jump(r, {x: x + a * mark}, mark=mark, density=sp.Piecewise((sp.exp(-mark), mark > 0), (0, True)))
    model = solver(
        driver=-x * y, terminal=sp.exp(-K * x), jumps=[jump], parameters=NUMBERS | {r: 1, a: 1}, **SQUARE_ROOT
    )
    found = model.solve(dict(zip(NUMBERS, numbers, strict=True)) | {r: rate, a: size}, x0=start, T=T)
    value, slope = affine(*numbers, start, T, rate, size)
    assert_true_error(found, value, 1e-4)
    assert abs(found.gradient0[0] - slope) <= found.gradient0_error[0] < 0.02 * abs(slope)


def test_a_sensitivity_that_grows_faster_than_u():
    """Its value is the discounted integral of E X^4, for a Brownian motion from 0.3."""
    model = solver(x0=0.3, T=sp.oo, terminal=0, driver=-y / 5 + sp.cos(x) + a * x**4, parameters={a: 0})
    found = model.solve(sensitivities=[a])
    exact = 5 * 0.3**4 + 150 * 0.3**2 + 750
    assert abs(found.sensitivities["a"] - exact) <= found.sensitivity_errors["a"] < 0.01 * exact


@pytest.mark.parametrize(
    ("start", "drift", "vol", "rate", "cost", "effort", "target"),
    [(0.289, 0.295, 1.03, 0.347, 0.612, 7.4, 0.788), (-0.344, 0.255, 0.0569, 0.0591, 0.305, 2.06, 0.716)],
)
def test_a_regulator_of_an_unstable_drift(start, drift, vol, rate, cost, effort, target):
    """u is a quadratic, whose coefficients solve the algebraic Riccati equation."""
    numbers = {speed: drift, s: vol, r: rate, a: cost, mean: effort, K: target}
    driver = -r * y + a * (x - K) ** 2 - p**2 / (4 * mean)
    model = solver(
        gradient=p, drift=speed * x, diffusion=s, driver=driver, terminal=0, T=sp.oo,
        parameters=dict.fromkeys(numbers, 0.5),
    )  # fmt: skip
    found = model.solve(numbers, x0=start, sensitivities=[s])
    bend = effort * (2 * drift - rate + math.sqrt((2 * drift - rate) ** 2 + 4 * cost / effort)) / 2
    slope = 2 * cost * target / (drift - rate - bend / effort)
    constant = (vol**2 * bend + cost * target**2 - slope**2 / (4 * effort)) / rate
    assert_true_error(found, bend * start**2 + slope * start + constant, 1e-4)
    assert abs(found.sensitivities["s"] - 2 * vol * bend / rate) <= found.sensitivity_errors["s"] < 1e-3
