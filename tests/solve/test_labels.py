"""There is one T and one start; labels are followed, and units are refused."""

import datetime
import math
import re

import numpy as np
import pandas as pd
import pytest
import sympy as sp
import xarray as xr
from helpers import assert_true_error, call_greeks, model, option, positive, solver, t, v, x

import symbsde

T, H, X0 = sp.symbols("T H x0")


@pytest.fixture(scope="module")
def plane():
    return solver(x=[x, v], drift={v: 1, x: 0}, diffusion=sp.eye(2), terminal=10 * x + v, x0={"v": 2, x: 1})


@pytest.mark.parametrize(("symbol", "horizon"), [(T, T), (H, H)])
def test_a_parameter_that_is_the_horizon_moves_with_it(symbol, horizon):
    left = solver(driver=symbol - t, T=horizon, parameters={symbol: 1})
    found = [left.solve(T=2).y0, left.solve({symbol: 2}).y0, symbsde.sweep(left, {"T": [2]})["y0"].item()]
    assert found == pytest.approx([2, 2, 2], rel=1e-4)
    with pytest.raises(symbsde.OptionError, match="horizon"):
        left.solve(sensitivities=[symbol])


def test_a_parameter_x0_that_is_declared_as_the_start_moves_with_it():
    moved = solver(terminal=x * X0, x0=X0, parameters={X0: 1})
    found = [
        moved.solve(x0=3).y0,
        moved.solve({"x0": 3}).y0,
        symbsde.sweep(moved, {"x0.x": [3]})["y0"].item(),
    ]
    assert found == pytest.approx([9, 9, 9], rel=1e-4)
    assert moved.solve(x0=3, sensitivities=["x0"]).sensitivities["x0"] == pytest.approx(6, rel=1e-4)
    with pytest.raises(symbsde.OptionError, match="give it once"):
        moved.solve({"x0": 2}, x0=3)


@pytest.mark.parametrize(
    "x0",
    [
        {"v": 4, "x": 3},
        {v: 4, "x0.x": 3},
        pd.Series({"v": 4, "x": 3}),
        pd.Series([3, 4]),
        next(pd.DataFrame({"v": [4], "x": [3]}).itertuples()),
        pd.DataFrame({"v": [4], "x": [3]}),
        xr.DataArray([4, 3], {"state": ["v", "x"]}),
    ],
)
def test_a_start_is_read_by_its_labels(plane, x0):
    assert plane.solve(x0=x0).y0 == pytest.approx(35, rel=1e-4)


def test_one_state_has_a_label_too():
    line = solver()
    assert line.terminal(pd.DataFrame({"K": [90], "x": [3]})).tolist() == [3]
    assert line.solve(x0=pd.Series([3], pd.to_datetime(["2030-01-02"]))).y0 == pytest.approx(3)
    with pytest.raises(symbsde.OptionError, match="unknown state 'K'"):
        line.solve(x0=pd.Series({"K": 90}))


def test_a_start_may_leave_states_at_their_default(plane):
    assert plane.solve(x0={"v": 0}).y0 == pytest.approx(11, rel=1e-4)


def test_points_and_regions_are_read_by_their_labels(plane):
    found = plane.solve(region={"v": (0, 9), "x": (0, 2)})
    assert found.region == [(0, 2), (0, 9)]
    frame = pd.DataFrame({"v": [8, 7], "id": ["a", "b"], "x": [1, 2]})
    for points in (frame, frame.T, [row for _, row in frame[["v", "x"]].iterrows()]):
        assert found.y(0, points) == pytest.approx([19, 28], rel=1e-3)
    with pytest.raises(symbsde.OptionError, match="indices differ"):
        found.y(0, {"v": frame["v"], "x": frame["x"][::-1]})
    assert plane.terminal(pd.Series({"v": 8, "x": 1})) == 18 == plane.terminal({"v": [8], "x": 1})[0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"x0": pd.Series({"x": 1, "w": 2})}, "unknown state 'w'.*to_numpy"),
        ({"x0": {"x": 1, x: 2}}, "twice"),
        ({"region": {"x": (0, 2)}}, "nothing for 'v'"),
        ({"T": np.timedelta64(6, "M")}, "duration"),
        ({"T": datetime.timedelta(30)}, "duration"),
        ({"steps": np.array([0, 1], "m8[Y]")}, "duration"),
        ({"x0": np.array([1, 2], "m8[ns]")}, "duration"),
        ({"x0": np.ma.masked_array([1, 2], [0, 1])}, "masked"),
        ({"params": {"x": 90}}, "set its start with x0"),
        ({"sensitivities": ["x0"]}, "gradient0"),
        ({"sensitivities": [v]}, "gradient0"),
    ],
)
def test_what_cannot_be_known_is_refused(plane, options, words):
    with pytest.raises(symbsde.OptionError, match=words):
        plane.solve(**options)


@pytest.mark.parametrize(
    "keywords",
    [
        {"T": np.timedelta64(6, "M")},
        {"parameters": {H: np.timedelta64(6, "M")}},
        {"obstacle": x, "exercise_times": np.array([1], "m8[M]")},
    ],
)
def test_a_declaration_refuses_durations(keywords):
    with pytest.raises(symbsde.ModelError, match="duration"):
        model(**keywords)


def test_a_region_may_start_at_a_log_normal_states_zero():
    put = option(positive(100 - x)).solve(region=[(0, 200)])
    spots, bond = np.array([1e-9, 1e-3, 1, 50, 200]), 100 * math.exp(-0.025)
    exact = call_greeks(spots, 100, 0.05, 0.2, 0.5)["price"] - spots + bond
    assert put.region == [(0, 200)] and put.y(0.5, [0, *spots]) == pytest.approx([bond, *exact], abs=0.01)
    assert put.z(0.5, 0) == 0 and put.to_xarray()["y"].notnull().all()


def test_a_solution_with_no_limit_at_zero_says_so():
    utility = option(sp.log(x), 0).solve(region=[(0, 200)])
    assert_true_error(utility, math.log(100) - 0.02, 1e-4)
    step = option(sp.Piecewise((1, x < 1e-4), (0, True))).solve(region=[(0, 200)])
    for read, spot in ((utility.y, 0), (utility.z, 1e-6), (step.y, 0)):
        with pytest.raises(symbsde.ToleranceError, match="still changing .* just above the edge"):
            read(0, spot)
    nearer = option(sp.log(x), 0).solve(region=[(1e-6, 200)])
    assert nearer.y(0, 1e-6) == pytest.approx(math.log(1e-6) - 0.02, rel=1e-3)


def test_the_printed_solution_has_the_gradient_by_state(plane):
    assert re.search(r"gradient0 +x: 10\.0+ \+/- \S+, v: 1\.0+ \+/- \S+\n", repr(plane.solve()))
