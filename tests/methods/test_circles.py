"""States that live on circles, against Fourier modes and wrapped Gaussians."""

import math
import pickle

import numpy as np
import pytest
import sympy as sp
from helpers import K, a, assert_true_error, code_of, model, s, solver, t, v, x, y

from benchmarks.error_study import draw_of
from benchmarks.tuned import circles
from symbsde import Event, ModelError, OptionError, Table, ToleranceError
from symbsde.derive.listing import listing
from symbsde.emit.listing import as_text
from symbsde.interface.intervals import Interval
from symbsde.interface.structure import Shape
from symbsde.model.stored import restore

TURN = {x: (-sp.pi, sp.pi)}
WAVES = np.arange(1, 2000)


def sawtooth(centre, variance, derivative=0):
    """The mean of x, read on [-pi, pi), under a wrapped Gaussian; or its derivative by the centre."""
    modes = (1j * WAVES) ** derivative * np.exp(
        1j * np.multiply.outer(centre, WAVES) - WAVES**2 * variance / 2
    )
    return -2 * modes.imag @ ((-1.0) ** WAVES / WAVES)


@pytest.fixture(scope="module")
def turned_sawtooth():
    events = [Event([0.5], x={x: x + 2})]
    return solver(drift=a, diffusion=s, parameters={a: 1, s: 0.5}, periodic=TURN, events=events)


@pytest.mark.parametrize("method", ["lines", "monotone"])
def test_a_jump_on_the_seam_with_its_greeks_and_surface(turned_sawtooth, method):
    found = turned_sawtooth.solve(x0=7, rtol=1e-5, region=(0, 1), sensitivities=["a"], method=method)
    assert_true_error(found, sawtooth(10, 0.25), 1e-5)
    assert abs(found.sensitivities["a"] - sawtooth(10, 0.25, 1)) <= found.sensitivity_errors["a"] < 1e-2
    assert abs(found.hessian0 - sawtooth(10, 0.25, 2)) <= found.hessian0_error < 1e-1

    found, points = pickle.loads(pickle.dumps(found)), np.append(np.linspace(-7, 7, 29), [-np.pi, np.pi])
    assert found.region == [(-np.pi, np.pi)]
    for time, travel in ((0.0, 3.0), (0.5, 2.5), (0.7, 0.3)):
        moments = points + travel, 0.25 * (1 - time)
        assert found.y(time, points) == pytest.approx(sawtooth(*moments), abs=3e-4)
        assert found.gradient(time, points).ravel() == pytest.approx(sawtooth(*moments, 1), abs=3e-3)
    assert found.y(1, [np.pi, 4]) == pytest.approx([-np.pi, 4 - 2 * np.pi])


def test_paths_wrap_round(turned_sawtooth):
    paths = turned_sawtooth.solve(x0=7, rtol=0.1, region="auto").simulate(200, steps=4)
    assert np.abs(paths.x).max() <= np.pi and not paths.left_region.any()
    assert np.exp(1j * paths.x[:, -1]).mean() == pytest.approx(np.exp(10j - 0.125), abs=0.1)


def test_a_sensitivity_that_moves_the_start_across_the_seam():
    module = solver(terminal=2 + sp.sin(x), x0=K, parameters={K: 0}, periodic={x: (0, 2 * sp.pi)})
    found = module.solve(sensitivities=["K"])
    assert abs(found.sensitivities["K"] - math.exp(-0.5)) <= found.sensitivity_errors["K"] < 1e-3


def test_an_event_at_maturity_and_given_steps(turned_sawtooth):
    assert_true_error(turned_sawtooth.solve(T=0.5, x0=0.5, rtol=1e-5), sawtooth(3, 0.125), 1e-5)
    assert turned_sawtooth.solve(x0=7, steps=1000).y0 == pytest.approx(sawtooth(10, 0.25), abs=1e-3)
    assert turned_sawtooth.solve(x0=7, T=0).y0 == pytest.approx(7 - 2 * np.pi)


@pytest.mark.parametrize(
    "family",
    [
        circles.sawtooth_with_jumps_and_an_event,
        circles.regimes_of_a_rotor_for_ever,
        circles.control_towards_a_narrow_peak,
        circles.perpetual_stopping_on_a_circle,
        circles.noiseless_angle_of_a_flywheel,
    ],
    ids=lambda family: family.name,
)
def test_with_other_features(family):
    *_, draw = draw_of(family, 0, 7)
    assert_true_error(family.solver.solve(draw.params, x0=draw.x0, T=draw.T, rtol=1e-3), draw.y0, 1e-3, 1e-10)


@pytest.mark.parametrize("method", ["lines", "monotone"])
def test_components_that_are_solved_together(method):
    ys = sp.symbols("y1 y2")
    keywords = {"y": ys, "drift": 2, "driver": [400 * (ys[1] - ys[0]), 100 * (ys[0] - ys[1])]}
    found = solver(**keywords, terminal=[sp.cos(x), 0], periodic=TURN).solve(x0=1, rtol=1e-5, method=method)
    assert_true_error(found, math.cos(3) * math.exp(-0.5) / 5, 1e-5)


@pytest.mark.parametrize(("method", "T"), [("lines", 1), ("monotone", 1), ("monotone", math.inf)])
def test_a_torus_with_correlated_noise(method, T):
    wave = sp.cos(x + 2 * sp.pi * v)
    keywords = {"x": [x, v], "x0": [2, 3.3], "drift": [1, 0.5], "diffusion": [[1, 0], [0.1, 0.2]]}
    torus = solver(**keywords, driver=2 + wave - y, terminal=2, periodic=TURN | {v: (0, 1)})
    rate = 1 - 1j * (1 + np.pi) + ((1 + 0.2 * np.pi) ** 2 + (0.4 * np.pi) ** 2) / 2
    mode = np.exp(1j * (2 + 0.6 * np.pi)) * (1 - (np.exp(-rate) if T == 1 else 0)) / rate
    assert_true_error(torus.solve(T=T, rtol=1e-3, method=method), 2 + mode.real, 1e-3)


def test_a_driver_that_is_nonlinear_in_the_hessian():
    H, u = sp.Symbol("H"), sp.cos(x + t)
    driver = sp.Max(H, H / 4) - sp.Max(-u, -u / 4) - u.diff(t)
    found = solver(hessian=H, diffusion=0, driver=driver, terminal=u, periodic=TURN).solve(x0=2, rtol=1e-4)
    assert_true_error(found, math.cos(2), 1e-4)


def test_a_table_of_steps_has_nodes_on_its_knots_at_any_turn():
    income = sp.Function("income")
    parameters = {income: Table([-4, 0, 1], [0, 1, 0], "step")}
    found = solver(driver=income(x) - y, T=sp.oo, parameters=parameters, periodic=TURN).solve(
        x0=-3, rtol=1e-4
    )
    modes = (np.sin(-3 * WAVES) - np.sin(-4 * WAVES)) / (np.pi * WAVES * (1 + WAVES**2 / 2))
    assert_true_error(found, 1 / (2 * np.pi) + modes.sum(), 1e-4, 1e-9)
    assert found.levels[-1].size < 10_000


def test_a_wave_that_every_coarse_level_damps_away_is_counted():
    rotating = solver(drift=40, diffusion=0.01, terminal=2 + sp.cos(20 * x), periodic=TURN)
    with pytest.raises(ToleranceError) as refusal:
        rotating.solve(rtol=1e-2, max_seconds=0.2)
    found = refusal.value.solution
    assert 0.1 < abs(found.y0 - 2 - math.cos(800) * math.exp(-0.02)) <= found.error


@pytest.mark.parametrize(
    ("formula", "ends", "seam"),
    [
        (sp.exp(sp.cos(3 * x - t)), (0, 2 * math.pi), None),
        (sp.sin(2 * sp.pi * (x + sp.cos(4 * sp.pi * x / K)) / K), (0, K), None),
        (x * (K - x), (0, K), Shape.KINK),
        (sp.cos(x), (0, 6.28), Shape.JUMP),
        (sp.cos(K * x), (0, 2 * sp.pi), Shape.JUMP),
    ],
)
def test_only_a_formula_that_may_not_repeat_has_a_seam(formula, ends, seam):
    switches = code_of(solver(terminal=formula, parameters={K: 2}, periodic={x: ends})).form.switches
    assert [switch.shape for switch in switches] == [seam] * (seam is not None)


def test_the_remainder_of_an_interval():
    found = np.mod(Interval(np.array([-1.5, 1.5, 0.5]), np.array([-0.5, 2.5, 3.0])), 2.0)
    assert (found.low.tolist(), found.high.tolist()) == ([0.5, 0, 0], [1.5, 2, 2])


def test_it_is_stored_and_shown_only_if_it_is_used():
    declared = model(parameters={K: 2}, periodic={x: (0, K)})
    module = solver(parameters={K: 2}, periodic={x: (0, K)})
    assert restore(module.DECLARATION).periodic == declared._spec.periodic
    assert "periodic" not in solver().DECLARATION
    assert "x on the circle [0, K)" in module.__doc__
    assert r"x &\in \left[0, K\right)" in declared._repr_latex_()
    assert "upper end of circle[0] = K" in as_text(declared._spec, listing(declared._spec))


def test_what_a_circle_cannot_have_is_refused_with_the_reason():
    for name in ("domain", "barriers", "reflecting"):
        with pytest.raises(ModelError, match=f"both periodic and {name}, but a circle has no ends"):
            model(periodic=TURN, **{name: {x: (None, 1)}})
    for ends in ((0, None), (1, 0)):
        with pytest.raises(ModelError, match="two finite ends"):
            model(periodic={x: ends})
    module = solver(parameters={K: 2}, periodic={x: (0, K)})
    for options, cause in (
        ({"params": {"K": -1}}, "low must be below high"),
        ({"sensitivities": ["K"]}, "'K': it moves an end of a periodic state"),
        ({"method": "grid"}, "cannot take a periodic state"),
    ):
        with pytest.raises(OptionError, match=cause):
            module.solve(**options)


def test_the_first_order_error_of_leaning_upwind_is_counted():
    *_, draw = draw_of(circles.waves_carried_round_a_circle, 14, 2018)
    found = circles.waves_carried_round_a_circle.solver.solve(draw.params, x0=draw.x0, rtol=1e-5)
    assert_true_error(found, draw.y0, 1e-5)
