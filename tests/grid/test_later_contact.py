"""A free boundary that stands still for a long time, and is gone by time 0."""

import math

import numpy as np
import pytest
import sympy as sp
from helpers import K, positive, solver, t, x, y
from scipy.special import ndtr

p, other = sp.symbols("p other")


def driver(value):
    """Until t = 1/2 waiting pays, so nobody stops. From then on the put is as good as perpetual."""
    return sp.Piecewise((0.1, t < 0.5), (-2 * value, True))


def exact(strike):
    """Y0 and its derivative. At t = 1/2, u is K - x below b = K - 1/2, and exp(-2 (x - b)) / 2 above."""
    boundary, deviation = strike - 0.5, math.sqrt(0.5)
    d = boundary / deviation
    above = math.exp(2 * boundary + 1) * ndtr(-d - 2 * deviation) / 2
    below = strike * ndtr(d) + deviation * math.exp(-(d**2) / 2) / math.sqrt(2 * math.pi)
    return 0.05 + below + above, ndtr(d) + 2 * above


MODELS = {
    "monotone": {
        "gradient": p,
        "driver": driver(y) + 1e-12 * p**2,
        "terminal": positive(K - x),
        "obstacle": K - x,
    },
    "lines": {
        "y": [y, other],
        "driver": [driver(y), -other],
        "terminal": [positive(K - x), 0],
        "obstacle": [K - x, -1],
    },
}


@pytest.mark.parametrize(
    ("method", "strike", "rtol"), [("monotone", -0.3, 2e-3), ("monotone", 0.1, 2e-3), ("lines", -0.6, 2e-3)]
)
def test_its_place_in_a_cell_counts(method, strike, rtol):
    model = solver(T=8, parameters={K: strike}, **MODELS[method])
    found = model.solve(rtol=rtol, sensitivities=["K"], max_seconds=1.5)
    value, slope = exact(strike)
    assert found.method == method
    assert abs(np.ravel(found.y0)[0] - value) <= np.ravel(found.error)[0] <= rtol * (value + 0.01)
    assert abs(np.ravel(found.sensitivities["K"])[0] - slope) <= np.ravel(found.sensitivity_errors["K"])[0]
