"""Sensitivities of the assembled operators: tangents against closed forms and bumps, and where they yield."""

import math

import numpy as np
import pytest
import sympy as sp
from helpers import B, K, a, call_greeks, code_of, positive, r, s, solver, t, v, x, y

from symbsde import Event, Jump, OptionError, Table
from symbsde.grid.assembled.sensitivity import sensitivities, tangent
from symbsde.grid.assembled.sensitivity.validity import Validity

y1, y2, b, c, H, mark, U, G = sp.symbols("y1 y2 b c H mark U G")
vol = sp.Function("vol")
CALL, PUT = positive(x - K), positive(K - x)
NUMBERS = {K: 105, s: 0.25, r: 0.05}
MARKET = {"drift": r * x, "diffusion": s * x, "driver": -r * y, "x0": 100, "parameters": NUMBERS}


@pytest.fixture
def reasons(monkeypatch):
    """By parameter, why the last solve has bumped it, or None."""
    found, usual = {}, Validity.reason_to_bump

    def recorded(self, variation):
        found[variation.label] = usual(self, variation)
        return found[variation.label]

    monkeypatch.setattr(Validity, "reason_to_bump", recorded)
    return found


@pytest.fixture
def no_bumps(monkeypatch):
    monkeypatch.setattr(sensitivities, "Bump", lambda *_: pytest.fail("a parameter was bumped"))


def assert_true(found, exact, share):
    for name, value in exact.items():
        assert np.all(np.abs(found.sensitivities[name] - value) <= found.sensitivity_errors[name])
        assert np.all(found.sensitivity_errors[name] <= share * np.abs(value).max())


@pytest.mark.parametrize("method", ["lines", "monotone"])
@pytest.mark.parametrize("obstacle", [None, CALL])  # which is never worth taking
def test_a_calls_greeks(method, obstacle, no_bumps):
    found = solver(**MARKET, terminal=CALL, obstacle=obstacle).solve(
        {"K": 100}, method=method, rtol=1e-4, sensitivities=["K", "s", "r"]
    )
    exact = call_greeks(100, 100, 0.05, 0.25, 1)
    assert_true(found, {"K": exact["strike"], "s": exact["vega"], "r": exact["rho"]}, 3e-3)


def test_a_dividend_that_moves_the_state(no_bumps):
    paying = MARKET | {"parameters": NUMBERS | {a: 0.04}, "events": [Event([0.4], x={x: (1 - a) * x})]}
    found = solver(**paying, terminal=CALL).solve(method="lines", rtol=1e-5, sensitivities=["a", "s"])
    exact = call_greeks(96, 105, 0.05, 0.25, 1)
    assert_true(found, {"a": -100 * exact["delta"], "s": exact["vega"]}, 1e-3)


def test_the_rate_the_map_and_the_density_of_a_jump(no_bumps):
    """Y0 is the real part of X's characteristic function."""
    density = sp.exp(-(mark**2) / (2 * c**2)) / (c * sp.sqrt(2 * sp.pi))
    jumps, numbers = [Jump(a, {x: x + b + mark}, mark=mark, density=density)], {a: 1.5, b: 0.3, c: 0.4}
    found = solver(terminal=sp.cos(x), jumps=jumps, parameters=numbers).solve(
        rtol=1e-5, sensitivities=["a", "b", "c"]
    )
    exact = sp.exp(-sp.S.Half + a * (sp.exp(sp.I * b - c**2 / 2) - 1))
    assert_true(found, {p.name: complex(exact.diff(p).subs(numbers)).real for p in numbers}, 1e-3)


def test_a_perpetual_put(no_bumps):
    found = solver(**MARKET, terminal=PUT, obstacle=PUT, T=sp.oo).solve(rtol=1e-5, sensitivities=["K", "s"])
    power = 2 * r / s**2
    boundary = K * power / (1 + power)
    exact = (K - boundary) * (boundary / 100) ** power
    assert_true(found, {p.name: float(exact.diff(p).subs(NUMBERS)) for p in (K, s)}, 1e-2)


def test_the_buckets_of_a_table(no_bumps, monkeypatch):
    """Each is carried in a group of its own, as if memory were short."""
    monkeypatch.setattr(sensitivities, "_SHARE_OF_MEMORY", 0.0)
    low, high = 0.2, 0.3
    timed = MARKET | {
        "diffusion": vol(t) * x,
        "parameters": {K: 105, r: 0.05, vol: Table([0, 1], [low, high])},
    }
    found = solver(**timed, terminal=CALL).solve(method="lines", rtol=1e-5, sensitivities=["vol"])
    mean = math.sqrt((low**2 + low * high + high**2) / 3)
    slopes = np.array([2 * low + high, low + 2 * high]) / (6 * mean)
    assert_true(found, {"vol": call_greeks(100, 105, 0.05, mean, 1)["vega"] * slopes}, 1e-3)


SWITCHING = {
    "y": [y1, y2], "drift": -x, "diffusion": s, "x0": 0.6, "driver": [x - y1 / 10, -y2 / 10],
    "terminal": [0, 0], "obstacle": [y2 - a, y1 - 0.1], "parameters": {s: 1, a: 0.05},
}  # fmt: skip
KNOCK_IN = {
    "y": [y1, y2], "diffusion": s, "x0": 0.5, "driver": [-y1 / 2, sp.cos(x) - y2 / 2], "terminal": [0, 0],
    "barriers": {x: (0, None)}, "rebate": [a * y2, None], "parameters": {s: 0.8, a: 1.5},
}  # fmt: skip
PLANE = {
    "x": [x, v], "drift": [-x, -v], "diffusion": [[s, 0], [a, 0.8]], "driver": sp.cos(x + v) - y,
    "terminal": 0, "x0": [0.2, 0.1], "parameters": {s: 0.7, a: -0.2},
}  # fmt: skip
AGAINST_BUMPS = {
    "an American put": (MARKET | {"terminal": PUT, "obstacle": PUT}, "lines"),
    "a Bermudan put": (MARKET | {"terminal": PUT, "obstacle": PUT, "exercise_times": [0.5, 1]}, "monotone"),
    "exercise short of a barrier": (
        MARKET | {"terminal": PUT, "obstacle": PUT, "barriers": {x: (90, None)}}, "lines",
    ),
    "a wall": (
        {"terminal": x**2, "x0": 0.5, "reflecting": {x: (0, None)}, "flux": a + b * y, "diffusion": s,
         "parameters": {s: 0.8, a: 1, b: -0.4}}, "lines",
    ),
    "a control": (
        {"hessian": H, "diffusion": s, "driver": a * positive(H), "terminal": sp.cos(x), "x0": 1,
         "parameters": {s: 0.5, a: 0.2}}, "monotone",
    ),
    "an integrand of the jumps": (
        {"terminal": sp.sin(x), "driver": G, "parameters": {a: 0.4, b: 0.7},
         "jumps": [Jump(1, {x: x + a}, change=U, integrals={G: sp.exp(b * U) - 1})]}, "lines",
    ),
    "a circle": (
        {"drift": a * sp.sin(x), "terminal": sp.cos(x), "driver": -b * y**2, "x0": 0.3,
         "periodic": {x: (0, 2 * sp.pi)}, "parameters": {a: 1, b: 0.3}}, "lines",
    ),
    "switching": (SWITCHING, "lines"),
    "switching at the start": (SWITCHING | {"exercise_times": [0, 0.5]}, "lines"),
    "switching for ever": (SWITCHING | {"T": sp.oo}, "monotone"),
    "a knock-in": (KNOCK_IN, "lines"),
    "a knock-in for ever": (KNOCK_IN | {"T": sp.oo}, "monotone"),
    "factored steps": (PLANE, "lines"),
    "explicit steps": (PLANE, "monotone"),
    "a plane for ever": (PLANE | {"T": sp.oo}, "monotone"),
}  # fmt: skip


@pytest.mark.parametrize("name", AGAINST_BUMPS)
def test_a_tangent_agrees_with_the_bump(name, monkeypatch):
    keywords, method = AGAINST_BUMPS[name]
    model, names = solver(**keywords), [p.name for p in keywords["parameters"]]
    options = {"method": method, "rtol": 1e-2 if "x" in keywords else 1e-3, "sensitivities": names}
    with monkeypatch.context() as patch:
        patch.setattr(sensitivities, "Bump", lambda *_: pytest.fail("a parameter was bumped"))
        found = model.solve(**options)
    monkeypatch.setattr(Validity, "reason_to_bump", lambda *_: "to compare")
    bumped = model.solve(**options)
    greatest = np.abs([*bumped.sensitivities.values()]).max()
    for own in names:
        gap = np.abs(found.sensitivities[own] - bumped.sensitivities[own])
        assert np.all(gap <= found.sensitivity_errors[own] + bumped.sensitivity_errors[own])
        assert np.all(gap <= 0.01 * greatest)
        # A free boundary's part of the error must not be lost.
        assert "obstacle" not in keywords or np.all(
            found.sensitivity_errors[own] >= 0.1 * bumped.sensitivity_errors[own]
        )


def test_factored_steps_with_an_obstacle(no_bumps):
    """The data depend on x + v alone, which is one state with the sum of the two noises."""
    plane = solver(**PLANE, obstacle=-x - v - 0.3).solve(method="lines", rtol=1e-2, sensitivities=["s"])
    summed = {
        "x": x,
        "drift": -x,
        "diffusion": sp.sqrt((s + a) ** 2 + 0.64),
        "driver": sp.cos(x) - y,
        "x0": 0.3,
    }
    line = solver(**PLANE | summed, obstacle=-x - 0.3).solve(method="grid", rtol=1e-5, sensitivities=["s"])
    gap = abs(plane.sensitivities["s"] - line.sensitivities["s"])
    assert gap <= plane.sensitivity_errors["s"] and gap <= 0.05 * abs(line.sensitivities["s"])


def _normal(z):
    return (1 + sp.erf(z / sp.sqrt(2))) / 2


@pytest.mark.parametrize(
    ("keywords", "exact", "cause"),
    [
        ({"terminal": 1, "barriers": {x: (-B, None)}, "rebate": 0}, 2 * _normal(B / s) - 1, "a barrier"),
        ({"terminal": sp.Piecewise((1, x > B), (0, True))}, _normal(-B / s), "a discontinuity"),
        (
            {"terminal": sp.exp(B * x), "hessian": H, "driver": positive(-H)},
            sp.exp((B * s) ** 2 / 2),
            "an open end",
        ),
    ],
)
def test_a_parameter_without_a_valid_tangent_is_bumped(keywords, exact, cause, reasons):
    numbers, method = {B: 0.5, s: 0.8}, "monotone" if "hessian" in keywords else "lines"
    model = solver(diffusion=s, parameters=numbers, **keywords)
    found = model.solve(method=method, rtol=1e-4, sensitivities=["B", "s"])
    assert cause in reasons["B"] and reasons["s"] is None
    assert_true(found, {p.name: float(exact.diff(p).subs(numbers)) for p in numbers}, 1e-2)


def test_a_parameter_on_a_kink_has_both_slopes_within_its_error(reasons):
    """Y0 = max(a, b)^2, whose slopes by a are 0 and 1."""
    model = solver(hessian=H, diffusion=0, driver=sp.Max(a**2 * H, b**2 * H) / 2, terminal=x**2,
                   parameters={a: 0.5, b: 0.5})  # fmt: skip
    found = model.solve(rtol=0.1, sensitivities=["a"])
    assert "a kink at this value" in reasons["a"]
    assert np.abs(found.sensitivities["a"] - np.array([0, 1])).max() <= found.sensitivity_errors["a"]


def test_a_rate_of_zero_has_no_other_side():
    model = solver(terminal=sp.cos(x), jumps=[Jump(a, {x: x + 5})], parameters={a: 0})
    with pytest.raises(OptionError, match="a small change one way is refused"):
        model.solve(sensitivities=["a"])


def test_after_a_tangent_has_failed_every_level_is_bumped(monkeypatch):
    model, usual = solver(**MARKET, terminal=CALL), tangent.Tangent.sensitivity
    options = {"method": "lines", "rtol": 1e-4, "sensitivities": ["s"]}
    monkeypatch.setattr(
        tangent.Tangent,
        "sensitivity",
        lambda own, level: usual(own, level) if level.resolution < 16 else None,
    )
    found = model.solve(**options)
    monkeypatch.setattr(Validity, "reason_to_bump", lambda *_: "to compare")
    assert found.sensitivities["s"] == pytest.approx(model.solve(**options).sensitivities["s"], rel=1e-8)


def test_a_solve_without_sensitivities_compiles_no_tangent():
    model = solver(**MARKET | {"driver": -r * y + sp.pi}, terminal=CALL)
    model.solve(method="lines")
    kernel = code_of(model).form.tangent.terms
    assert "address" not in vars(kernel)
    model.solve(method="lines", sensitivities=["s"])
    assert "address" in vars(kernel)
