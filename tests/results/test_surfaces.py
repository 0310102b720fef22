"""Surfaces, paths and pictures."""

import io
import math
import tracemalloc

import numpy as np
import pytest
import sympy as sp
from helpers import call_greeks, option, order, positive, solver, t, v, x, y, z, z1, z2

import symbsde
from benchmarks import formulas
from benchmarks.solvers import down_and_out, quadratic_smooth
from benchmarks.tuned.gentle import manufactured
from generated import american_put, heston, two_rates


@pytest.fixture(scope="module")
def call():
    return two_rates.solve(rtol=1e-6, region=[(20, 400)])


def test_a_call_everywhere(call):
    times, spots = np.linspace(0, 0.9, 14)[:, None], np.linspace(20, 400, 77)
    exact = call_greeks(spots, 106, 0.06, 0.3, 1 - times)
    assert call.y(times, spots) == pytest.approx(exact["price"], rel=2e-6, abs=2.4e-5)
    assert call.z(times, spots)[..., 0] == pytest.approx(0.3 * spots * exact["delta"], rel=3e-5, abs=3e-4)
    assert call.y(1, spots).tolist() == np.maximum(spots - 106, 0).tolist()
    assert isinstance(call.y(0.5, 100), float)


def test_two_dimensions_with_variable_coefficients():
    diffusion = [[0.5 + sp.cos(v) / 8, 0.2], [0, 0.4]]
    keywords = manufactured([x, v], [z1, z2], [v - x, 0.3], diffusion, z1 * z2 - y, sp.sin(x + t) * sp.cos(v))
    found = solver(**keywords, x0=[0.5, 0]).solve(rtol=1e-5, region=[(-1, 2), (0.5, 1.5)])
    random = np.random.default_rng(1)
    times, points = random.uniform(0, 1, 500), random.uniform([-1, 0.5], [2, 1.5], (500, 2))
    wave, across = times + points[:, 0], points[:, 1]
    assert found.y(times, points) == pytest.approx(np.sin(wave) * np.cos(across), abs=1e-5)
    second = 0.2 * np.cos(wave) * np.cos(across) - 0.4 * np.sin(wave) * np.sin(across)
    assert found.z(times, points)[:, 1] == pytest.approx(second, abs=1e-4)


def test_a_region_in_a_sheared_frame_that_moves_fast():
    module = solver(
        x=[x, v], x0=[0, 0], drift=[3, -2], diffusion=[[0.5, 0], [0.4, 0.3]], terminal=sp.sin(x - v)
    )
    found, corners = module.solve(rtol=1e-5, region=[(-1, 1), (-1, 1)]), np.array([[-1, 1], [1, -1], [1, 1]])
    for time in (0, 0.41, 0.99):
        exact = np.sin(corners @ [1, -1] + 5 * (1 - time)) * math.exp(-0.05 * (1 - time))
        assert found.y(time, corners) == pytest.approx(exact, abs=2e-5)


def test_a_bermudan_surface_jumps_at_its_date():
    put = positive(100 - x)
    found = option(put, obstacle=put, exercise_times=[0.5]).solve(rtol=1e-6, region=[(50, 150)])
    european = formulas.black_scholes(70, 100, 0.05, 0.2, 0.49) - 70 + 100 * math.exp(-0.05 * 0.49)
    assert found.y([0.51, 0.5, 0.49], 70) == pytest.approx(
        [european, 30, 100 * math.exp(-0.0005) - 70], abs=1e-4
    )
    assert found.exercised([0.51, 0.5, 0.49], 70).tolist() == [False, True, False]


def test_asking_outside_is_an_error(call):
    for arguments, words in (
        ((0.5, 401), "x = 401 is outside"),
        ((1.5, 100), "t = 1.5"),
        ((0, math.nan), "x = nan"),
    ):
        with pytest.raises(symbsde.OptionError, match=words):
            call.y(*arguments)
    with pytest.raises(symbsde.OptionError, match="region="):
        two_rates.solve().z(0, 100)


def test_not_every_step_is_stored():
    two_rates.solve(steps=10, region="auto")
    tracemalloc.start()
    found = two_rates.solve(steps=40_000, region="auto")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.05 * 8 * found.node_updates / 2


def test_to_xarray(call):
    table = call.to_xarray(times=5, points=20)
    assert table["y"].dims == ("t", "x") and table["z"].shape == (5, 20, 1)
    assert float(table["y"].sel(t=0.5, x=100)) == pytest.approx(
        formulas.black_scholes(100, 106, 0.06, 0.3, 0.5), rel=1e-5
    )
    assert float(two_rates.solve().to_xarray()["y0"]) == pytest.approx(12, abs=1e-2)


def test_paths_are_seeded_and_have_the_right_law(call):
    paths = call.simulate(4000, seed=3, steps=20)
    assert np.array_equal(paths.y, call.simulate(4000, seed=3, steps=20).y, equal_nan=True)
    assert not np.array_equal(paths.x, call.simulate(4000, seed=4, steps=20).x)
    assert np.log(paths.x[:, -1, 0] / 100).std() == pytest.approx(0.3, rel=0.05)
    assert paths.y[:, 0] == pytest.approx(call.y0, rel=1e-8)


def _manufactured():
    keywords = manufactured([x], [z], [sp.sin(x) - x], [[0.5 + sp.cos(x) / 5]], z**2 / 2 - y, sp.sin(x + t))
    return solver(**keywords, x0=0.3)


def _exact_along(paths):
    states = paths.x[..., 0]
    return np.sin(states + paths.t), np.cos(states + paths.t) * (0.5 + np.cos(states) / 5)


def test_paths_read_the_surface():
    found, steps, residuals = _manufactured().solve(rtol=1e-7, region=[(-5, 5)]), [16, 64, 256], []
    for count in steps:
        paths = found.simulate(2000, steps=count)
        exact_y, exact_z = _exact_along(paths)
        assert np.abs(paths.y - exact_y).max() < 1e-6 and np.abs(paths.z[..., 0] - exact_z).max() < 1e-5
        residuals.append(np.sqrt(np.mean(paths.residual**2)))
    assert order(steps, residuals) == pytest.approx(0.5, abs=0.1)


def test_a_call_is_never_worth_less_than_nothing_on_a_path():
    paths = two_rates.solve({"K": 100}, rtol=1e-6, region="auto").simulate(400)
    left = paths.t[:-1] - 1
    exact = call_greeks(paths.x[:, :-1, 0], 100, 0.06, 0.3, -left)["price"]
    assert np.nanmax(np.abs(paths.y[:, :-1] - exact)) < 1e-2


def test_the_papers_strong_rate_on_a_closed_form():
    """Theorem 4.1 takes Z as constant over a step; the expansion within a step does better."""
    module, steps, errors = _manufactured(), [16, 64, 256], []
    for count in steps:
        paths = module.solve(method="paper", steps=count, region=[(-5, 5)]).simulate(2000, steps=2 * count)
        exact_y, exact_z = _exact_along(paths)
        held, within = paths.z[:, :-1:2, 0] - exact_z[:, 1::2], paths.z[:, 1::2, 0] - exact_z[:, 1::2]
        errors.append([np.sqrt(np.mean(part**2)) for part in (held, paths.y - exact_y, within)])
    held, in_y, in_z = order(steps, errors)
    assert held == pytest.approx(0.5, abs=0.1)
    assert in_y > 0.85 and in_z > 0.85


def test_paths_that_leave_the_region_are_reported():
    paths = two_rates.solve(region=[(80, 125)]).simulate(300)
    outside = ((paths.x < 80) | (paths.x > 125)).any(axis=(1, 2))
    assert 0 < outside.sum() < 300
    assert paths.left_region.tolist() == outside.tolist() == np.isnan(paths.residual).tolist()
    assert f"{outside.sum()} left the region" in repr(paths)


def test_paths_stop_at_a_barrier():
    paths = down_and_out.solve({"q": 0.08 - 0.25**2 / 2}, region="auto").simulate(4000, steps=50)
    stopped = paths.x[:, -1, 0] == 95
    assert stopped.mean() == pytest.approx(
        2 * formulas.normal(math.log(0.95) / 0.25 / math.sqrt(0.5)), abs=0.03
    )
    assert (paths.y[stopped, -1] == 3).all() and (paths.z[stopped, -1] == 0).all()


def test_the_residual_counts_an_obstacles_push():
    paths = american_put.solve(region="auto").simulate(1000, steps=200)
    assert abs(np.nanmean(paths.residual)) < 0.03
    assert not (paths.y < np.maximum(40 - paths.x[..., 0], 0)).any()


@pytest.mark.parametrize(
    ("module", "names"), [(american_put, ["S"]), (heston, ["S", "v"]), (quadratic_smooth, ["x1", "x2"])]
)
def test_plots_carry_the_users_names(module, names):
    figure = module.solve(rtol=1e-3, region="auto").plot()
    figure.savefig(io.BytesIO())
    assert [figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()][: len(names)] == names
    assert ("obstacle" in figure.axes[2].get_title()) == (module is american_put)
