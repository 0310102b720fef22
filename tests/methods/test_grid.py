"""Kinds of model that need their own coordinates, domain or step, each with only a tolerance given."""

import math

import pytest
import sympy as sp
from helpers import assert_true_error, call_greeks, option, positive, solver, t, v, x, y, z

import symbsde
from benchmarks.formulas import black_scholes, cev_call, cir_bond, gaussian_mean, heston_call, normal
from benchmarks.solvers import quadratic_kinked, quadratic_smooth
from generated import heston

PLANE = {"x": [x, v], "x0": [0, 0], "drift": [0, 0], "diffusion": sp.eye(2)}
CALL = {"x0": 100, "terminal": positive(x - 100)}
CASES = {
    "no noise at all": (
        {"diffusion": 0, "drift": -x, "x0": 1, "terminal": sp.sin(x)},
        math.sin(1 / math.e),
        1e-6,
    ),
    "a very short horizon": (
        {**CALL, "diffusion": 0.2 * x, "T": 1e-8},
        black_scholes(100, 100, 0, 0.2, 1e-8),
        1e-6,
    ),
    "a very long horizon": (
        {**CALL, "diffusion": 0.4 * x, "T": 100},
        black_scholes(100, 100, 0, 0.4, 100),
        1e-6,
    ),
    "a value far in the tail": (
        {**CALL, "diffusion": 0.2 * x, "x0": 25},
        black_scholes(25, 100, 0, 0.2, 1),
        1e-6,
    ),
    "volatility that jumps in time": (
        {**CALL, "diffusion": x * sp.Piecewise((0.1, t < 0.3), (0.5, True))},
        black_scholes(100, 100, 0, math.sqrt(0.178), 1),
        1e-7,
    ),
    "a shifted logarithm": (
        {**CALL, "diffusion": 0.3 * (x + 50), "domain": {x: (-50, None)}},
        black_scholes(150, 150, 0, 0.3, 1),
        1e-7,
    ),
    "drift far beyond the noise": (
        {"drift": 50 * t, "diffusion": 0.1, "terminal": sp.sin(x)},
        math.exp(-0.005) * math.sin(25),
        1e-6,
    ),
    "a driver that pushes hard": (
        {"z": z, "driver": 30 * z, "terminal": sp.sin(x)},
        math.exp(-0.5) * math.sin(30),
        1e-6,
    ),
    "a quadratic driver that tilts far": ({"z": z, "driver": z**2 / 2, "terminal": 10 * x}, 50, 1e-6),
    "a payoff that grows fast": ({"terminal": sp.exp(0.4 * x**2)}, math.sqrt(5), 1e-4),
    "fast mean reversion": ({"drift": -200 * x, "x0": 3, "terminal": x**2}, 1 / 400, 1e-6),
    "a stiff reaction": ({"driver": -1e6 * (y - sp.cos(x)), "terminal": 0}, 1e6 / (1e6 + 0.5), 1e-7),
    "nearly an explosion": ({"driver": y**2, "terminal": 0.99}, 99, 1e-6),
    "a square root from zero": (
        {"drift": 0.05 - x, "diffusion": 0.5 * sp.sqrt(x), "driver": -x * y, "terminal": 1, "T": 5},
        cir_bond(0, 1, 0.05, 0.5, 5),
        1e-7,
    ),
    "absorption at zero": (
        {"diffusion": 0.8 * x**0.4, "x0": 1, "terminal": positive(x - 1), "T": 3},
        cev_call(1, 1, 0.8, 0.4, 3),
        1e-5,
    ),
    "a domain with two ends": (
        {"drift": 0.5 - x, "diffusion": sp.sqrt(x * (1 - x)), "x0": 0.3, "domain": {x: (0, 1)}},
        0.5 - 0.2 / math.e,
        1e-7,
    ),
    "a kink in the source": ({"driver": sp.Abs(x), "terminal": 0}, 2 / 3 * math.sqrt(2 / math.pi), 1e-5),
    "a jump in the source": ({"driver": sp.Heaviside(x), "terminal": 0}, 0.5, 1e-3),
    "a window between nodes": (
        {"terminal": sp.Piecewise((1, (x - 0.37) ** 2 < 1e-6), (0, True))},
        normal(0.371) - normal(0.369),
        1e-5,
    ),
    "a bump between nodes": (
        {"terminal": sp.exp(-((50 * x - 19) ** 2))},
        gaussian_mean(lambda n: math.exp(-((50 * n - 19) ** 2)), [0.3, 0.5]),
        1e-3,
    ),
    "a pulse between steps": (
        {"driver": sp.exp(-((500 * t - 214) ** 2)), "terminal": 0},
        math.sqrt(math.pi) / 500,
        1e-4,
    ),
    "perfect correlation": (
        {**PLANE, "diffusion": [[1], [1]], "terminal": positive(x + v)},
        math.sqrt(2 / math.pi),
        1e-6,
    ),
    "nearly perfect correlation": (
        {**PLANE, "diffusion": [[1, 0], [0.999, math.sqrt(1 - 0.999**2)]], "terminal": positive(x - v)},
        math.sqrt(0.001 / math.pi),
        1e-6,
    ),
    "a kink along the diagonal": ({**PLANE, "terminal": positive(x - v)}, math.sqrt(1 / math.pi), 1e-7),
    "a bump off the axes": (
        {**PLANE, "terminal": sp.exp(-((16 * x - 9) ** 2) - (16 * v - 9) ** 2)},
        math.exp(-162 / 513) / 513,
        1e-2,
    ),
    "a curved jump": (
        {**PLANE, "terminal": sp.Piecewise((1, x**2 + v**2 < 1), (0, True))},
        1 - math.exp(-0.5),
        1e-3,
    ),
    "an integrated state": (
        {**PLANE, "drift": [0, x], "diffusion": [[1], [0]], "terminal": sp.cos(v)},
        math.exp(-1 / 6),
        1e-6,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_error_is_true_and_within_the_tolerance(name):
    keywords, exact, rtol = CASES[name]
    assert_true_error(solver(**keywords).solve(rtol=rtol), exact, rtol)


def test_heston_with_the_feller_condition_broken():
    params = {"kappa": 1.5, "theta": 0.04, "eta": 0.8, "rho": -0.7}
    exact = heston_call(100, 100, 0.03, 0.04, 1.5, 0.04, 0.8, -0.7, 1)
    assert_true_error(heston.solve(params, x0=[100, 0.04]), exact, 1e-4)


def test_an_arithmetic_asian_call():
    module = option(positive(v - 2), x=[x, v], x0=[2, 0], drift=[0.05 * x, x], diffusion=[[0.5 * x], [0]])
    assert_true_error(module.solve(), 0.246416, 1e-4, 1e-6)  # from QuantLib's test suite


def test_a_strong_quadratic_driver_on_kinks():
    assert_true_error(quadratic_kinked.solve({"a": 10, "s": 1}), 4.31124370050, 1e-4)  # Cole-Hopf


def test_the_gradient_and_hessian_converge_with_y0():
    found, exact = option(positive(x - 106), 0.06, 0.3).solve(rtol=1e-7), call_greeks(100, 106, 0.06, 0.3, 1)
    assert found.gradient0 == pytest.approx([exact["delta"]], rel=1e-6)
    assert found.hessian0[0] == pytest.approx([exact["gamma"]], rel=1e-5)
    assert found.z0 == pytest.approx([30 * exact["delta"]], rel=1e-6)


@pytest.mark.parametrize("pull", [0, x * v / 1e9], ids=["sheared", "stretched"])
def test_derivatives_come_back_in_declared_coordinates(pull):
    diffusion = [[0.3 * x, 0], [0.1 * v, (0.2 + pull) * v]]
    found = solver(x=[x, v], x0=[2, 3], drift=[0, 0], diffusion=diffusion, terminal=x**2 * v).solve(rtol=1e-6)
    growth = math.exp(0.09 + 0.06)
    assert found.gradient0 / growth == pytest.approx([12, 4], rel=1e-5)
    assert found.hessian0.ravel() / growth == pytest.approx([6, 4, 4, 0], abs=1e-4)


def test_z0_of_the_papers_example():
    assert quadratic_smooth.solve(rtol=1e-7).z0 == pytest.approx(
        [0.58772805, 0.43127448], rel=2e-6
    )  # Cole-Hopf


@pytest.mark.parametrize(
    "keywords",
    [
        {"driver": y**2, "terminal": 2},
        {"terminal": sp.exp(x**2)},
        {"z": z, "driver": z**2 / 2, "terminal": 0.6 * x**2},
        {"z": z, "driver": z**2 / 20, **CALL, "diffusion": 0.2 * x},
    ],
)
def test_an_explosion_is_an_error(keywords):
    with pytest.raises(symbsde.InstabilityError, match="explodes"):
        solver(**keywords).solve()


def test_an_explosion_is_dated():
    with pytest.raises(symbsde.InstabilityError) as caught:
        solver(driver=y**2, terminal=4).solve()
    assert caught.value.time == pytest.approx(0.75, abs=0.03)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"terminal": sp.log(x + 3)}, "terminal is not a finite number near x"),
        ({"x0": 1, "domain": {x: (0, None)}}, "'x' can leave its domain at 0"),
        ({"drift": 0.5 - x, "diffusion": sp.sqrt(x * (1 - x)), "x0": 0.3}, "domain"),
    ],
)
def test_a_model_that_is_undefined_where_x_goes_is_refused(keywords, words):
    with pytest.raises(symbsde.ModelError, match=words):
        solver(**keywords).solve()


def test_a_smooth_model_reaches_a_tight_tolerance_by_sixth_order():
    """Cole and Hopf. Fourth order takes ten times the steps, and this driver needs every order condition."""
    found = solver(z=z, driver=z**2 / 2 + t**2, terminal=sp.log(2 + sp.cos(x)), x0=0.4).solve(rtol=1e-11)
    assert_true_error(found, math.log(2 + math.exp(-0.5) * math.cos(0.4)) + 1 / 3, 1e-11)
    assert found.steps < 5000


def test_the_gradient_is_read_from_the_same_stencil_on_every_level():
    """Cole and Hopf. The start is on a node, but for rounding."""
    vol, T = 1.357488178977851, 1.6047811424118306
    waves = solver(
        z=z, drift=0.6645043669099011, diffusion=vol, driver=z**2 / 2, terminal=sp.log(2 + sp.cos(x)), T=T
    )
    for start in (0.1, 0.2, 0.3, 0.4084648520266019, 0.5, 0.6):
        found, fade, mean = (
            waves.solve(x0=start, rtol=1e-10),
            math.exp(-(vol**2) * T / 2),
            start + 0.6645043669099011 * T,
        )
        assert (
            abs(found.z0[0] + vol * fade * math.sin(mean) / (2 + fade * math.cos(mean))) <= found.z0_error[0]
        )


def test_a_strong_drift_that_varies_in_time_takes_little_work():
    """The tests count work as seconds, so the limit is the same on every machine."""
    found = solver(drift=50 * t, diffusion=0.1, terminal=sp.sin(x)).solve(rtol=1e-6, max_seconds=3)
    assert_true_error(found, math.exp(-0.005) * math.sin(25), 1e-6)
