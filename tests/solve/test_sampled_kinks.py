"""Kinks of the equation that have no node of their own: every estimate holds, and so does every sensitivity.

A Brownian motion from 0 earns a source, discounted at the rate 1/2. So Y0 is the source's integral against
Green's function, and moving the source to the right changes Y0 by minus that of its slope.
"""

import functools
import itertools
import math

import numpy as np
import pytest
import sympy as sp
from helpers import solver, x, y
from scipy.stats import norm

from symbsde import Table, ToleranceError
from symbsde.grid import choice

shift, width, source = sp.Symbol("shift"), sp.Symbol("width"), sp.Function("source")


def green(place, T):
    distance = np.abs(place)
    if math.isinf(T):
        return np.exp(-distance)
    near, far = (np.exp(side * distance) * norm.sf(distance / T**0.5 + side * T**0.5) for side in (-1, 1))
    return near - far


def earned(function, kinks, T):
    """By Gauss's rule on each piece where the integrand is smooth."""
    places, weights = np.polynomial.legendre.leggauss(30)
    total = 0.0
    for low, high in itertools.pairwise(np.unique([-30, 0, 30, *kinks])):
        at = (low + high) / 2 + (high - low) / 2 * places
        total += (high - low) / 2 * weights @ (function(at) * green(at, T))
    return total


def of_a_tent(centre, half, T):
    """Y0, and its derivative by the centre."""
    kinks = centre + half * np.array([-1, 0, 1])
    value = earned(lambda at: np.interp(at, kinks, [0, 1, 0]), kinks, T)
    return value, earned(lambda at: np.sign(at - centre) * (abs(at - centre) < half) / half, kinks, T)


@functools.cache
def earning(paid, T):
    parameters = {shift: 0, width: 1, source: Table([0, 1], [0, 1])}
    used = {name: value for name, value in parameters.items() if paid.has(name)}
    return solver(driver=paid - y / 2, terminal=0, T=sp.oo if math.isinf(T) else T, parameters=used)


@pytest.fixture
def estimates_of(estimates):
    """Return all the estimates that a solve makes on its way to a tolerance that it cannot meet."""

    def solve(module, params, max_seconds=0.03, **options):
        estimates.clear()
        with pytest.raises(ToleranceError):
            module.solve(params, rtol=1e-9, max_seconds=max_seconds, **options)
        return estimates

    return solve


def tent_as_a_table(centre, half):
    return {source: Table([-half, 0, half], [0, 1, 0]), shift: centre}


def assert_all_hold(values, errors, exact, reached):
    assert (np.abs(np.subtract(values, exact)) <= errors).all()
    assert min(errors) < reached * abs(exact)


def assert_sensitivities_hold(found, exact, reached):
    values = [each.start.sensitivities[0] for each in found]
    assert_all_hold(values, [each.sensitivity_errors[0] for each in found], exact, reached)


@pytest.mark.parametrize(("method", "centre", "half"), [("lines", 1.13, 0.48), ("monotone", 1.07, 0.28)])
def test_a_linear_table_on_which_levels_err_alike(estimates_of, method, centre, half):
    found = estimates_of(earning(source(x - shift), 1.0), tent_as_a_table(centre, half), method=method)
    exact, _ = of_a_tent(centre, half, 1.0)
    assert_all_hold([each.y0 for each in found], [each.error for each in found], exact, reached=0.02)


@pytest.mark.parametrize(
    ("method", "T", "centre", "half"), [("lines", 1.0, 0.62, 0.29), ("monotone", math.inf, 0.7, 0.39)]
)
def test_the_sensitivity_to_a_shift_of_a_table(estimates_of, method, T, centre, half):
    module, params = earning(source(x - shift), T), tent_as_a_table(centre, half)
    found = estimates_of(module, params, 0.2, method=method, sensitivities=[shift])
    assert_sensitivities_hold(found, of_a_tent(centre, half, T)[1], reached=0.5)


def test_the_sensitivity_to_the_centre_of_a_tent(estimates_of, monkeypatch):
    monkeypatch.setattr(choice, "RIVALS", [choice.explicit])
    (centre, half), module = (0.97, 0.4), earning(sp.Max(1 - sp.Abs(x - shift) / width, 0), 1.0)
    found = estimates_of(module, {shift: centre, width: half}, method="grid", sensitivities=[shift])
    assert_sensitivities_hold(found, of_a_tent(centre, half, 1.0)[1], reached=0.5)


@pytest.mark.parametrize("method", ["grid", "lines"])
def test_the_sensitivity_to_a_shift_of_a_rise_that_lies_within_a_cell(estimates_of, method):
    """No node feels the shift, so every level gives 0."""
    params = {source: Table([0, 1e-4], [0, 1]), shift: 0.537}
    found = estimates_of(earning(source(x - shift), 1.0), params, method=method, sensitivities=[shift])
    assert_sensitivities_hold(found, -green(0.53705, 1.0), reached=6)
