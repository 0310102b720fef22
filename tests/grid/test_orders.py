"""Measured orders of Y and Z in the number of steps."""

import math

import numpy as np
import pytest
import sympy as sp
from helpers import K, call_greeks, option, order, positive, solver, t, v, x, y, z, z1, z2

from benchmarks.tuned.gentle import manufactured

STEPS = np.array([200, 400, 800, 1600])


def _line():
    exact = sp.sin(x + t) + 2
    module = solver(
        **manufactured([x], [z], [sp.cos(x) * (1 + t) - x], [[0.8]], z**2 / 2 - y * z / 4, exact), x0=0.4
    )
    return module, math.sin(0.4) + 2, [0.8 * math.cos(0.4)]


def _plane():
    exact, diffusion = sp.sin(x + t) * sp.cos(v / 2), [[0.6 + sp.cos(v + t) / 8, 0.2], [-0.3, 0.5]]
    drift = [sp.sin(v) - x * (1 + t) / 2, x / 2 - v]
    module = solver(**manufactured([x, v], [z1, z2], drift, diffusion, z1**2 - y * z2, exact), x0=[0.3, 0])
    return module, math.sin(0.3), [0.725 * math.cos(0.3), 0.2 * math.cos(0.3)]


@pytest.mark.parametrize("problem", [_line, _plane])
@pytest.mark.parametrize(("method", "expected"), [("paper", 1), ("grid", 2)])
def test_manufactured_problems(problem, method, expected):
    module, y0, z0 = problem()
    found = [module.solve(method=method, steps=int(n)) for n in (STEPS if problem is _line else STEPS // 2)]
    assert all(solution.error is None for solution in found)
    assert order(STEPS, [solution.y0 - y0 for solution in found]) == pytest.approx(expected, abs=0.2)
    assert order(STEPS, [np.abs(solution.z0 - z0).max() for solution in found]) == pytest.approx(
        expected, abs=0.2
    )


@pytest.mark.parametrize(("method", "expected"), [("paper", 1), ("grid", 2)])
def test_uneven_steps_keep_the_order(method, expected):
    module, y0, _ = _line()
    partitions = [np.linspace(0, 1, n + 1) for n in STEPS]
    errors = [module.solve(method=method, steps=(times + times**2) / 2).y0 - y0 for times in partitions]
    assert order(STEPS, errors) == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize("strike", [87.3, 100, 113.1])
def test_a_kink_keeps_the_order_wherever_it_falls(strike):
    module = option(positive(x - K) + positive(x - 0.93 * K), parameters={K: strike})
    exact = sum(call_greeks(100, level, 0.05, 0.2, 1)["price"] for level in (strike, 0.93 * strike))
    assert order(STEPS // 4, [module.solve(steps=int(n)).y0 - exact for n in STEPS // 4]) == pytest.approx(
        2, abs=0.2
    )


def test_an_oblique_jump_keeps_the_order():
    module = solver(
        x=[x, v], x0=[0, 0], drift=[0, 0], diffusion=sp.eye(2), terminal=sp.Heaviside(x - 0.37 * v - 0.6)
    )
    exact = math.erfc(0.6 / math.hypot(1, 0.37) / math.sqrt(2)) / 2
    assert order(STEPS // 4, [module.solve(steps=int(n)).y0 - exact for n in STEPS // 4]) == pytest.approx(
        2, abs=0.2
    )
