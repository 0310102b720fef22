"""Fronts that arrive from where X hardly goes, and the feet of short pulses, by every kind of method."""

import math

import numpy as np
import pytest
import sympy as sp
from helpers import assert_true_error, s, solver, t, v, x, y, z
from scipy.special import ndtr

from benchmarks.error_study import draw_of, trial
from benchmarks.tuned.far_payments import liquidation_with_random_impact
from benchmarks.tuned.fronts_and_pulses import BISTABLE_FRONTS, FRONTS, PULSES
from symbsde import Event, ToleranceError
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.fronts import fronts_of
from symbsde.solve.problem import Problem

ALLEE = 40 * y * (1 - y) * (y - sp.Rational(1, 10))  # growth beyond a threshold


def _name(family):
    return family.name


def _assert_out_of_time(module, exact, params, **options):
    """The nodes that would resolve the front cost too much. Any best answer so far has a true error."""
    with pytest.raises(ToleranceError, match=r"nodes needs .* more than is left of max_seconds") as refusal:
        module.solve(params, max_seconds=0.5, **options)
    best = refusal.value.solution
    assert best is None or np.all(np.abs(best.y0 - exact) <= best.error)


@pytest.mark.parametrize("family", [*FRONTS, *BISTABLE_FRONTS], ids=_name)
def test_a_front_is_answered_if_thick_and_refused_if_thin(family):
    """Each wave is 1 / 2 at the start."""
    loose = {"x0": -0.5 if family in FRONTS else -0.3, "rtol": 2e-2}
    assert_true_error(family.solver.solve({"s": 0.2}, **loose), 0.5, 2e-2)
    _assert_out_of_time(family.solver, 0.5, {"s": 0.02}, **loose)
    with pytest.raises(ToleranceError, match=r"no answer.*a front that is \S+ times thinner"):
        family.solver.solve({"s": 1e-5}, max_seconds=0.5, **loose)


def test_a_front_that_an_event_lights_in_a_system():
    """Its pace comes of the gradient, and the terminal value shows nothing of it."""
    other, slope = sp.symbols("other slope")
    wave = Event([1], y=[1 / (1 + sp.exp(-x / s**2)), 0])
    pair = {"y": [y, other], "z": None, "gradient": [slope, sp.Symbol("q")], "driver": [y * slope, 0]}
    system = solver(**pair, diffusion=s, terminal=0, events=[wave], x0=-0.5, T=1.01, parameters={s: 0.2})
    assert np.all(np.abs((found := system.solve(atol=1e-2)).y0 - [0.5, 0]) <= found.error)
    _assert_out_of_time(system, [1, 0], {s: 0.03}, x0=-0.45, atol=1e-2)


def test_a_front_that_a_far_source_lights():
    """It has the speed 0.4 sqrt(40) = 2.5, so by T it is 16 of its widths past the start, and Y0 is 1."""
    stocked = solver(driver=ALLEE + 5 * sp.Heaviside(x - 25) * (1 - y), terminal=0, T=11)
    assert_true_error(stocked.solve(rtol=1e-2), 1, 1e-2, uncertainty=1e-5)


def _pulse(*conditions):
    return sp.Piecewise((1, sp.And(*conditions)), (0, True))


IGNITIONS = {
    "a narrow source": {"driver": ALLEE + 20 * sp.exp(-4 * (x - 33) ** 2)},
    "a short source": {"driver": ALLEE + 20 * _pulse(x > 32, t > 16, t < 16.5)},
    "a band in the terminal value": {"terminal": _pulse(x > 32, x < 33)},
    "an obstacle before T": {"obstacle": _pulse(x > 32, t < 16)},
    "a rebate before T": {"barriers": {x: (None, 32)}, "rebate": _pulse(t < 16)},
    "a flux": {"reflecting": {x: (None, 32)}, "flux": 1 - y},
    "no growth at the start": {"terminal": _pulse(x > 32), "driver": ALLEE * (1 - sp.exp(-4 * x**2))},
    "another component": {"y": [y, v], "driver": [ALLEE + 5 * v, _pulse(x > 32) - v]},
    "a source off the axes": {
        "x": [x, v], "x0": [0, 0], "drift": [0, 0], "diffusion": sp.eye(2),
        "driver": ALLEE + 20 * _pulse(x > 22, x < 24, v < -22, v > -24),
    },
}  # fmt: skip


def _fronts(**keywords):
    problem = Problem(solver(**{"driver": ALLEE, "terminal": 0, "T": 17} | keywords)._solver.model, None)
    with np.errstate(all="ignore"):
        return fronts_of(Dynamics(problem, ()))


@pytest.mark.parametrize("name", IGNITIONS)
def test_a_front_is_foreseen_whatever_lights_it(name):
    """Nagumo's wave has the speed 0.4 sqrt(40), and the bound for it is sqrt(2 max df/dy), which is 4.9."""
    found = _fronts(**IGNITIONS[name])
    assert found.is_far and np.all((0.4 * math.sqrt(40) < found.travel / 17) & (found.travel / 17 < 5))


def test_a_source_too_weak_to_pass_the_threshold_lights_none():
    assert not _fronts(driver=ALLEE + _pulse(x > 32) / 100).travel.any()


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


@pytest.mark.parametrize(
    "release",
    [
        {"events": [Event([1], y=y + 20 * sp.Heaviside(x - 8))]},
        {"exercise_times": [1], "obstacle": sp.Piecewise((20.3, x >= 8), (-1, True))},
    ],
    ids=["event", "exercise"],
)
def test_a_far_front_that_starts_on_a_date(release):
    """Burgers' shock moves at the mean of its two sides, 10.3, and so has passed the start."""
    found = solver(z=z, driver=y * z, terminal=0.3, T=1.5, **release).solve(rtol=1e-3)
    assert_true_error(found, 20.3, 1e-3, 1e-9)


def test_a_quadratic_driver_fetches_a_far_payment_on_a_date():
    """By Cole and Hopf's transform, exp(Y0) is the mean of the exponential of all that is paid."""
    paid = Event([1], y=y + 20 * sp.Max(x - 8, 0))
    found = solver(z=z, driver=z**2 / 2, terminal=1, T=1.5, events=[paid]).solve()
    assert_true_error(found, 1 + math.log(ndtr(8) + math.exp(40) * ndtr(12)), 1e-4, 1e-12)


def test_a_value_near_zero_far_out_is_not_taken_for_a_front():
    """Far below the start, u and the driver's zero are both tiny multiples of x."""
    family = liquidation_with_random_impact
    found = trial(family, *draw_of(family, 0, 2040), max_seconds=20)
    assert not (found.misses or found.refusal)
