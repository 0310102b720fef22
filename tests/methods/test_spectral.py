"""Five to a hundred dimensions."""

import math

import numpy as np
import pytest
import sympy as sp
from helpers import assert_true_error, positive, solver, t, y

import symbsde
from benchmarks import formulas, many_states
from benchmarks.error_study import trials
from benchmarks.family import families_in
from benchmarks.solvers import down_and_out, hjb
from benchmarks.tuned_wide.gentle import hjb_model, hjb_value, symbols
from generated import american_put, heston, two_rates
from symbsde.methods.spectral.smolyak import SmolyakNodes

FAMILIES = {family.name: family for family in families_in("tuned_wide.gentle")}


def _brownian(d, terminal, **keywords):
    states = symbols(d)[0]
    return solver(
        **{"x": states, "x0": [0] * d, "drift": [0] * d, "diffusion": sp.eye(d)} | keywords,
        terminal=terminal(states),
    )


def test_smolyak_reproduces_a_polynomial_and_its_derivatives():
    nodes = SmolyakNodes(3, 5, mixed=True)
    a, b, c = nodes.points
    series = nodes.fit(a**3 * b * c + b**2 - 2)
    assert series[0] == pytest.approx(-1)
    assert nodes.gradient(series) == pytest.approx(
        np.array([3 * a**2 * b * c, a**3 * c + 2 * b, a**3 * b]), abs=1e-9
    )
    assert nodes.second_derivatives(series)[1] == pytest.approx(3 * a**2 * c, abs=1e-9)


def test_the_driver_is_felt_in_a_hundred_dimensions():
    """Without it the answer would be 4.600, which this tolerance tells apart."""
    assert_true_error(hjb.solve(rtol=3e-4), 4.5901617246, 3e-4)


@pytest.mark.parametrize("problem", [lambda: many_states.allen_cahn(100), many_states.default_risk])
def test_the_other_published_problems(problem):
    module, exact, uncertainty, _ = problem()
    assert_true_error(module.solve(rtol=1e-3), exact, 1e-3, uncertainty)


@pytest.mark.parametrize("name", ["separable_30", "chain_8", "geometric_call_10", "best_of_6", "coupled_5"])
def test_a_slice_of_the_study(name):
    for trial in trials(FAMILIES[name], 1, seed=7, max_seconds=120):
        assert not trial.refusal and not trial.misses


@pytest.mark.parametrize(("method", "rtol"), [("sparse", 1e-5), ("projection", 1e-3)])
def test_correlated_state_dependent_coefficients(method, rtol):
    states = symbols(4)[0]
    mixing = np.array([[3, 0, 0, 0], [2, 2, 0, 0], [-1, 1, 2, 0], [0, 1, 1, 2]]) / 10
    slopes = np.array([1, -0.5, 0.8, 0.3])
    module = _brownian(
        4, lambda x: sp.exp(slopes @ x), drift=[-state for state in states], diffusion=mixing, x0=[0.5] * 4
    )
    found = module.solve(method=method, rtol=rtol)
    exact = math.exp(0.5 * slopes.sum() / math.e + np.square(slopes @ mixing).sum() * -math.expm1(-2) / 4)
    assert_true_error(found, exact, rtol)
    assert found.z0 == pytest.approx(exact / math.e * slopes @ mixing, rel=30 * rtol)


def test_sparse_gives_the_gradient_and_hessian_in_declared_coordinates():
    states = symbols(5)[0]
    module = _brownian(5, lambda x: x[0] ** 2 * x[1], diffusion=sp.diag(*states) / 5, x0=[2, 3, 1, 1, 1])
    found, growth = module.solve(rtol=1e-6), math.exp(0.04)
    assert found.method == "sparse"
    assert found.gradient0 / growth == pytest.approx([12, 4, 0, 0, 0], abs=1e-4)
    assert found.hessian0[0] / growth == pytest.approx([6, 4, 0, 0, 0], abs=1e-3)


def test_projection_repeats_exactly():
    module = _brownian(12, lambda x: positive(sum(x)), driver=-(y**2) / 10)
    assert module.solve(rtol=1e-2).y0 == module.solve(rtol=1e-2).y0


def test_sparse_says_when_it_fails_and_auto_moves_on():
    module = solver(**hjb_model(6), x0=[0] * 6, parameters={sp.Symbol("a"): -1, sp.Symbol("s"): 2})
    with pytest.raises(symbsde.ToleranceError, match="sparse method stopped"):
        module.solve(method="sparse", rtol=1e-2)
    found = module.solve(rtol=1e-2)
    assert found.method != "sparse"
    assert_true_error(found, hjb_value(6, -1, 2, 1), 1e-2)


def test_sparse_is_not_fooled_by_what_vanishes_on_its_nodes():
    module = _brownian(8, lambda x: 1 + sp.Mul(*(sp.sin(state) ** 2 for state in x)) * 100)
    with pytest.raises(symbsde.ToleranceError, match=r"no answer.*degree 10.*past max_bytes"):
        module.solve(method="sparse", max_bytes=2e7)


def _claim(module, **options):
    try:
        return module.solve(**options)
    except symbsde.ToleranceError as error:
        return error.solution


def test_an_outcome_too_rare_to_sample_is_in_the_error():
    found = _claim(_brownian(16, lambda x: 1e6 * sp.Heaviside(sum(x) / 4 - 5.2)), max_bytes=2e8)
    assert abs(found.y0 - 1e6 * formulas.normal(-5.2)) <= found.error


def test_a_law_far_from_gaussian_is_in_the_error():
    states = symbols(6)[0]
    roots = sp.diag(*(sp.sqrt(state) / 2 for state in states))
    module = _brownian(
        6,
        lambda x: 1,
        x0=[0.05] * 6,
        drift=[0.05 - s for s in states],
        diffusion=roots,
        driver=-sum(states) * y,
    )
    assert_true_error(
        module.solve(method="projection", rtol=0.1), formulas.cir_bond(0.05, 1, 0.05, 0.5, 1) ** 6, 0.1
    )


@pytest.mark.parametrize(("speed", "vol", "T"), [(0.5, 0.1, 1), (2, 0.2, 2)])
def test_the_tail_of_a_square_root_is_in_the_error_of_a_high_degree(speed, vol, T):
    """From 0 the rate has a gamma law. The tolerance drives the basis to its highest degree."""
    r, k, s = sp.symbols("r k s", positive=True)
    dynamics = {"x": r, "x0": 0, "drift": k * (0.05 - r), "diffusion": s * sp.sqrt(r)}
    module = solver(**dynamics, driver=-r * y, terminal=1, parameters={k: speed, s: vol}, T=T)
    exact = formulas.cir_bond(0, speed, 0.05, vol, T)
    found = _claim(module, method="projection", rtol=1e-5, max_seconds=4)
    assert abs(found.y0 - exact) <= found.error < 1e-3
    assert_true_error(module.solve(method="projection", rtol=1e-3), exact, 1e-3)


@pytest.mark.parametrize(("a", "frequency", "phase"), [(1, 0.5, 0), (1, 0.6, 1), (-1.5, 0.4, 0)])
def test_the_law_that_a_quadratic_driver_tilts_is_in_the_error(a, frequency, phase):
    """By Cole and Hopf, Y0 = log E exp(a xi) / a, and xi depends on one normal variable."""
    driver = a * sum(control**2 for control in symbols(5)[1]) / 2
    module = many_states.compiled(5, driver=driver, terminal=sp.sin(frequency * sum(symbols(5)[0]) + phase))
    nodes, weights = np.polynomial.hermite_e.hermegauss(100)
    mean = np.average(np.exp(a * np.sin(frequency * math.sqrt(5) * nodes + phase)), weights=weights)
    assert_true_error(module.solve(method="projection", rtol=1e-2), math.log(mean) / a, 1e-2)


@pytest.mark.parametrize("method", ["sparse", "projection"])
@pytest.mark.parametrize("phase", [0, math.pi / 2])
def test_a_cycle_in_time_is_not_stepped_over(method, phase):
    found = _brownian(5, lambda x: 1, driver=sp.cos(150.8 * t + phase)).solve(method=method, rtol=1e-3)
    assert_true_error(found, 1 + (math.sin(150.8 + phase) - math.sin(phase)) / 150.8, 1e-3)


@pytest.mark.parametrize("method", ["sparse", "projection"])
def test_given_steps_make_one_run(method):
    found = _brownian(5, lambda x: sp.cos(sum(x) / 3), driver=y).solve(method=method, steps=10)
    assert (found.error, found.steps) == (None, 10)
    assert found.y0 == pytest.approx(math.exp(1 - 5 / 18), rel=1e-3)


@pytest.mark.parametrize(
    ("module", "options", "words"),
    [
        (american_put, {"method": "projection"}, "an obstacle"),
        (down_and_out, {"method": "sparse"}, "barriers"),
        (two_rates, {"method": "projection", "sensitivities": ["K"]}, "sensitivities"),
        (hjb, {"region": "auto"}, "a region"),
        (hjb, {"method": "grid"}, "100 states"),
    ],
)
def test_a_missing_feature_is_refused_by_name(module, options, words):
    with pytest.raises(symbsde.OptionError, match=words):
        module.solve(**options)


def test_sparse_refuses_a_kink():
    with pytest.raises(symbsde.ToleranceError, match="kinks"):
        heston.solve(method="sparse")


def test_the_error_of_z_covers_a_term_that_vanishes_on_the_first_nodes():
    found = _brownian(5, lambda x: 1 + x[0] * (x[1] * x[2] * x[3] * x[4]) ** 2).solve(rtol=1e-3)
    assert abs(found.z0[0] - 1) <= found.z0_error[0] < math.inf


def test_the_error_of_z_covers_the_steps():
    driver = sp.exp(-(((t - 0.37) / 0.03) ** 2)) / 0.03 * symbols(5)[0][0]
    found = _brownian(5, lambda x: 1 + x[1], driver=driver).solve(rtol=1e-3)
    assert abs(found.z0[0] - math.sqrt(math.pi)) <= found.z0_error[0] < 0.1
