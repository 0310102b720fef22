"""Features that are narrower than a cell, wherever they lie: each is resolved, or counted in the error."""

import math
import pickle

import numpy as np
import pytest
import sympy as sp
from helpers import assert_true_error, solver, t, v, x, y, z
from scipy.integrate import quad
from scipy.stats import norm

from benchmarks.error_study import draw_of, trial
from benchmarks.tuned import features_off_the_axes as families
from symbsde import Event, Jump, ToleranceError
from symbsde.grid import choice
from symbsde.solve.narrow.thinning import thinned

other, e, U, G, gamma = sp.symbols("other e U G gamma")
PLACE = 0.537
NORMAL = sp.exp(-(e**2) / 2) / sp.sqrt(2 * sp.pi)
WITH_A_FLAG = {"x": [x, v], "x0": [0, 0], "drift": [0, 0], "diffusion": [[1], [0]], "z": None}


def spike(argument, mass, width=1e-5):
    return mass * sp.exp(-(((argument - PLACE) / width) ** 2) / 2) / (math.sqrt(2 * math.pi) * width)


@pytest.mark.parametrize(
    ("name", "number"),
    [
        ("spot_off_the_axes", 0),
        ("source_off_the_axes", 0),
        ("small_diamond", 2),
        ("moving_flash", 0),
        ("moving_flash_under_a_control", 0),
        ("target_on_a_barrier", 2),
        ("spike_on_one_date_of_twelve", 0),
        ("peak_along_a_state_without_noise", 4),
    ],
)
def test_a_feature_off_the_axes_is_resolved(name, number):
    family = getattr(families, name)
    found = trial(family, *draw_of(family, number, 1), max_seconds=20)
    assert not (found.misses or found.refusal)


def test_a_brief_source_that_is_only_fairly_narrow_in_x(monkeypatch):
    """The lattice steps over it in time, and graded nodes that are not told of it step over it in x."""
    monkeypatch.setattr(choice, "RIVALS", [choice.implicit])
    family = families.tabulated_bonus_in_a_brief_window_beside_a_wall
    number, _, draw = draw_of(family, 8, 2040)
    found = trial(family, number, 1e-2, draw, max_seconds=20)
    assert not (found.misses or found.refusal)


def test_a_peak_along_a_state_without_noise_is_refused_early_with_a_remedy():
    """The age passes the peak for sure, and X is a martingale, so Y0 is 100 + 5."""
    family, peak = families.peak_along_a_state_without_noise, {"a": 0.37, "c": 5, "w": 0.01}
    with pytest.raises(ToleranceError, match="corner of the obstacle along v.*in terms of t") as refusal:
        family.solver.solve(peak, x0=[100, 0], threads=1)
    best = refusal.value.solution
    assert abs(best.y0 - 105) <= best.error < 5
    assert best.node_updates < 5e8  # the default max_seconds allows billions
    in_time = solver(x0=100, obstacle=x + 5 * sp.Max(1 - sp.Abs(t - 0.37) / 0.01, 0))
    assert_true_error(in_time.solve(), 105, 1e-4)


# To first order in its mass, a spike adds that mass times the local time of a Brownian motion at its place.
LOCAL_TIME = quad(lambda time: norm.pdf(PLACE, 0, time**0.5), 0, 1)[0]
IN_ARGUMENTS = {
    "z": ({"z": z, "driver": spike(z, 1e-6, 1e-4), "terminal": x**2 / 2}, 0.5, LOCAL_TIME),
    "another y": ({"y": [y, other], "driver": [spike(other, 1e-6), 0], "terminal": [1, x]}, 1, LOCAL_TIME),
    "the Hessian": (
        {"hessian": gamma, "driver": spike(gamma, 1e-6, 1e-3) + sp.Max(gamma - 100, 0), "terminal": x**3 / 6},
        0,
        LOCAL_TIME,
    ),
    "a jump's change": (
        {"driver": G, "jumps": [Jump(1, {x: x + e}, e, NORMAL, U, {G: spike(U, 1e-6)})]},
        0,
        norm.pdf(PLACE),
    ),
}


@pytest.mark.parametrize("name", IN_ARGUMENTS)
def test_a_light_spike_in_another_argument_is_counted(name):
    keywords, without_it, chance = IN_ARGUMENTS[name]
    found = solver(**keywords).solve(atol=3e-4)
    value, error = np.ravel(found.y0)[0], np.ravel(found.error)[0]
    assert abs(value - without_it - 1e-6 * chance) <= error <= 3e-4


@pytest.mark.parametrize(
    "jump",
    [
        Jump(1, {x: x + e}, e, NORMAL, U, {G: spike(e, 0.01)}),
        Jump(1, {x: x + e + spike(e, 1e-4, 1e-4)}, e, NORMAL, U, {G: 0.0099 * norm.pdf(PLACE) + U * 1e-30}),
    ],
    ids=["integrand", "map"],
)
def test_a_spike_in_the_mark_is_resolved(jump):
    found = solver(driver=G, terminal=1 + x, jumps=[jump]).solve(rtol=1e-5)
    assert_true_error(found, 1 + 0.01 * norm.pdf(PLACE), 1e-5, 1e-10)


@pytest.mark.parametrize(
    "engine",
    [{}, {"hessian": gamma, "driver": sp.Max(gamma - 1e30, 0)}, {"jumps": [Jump(1e-12, {x: x + 1})]}],
    ids=["grid", "monotone", "lines"],
)
def test_a_surface_is_refused_beside_a_spike_that_is_too_light_for_the_start(engine):
    found = solver(terminal=1 + spike(x, 1e-6, 1e-6), **engine).solve(region=[(-2, 2)])
    assert found.y([0.5, 1 - 1e-8], [PLACE, -1]) == pytest.approx(1, abs=1e-5)
    with pytest.raises(ToleranceError, match=r"payment beside that point is narrower"):
        found.y(1 - 1e-8, PLACE)  # where u is 1.004
    assert pickle.loads(pickle.dumps(found)).y(0.5, 0) == pytest.approx(1, abs=1e-5)


def step_at(threshold):
    return sp.Piecewise((1, v >= threshold), (0, True))


@pytest.mark.parametrize(
    "contract",
    [
        {"terminal": step_at(1), "events": [Event([0.5], x={v: sp.Heaviside(1e-4 - sp.Abs(x - PLACE))})]},
        {"terminal": 1, "driver": step_at(1), "events": [Event([0.3], x={v: 1}), Event([0.6], x={v: 2})]},
    ],
    ids=["rare", "passing"],
)
def test_a_step_on_a_value_that_a_flag_takes_is_refused(contract):
    with pytest.raises(ToleranceError, match=r"jumps at v = 1, where v may rest exactly"):
        solver(**WITH_A_FLAG, **contract).solve(max_seconds=1)


@pytest.mark.parametrize(
    ("jumps", "high"), [([], 3.6), ([Jump(1e-9, {x: x + 1})], 1000)], ids=["grid", "lines"]
)
def test_a_payment_on_a_flag_that_is_rarely_set(jumps, high):
    """About one path in a million sets it."""
    sets = Event([0.5], x={v: sp.Piecewise((1, (x > 3.4) & (x < high)), (v, True))})
    found = solver(**WITH_A_FLAG, terminal=1 + 1e5 * step_at(0.5), events=[sets], jumps=jumps).solve(
        rtol=3e-2
    )
    assert_true_error(found, 1 + 1e5 * (norm.sf(3.4, 0, 0.5**0.5) - norm.sf(high, 0, 0.5**0.5)), 3e-2)


def test_thinning_keeps_the_heaviest_and_the_sum():
    weights = np.append(np.random.default_rng(1).random(5000), [1e3, 1e4])
    chosen, factors = thinned(weights, 100)
    assert len(chosen) <= 100 and list(factors[-2:]) == [1, 1] and list(chosen[-2:]) == [5000, 5001]
    assert weights[chosen] @ factors == pytest.approx(weights.sum(), rel=3e-3)


@pytest.mark.parametrize(("height", "place", "width"), [(1e5, 9, 0.01), (1e9, 20, 0.1)])
def test_a_far_narrow_income_for_ever(height, place, width):
    """Under a discount of 1/2, the Green's function of a Brownian motion is exp(-|x|)."""
    income = height * sp.exp(-(((x - place) / width) ** 2))
    found = solver(driver=1 + income - y / 2, terminal=0, T=sp.oo).solve()
    assert_true_error(found, 2 + height * width * math.sqrt(math.pi) * math.exp(width**2 / 4 - place), 1e-4)
