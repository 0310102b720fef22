"""The errors of the gradient, the Hessian, theta and the sensitivities, on each of the three grids."""

import json
import math
import pickle

import numpy as np
import pytest
import sympy as sp
from helpers import (
    EXAMPLES,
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
)

from generated import american_put, two_rates
from symbsde import ToleranceError
from symbsde.grid import choice, race
from symbsde.solve.method import Estimate
from symbsde.solve.values import Values

p = sp.Symbol("p")


def on(method, **keywords):
    """The same equation, in a form that `auto` gives to that method."""
    if method == "monotone":  # a part of the drift goes through the driver
        drift, first = keywords.get("drift", 0), x / 100
        keywords |= {"gradient": p, "drift": drift - first, "driver": keywords["driver"] + first * p}
    if method == "lines":  # a system of one
        keywords |= {key: [keywords[key]] for key in ("driver", "terminal", "obstacle") if key in keywords}
        keywords["y"] = [y]
    return solver(**keywords)


def assert_true_greeks(found, share, **exact):
    """Each is within its estimate, and that within a share of its greatest entry."""
    for name, value in exact.items():
        own, error = getattr(found, name), getattr(found, f"{name}_error")
        assert np.shape(error) == np.shape(own)
        assert np.all(np.abs(own - np.array(value)) <= error), name
        assert np.max(error) <= share * np.abs(value).max(), name


def call(spot, rate=0.05, vol=0.2, strike=100):
    exact = call_greeks(spot, strike, rate, vol, 1)
    theta = rate * (exact["price"] - spot * exact["delta"]) - (vol * spot) ** 2 / 2 * exact["gamma"]
    return {"gradient0": [exact["delta"]], "hessian0": [[exact["gamma"]]], "theta0": theta}


def mckean(spot, rate, vol, strike=40):
    """A perpetual put's value, its free boundary, and the power of the spot."""
    power = 2 * rate / vol**2
    boundary = strike * power / (1 + power)
    return (strike - boundary) * (boundary / spot) ** power, boundary, power


@pytest.mark.parametrize("method", ["grid", "monotone", "lines"])
def test_a_call(method):
    model = on(
        method, drift=0.05 * x, diffusion=0.2 * x, driver=-0.05 * y, terminal=positive(x - 100), x0=100
    )
    for spot in (85, 101, 120):
        found = model.solve(x0=spot)
        assert found.method == method
        assert_true_greeks(found, 0.05, **call(spot))


def test_either_scheme_and_a_pickle(each_scheme):
    found = pickle.loads(pickle.dumps(two_rates.solve(rtol=1e-6)))
    assert_true_greeks(found, 1e-3, **call(100, 0.06, 0.3, 106))


@pytest.mark.parametrize("method", ["grid", "monotone", "lines"])
def test_a_second_derivative_that_jumps_beside_the_start(method):
    """u = sin x + (x - B)+^2 at all times. Every level may read the mean of the two sides."""
    model = on(
        method, driver=sp.sin(x) / 2 - sp.Heaviside(x - B), terminal=sp.sin(x) + positive(x - B) ** 2,
        parameters={B: 0.3},
    )  # fmt: skip
    for gap in (-1e-6, 1e-6):
        found, start = model.solve(x0=0.3 + gap, rtol=1e-3), 0.3 + gap
        assert_true_greeks(found, 30, hessian0=[[2 * (gap > 0) - math.sin(start)]])
        assert np.all(np.abs(found.theta0) <= found.theta0_error)


def test_a_state_without_noise():
    """u = exp(-(1 - t) / 2) cos x (v + 1 - t)^3, of whose slope by v no Z tells."""
    found = solver(
        x=[x, v], x0=[0.4, 1], drift=[0, 1], diffusion=[[1], [0]], terminal=sp.cos(x) * v**3
    ).solve()
    cos, sin = math.exp(-0.5) * np.array([math.cos(0.4), math.sin(0.4)])
    hessian = [[-8 * cos, -12 * sin], [-12 * sin, 12 * cos]]
    assert_true_greeks(found, 0.02, gradient0=[-8 * sin, 12 * cos], theta0=-8 * cos)
    assert_true_greeks(found, 5, hessian0=hessian)


def test_a_kink_that_a_state_without_noise_carries_past_the_start():
    """At time 0 it lies at v = 0.5, and the start is just on its flat side."""
    model = on(
        "lines", x=[x, v], x0=[0, 0.4988], drift=[0, 0.5], diffusion=[[0.4], [0]], driver=0,
        terminal=sp.cos(x) * positive(v - 1) + sp.sin(v),
    )  # fmt: skip
    slope = math.cos(0.9988)
    assert_true_greeks(model.solve(rtol=1e-2), 10, gradient0=[[0, slope]], theta0=[-slope / 2])


@pytest.mark.parametrize("spot", [30.003, 30.2, 36])
def test_beside_a_free_boundary(spot):
    found, (value, _, power) = american_put.solve(T=math.inf, x0=spot), mckean(spot, 0.06, 0.2)
    assert_true_greeks(found, 0.05, gradient0=[-power * value / spot])
    assert_true_greeks(found, 10 if spot < 31 else 0.2, hessian0=[[power * (power + 1) * value / spot**2]])
    assert found.theta0_error == 0


def test_a_vega_just_above_the_exercise_boundary():
    """The figure is from the integral equation for the boundary, which lies at 80.875."""
    put = positive(100 - x)
    american = solver(
        drift=x / 20, diffusion=s * x, driver=-y / 20, terminal=put, obstacle=put, parameters={s: 0.2}
    )
    found = american.solve(x0=81.2675, sensitivities=["s"])
    assert abs(found.sensitivities["s"] - 1.787) + 1e-3 <= found.sensitivity_errors["s"] < 1


def test_well_within_the_exercise_region():
    found = american_put.solve(x0=20)
    assert abs(found.gradient0[0] + 1) <= found.gradient0_error[0] < 1e-2
    assert found.theta0 == pytest.approx(0, abs=found.theta0_error) and found.theta0_error < 1e-6


def test_what_needs_no_solving():
    model = solver(terminal=sp.sin(x), barriers={x: (-1, None)}, rebate=sp.exp(t) * x**2)
    now, stopped = model.solve(T=0), model.solve(x0=-2)
    assert abs(now.hessian0) <= now.hessian0_error < 1e-4 and abs(now.theta0) <= now.theta0_error < 1e-4
    assert_true_greeks(stopped, 1e-7, gradient0=[-4], hessian0=[[2]], theta0=4)
    system = solver(y=[y], driver=[0], terminal=[x], barriers={x: (-1, None)}, rebate=[sp.exp(t) * sp.sin(x)])
    exact = {"gradient0": [[math.cos(2)]], "hessian0": [[[math.sin(2)]]], "theta0": [-math.sin(2)]}
    assert_true_greeks(system.solve(x0=-2), 1e-2, **exact)


def test_given_steps_have_no_errors():
    for found in (two_rates.solve(steps=20), american_put.solve(steps=20, x0=20)):
        assert found.gradient0_error is found.hessian0_error is found.theta0_error is None


def test_schemes_that_contradict_each_other_vouch_for_no_derivative():
    def estimate(value):
        start, small = Values(value, np.ones(1), np.ones((1, 1))), np.full(1, 1e-9)
        return Estimate("grid", 1, start, 1e-9, small, gradient_error=small, hessian_error=small[None])

    rival = type("Rival", (), {"latest": estimate(2.0), "error": 1e-9})
    found = race._reconciled(estimate(1.0), [rival])
    assert found.gradient_error == math.inf and found.hessian_error == math.inf


def test_they_are_printed(command):
    found = json.loads(command("solve", EXAMPLES / "two_rates.py", "--json")[1])
    for name, exact in call(100, 0.06, 0.3, 106).items():
        assert np.abs(np.subtract(found[name], exact)) <= found[f"{name}_error"] < 0.01 * np.abs(exact)
    rows = dict(line.split(maxsplit=1) for line in repr(two_rates.solve()).splitlines())
    assert all("+/-" in rows[name] for name in ("gradient0", "hessian0", "theta0"))


def best(model, *arguments, **options):
    try:
        return model.solve(*arguments, **options)
    except ToleranceError as refusal:
        return refusal.solution


@pytest.mark.parametrize(("rate", "vol", "spot"), [(0.05, 0.2, 40), (0.08, 0.12, 70)])
def test_the_vega_of_a_perpetual_put(rate, vol, spot):
    """The second is so far from its boundary that the chance of getting there is 1e-3."""
    found = american_put.solve({"r": rate, "R": rate, "vol": vol}, x0=spot, T=math.inf, sensitivities=["vol"])
    vega = mckean(spot, rate, vol + 1e-20j)[0].imag * 1e20
    assert abs(found.sensitivities["vol"] - vega) <= found.sensitivity_errors["vol"] < 0.1 * vega
    assert found.node_updates < 3e6


@pytest.mark.parametrize(
    ("method", "vol", "start", "rtol"),
    [("grid", 6.092, 0.2858, 1e-3), ("monotone", 5.4508, 0.0453, 1e-4), ("lines", 5.4508, 0.0453, 1e-2)],
)
def test_a_sensitivity_across_a_boundary_that_has_come_to_rest(method, vol, start, rtol, monkeypatch):
    """Under so high a discount, u = L exp(-1 - x / L) with L = vol / sqrt(40), but for exp(-20)."""
    monkeypatch.setattr(choice, "RIVALS", [choice.explicit])
    model = on(method, diffusion=s, driver=-20 * y, terminal=positive(-x), obstacle=-x, parameters={s: 1})
    found, length = (
        best(model, {"s": vol}, x0=start, rtol=rtol, sensitivities=["s"], max_seconds=1),
        vol / 40**0.5,
    )
    exact = (length + start) * math.exp(-1 - start / length) / vol
    assert abs(found.sensitivities["s"] - exact) <= found.sensitivity_errors["s"] < exact


def test_a_boundary_that_stands_still_away_from_the_start(monkeypatch):
    """A perpetual put plus a t. Its boundary never moves, though u changes with time everywhere."""
    monkeypatch.setattr(choice, "RIVALS", [choice.explicit])
    rate, vol, slope, T, spot = 0.0372, 0.1866, 0.7038, 3.9366, 122.7719
    value, boundary, _ = mckean(x, r, s, K)
    model = option(
        sp.Piecewise((value, x > boundary), (K - x, True)) + a * T, r, s, driver=r * (a * t - y) - a,
        obstacle=positive(K - x) + a * t, T=T, parameters={r: rate, s: vol, a: slope, K: 100},
    )  # fmt: skip
    assert_true_error(model.solve(x0=spot, rtol=1e-2), mckean(spot, rate, vol, 100)[0], 1e-2)
