import math

import pytest
import sympy as sp
from helpers import B, K, a, call_greeks, option, positive, python, r, s, solver, t, v, x, y, z

import symbsde
from benchmarks import formulas
from benchmarks.solvers import down_and_out, quadratic_kinked
from generated import american_put, heston, two_rates

MARKET = {r: 0.06, s: 0.3, K: 106}


def _difference(function, at, step):
    return (
        8 * (function(at + step) - function(at - step)) - function(at + 2 * step) + function(at - 2 * step)
    ) / (12 * step)


def _assert_true(found, name, exact, rtol, uncertainty=0.0):
    assert found.sensitivities[name] == pytest.approx(exact, rel=rtol)
    assert abs(found.sensitivities[name] - exact) <= found.sensitivity_errors[name] + uncertainty


def test_the_greeks_of_a_call():
    found = option(positive(x - K), r, s, parameters=MARKET).solve(rtol=1e-7, sensitivities=["s", "K", "r"])
    exact = call_greeks(100, 106, 0.06, 0.3, 1)
    for name, greek in (("s", "vega"), ("K", "strike"), ("r", "rho")):
        _assert_true(found, name, exact[greek], 1e-6)


def test_the_greeks_of_a_call_under_two_rates():
    found, exact = (
        two_rates.solve(rtol=1e-7, sensitivities=["s", "K", "R", "mu"]),
        call_greeks(100, 106, 0.06, 0.3, 1),
    )
    assert found.sensitivities == pytest.approx(
        {"s": exact["vega"], "K": exact["strike"], "R": exact["rho"], "mu": 0}, rel=1e-5, abs=1e-5
    )
    assert found.gradient0[0] == pytest.approx(exact["delta"], rel=1e-5)
    assert found.hessian0[0, 0] == pytest.approx(exact["gamma"], rel=1e-4)


def test_a_strike_inside_a_digital():
    found = option(sp.Piecewise((1, x > K), (0, True)), r, s, parameters=MARKET).solve(
        rtol=1e-7, sensitivities=["K"]
    )
    _assert_true(found, "K", -call_greeks(100, 106, 0.06, 0.3, 1)["gamma"] * (100 / 106) ** 2, 1e-6)


@pytest.mark.parametrize("slope", [0, 0.5], ids=["parallel to an axis", "oblique"])
def test_strikes_inside_a_digital_on_two_states(slope):
    payoff = sp.Heaviside(x - K) * sp.Heaviside(v - slope * x - B)
    module = solver(
        x=[x, v], x0=[0, 0], drift=[0, 0], diffusion=sp.eye(2), terminal=payoff, parameters={K: 0.3, B: -0.4}
    )
    found = module.solve(rtol=1e-5, sensitivities=["K", "B"])

    def density(n):
        return math.exp(-n * n / 2) / math.sqrt(2 * math.pi)

    _assert_true(found, "K", -density(0.3) * formulas.normal(0.4 - slope * 0.3), 1e-4)
    _assert_true(
        found, "B", -formulas.gaussian_mean(lambda n: (n > 0.3) * density(slope * n - 0.4), [0.3]), 1e-4
    )


def test_parameters_that_move_the_coordinates_and_the_start():
    module = solver(
        diffusion=0.3 * (x + a),
        domain={x: (-a, None)},
        x0=B,
        terminal=positive(x - 1),
        parameters={a: 0.5, B: 1.1},
    )
    found, exact = module.solve(rtol=1e-7, sensitivities=["a", "B"]), call_greeks(1.6, 1.5, 0, 0.3, 1)
    _assert_true(found, "a", exact["delta"] + exact["strike"], 1e-5)
    _assert_true(found, "B", exact["delta"], 1e-5)
    assert module.solve(x0=1.1, sensitivities=["B"]).sensitivities == {"B": 0}


def test_a_barrier_level():
    found = down_and_out.solve({"q": 0, "rebate": 0}, rtol=1e-7, sensitivities=["B", "vol"])
    _assert_true(
        found,
        "B",
        _difference(lambda b: formulas.knock_out_call(100, 100, b, 0.08, 0.25, 0.5), 95, 0.02),
        1e-5,
        1e-9,
    )
    _assert_true(
        found,
        "vol",
        _difference(lambda w: formulas.knock_out_call(100, 100, 95, 0.08, w, 0.5), 0.25, 1e-3),
        1e-4,
        1e-8,
    )


def test_two_barriers_that_move_with_a_rebate():
    """The rebate is a martingale less a, whatever the barriers."""
    module = solver(
        terminal=x**2 - t + a, rebate=x**2 - t + a, barriers={x: (K, B)}, parameters={K: -0.5, B: 1, a: 2}
    )
    assert module.solve(rtol=1e-7, sensitivities=["K", "B", "a"]).sensitivities == pytest.approx(
        {"K": 0, "B": 0, "a": 1}, abs=1e-6
    )


def test_an_american_put():
    found = american_put.solve(rtol=1e-5, sensitivities=["vol", "K"])
    _assert_true(
        found, "vol", _difference(lambda w: formulas.american_put(36, 40, 0.06, w, 1), 0.2, 2e-3), 2e-3, 1e-5
    )
    _assert_true(
        found, "K", _difference(lambda k: formulas.american_put(36, k, 0.06, 0.2, 1), 40, 0.1), 2e-3, 1e-5
    )


def test_heston():
    found = heston.solve(rtol=1e-5, sensitivities=["eta", "rho", "theta"])
    given = {"theta": 0.0225, "eta": 0.25, "rho": -0.5}
    for name, value in given.items():

        def price(moved, name=name):
            return formulas.heston_call(100, 100, 0.03, 0.0225, 2, *(given | {name: moved}).values(), 1)

        _assert_true(found, name, _difference(price, value, 1e-3), 1e-3, 1e-6)


def _nonlinear():
    coefficients = {"drift": -a * sp.sin(x), "diffusion": 1 + a * sp.cos(x), "driver": a * z**2 - y**3}
    return solver(z=z, **coefficients, terminal=sp.cos(x - a), parameters={a: 0.4})


def _bermudan():
    return option(positive(K - x), obstacle=positive(K - x), exercise_times=[0.3, 0.6], parameters={K: 105})


@pytest.mark.parametrize(
    ("declare", "name", "value"),
    [(_nonlinear, "a", 0.4), (_bermudan, "K", 105), (lambda: quadratic_kinked, "rho", 0.3)],
)
def test_against_central_differences(declare, name, value):
    module = declare()
    exact = _difference(
        lambda moved: module.solve({name: moved}, rtol=1e-6).y0, value, 0.03 * value if value > 1 else 0.03
    )
    assert module.solve(rtol=1e-6, sensitivities=[name]).sensitivities[name] == pytest.approx(exact, rel=1e-3)


def test_each_costs_one_more_field_in_the_same_march():
    plain, both = two_rates.solve(steps=200), two_rates.solve(steps=200, sensitivities=["K", "s"])
    assert both.y0 == plain.y0
    assert both.node_updates == pytest.approx(3 * plain.node_updates, abs=3)


def test_nothing_is_compiled_for_them_unless_they_are_asked_for():
    script = """
from symbsde.jit import cache
machine_code = cache.machine_code
cache.machine_code = lambda function, *rest: print(function.__name__) or machine_code(function, *rest)
from generated import two_rates
two_rates.solve()
"""
    compiled = set(python("-c", script).split())
    assert "grid_sweep" in compiled
    assert not compiled & {"sensitivity_sweep", "terminal_value_change", "differentiate", "paper_sweep"}


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"T": a}, "horizon"),
        ({"obstacle": x, "exercise_times": [a]}, "exercise time"),
        ({"driver": sp.Heaviside(x - a)}, "moves a jump"),
        ({"driver": sp.sign(y) * a}, "driver or the flux jumps"),
    ],
)
def test_what_cannot_be_differentiated_is_refused_by_name(keywords, words):
    with pytest.raises(symbsde.OptionError, match=f"'a'.*{words}"):
        solver(**keywords, parameters={a: 0.5}).solve(sensitivities=["a"])


def test_a_terminal_value_whose_slope_is_infinite_on_an_edge():
    """X is the square of s W."""
    found = solver(drift=s**2, diffusion=2 * s * sp.sqrt(x), terminal=sp.sqrt(x), parameters={s: 0.5}).solve(
        rtol=1e-2, sensitivities=["s"]
    )
    assert abs(found.sensitivities["s"] - math.sqrt(2 / math.pi)) <= found.sensitivity_errors["s"] < 0.2
