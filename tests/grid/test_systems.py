"""Several Y: on nodes by the method of lines, and in many states by regression."""

import csv
import json
import math
import pickle

import numpy as np
import pytest
import sympy as sp
from helpers import EXAMPLES, assert_true_error, call_greeks, model, positive, solver, t, v, x
from scipy.linalg import expm

import symbsde
from benchmarks import formulas
from benchmarks.solvers import xva_system
from benchmarks.tuned.regimes_with_crashes import (
    american_put_in_two_regimes_with_exponential_crashes,
    regime_put,
)
from generated import regimes
from symbsde import Event, ModelError, OptionError, Table, ToleranceError
from symbsde.grid.assembled.operators import LINES
from symbsde.grid.assembled.plan.first_plan import first_plan
from symbsde.grid.assembled.space.mesh import Mesh
from symbsde.grid.assembled.time.blocks import solve_together

y1, y2, z1, z2, a, c = sp.symbols("y1 y2 z1 z2 a c")
PAIR = {"y": [y1, y2], "z": [z1, z2], "terminal": [x, x]}


@pytest.mark.parametrize("onset", [0.5, 300, 1e7])
def test_stiff_coupling_costs_few_steps(onset):
    found = regimes.solve({"onset": onset, "relief": 3 * onset}, rtol=1e-5)
    exact = formulas.regime_calls(100, 100, 0.04, [0.15, 0.4], onset * np.array([[-1, 1], [3, -3]]), 1)
    assert_true_error(found, exact, 1e-5, 1e-7)
    assert found.steps < 1000


def test_a_stiff_ring_with_upwinding_and_coupled_gradients():
    """A wave exp(i x) keeps its shape, so a matrix gives its heights."""
    ys, slopes, rates = sp.symbols("y:5"), sp.symbols("p:5"), 1e4 * np.arange(1, 6)
    drivers = [rates[k] * (ys[k - 1] - ys[k]) + (k - 1) * slopes[k] + slopes[k - 2] / 20 for k in range(5)]
    waves = [(k + 1) * sp.cos(x) for k in range(5)]
    found = solver(y=ys, z=None, gradient=slopes, diffusion=0.3, driver=drivers, terminal=waves).solve()
    same = np.eye(5)
    matrix = rates[:, None] * (np.roll(same, -1, 1) - same) - 0.3**2 / 2 * same
    matrix = matrix + 1j * (np.diag(np.arange(5) - 1) + np.roll(same, -2, 1) / 20)
    assert_true_error(found, (expm(matrix) @ np.arange(1, 6)).real, 1e-4, 1e-10)

    # On coarse nodes all five bands of blocks are filled, and one step must solve its linear equations.
    with np.errstate(all="ignore"):
        plan = first_plan(found._problem, found._options, LINES)
        mesh = Mesh(plan, plan.problem, plan.layouts, 2, True)
    given = np.random.default_rng(0).standard_normal(mesh.u.shape)
    mesh.linearise(0.0)
    source, mesh.solved[...] = mesh.right.copy(), 1
    mesh.right[...] = given
    solve_together(mesh.equations, 0, 10.0)
    mesh.u[...] = mesh.right
    mesh.linearise(0.0)
    assert 10 * mesh.u - (mesh.right - source) == pytest.approx(given, abs=1e-8)


def test_a_fast_rotation_is_followed_and_not_damped_away():
    rotation = solver(**PAIR | {"terminal": [sp.cos(x), 0]}, driver=[a * y2, -a * y1], parameters={a: 40})
    assert_true_error(
        rotation.solve(rtol=1e-3), math.exp(-0.5) * np.array([math.cos(40), -math.sin(40)]), 1e-3
    )
    with pytest.raises(ToleranceError, match="no answer"):  # every level that there is time for would give 0
        rotation.solve({"a": 1e7}, rtol=1e-2)


def test_coupling_through_z_moves_two_waves_apart():
    waves = solver(**PAIR | {"terminal": [positive(x), 0]}, driver=[a * z2, a * z1], parameters={a: 1})
    for speed in (0.5, 6):
        right, left = (formulas.gaussian_mean(lambda n, s=s: max(n + s, 0), [-s]) for s in (speed, -speed))
        found = waves.solve({"a": speed}, rtol=1e-5)
        assert_true_error(found, [(right + left) / 2, (right - left) / 2], 1e-5, 1e-10)
        assert np.all(np.abs(found.z0[:, 0] - [0.5, formulas.normal(speed) - 0.5]) <= found.z0_error[:, 0])


def test_a_small_component_meets_its_own_tolerance():
    found = solver(**PAIR | {"terminal": [1e6 + x, positive(x - 2) / 1e3]}).solve(rtol=1e-5, atol=1e-14)
    exact = formulas.gaussian_mean(lambda n: max(n - 2, 0), [2]) / 1e3
    assert abs(found.y0[1] - exact) <= found.error[1] <= 1.01e-5 * exact


@pytest.fixture(scope="module")
def option_on_a_forward():
    """The second may be swapped for the first, a martingale, at a cost.
    So it is a call that is never exercised.
    """
    return solver(**PAIR | {"terminal": [x, 0]}, obstacle=[None, y1 - c], parameters={c: 0.3})


def test_an_obstacle_may_use_another_component(option_on_a_forward):
    found = option_on_a_forward.solve(rtol=1e-4, sensitivities=["c"], region=[(-1, 1)])
    assert_true_error(found, [0, formulas.gaussian_mean(lambda n: max(n - 0.3, 0), [0.3])], 1e-4)
    assert np.all(
        np.abs(found.sensitivities["c"] - [0, -formulas.normal(-0.3)]) <= found.sensitivity_errors["c"]
    )
    assert found.y(1, 0.8) == pytest.approx([0.8, 0.5]) and found.z(1, 0.8)[:, 0] == pytest.approx([1, 1])
    assert found.exercised([0, 1], 0.8).tolist() == [[False, False], [False, True]]


def test_at_once_the_obstacles_are_passed_along(option_on_a_forward):
    found = option_on_a_forward.solve(T=0, x0=1, sensitivities=["c"])
    assert found.y0 == pytest.approx([1, 0.7]) and found.sensitivities["c"] == pytest.approx([0, -1])
    assert found.z0[:, 0] == pytest.approx([1, 1])


def test_optimal_switching_has_the_published_value():
    plant = solver(
        **PAIR | {"terminal": 0},
        drift=2 * (10 - x),
        diffusion=2,
        driver=[0, 10 * (x - 10)],
        obstacle=[y2 - c, y1 - c],
        x0=10,
        T=2,
        parameters={c: 0.3},
    )
    assert_true_error(plant.solve(rtol=1e-3), [5.93, 5.93], 1e-3, 0.04)  # Carmona and Ludkovski (2008)
    with pytest.raises(ModelError, match="obstacles contradict each other.*round of switches"):
        plant.solve({"c": -0.1})


def test_a_cap_below_a_floor_is_refused():
    with pytest.raises(ModelError, match="no 'y2' meets them"):
        solver(**PAIR, obstacle=[None, y1 + 1], upper_obstacle=[None, 0]).solve()


def test_a_wall_earns_a_flux_in_the_other_component():
    """Both are exp(t / 2) times a wave, which the wall's condition turns into each other."""
    cosine, sine = sp.exp(t / 2) * sp.cos(x), sp.exp(t / 2) * sp.sin(x)
    keywords = {"terminal": [cosine, sine], "reflecting": {x: (0, None)}, "flux": [y2, -y1], "x0": 0.4}
    found = solver(**PAIR | keywords).solve(rtol=1e-6)
    assert_true_error(found, [math.cos(0.4), math.sin(0.4)], 1e-6)
    assert found.theta0 == pytest.approx(found.y0 / 2, rel=1e-4)


def test_an_event_moves_the_state_and_swaps_the_components():
    swap = Event([0.5], x={x: 2 * x}, y=[y2, positive(y1)])
    found = solver(**PAIR | {"terminal": [x, x**2]}, events=[swap]).solve(rtol=1e-5, region="auto")
    assert_true_error(found, [2.5, 1 / math.sqrt(math.pi)], 1e-5)
    assert found.y(0.5, 0.5) == pytest.approx([1.5, 1], rel=1e-4)
    assert np.sqrt(np.nanmean(found.simulate(200, steps=200).residual ** 2, axis=0)).max() < 0.4


def test_a_table_has_a_sensitivity_for_each_component_and_value():
    rate = sp.Function("rate")
    decay = solver(
        **PAIR | {"terminal": [1, 0]},
        driver=[-rate(t) * y1, y1],
        parameters={rate: Table([0, 0.5], [0, 0], "step")},
    )
    found = decay.solve(sensitivities=["rate"])
    misses, errors = (
        np.abs(found.sensitivities["rate"] + [[0.5, 0.5], [0.125, 0.375]]),
        found.sensitivity_errors["rate"],
    )
    assert np.all(misses <= errors) and errors.max() < 2e-3


@pytest.fixture(scope="module")
def kept():
    return regimes.solve({"onset": 0, "relief": 0}, rtol=1e-5, region=[(60, 160)], sensitivities=["K"])


def test_every_result_has_an_axis_of_components(kept):
    spots, vols = np.array([80.0, 100, 130]), np.array([0.15, 0.4])
    exact, start = call_greeks(spots[:, None], 100, 0.04, vols, 0.6), call_greeks(100, 100, 0.04, vols, 1)
    assert kept.y(0.4, spots) == pytest.approx(exact["price"], abs=1e-3)
    assert kept.z(0.4, spots)[..., 0] == pytest.approx(0.15 * spots[:, None] * exact["delta"], abs=1e-2)
    assert kept.hessian0[:, 0, 0] == pytest.approx(start["gamma"], rel=1e-2)
    assert np.all(np.abs(kept.sensitivities["K"] - start["strike"]) <= kept.sensitivity_errors["K"])
    assert regimes.terminal([90, 110]).tolist() == [[0, 0], [10, 10]]
    assert pickle.loads(pickle.dumps(kept)).y(0, 100) == pytest.approx(kept.y0)


def test_components_go_by_their_names(kept):
    assert "y0.wild" in repr(kept) and "dy0/dK.calm" in repr(kept)
    data = kept.to_xarray(times=3, points=5)
    assert data.y0.sel(component="wild") == kept.y0[1] and data.z.dims == ("t", "S", "component", "noise")
    assert [text.get_text() for text in kept.plot().axes[0].get_legend().get_texts()] == ["calm", "wild"]


def test_paths_satisfy_each_equation():
    found = xva_system.solve(region="auto")
    coarse, fine = (
        np.sqrt(np.nanmean(found.simulate(300, steps=steps).residual ** 2, axis=0)) for steps in (25, 400)
    )
    assert found.simulate(7, steps=3).z.shape == (7, 4, 2, 1) and np.all(fine < coarse / 3)


def test_a_sweep_names_its_components(command, tmp_path):
    exact = [formulas.black_scholes(100, 90, 0.04, vol, 1) for vol in (0.15, 0.4)]
    data = symbsde.sweep(
        regimes, {"K": [90, 110]}, params={"onset": 0, "relief": 0}, sensitivities=["r", "K"]
    )
    assert data.y0.sel(K=90).values == pytest.approx(exact, rel=1e-4)
    assert data.sensitivities.sel(K=90, component="calm", parameter="K") == pytest.approx(
        call_greeks(100, 90, 0.04, 0.15, 1)["strike"], rel=1e-3
    )
    options = [EXAMPLES / "regimes.py", "--set", "onset=0", "--set", "relief=0"]
    assert command("sweep", *options, "--vary", "K=90,110", "-o", tmp_path / "out.csv")[0] == 0
    row = next(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert list(row)[1:7] == ["y0.calm", "y0.wild", "error.calm", "error.wild", "z0_1.calm", "z0_1.wild"]
    assert [float(row["y0.calm"]), float(row["y0.wild"])] == pytest.approx(exact, rel=1e-4)
    printed = json.loads(command("solve", *options, "--set", "K=90", "--json")[1])
    assert printed["components"] == ["calm", "wild"] and printed["y0"] == pytest.approx(exact, rel=1e-4)
    assert "F[1] = " in command("show", options[0])[1]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"terminal": [x]}, "terminal has length 1, but y has 2 components"),
        ({"driver": y1}, "driver is not a list, but y has 2"),
        ({"obstacle": [0, 0, 0]}, "obstacle has length 3"),
        ({"z": [z1]}, "z has length 1"),
        ({"events": [Event([1], y=[y1])]}, r"events\[0\].y has length 1"),
        ({"obstacle": [y1, None]}, r"obstacle\[0\] may not depend on 'y1'"),
        ({"y": y1, "z": z1}, "terminal is a list, but y is not"),
    ],
)
def test_a_wrong_declaration_is_refused(keywords, message):
    with pytest.raises(ModelError, match=message):
        model(**PAIR | keywords)


def test_a_negative_variance_is_refused():
    with pytest.raises(ModelError, match="not parabolic"):
        solver(**PAIR, hessian=[a, c], driver=[0, -c]).solve()


def test_a_drift_that_another_component_supplies_widens_the_domain():
    keywords = {
        "terminal": [positive(x - 4), 0],
        "gradient": [a, c],
        "diffusion": 0.1,
        "driver": [y2 * a, 10],
    }
    assert_true_error(solver(**PAIR | keywords).solve(rtol=1e-3), [1, 10], 1e-3)


def test_a_strict_local_martingale_is_not_taken_for_a_martingale():
    with pytest.raises(ToleranceError, match="edges of the widest domain"):
        solver(**PAIR, x0=1, diffusion=x**2).solve()


def test_a_sensitivity_by_a_parameter_far_larger_than_the_spread():
    far = solver(**PAIR | {"terminal": [sp.cos(x - a), 1]}, x0=1e6 + 1, parameters={a: 1e6})
    found = far.solve(sensitivities=["a"])
    assert (
        abs(found.sensitivities["a"][0] - math.exp(-0.5) * math.sin(1))
        <= found.sensitivity_errors["a"][0]
        < 0.01
    )


def test_regression_counts_a_step_in_time_that_falls_between_its_own():
    xs = sp.symbols("x:4")
    keywords = {
        "x": xs,
        "x0": [0] * 4,
        "drift": [0] * 4,
        "diffusion": sp.eye(4),
        "z": None,
        "terminal": [0, 1 + xs[0] / 1000],
    }
    found = solver(**PAIR | keywords, driver=[1, sp.Heaviside(y1 - 0.3137)]).solve(rtol=0.01)
    assert_true_error(found, [1, 1.6863], 0.01)


def test_regression_passes_errors_between_components_that_turn():
    states = sp.symbols("x:5")
    motion = {"x": states, "x0": [0] * 5, "drift": [0] * 5, "diffusion": sp.eye(5), "y": [y1, y2]}
    turning = solver(**motion, driver=[2.5 * y2, -2.5 * y1], terminal=[1 + sum(states) / sp.sqrt(5), 0])
    found = turning.solve(atol=0.1)
    assert np.all(np.abs(found.y0 - [math.cos(2.5), -math.sin(2.5)]) <= found.error)


def test_regression_takes_a_state_without_noise():
    xs = sp.symbols("x:4")
    keywords = {
        "x": xs,
        "x0": [1, 0, 0, 0],
        "drift": [-xs[0], 0, 0, 0],
        "diffusion": sp.diag(0, 1, 1, 1),
        "z": None,
    }
    found = solver(**PAIR | keywords | {"terminal": [xs[0] + xs[1] ** 2, 0]}, driver=[0, y1]).solve(rtol=0.02)
    assert_true_error(found, [1 + math.exp(-1)] * 2, 0.02)


def test_a_spike_of_one_day_in_a_table_of_rates():
    rate, day = sp.Function("rate"), 1 / 365
    spike = Table([0, 0.5 - day, 0.5, 0.5 + day], [0, 0, 365, 0])
    switch = solver(
        **PAIR | {"terminal": [x**2, 3]}, driver=[rate(t) * (y2 - y1), 0], parameters={rate: spike}
    )
    assert_true_error(switch.solve(), [3 - 2 / math.e, 3], 1e-4)


def test_an_event_a_day_into_ten_years():
    keywords = {"terminal": [0, 1], "events": [Event([1 / 365], y=[positive(x - 0.18), y2])], "T": 10}
    exact = formulas.gaussian_mean(lambda n: max(n / math.sqrt(365) - 0.18, 0), [0.18 * math.sqrt(365)])
    assert_true_error(solver(**PAIR | keywords).solve(rtol=1e-2), [exact, 1], 1e-2)


def test_paths_are_paid_what_an_obstacle_held_until_it_ended():
    ending = sp.Piecewise((x, t < 0.5), (-9, True))
    found = solver(**PAIR | {"terminal": 0}, obstacle=[ending, None]).solve(rtol=1e-2, region="auto")
    assert abs(np.nanmean(found.simulate(400, steps=50).residual[:, 0])) < 0.03  # of 0.28


def test_two_correlated_states():
    keywords = {"x": [x, v], "x0": [0.3, 0], "z": None, "drift": [0, 0], "diffusion": [[1, 0], [0.6, 0.8]]}
    found = solver(**PAIR | keywords | {"terminal": [sp.cos(x + v), 0]}, driver=[0, y1]).solve(rtol=1e-4)
    assert_true_error(found, [math.exp(-1.6) * math.cos(0.3)] * 2, 1e-4)


def test_becker_and_others_system_in_ten_states():
    xs = sp.symbols("x:10")
    size = sum(state**2 for state in xs)
    system = solver(
        x=xs, y=[y1, y2], x0=[0] * 10, drift=[0] * 10, diffusion=sp.sqrt(2) * sp.eye(10),
        driver=[y2 / (1 + y2**2), 2 * y1 / 3], terminal=[1 / (2 + 0.4 * size), sp.log((1 + size) / 2)],
    )  # fmt: skip
    found = system.solve(rtol=1e-2)
    assert_true_error(found, [0.4762, 2.4573], 1e-2, 1e-4)  # Becker et al. (2020)
    assert np.all(np.abs(found.z0) <= found.z0_error) and len(found.plot().axes) == 1
    with pytest.raises(OptionError, match="cannot take a region, since that needs nodes"):
        system.solve(region="auto")


@pytest.mark.parametrize("kink", [1.0, 1.01, 0.97])
def test_a_kink_that_arrives_at_the_start_without_noise(kink):
    terminal = [abs(x - a) - 2 * x**2, 0]
    system = solver(y=[y1, y2], drift=1, diffusion=0, driver=[0, y1], terminal=terminal, parameters={a: 1})
    with pytest.raises(ToleranceError) as refusal:
        system.solve({"a": kink}, max_seconds=0.2)
    found = refusal.value.solution
    assert abs(found.y0[0] - (abs(1 - kink) - 2)) <= found.error[0] < 0.2


def test_a_level_with_an_active_set_does_not_depend_on_far_nodes():
    """Far out the put is 0, so nodes there change sides at random, and each change costs a step a pass."""
    numbers = {"vol": 0.33069515189685356, "r": 0.017493126567034514, "K": 41.88455868338657}
    numbers |= {"other_vol": 0.5003681899246423, "carry": 0.009818998898384185, "up": 0.5149162115860149}
    numbers |= {"down": 0.24337698167047117, "rate": 0.030960916837546423, "fall": 0.10722029691726769}
    start, T = 44.22066168946005, 6.809883447112448
    found = american_put_in_two_regimes_with_exponential_crashes.solver.solve(numbers, x0=start, T=T)
    assert_true_error(found, regime_put(numbers, start, T, 700)[0], 1e-4, uncertainty=2e-4)
