"""The exact reduction of a linear equation on a Gaussian law, and its twins that must not be reduced."""

import math

import numpy as np
import pytest
import sympy as sp
from helpers import assert_true_error, call_greeks, code_of, positive
from scipy import stats

import symbsde
from benchmarks.many_states import compiled, stocks, y
from benchmarks.tuned_wide.gentle import squares, symbols
from symbsde.interface import Reduction

t, K, s = sp.symbols("t K s")
x, z = symbols(6)
INDEX = sp.exp(sp.Add(*map(sp.log, x)) / 6)
LINEAR = {"driver": 2 - y / 10 + z[0] / 5, "terminal": sp.Piecewise((1, sum(x) > 1), (0, True)), "t": t}


def test_a_digital_with_a_rate_a_source_and_a_price_of_risk():
    found, score, discount = compiled(6, **LINEAR).solve(rtol=1e-3), -0.8 / math.sqrt(6), math.exp(-0.1)
    assert found.method == "expectation"
    assert_true_error(found, discount * stats.norm.cdf(score) + 20 * (1 - discount), 1e-3)
    assert (np.abs(found.z0 - discount * stats.norm.pdf(score) / math.sqrt(6)) <= found.z0_error).all()
    assert found.z0_error.max() < 0.03


@pytest.mark.parametrize(("strike", "vol"), [(100, 0.3), (140, 0.3), (190, 0.3), (1, 4), (0.001, 7)])
def test_the_error_is_true_far_from_the_money_and_under_a_heavy_tail(strike, vol):
    module = compiled(6, **stocks(6, 0, s, 100), terminal=positive(INDEX - K), parameters={K: 1, s: 1})
    forward = 100 * math.exp(-5 * vol**2 / 12)
    exact = call_greeks(forward, strike, 0, vol / math.sqrt(6), 1)
    try:
        found = module.solve({"K": strike, "s": vol}, rtol=1e-2, atol=0, max_seconds=2)
    except symbsde.ToleranceError as refusal:
        found = refusal.solution
    assert found.method == "expectation" or strike != 100
    assert abs(found.y0 - exact["price"]) <= found.error
    assert (np.abs(found.z0 - exact["delta"] * forward * vol / 6) <= found.z0_error).all()


@pytest.mark.parametrize(
    "spoilt",
    [
        {"driver": -x[0] * y},
        {"driver": y * z[0]},
        {"driver": sp.Max(y, 0)},
        {"driver": sp.Piecewise((1, y > 0), (0, True))},
        {"driver": squares(z[1:])},
        {"driver": t * y},
        {"drift": [sp.sin(x[0]), 0, 0, 0, 0, 0]},
        {"diffusion": sp.diag(2 + sp.cos(x[0]), 1, 1, 1, 1, 1)},
        {"obstacle": x[0] - 9},
    ],
    ids=str,
)
def test_a_twin_that_spoils_the_structure_is_not_reduced(spoilt):
    assert code_of(compiled(6, **LINEAR)).structure.reductions == (Reduction.EXPECTATION,)
    assert not code_of(compiled(6, **LINEAR | spoilt)).structure.reductions
