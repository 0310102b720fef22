"""Tables, events, walls and moving barriers, in a solve."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from helpers import (
    B,
    K,
    a,
    assert_true_error,
    call_greeks,
    model,
    option,
    positive,
    s,
    solver,
    t,
    v,
    x,
    y,
    z,
    z1,
    z2,
)
from scipy.special import ndtr

import symbsde
from benchmarks import formulas, many_states
from benchmarks.error_study import trials
from benchmarks.family import families_in
from benchmarks.references import by_quadrature
from symbsde import Event, ModelError, OptionError, Table
from symbsde.compiler import generate, regenerate

vol, rate, cash = sp.symbols("vol rate cash", cls=sp.Function)
FAMILIES = {family.name: family for family in families_in("tuned.market")}
CALL, PUT = positive(x - 100), positive(100 - x)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_slice_of_the_study(name, each_scheme):
    for trial in trials(FAMILIES[name], 2, seed=7):
        assert not trial.refusal and not trial.misses


def test_the_error_of_a_slope_between_close_knots_is_seen():
    """Every level once had a single step between two knots."""
    for trial in trials(FAMILIES["entropic_risk_on_a_curve"], 10, seed=1):
        assert not trial.refusal and not trial.misses


# ---- Tables


def on_curves(**keywords):
    usual = {
        "drift": rate(t) * x,
        "diffusion": vol(t) * x,
        "driver": -rate(t) * y,
        "terminal": CALL,
        "x0": 100,
    }
    tables = {rate: Table([0, 1], [0.02, 0.06]), vol: Table([0], [0.2], "step")}
    return solver(**usual | {"parameters": tables} | keywords)


@pytest.mark.parametrize(
    "spelling",
    [Table([0, 0.64], [0.25, 0.0], "step"), pd.Series([0.25, 0], [0, 0.64]), {0: 0.25, 0.64: 0}, 0.2],
)
def test_spellings_take_the_defaults_kind(spelling):
    found = on_curves().solve({"vol": spelling}, rtol=1e-6)
    assert_true_error(found, formulas.black_scholes(100, 100, 0.04, 0.2, 1), 1e-6)


@pytest.mark.parametrize("method", ["paths", "projection", "sparse"])
def test_methods_for_many_states_read_tables(method):
    states = sp.symbols("x1:6")
    module = many_states.compiled(
        5, t=t, diffusion=vol(t) * sp.eye(5), driver=-rate(t) * y, terminal=sp.cos(sum(states)),
        parameters={rate: Table([0], [0]), vol: Table([0], [1])},
    )  # fmt: skip
    tables = {"rate": Table([0, 1], [0, 0.2]), "vol": Table([0, 0.3], [0.2, 0.5], "step")}
    exact = math.exp(-0.1 - 2.5 * (0.3 * 0.04 + 0.7 * 0.25))
    assert_true_error(module.solve(tables, method=method, rtol=3e-3), exact, 3e-3)


def test_sensitivities_to_a_payoffs_values_and_to_what_moves_its_steps():
    knots, values = np.array([-1, -0.2, 0.5]), np.array([1.0, 3, 2])
    module = solver(terminal=cash(x - K), parameters={cash: Table(knots, values, "step"), K: 0})
    found = module.solve(rtol=1e-6, sensitivities=["cash", "K"])
    assert found.sensitivities["cash"] == pytest.approx(np.diff(ndtr([-np.inf, -0.2, 0.5, np.inf])), abs=1e-6)
    density = np.exp(-(knots[1:] ** 2) / 2) / math.sqrt(2 * math.pi)
    assert found.sensitivities["K"] == pytest.approx(-np.diff(values) @ density, abs=1e-5)
    assert "dy0/dcash" in repr(found) and found.sensitivity_errors["cash"].shape == (3,)


def test_a_sweep_sends_its_tables_to_the_workers():
    from concurrent.futures import ProcessPoolExecutor

    table = Table([0, 0.5], [0.3, 0.3], "step")
    with ProcessPoolExecutor(1) as pool:
        found = symbsde.sweep(
            on_curves(), {"x0": [90, 110]}, pool, params={"vol": table}, sensitivities=["vol"]
        )
    exact = call_greeks(np.array([90, 110]), 100, 0.04, 0.3, 1)
    assert found.y0.values == pytest.approx(exact["price"], rel=1e-4)
    assert found.sensitivities.sel(parameter="vol[1]").values == pytest.approx(exact["vega"] / 2, rel=1e-3)


# ---- Events


def test_events_on_one_date_happen_in_their_order(each_scheme):
    events = [Event([0.5, 1], x={x: x + 1}), Event([0.5, 1], y=y + x), Event([0.5], x={x: 2 * x})]
    found = solver(events=events).solve(rtol=1e-8)  # pays x + 1 at a half; then 2 (x + 1) + 1, twice
    assert_true_error(found, 1 + 2 * 3, 1e-8)
    assert found.gradient0[0] == pytest.approx(1 + 2 * 2)


def test_exercise_comes_before_a_dividend():
    events = [Event([0.5], x={x: x / 2})]
    found = option(CALL, obstacle=CALL, exercise_times=[0.5], events=events, barriers={x: (None, 1e9)}).solve(
        T=0.5
    )
    assert_true_error(found, formulas.black_scholes(100, 100, 0.05, 0.2, 0.5), 1e-4)


def test_a_shorter_solve_drops_later_dates():
    module = solver(events=[Event([0.25, 0.5, 1], y=y + 3)])
    assert [module.solve(T=T).y0 for T in (0, 0.2, 0.5, 1, 2)] == pytest.approx([0, 0, 6, 9, 9], abs=1e-6)


def test_a_jump_beyond_a_barrier_pays_the_rebate(each_scheme):
    """It is paid for sure, by one way or the other."""
    module = solver(
        terminal=0, barriers={x: (-1, None)}, rebate=2, events=[Event([0.5], x={x: sp.Min(x, 0) - 1.5})]
    )
    assert_true_error(module.solve(), 2, 1e-4)


def test_asian_fixings_on_the_logarithm():
    """A geometric mean is log-normal."""
    times = np.arange(1, 7) / 6
    module = solver(
        x=[x, v], z=[z], drift=[0, 0], diffusion=[[0.3 * x], [0]], terminal=positive(sp.exp(v) - 100),
        x0=[100, 0], events=[Event(times, x={v: v + sp.log(x) / 6})],
    )  # fmt: skip
    variance = 0.09 * np.minimum.outer(times, times).mean()
    exact = formulas.black(100 * math.exp(variance / 2 - 0.045 * times.mean()), 100, variance**0.5)
    assert_true_error(module.solve(rtol=1e-3), exact, 1e-3)


def test_sensitivities_through_a_map_and_a_jump_in_y(each_scheme):
    """It pays 1 if a X(1/2) + B passes K."""
    events = [Event([0.5], y=sp.Piecewise((1, y > K), (0, True))), Event([0.5], x={x: a * x + B})]
    found = solver(events=events, parameters={a: 2, B: 0.3, K: 1}).solve(
        rtol=1e-6, sensitivities=["a", "B", "K"]
    )
    score = -0.7 / math.sqrt(2)
    density = math.exp(-(score**2) / 2) / math.sqrt(4 * math.pi)
    assert_true_error(found, ndtr(score), 1e-6)
    assert found.sensitivities == pytest.approx({"a": 0.35 * density, "B": density, "K": -density}, rel=1e-4)


def test_hundreds_of_dates():
    times = np.arange(1, 251) / 250
    module = option(
        CALL,
        events=[Event(cash, y=sp.Piecewise((0, x <= 90), (y, True)))],
        parameters={cash: Table([1], [0])},
    )
    exact = by_quadrature(
        100,
        0.05,
        0.2,
        times,
        [90, 100],
        lambda k, S, u: (np.maximum(S - 100, 0) if k == 249 else u) * (S > 90),
    )
    assert_true_error(module.solve({"cash": Table(times, 0 * times)}, rtol=1e-5), exact, 1e-5)


def test_a_narrow_coupon_is_not_stepped_over():
    found = solver(terminal=1, events=[Event([0.5], y=y + 100 * sp.exp(-((300 * x - 111) ** 2)))]).solve(
        rtol=1e-2
    )
    assert_true_error(found, 1 + math.exp(-(0.37**2)) / 3, 1e-2, 1e-5)


def test_the_surface_and_the_paths_see_a_dividend():
    module = option(CALL, events=[Event([0.5], x={x: 0.9 * x}, y=y + 2)])
    found, spots = module.solve(rtol=1e-5, region="auto"), np.array([90.0, 100, 120])
    assert found.y(0.5, spots) == pytest.approx(
        2 + call_greeks(0.9 * spots, 100, 0.05, 0.2, 0.5)["price"], abs=1e-3
    )
    assert found.y(0.6, spots) == pytest.approx(call_greeks(spots, 100, 0.05, 0.2, 0.4)["price"], abs=1e-3)
    paths = found.simulate(4000, steps=200)
    assert paths.x[:, -1].mean() == pytest.approx(90 * math.exp(0.05), abs=1)
    assert abs(np.nanmean(paths.residual)) < 0.03 and np.nanstd(paths.residual) < 0.7


# ---- Walls


def test_a_flux_is_paid_for_local_time(each_scheme):
    """By Tanaka's formula, that at B is E|W - B| - |B|."""
    module = solver(
        diffusion=s, terminal=0, reflecting={x: (B, None)}, flux=a, parameters={a: 3, B: -0.5, s: 1}
    )
    found = module.solve(rtol=1e-6, sensitivities=["a", "B", "s"])
    density = math.exp(-0.125) / math.sqrt(2 * math.pi)
    local_time = 2 * density - ndtr(-0.5)
    assert_true_error(found, 3 * local_time, 1e-6)
    assert found.sensitivities == pytest.approx(
        {"a": local_time, "B": 6 * ndtr(-0.5), "s": 6 * density}, rel=1e-4
    )


def test_a_parameter_moves_a_wall_on_a_logarithm(each_scheme):
    """In the logarithm, it is Brownian motion with a flux of B."""
    module = solver(
        drift=x / 2, diffusion=x, terminal=0, x0=2, reflecting={x: (B, None)}, flux=1, parameters={B: 1.5}
    )
    gap = math.log(2 / 1.5)
    local_time = 2 * math.exp(-(gap**2) / 2) / math.sqrt(2 * math.pi) - 2 * gap * ndtr(-gap)
    assert module.solve(rtol=1e-6, sensitivities=["B"]).sensitivities["B"] == pytest.approx(
        local_time + 2 * ndtr(-gap), rel=1e-4
    )


def test_a_wall_and_a_barrier_in_two_correlated_states(each_scheme):
    exact = sp.exp(x / 2 + v - (1 / 8 + 1 / 4 + 1 / 2) * t)
    module = solver(
        x=[x, v], z=[z1, z2], drift=[0, 0], diffusion=[[1, 0], [0.5, 0.75**0.5]], terminal=exact, x0=[0.2, 0],
        reflecting={x: (0, None)}, flux=-y / 2, barriers={x: (None, 1.5)}, rebate=exact,
    )  # fmt: skip
    assert_true_error(module.solve(rtol=1e-4), math.exp(0.1), 1e-4)


def test_paths_are_reflected_and_earn_the_flux():
    paths = (
        solver(drift=-1, terminal=x, reflecting={x: (0, None)}, flux=2)
        .solve(region="auto")
        .simulate(4000, steps=200)
    )
    assert paths.x.min() >= 0 and abs(np.nanmean(paths.residual)) < 0.02 and np.nanstd(paths.residual) < 0.2


# ---- Barriers that move


def line_is_missed(gap, slope, T):
    """The chance that Brownian motion stays above a line that starts `gap` below it."""
    return ndtr((gap - slope * T) / T**0.5) - np.exp(2 * slope * gap) * ndtr((-gap - slope * T) / T**0.5)


@pytest.mark.parametrize("level", [-1 + a * t, cash(t)], ids=str)
def test_the_surface_beside_a_moving_barrier(level):
    module = solver(
        terminal=1, barriers={x: (level, None)}, parameters={a: 0.5, cash: Table([0, 1], [-1, -0.5])}
    )
    found = module.solve(rtol=1e-6, region=[(-1.2, 1)], sensitivities=["a", "cash"])
    points = np.array([-1.1, -0.8, -0.7, 0.5])
    assert found.y(0.5, points) == pytest.approx(
        line_is_missed(np.maximum(points + 0.75, 0), 0.5, 0.5), abs=1e-5
    )
    by_slope = (line_is_missed(1, 0.5 + 1e-6, 1) - line_is_missed(1, 0.5, 1)) / 1e-6
    assert found.sensitivities["a"] + found.sensitivities["cash"][1] == pytest.approx(by_slope, rel=1e-4)
    assert found.theta0 == pytest.approx(
        (line_is_missed(1 - 5e-7, 0.5, 1 - 1e-6) - line_is_missed(1, 0.5, 1)) / 1e-6, rel=1e-3
    )
    paths = pickle.loads(pickle.dumps(module.solve(region="auto"))).simulate(20_000, steps=20)
    assert np.nanmean(paths.y[:, -1]) == pytest.approx(found.y0, abs=0.012)


def test_two_barriers_that_close_in():
    """A martingale keeps its mean when it is stopped."""
    exact = sp.exp(x - t / 2) + x
    module = solver(terminal=exact, barriers={x: (-1 + t / 2, sp.cos(t))}, rebate=exact, x0=0.2)
    assert_true_error(module.solve(rtol=1e-7), math.exp(0.2) + 0.2, 1e-7)


def test_a_step_of_a_barrier_on_the_date_of_a_coupon():
    """The coupon is paid to whatever has survived the earlier level."""
    level = sp.Piecewise((-1, t <= 0.5), (3, True))
    module = solver(terminal=0, barriers={x: (level, None)}, events=[Event([0.5], y=y + 1)])
    assert_true_error(module.solve(rtol=1e-5), line_is_missed(1, 0, 0.5), 1e-5)


# ---- theta0, and T = 0


def test_theta():
    exact = (
        formulas.black_scholes(100, 100, 0.05, 0.2, 1 - 1e-6) - formulas.black_scholes(100, 100, 0.05, 0.2, 1)
    ) / 1e-6
    assert option(CALL).solve(rtol=1e-6).theta0 == pytest.approx(exact, rel=1e-4)
    assert option(PUT, obstacle=PUT - t).solve(x0=50).theta0 == pytest.approx(-1)


def test_no_time_is_left():
    found = solver(terminal=a * x**3, x0=2, diffusion=3, parameters={a: 2}).solve(T=0, sensitivities=["a"])
    assert (found.y0, found.error, found.z0[0], found.z0_error[0]) == (16, 0, 72, 0)
    assert [found.hessian0[0, 0], found.sensitivities["a"], found.theta0] == pytest.approx([24, 8, -108])
    assert option(CALL, obstacle=PUT, T=0).solve(x0=90).y0 == 10


# ---- What is refused, and what is stored


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"events": [Event([0], y=1)]}, r"outside \(0, T\]"),
        ({"events": [Event([1.5], y=1)]}, r"outside \(0, T\]"),
        ({"events": [Event([0.5, 0.5], y=1)]}, "twice"),
        ({"events": [Event([], y=1)]}, "no times"),
        ({"events": [Event([0.5])]}, "does nothing"),
        ({"events": [Event([0.5], x={K: 1})]}, "some of the states"),
        ({"events": [Event([0.5], y=z)], "z": z}, "may not depend on 'z'"),
        ({"events": [Event(cash, y=1)]}, "must give that a Table"),
        ({"events": [0.5]}, "list of symbsde.Event"),
        ({"drift": vol(t)}, "symbsde.Table"),
        ({"drift": vol(t, x), "parameters": {vol: Table([0], [1])}}, "takes 1 argument"),
        ({"parameters": {K: Table([0], [1])}}, "sympy.Function"),
        ({"reflecting": {x: (1, None)}}, "outside its walls"),
        ({"reflecting": {x: (1, -1)}}, "must be below"),
        ({"reflecting": {x: (-t, None)}}, "may not depend on 't'"),
        ({"reflecting": {x: (-1, None)}, "barriers": {x: (-2, None)}}, "both a barrier and a wall"),
        ({"flux": 1}, "there is none"),
    ],
)
def test_a_bad_declaration(keywords, cause):
    with pytest.raises(ModelError, match=cause):
        model(**keywords)


CURVE = {"parameters": {cash: Table([0.5], [1])}}


@pytest.mark.parametrize(
    ("keywords", "options", "cause"),
    [
        (
            {"diffusion": sp.sqrt(cash(t))} | CURVE,
            {"params": {"cash": Table([0, 0.6, 0.61], [1, -1, 1])}},
            "values of 'cash'",
        ),
        ({"drift": cash(t)} | CURVE, {"params": {"cash": Table(([0], [0]), [[1]])}}, "takes 1 argument"),
        (
            {"drift": cash(t - K), "parameters": {cash: Table([0, 0.5], [1, 2], "step"), K: 0}},
            {"sensitivities": ["K"]},
            "moves the steps",
        ),
        (
            {"events": [Event(cash, y=1)]} | CURVE,
            {"params": {"cash": Table([-1, 0.5], [1, 1])}},
            r"outside \(0, T\]",
        ),
        ({"events": [Event(cash, y=1)]} | CURVE, {"params": {"cash": Table([2], [1])}}, "its own T"),
        ({"events": [Event([0.5], x={x: x - 5})], "diffusion": x, "x0": 100}, {}, "outside its domain"),
        ({"events": [Event([0.5], x={x: x - 1})], "reflecting": {x: (-1, 1)}}, {}, "outside its domain"),
        ({"events": [Event([0.5], y=1)]}, {"method": "paths"}, "cannot take events"),
        ({"reflecting": {x: (-1, 1)}}, {"method": "paper"}, "cannot take reflecting walls"),
        ({"reflecting": {x: (-1, 1)}}, {"x0": 2}, "outside its walls"),
        ({"barriers": {x: (t - 1, 1 - 3 * t)}}, {}, "cross"),
        ({"barriers": {x: (3 * t - 1, None)}, "reflecting": {x: (None, 1)}}, {}, "cross"),
        ({"barriers": {x: (50 - 60 * t, None)}, "diffusion": x, "x0": 100}, {}, "edge of its domain"),
        ({"barriers": {x: (t - 1, None)}}, {"method": "sparse"}, "cannot take barriers that move"),
        ({}, {"T": 0, "region": "auto"}, "no surface"),
    ],
)
def test_a_bad_solve(keywords, options, cause):
    with pytest.raises((OptionError, ModelError), match=cause):
        solver(**keywords).solve(**options)


def everything():
    return model(
        diffusion=vol(t, x),
        events=[Event(cash, x={x: sp.Min(x + cash(t), 2)}), Event([K, 1], y=sp.Min(y, 1))],
        reflecting={x: (None, 2)},
        flux=-y,
        barriers={x: (t / 2 - 2, None)},
        parameters={vol: Table(([0, 1], [0]), [[1], [2]], "cubic"), cash: Table([0.5], [0.1]), K: 0.3},
    )


def test_the_stored_declaration_gives_the_same_module():
    declared = pickle.loads(pickle.dumps(everything()))
    assert regenerate(symbsde.compile(declared).DECLARATION) == generate(declared._spec)
    assert r"\text{at the knots of }" in declared._repr_latex_()


def test_the_picture_has_them_all():
    figure = symbsde.compile(everything()).solve(rtol=1e-2, region="auto").plot()
    assert {line.get_linestyle() for line in figure.axes[2].lines if line.get_color() == "black"} == {
        "-",
        "--",
    }
