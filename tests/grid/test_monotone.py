"""Drivers in the gradient and the Hessian, coupling, and infinite horizons."""

import math
import pickle

import numpy as np
import pytest
import sympy as sp
from helpers import EXAMPLES, K, assert_true_error, model, positive, s, solver, t, v, x, y, z
from scipy.special import ndtr
from typer.testing import CliRunner

import symbsde
from benchmarks.error_study import draw_of, trial, trials
from benchmarks.family import families_in
from benchmarks.solvers import coupled, merton, ramsey
from generated import american_put
from symbsde import InstabilityError, ModelError, OptionError, Table, ToleranceError
from symbsde.cli import app
from symbsde.compiler import generate, regenerate

p, H, h11, h12, h22 = sp.symbols("p H h11 h12 h22")
FAMILIES = {
    family.name: family for name in ("monotone", "controlled") for family in families_in(f"tuned.{name}")
}
FOR_EVER = {"T": sp.oo}


def g_heat(terminal, least=0.1, **more):
    return solver(
        hessian=H, diffusion=least, driver=(1 - least**2) / 2 * positive(H), terminal=terminal, **more
    )


@pytest.mark.parametrize("name", [family.name for family in families_in("tuned.monotone")])
def test_a_slice_of_the_study(name):
    found = list(trials(FAMILIES[name], 1, 5, 60))
    assert [one for one in found if one.misses or one.refusal] == []


@pytest.mark.parametrize(
    ("name", "number", "seed"),
    [
        ("digital_under_the_g_heat_equation", 19, 1),  # a step that overshoots, beside the start
        ("digital_under_the_g_heat_equation", 7, 1),  # flat at the start, with no noise of its own
        ("noiseless_steering", 5, 2),  # a shock arrives from beyond a kink
    ],
)
def test_draws_that_mislead(name, number, seed):
    *_, drawn = draw_of(FAMILIES[name], number, seed)
    found = trial(FAMILIES[name], number, 1e-2, drawn, max_seconds=60)
    assert not (found.misses or found.refusal)


@pytest.mark.parametrize(("number", "seed"), [(2, 2037), (37, 9), (195, 9)])
def test_a_policy_that_switches_between_nodes(number, seed):
    family = FAMILIES["capped_dividends_until_ruin"]
    drawn = draw_of(family, number, seed)
    found = trial(family, *drawn, max_seconds=60)
    assert not (found.misses or found.refusal)


@pytest.mark.parametrize("least", [0, 0.02, 0.1])
def test_a_digital_has_the_viscosity_solution(least):
    """Five points, or the backward formula from the first step, converge smoothly to another value."""
    found = g_heat(sp.Heaviside(x), least, x0=-0.05).solve(rtol=1e-3)
    assert_true_error(found, 2 / (1 + least) * ndtr(-0.05), 1e-3)


def test_a_convex_corner_opens_without_noise():
    found = solver(gradient=p, diffusion=0, driver=-(p**2) / 2, terminal=abs(x), x0=0.5).solve(rtol=0.05)
    assert_true_error(found, 0.125, 0.05)


@pytest.mark.parametrize("rtol", [1e-2, 3e-3])
def test_a_faint_noise_is_not_extrapolated_away(rtol):
    found = solver(gradient=p, diffusion=0.05, driver=p, terminal=sp.cos(4 * x), x0=-1).solve(rtol=rtol)
    assert_true_error(found, math.exp(-0.02), rtol)


def test_a_speed_that_no_node_shows():
    """By Hopf's formula u rises at the greatest value of the driver between the corner's slopes."""
    found = solver(gradient=p, diffusion=0, driver=positive(1 - (p - 2) ** 2), terminal=5 * abs(x)).solve(
        rtol=0.05
    )
    assert_true_error(found, 1, 0.05)


def test_a_far_prize_under_a_quadratic_driver():
    """On the grid, whose cap on z would hold it back. The value is Cole and Hopf's."""
    w = np.linspace(-5, 45, 5001)
    weights = np.exp(600 * np.exp(-((w / 10 - 3) ** 2) * 4) - w**2 / 2)
    prize = solver(z=z, diffusion=0.1, driver=50 * z**2, terminal=6 * sp.exp(-4 * (x - 3) ** 2))
    assert_true_error(prize.solve(rtol=0.1), np.log(weights.sum() / 100 / math.tau**0.5) / 100, 0.1)


def test_a_narrow_bump_is_not_stepped_over():
    found = solver(hessian=H, driver=H / 2, terminal=1 + 100 * sp.exp(-((x - 0.37) ** 2) / 2e-4)).solve(
        rtol=1e-3
    )
    assert_true_error(found, 1 + math.exp(-(0.37**2) / 4.0002) / 2.0001**0.5, 1e-3)


def test_three_states():
    states, slopes = sp.symbols("x1:4"), sp.symbols("p1:4")
    found = solver(
        x=states, x0=[0.5] * 3, z=None, gradient=slopes, drift=[0] * 3, diffusion=sp.eye(3),
        driver=-sum(slope**2 for slope in slopes) / 2, terminal=sum(state**2 for state in states) / 2, T=0.25,
    ).solve(rtol=0.1)  # fmt: skip
    assert_true_error(found, 3 * (0.1 + math.log(1.25) / 2), 0.1)


def test_exercise_dates_and_a_table():
    """A convex payoff takes the greatest volatility, so this is the plain Bermudan's value."""
    rate, put = sp.Function("rate"), positive(-x)
    terms = {
        "terminal": put,
        "obstacle": put,
        "exercise_times": [0.3, 0.6],
        "parameters": {rate: Table([0, 1], [0.5, 1])},
    }
    plain = solver(driver=-rate(t) * y, **terms).solve(rtol=1e-7)
    found = solver(hessian=H, diffusion=0.5, driver=0.375 * positive(H) - rate(t) * y, **terms).solve()
    assert_true_error(found, plain.y0, 1e-4, plain.error)


def test_sensitivities_follow_a_strike_at_the_start():
    band = solver(
        hessian=H, x0=100, diffusion=0.1 * x, driver=(s**2 - 0.01) / 2 * x**2 * positive(H),
        terminal=positive(x - K), parameters={s: 0.3, K: 100},
    )  # fmt: skip
    found = band.solve(rtol=1e-5, sensitivities=["s", "K"])
    for name, exact in (("s", 100 * math.exp(-(0.15**2) / 2) / math.tau**0.5), ("K", -ndtr(-0.15))):
        assert abs(found.sensitivities[name] - exact) <= found.sensitivity_errors[name] < 1e-2 * abs(exact)
    assert found.theta0 == pytest.approx(-15 * math.exp(-(0.15**2) / 2) / math.tau**0.5, rel=1e-4)


def mckean(spot, r=0.06, vol=0.2, strike=40):
    power = 2 * r / vol**2
    boundary = strike * power / (1 + power)
    return np.where(spot > boundary, (strike - boundary) * (boundary / spot) ** power, strike - spot)


def test_any_model_free_of_t_may_be_solved_for_ever():
    found = pickle.loads(pickle.dumps(american_put.solve(T=math.inf, rtol=1e-6, region=[(20, 80)])))
    assert_true_error(found, mckean(36), 1e-6)
    spots = np.array([25, 31, 70])
    assert found.y(1e6, spots) == pytest.approx(mckean(spots), rel=1e-5)
    assert found.exercised(0, spots).tolist() == [True, False, False]
    assert found.theta0 == 0 and found.simulate(10).t[-1] > 10


def test_a_sensitivity_beside_the_free_boundary():
    found = american_put.solve(T=math.inf, x0=30.03, sensitivities=["r"])
    exact = (mckean(30.03, 0.06 + 1e-7) - mckean(30.03)) / 1e-7
    assert abs(found.sensitivities["r"] - exact) <= found.sensitivity_errors["r"]


def test_the_surface_and_the_coupled_paths():
    found = coupled.solve(rtol=1e-6, region=[(-1, 3)])
    times, places = np.array([[0.0], [0.5], [0.999]]), np.linspace(-1, 3, 9)
    u = np.exp(-0.1 * (1 - times)) * np.sin(places)
    assert found.y(times, places) == pytest.approx(u, abs=1e-5)
    assert found.z(times, places)[..., 0] == pytest.approx(
        0.4 * u * np.exp(-0.1 * (1 - times)) * np.cos(places), abs=1e-4
    )
    paths = found.simulate(4000, steps=200)
    assert np.std(paths.x[:, 1, 0]) == pytest.approx(0.4 * found.y0 / 200**0.5, rel=0.05)
    assert np.std(paths.residual) < 0.01


def test_the_paths_feel_the_hessian():
    paths = merton.solve(region="auto").simulate(500, steps=400)
    assert abs(np.nanmean(paths.residual)) < 1e-4  # its driver adds 5e-3 over the horizon


def test_a_picture_of_a_stationary_solution(tmp_path):
    figure = ramsey.solve(region="auto").plot(tmp_path / "ramsey.png")
    assert np.isfinite(figure.axes[-1].lines[0].get_ydata()).all()


def test_show_prints_the_equation():
    shown = CliRunner().invoke(app, ["show", str(EXAMPLES / "coupled.py")]).output
    assert "-du/dt = F" in shown and "dF/dhess,0,0 = 1/2 * s**2 * u**2" in shown


def test_the_stored_declaration_gives_the_same_module():
    declared = model(gradient=p, hessian=H, z=z, drift=z, driver=p * H - y, **FOR_EVER)
    assert regenerate(symbsde.compile(declared).DECLARATION) == generate(declared._spec)


PLANE = {
    "x": [x, v],
    "x0": [0, 0],
    "z": None,
    "drift": [0, 0],
    "diffusion": sp.eye(2),
    "hessian": [[h11, h12], [h12, h22]],
}


@pytest.mark.parametrize(
    ("keywords", "error", "cause"),
    [
        ({"hessian": H, "driver": -H, "terminal": sp.cos(x)}, ModelError, "not parabolic at t = 1, x = 0"),
        (PLANE | {"driver": 2 * h12, "terminal": sp.cos(x + v)}, ModelError, "not parabolic"),
        (
            {"drift": y, "terminal": x, "T": 1.5},
            InstabilityError,
            "no solution exists for a horizon beyond about (0.9|1)",
        ),
        (
            {"drift": -y, "diffusion": 0, "terminal": sp.tanh(-x), "T": 2},
            InstabilityError,
            "no solution exists",
        ),
        (FOR_EVER | {"driver": 1 + y, "terminal": 0}, InstabilityError, "no stationary solution"),
        (FOR_EVER | {"driver": y, "terminal": 0}, InstabilityError, "repels"),
        (FOR_EVER | {"terminal": sp.cos(x)}, ModelError, "depends on the first guess"),
        (FOR_EVER | {"driver": y - y**3, "terminal": 0.5}, ModelError, "leads to another"),
        (
            FOR_EVER | {"drift": 1, "x0": 1, "terminal": 0, "barriers": {x: (0, None)}, "rebate": 1},
            ModelError,
            "first guess",
        ),
        (
            FOR_EVER | {"driver": 1 + 1e-9 * sp.exp(1.5 * x) - y, "terminal": 0},
            InstabilityError,
            "grows without bound as the domain does",
        ),
        (
            {"diffusion": sp.sqrt(6 * positive(y)), "terminal": positive(1 - x**2)},
            ToleranceError,
            "vanishes over a region",
        ),
        (FOR_EVER | {"driver": t - y, "terminal": 0}, ModelError, "free of t"),
        ({"gradient": p, "driver": sp.sqrt(p), "terminal": -x}, ToleranceError, "not a number near"),
        (
            {"gradient": p, "driver": p, "terminal": x, "domain": {x: (-1, None)}},
            ModelError,
            "can leave its domain",
        ),
        ({"gradient": [p, H], "terminal": x}, ModelError, "gradient has 2 symbols"),
        (PLANE | {"hessian": [[h11, h12], [H, h22]], "terminal": x}, ModelError, "not symmetric"),
        ({"z": z, "diffusion": z, "terminal": x}, ModelError, "diffusion may not depend on 'z'"),
    ],
)
def test_a_refusal_names_its_cause(keywords, error, cause):
    with pytest.raises(error, match=cause):
        solver(**keywords).solve()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: coupled.solve(method="grid"), "cannot take coupling of X to Y"),
        (lambda: ramsey.solve(steps=10), "T is infinite, so there are no steps"),
        (lambda: coupled.solve(T=math.inf), "free of t"),
        (lambda: coupled.diffusion(0, 1), "not offered"),
        (lambda: american_put.solve(T=math.inf, method="paths"), "an infinite T"),
    ],
)
def test_what_is_not_offered(call, cause):
    with pytest.raises(OptionError, match=cause):
        call()
