"""Fronts that arrive from where X hardly goes, and the feet of short pulses, by every kind of method."""

import math

import numpy as np
import pytest
import sympy as sp
from helpers import assert_true_error, solver, x, y

from benchmarks.tuned.fronts_and_pulses import BISTABLE_FRONTS, FRONTS, PULSES
from symbsde import Event, ToleranceError


def _name(family):
    return family.name


def _assert_true_or_refused(module, exact, params=None, **options):
    try:
        found = module.solve(params, **options)
    except ToleranceError as refusal:
        found = refusal.solution
    assert found is None or np.all(np.abs(found.y0 - exact) <= found.error)


@pytest.mark.parametrize("family", [*FRONTS, *BISTABLE_FRONTS], ids=_name)
def test_a_front_is_answered_if_thick_and_never_missed_if_thin(family):
    """Each wave is 1 / 2 at the start."""
    loose = {"x0": -0.5 if family in FRONTS else -0.3, "rtol": 2e-2}
    assert_true_error(family.solver.solve({"s": 0.2}, **loose), 0.5, 2e-2)
    for noise in (0.02, 1e-5):
        _assert_true_or_refused(family.solver, 0.5, {"s": noise}, max_seconds=0.5, **loose)


def test_a_front_that_an_event_lights_in_a_system():
    """Its pace comes of the gradient, and the terminal value shows nothing of it."""
    other, slope, noise = *sp.symbols("other slope"), 0.03
    wave = Event([1], y=[1 / (1 + sp.exp(-x / noise**2)), 0])
    pair = {"y": [y, other], "z": None, "gradient": [slope, sp.Symbol("q")], "driver": [y * slope, 0]}
    system = solver(**pair, diffusion=noise, terminal=0, events=[wave], x0=-0.45, T=1.01)
    _assert_true_or_refused(system, [1, 0], atol=1e-2, max_seconds=1)


@pytest.mark.parametrize("method", ["paths", "projection"])
def test_a_far_front_in_many_states_is_refused(method):
    """A clock, which drifts without noise, changes nothing."""
    *states, clock = sp.symbols("x:6")
    wave = solver(
        x=[*states, clock], x0=[-5] * 5 + [0], drift=[0] * 5 + [1], diffusion=sp.eye(6)[:, :5],
        driver=1e4 * y * (1 - y) * (y - 0.2), terminal=1 / (1 + sp.exp(-100 * sum(states) / sp.sqrt(5))),
    )  # fmt: skip
    with pytest.raises(ToleranceError, match="carry a front"):
        wave.solve(method=method, atol=1e-2)


@pytest.mark.parametrize("family", PULSES[1:], ids=_name)
def test_a_pulses_foot_is_not_left_in_a_long_step(family):
    pulse = {"width": 1.455e-4, "centre": 0.68796, "area": 0.2077}
    assert_true_error(family.solver.solve(pulse, x0=0), 3 - 2 * math.exp(-0.2077), 1e-4)
