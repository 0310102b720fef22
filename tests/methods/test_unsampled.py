"""Bands, spikes and distant payments that no sample falls in are counted in the error, or refused."""

import math

import mpmath
import numpy as np
import pytest
import sympy as sp
from helpers import assert_true_error, positive, solver, t
from helpers import x as spot
from scipy import integrate, special
from scipy.stats import chi2, norm

import symbsde
from benchmarks.many_states import compiled, y
from benchmarks.tuned_wide.gentle import squares, symbols
from symbsde.solve.problem import Problem
from symbsde.solve.unsampled import survey
from symbsde.solve.unsampled.functions import functions_to_search, points_that_see_all
from symbsde.solve.unsampled.law import RoughLaw

x, z = symbols(5)
w, shape = sp.Symbol("w"), sp.Function("shape")
CLOCK = {"z": z[:4], "drift": [0] * 4 + [1], "diffusion": sp.eye(5)[:, :4]}  # the last state is the time


def where(*conditions):
    return sp.Piecewise((1, sp.And(*conditions)), (0, True))


def band(state, low, width):
    """Its area is 1."""
    return where(state > low, state < low + width) / width


def spike(*offsets):
    """A normal density, whose standard deviation is w."""
    return sp.exp(-squares(offsets) / (2 * w**2)) / (w * math.sqrt(2 * math.pi)) ** len(offsets)


def assert_refused_truly(module, exact, cause, method):
    with pytest.raises(symbsde.ToleranceError, match=cause) as refusal:
        module.solve(method=method, rtol=1e-3, max_seconds=10)
    best = refusal.value.solution
    assert np.all(np.abs(best.y0 - exact) <= best.error)
    assert np.all(best.error < 300 * np.abs(exact - 10))


TENT = (positive(x[0] - 1 + w) - 2 * positive(x[0] - 1) + positive(x[0] - 1 - w)) / w**2
FEATURES = {
    "band": (band(x[0], 1, 1e-7), {}, norm.pdf(1)),
    "oblique band": (band(sum(x), 1, 1e-7), {}, norm.pdf(1, scale=math.sqrt(5))),
    "butterfly": (TENT, {w: 1e-6}, norm.pdf(1)),
    "tent of a Min": (positive(sp.Min(x[0] - 1, 1 - x[0]) + w) / w**2, {w: 1e-6}, norm.pdf(1)),
    "spike": (spike(x[0] - 0.7, x[1] + 0.2, x[2]), {w: 1e-3}, norm.pdf([0.7, 0.2, 0]).prod()),
    "table": (
        shape(x[0]),
        {shape: symbsde.Table([-9, 1 - 1e-7, 1, 1 + 1e-7, 9], [0, 0, 1e7, 0, 0])},
        norm.pdf(1),
    ),
    "distant corner": (1e7 * where(x[0] > 3, x[1] < -3, x[2] > 3), {}, 1e7 * norm.cdf(-3) ** 3),
}


@pytest.mark.parametrize("name", FEATURES)
def test_a_feature_of_the_terminal_value(name):
    feature, parameters, worth = FEATURES[name]
    module = compiled(5, terminal=10 + sum(x) + feature, parameters=parameters)
    assert_refused_truly(module, 10 + worth, "the terminal value has a", "projection")


@pytest.mark.parametrize("method", ["paths", "sparse"])
def test_each_method_counts_it(method):
    module = compiled(5, terminal=10 + sum(x) / 10 + spike(x[0] - 0.7), parameters={w: 1e-8})
    assert_refused_truly(module, 10 + norm.pdf(0.7), r"too narrow for its samples, near x1 = 0\.7,", method)


def test_a_quadratic_driver_makes_much_of_a_low_band():
    """By Cole and Hopf, Y0 = 10 + log E exp(x + 20 in the band)."""
    terminal = 10 + x[0] + 20 * where(x[0] > 1, x[0] < 1 + 1e-9)
    exact = 10 + math.log(math.exp(0.5) + 1e-9 * norm.pdf(1) * math.e * math.expm1(20))
    assert_refused_truly(
        compiled(5, driver=squares(z) / 2, terminal=terminal),
        exact,
        "cole-hopf method stopped because the terminal",
        "auto",
    )


@pytest.fixture
def searches(monkeypatch):
    """The names of the functions whose search is begun."""
    begun, begin = [], survey.FeatureWorth

    def counted(law, role, *others):
        begun.append(role.name)
        return begin(law, role, *others)

    monkeypatch.setattr(survey, "FeatureWorth", counted)
    return begun


def test_one_search_serves_all_the_methods_of_a_solve(searches):
    module = compiled(5, terminal=10 + sum(x) / 10 + spike(x[0] - 0.7), parameters={w: 1e-8})
    cause = "(?s)(method stopped because the terminal value has a band.*){3}"
    assert_refused_truly(module, 10 + norm.pdf(0.7), cause, "auto")
    assert searches == ["the terminal value"]


@pytest.mark.parametrize("terminal", [positive(sp.Max(*x) - 1), positive(-1 - sp.Min(*x)) + x[0]])
def test_one_max_of_planes_is_not_searched_however_it_is_written(terminal, searches):
    exact, _ = integrate.quad(lambda level: 1 - norm.cdf(level) ** 5, 1, 10)
    assert_true_error(compiled(5, terminal=terminal).solve(rtol=1e-2), exact, 1e-2)
    assert not searches


@pytest.mark.parametrize("is_nested", [True, False])
def test_a_best_of_that_pays_only_far_out_is_searched(is_nested, searches):
    payoff = positive(sp.Max(*x) - 5) if is_nested else sp.Max(*(state - 5 for state in x), 0)
    worth, _ = integrate.quad(lambda level: -1e6 * math.expm1(5 * norm.logcdf(level)), 5, 12)
    module = compiled(5, terminal=10 + x[0] + 1e6 * payoff)
    assert_refused_truly(module, 10 + worth, "the terminal value has a large value", "projection")
    assert searches == ["the terminal value"]


def normal_call(strike):
    return norm.pdf(strike) - strike * norm.sf(strike)


SUM = sum(x) / math.sqrt(5)  # standard normal
GENTLE = {
    "call spread": (positive(SUM + 0.5) - positive(SUM - 1), normal_call(-0.5) - normal_call(1)),
    "geometric put": (
        positive(1 - sp.Mul(*(sp.exp(state) for state in x)) ** 0.2),
        0.5 - math.exp(0.1) * norm.cdf(-math.sqrt(0.2)),
    ),
    "exchange": (
        positive(sp.exp(x[0] / 4) - sp.exp(x[1] / 4)),
        math.exp(1 / 32) * (2 * norm.cdf(math.sqrt(2) / 8) - 1),
    ),
    "worst-of": (positive(sp.Min(*x) + 1), integrate.quad(lambda level: norm.sf(level) ** 5, -1, 9)[0]),
    "calls on each state": (sum(map(positive, x)), 5 * normal_call(0)),
    "function of the radius": (sp.log(2 + squares(x)), chi2(5).expect(lambda q: math.log(2 + q))),
}


@pytest.mark.parametrize("name", GENTLE)
def test_a_gentle_function_of_ridges_is_not_searched(name, searches):
    terminal, exact = GENTLE[name]
    assert_true_error(compiled(5, terminal=terminal).solve(rtol=1e-2), exact, 1e-2)
    assert not searches


def enough_points(terminal, d=5):
    problem = Problem(compiled(d, terminal=terminal)._solver.model, None)
    with np.errstate(all="ignore"):
        ((name, function),) = functions_to_search(problem).items()
        return points_that_see_all(RoughLaw(problem, np.random.default_rng(0)), name, function)


HIDING = {
    "band between two ridges of one state": where(x[0] > 1) - where(sp.exp(x[0]) > math.e + 1e-7),
    "band of one switch": where((x[0] - 1) ** 2 < 1e-14),
    "band of a curve": where(sp.cos(SUM) > 1 - 1e-14),
    "smooth band": sp.tanh(1e6 * SUM - 1) - sp.tanh(1e6 * SUM - 2),
    "band of exponentials": 1 / (1 + sp.exp(30 * x[0])) - 1 / (2 + sp.exp(30 * x[0])),
    "tent of two extremes": sp.Max(x[0], x[1] + 1e-7) - sp.Max(x[0], x[1]),
    "spike at the centre": 1 / (1e-4 + squares(x)),
    "corner": where(x[0] > 1.5) * where(x[1] > 1.5) * where(x[2] > 1.5),
    "steep corner of a Max": sp.Max(x[0], sp.Min(1e7 * (x[1] - 3), 1e7 * (x[2] - 3), 10)),
    "distant spread": positive(SUM - 4.5) - positive(SUM - 4.6),
    "steep tail": x[0] * sp.Mul(*(sp.exp(state) for state in x[1:])),
}


@pytest.mark.parametrize("name", HIDING)
def test_what_only_resembles_a_gentle_function_is_searched(name):
    assert enough_points(HIDING[name]) == math.inf


def test_a_steep_core_is_searched_only_if_its_chance_and_its_height_make_it_matter():
    """In sixty directions, X comes within one deviation of the origin with a chance of 1e-42."""
    radius_squared = squares(symbols(60)[0])
    assert enough_points(sp.log(1e-3 + radius_squared), 60) == 0
    assert (
        enough_points(sp.log(1e-3 + radius_squared) + 1e40 * sp.exp(-radius_squared / 2e-2), 60) == math.inf
    )
    assert enough_points(sp.log(1e-3 + squares(x))) == math.inf


def test_the_rarer_a_piece_the_more_points_it_needs():
    """The piece has a chance of 1 in 25, and must be expected on 30 points."""
    assert 30 * 20 < enough_points(where(SUM > 0, SUM < 0.1)) < 30 * 50


MANY, _ = symbols(20)
CENTRE = np.linspace(-0.5, 0.8, 20).round(2)
OFFSETS = [state - float(place) for state, place in zip(MANY, CENTRE, strict=True)]
SHEARED = [OFFSETS[i] + OFFSETS[i - 1] / 2 for i in range(1, 20)]
DENSITY = norm.pdf(CENTRE).prod()
# Each has the volume 1 as w tends to 0, and so is worth the density of X at its centre.
PEAKS = {
    "normal density": spike(*OFFSETS),
    "sheared, with unequal widths": spike(OFFSETS[0] / 30, 30 * SHEARED[0], *SHEARED[1:]),
    "ball": where(squares(OFFSETS) < w**2) * math.factorial(10) / (math.pi * w**2) ** 10,
    "box": where(*(abs(offset) < w for offset in OFFSETS)) / (2 * w) ** 20,
    "multiplied out": sp.exp(-sp.expand(squares([OFFSETS[0], *SHEARED])) / (2 * w**2))
    / (2 * math.pi * w**2) ** 10,
    "ball, multiplied out": where(sp.expand(squares(OFFSETS)) < w**2)
    * math.factorial(10)
    / (math.pi * w**2) ** 10,
}


def assert_counted(module, worth):
    """Three times the worth is counted, so this checks its weight as well as its place."""
    with pytest.raises(
        symbsde.ToleranceError, match=r"too narrow for its samples, near x1 = -0\."
    ) as refusal:
        module.solve(method="projection", rtol=1e-3)
    best = refusal.value.solution
    assert abs(best.y0 - 10 - worth) <= best.error < 10 * worth


@pytest.mark.parametrize("name", PEAKS)
def test_a_spike_in_twenty_directions(name):
    assert_counted(compiled(20, terminal=10 + MANY[0] + PEAKS[name] / DENSITY, parameters={w: 1e-3}), 1)


def test_a_spike_that_is_all_that_varies():
    terminal = 10 + spike(*OFFSETS[:12]) / norm.pdf(CENTRE[:12]).prod()
    assert_counted(compiled(12, terminal=terminal, parameters={w: 1e-3}), 1)


def test_a_hot_spot_in_twenty_directions():
    worth, _ = integrate.quad(lambda time: norm.pdf(CENTRE, scale=math.sqrt(time)).prod() * 1e5, 0, 1)
    module = compiled(20, terminal=10 + MANY[0], driver=1e5 * spike(*OFFSETS), parameters={w: 1e-3})
    assert_counted(module, worth)


@pytest.mark.parametrize("is_a_window", [False, True])
def test_a_brief_hot_spot_in_twelve_directions(is_a_window):
    """It lasts so briefly that it is worth the density of X at one time."""
    pulse = band(t, 0.7, 1e-6) if is_a_window else spike(t - 0.7)
    driver = pulse * spike(*OFFSETS[:12]) / norm.pdf(CENTRE[:12], scale=math.sqrt(0.7)).prod()
    assert_counted(compiled(12, t=t, terminal=10 + MANY[0], driver=driver, parameters={w: 1e-3}), 1)


def test_a_spike_in_twenty_directions_that_is_worth_little_is_no_reason_to_refuse():
    module = compiled(20, terminal=10 + MANY[0] + spike(*OFFSETS), parameters={w: 1e-3})
    assert_true_error(module.solve(method="projection", rtol=1e-3), 10 + DENSITY, 1e-3)


def test_a_hot_spot_in_the_driver():
    module = compiled(5, terminal=10 + x[0], driver=spike(x[0] - 0.7, x[1] - 0.9), parameters={w: 1e-4})
    assert_refused_truly(module, 10 + special.exp1(0.65) / (2 * math.pi), "the driver has a", "projection")


def test_a_band_in_the_drift():
    """The first state gains the second's local time at 1."""
    module = compiled(5, terminal=10 + x[0], drift=[band(x[1], 1, 1e-8), 0, 0, 0, 0])
    assert_refused_truly(module, 10 + 2 * (norm.pdf(1) - norm.cdf(-1)), "the drift has a", "projection")


def sticky_variance(stickiness):
    """Of a Brownian motion after a year, if it stays at 1/2 for so many times its local time there."""

    def transform(s):
        root = mpmath.sqrt(2 * s)
        return stickiness * mpmath.exp(-root / 2) / (root + s * stickiness) / s

    return 1 - float(mpmath.invertlaplace(transform, 1))


def test_a_thin_layer_in_which_the_noise_nearly_vanishes():
    """The layer is 1e-6 wide, and its variance rate is w^2."""
    noise = sp.Piecewise((w, (x[0] > 0.5) & (x[0] < 0.5 + 1e-6)), (1, True))
    module = compiled(5, terminal=10 + x[0] ** 2, diffusion=sp.diag(noise, 1, 1, 1, 1), parameters={w: 1e-3})
    assert_refused_truly(module, 10 + sticky_variance(1), r"too thin for its steps, near x1 = 0\.5", "paths")
    assert_true_error(module.solve({w: 0.1}, method="paths", rtol=1e-3), 10 + sticky_variance(1e-4), 1e-3)


def test_a_noise_that_fades_towards_a_boundary_is_no_layer():
    """1 + X is log-normal."""
    module = compiled(5, terminal=10 + x[0] ** 2, diffusion=sp.diag(abs(x[0] + 1) / 2, 1, 1, 1, 1))
    assert_true_error(module.solve(method="paths", rtol=3e-3), 10 + math.expm1(0.25), 3e-3)


def test_a_band_in_one_component_of_a_system():
    a, b = sp.symbols("a b")
    keywords = {"y": [a, b], "z": [sp.symbols(f"z{k}_:5") for k in "ab"], "driver": [b - a, a - b]}
    module = compiled(5, **keywords, terminal=[10 + x[0] + band(x[1], 1, 1e-8), 10])
    exact = 10 + norm.pdf(1) * (1 + np.array([1, -1]) * math.exp(-2)) / 2
    assert_refused_truly(module, exact, "the terminal value has a", "auto")


def test_an_obstacle_that_any_path_may_touch():
    """Stopping on the band gains 1, and a path reaches it with twice the chance of ending beyond it."""
    module = compiled(5, terminal=10 + x[0], obstacle=10 + x[0] + where(x[1] > 1, x[1] < 1 + 1e-7))
    assert_refused_truly(module, 10 + 2 * norm.cdf(-1), "the obstacle has a", "paths")


@pytest.mark.parametrize(
    "feature",
    [{"driver": band(x[4], 0.37, 1e-4)}, {"obstacle": 10 + x[0] + positive(1 - abs(x[4] - 0.37) * 1e4)}],
    ids=["driver", "obstacle"],
)
def test_a_feature_that_all_paths_step_over_at_once(feature):
    assert_refused_truly(compiled(5, **CLOCK, terminal=10 + x[0], **feature), 11, "too quickly", "paths")


@pytest.mark.parametrize("method", ["projection", "paths"])
def test_a_band_that_is_worth_little_or_is_well_sampled_is_no_reason_to_refuse(method):
    bands = 1e-4 * band(x[0], 1, 1e-7) + where(x[1] > 0.5, x[1] < 0.6)
    found = compiled(5, driver=-y / 10, terminal=10 + sum(x) + bands).solve(method=method, rtol=1e-3)
    exact = math.exp(-0.1) * (10 + 1e-4 * norm.pdf(1) + norm.cdf(0.6) - norm.cdf(0.5))
    assert_true_error(found, exact, 1e-3)


@pytest.mark.parametrize("method", ["sparse", "paths"])
def test_an_exponential_moment_of_a_square_root_that_nearly_explodes(method):
    """By the non-central chi-square's transform, E exp(a x) is finite below a = 50.6, and 5e9 at a = 48.1."""
    roots = {"drift": [0.05 - v for v in x], "diffusion": sp.diag(*map(sp.sqrt, x)) / 4, "x0": [0.05] * 5}
    module = compiled(5, **roots, terminal=1 + 1e-7 * sp.exp(w * x[0]), parameters={w: 48.1})
    with pytest.raises(symbsde.ToleranceError, match="no answer.*outcomes that few paths reach"):
        module.solve(method=method, rtol=3e-2, max_seconds=1)
    assert_true_error(module.solve({"w": 0.0}, method=method, rtol=3e-2), 1 + 1e-7, 3e-2)


def test_one_path_that_ends_in_a_band():
    """Its coarser steps all end short of it."""
    module = solver(drift=spot, diffusion=0, x0=1, terminal=1 + where(abs(spot - math.e) < 1e-5))
    assert_true_error(module.solve(rtol=1e-3), 2, 1e-3)
