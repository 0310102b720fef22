"""A surface is within its stated accuracy or refuses, in every engine, however close to T or to a date."""

import functools
import math
import pickle
import re

import numpy as np
import pytest
import sympy as sp
from helpers import call_greeks, option, positive, solver, t, v, x, y
from scipy.special import ndtr

import symbsde
from benchmarks import formulas
from symbsde.results import surface

HOUR, MINUTE = 1 / 8760, 1 / 525_600
TIMES_LEFT = (0.4, 0.02, 24 * HOUR, HOUR, MINUTE)
DEVIATIONS = np.linspace(-4.1, 3.9, 17)
HAZARD = 0.05


def call(spot, left, strike=100, vol=0.2):
    return call_greeks(spot, strike, 0.05, vol, left)["price"]


def digital(spot, left, strike=103):
    return -call_greeks(spot, strike, 0.05, 0.2, left)["strike"]


def knock_out(spot, left):
    """A call struck at 80 that ends at 90, by the method of images."""

    def above(start):
        return call(start, left, 90) + 10 * digital(start, left, 90)

    return np.where(spot > 90, above(spot) - (90 / spot) ** 1.5 * above(90**2 / spot), 0.0)


def with_a_coupon(spot, left):
    """A call, and 5 on the date 0.5 if the stock is above 103."""
    return call(spot, left) + 5 * digital(spot, left - 0.5)


COUPON = {"events": [symbsde.Event([0.5], y=y + 5 * sp.Heaviside(x - 103))]}
DEFAULT = {"jumps": [symbsde.Jump(HAZARD, {x: 0})]}


@functools.cache
def uncertain_volatility():
    """Between 15% and 20%. A call is convex, so its seller takes the greater."""
    gamma = sp.Symbol("gamma", real=True)
    driver = -0.05 * y + (0.2**2 - 0.15**2) / 2 * x**2 * positive(gamma)
    return option(positive(x - 100), vol=0.15, driver=driver, hessian=gamma)


@functools.cache
def defaultable_digital():
    return option(sp.Heaviside(x - 103), **DEFAULT)


def defaultable(spot, left):
    return math.exp(-HAZARD * left) * digital(spot, left)


def assert_accurate(solution, exact, place, stop=1.0, vol=0.2, rtol=1e-4):
    """Y and Z about a place, from long before the stop until a minute before it."""
    for before in TIMES_LEFT:
        spots, left = place * np.exp(0.2 * math.sqrt(before) * DEVIATIONS), 1 - stop + before
        spots = spots[spots > solution.region[0][0]]
        u, z = (
            exact(spots, left),
            vol * (exact(spots * 1.0000001, left) - exact(spots * 0.9999999, left)) / 2e-7,
        )
        size = np.maximum(np.abs(u), abs(solution.y0)) + 0.01
        assert (np.abs(solution.y(1 - left, spots) - u) <= 10 * rtol * size).all()
        assert (
            np.abs(solution.z(1 - left, spots)[:, 0] - z) <= 100 * rtol * np.maximum(size, np.abs(z))
        ).all()


def test_the_grid_before_expiry(each_scheme):
    assert_accurate(option(sp.Heaviside(x - 103)).solve(region="auto"), digital, 103)


def test_the_grid_before_a_date(each_scheme):
    assert_accurate(option(positive(x - 100), **COUPON).solve(region="auto"), with_a_coupon, 103, stop=0.5)


def test_levels_that_agree_by_chance_beside_a_barrier(each_scheme):
    """At so loose a tolerance, no level of the solve has taken a step by a minute before expiry."""
    found = option(positive(x - 80), barriers={x: (90, None)}).solve(rtol=1e-2, region="auto")
    assert_accurate(found, knock_out, 90, rtol=1e-2)


def test_beside_a_barrier_that_moves():
    """In units of exp(0.03 t), it is the barrier that stands."""
    barriers, growth = {x: (90 * sp.exp(0.03 * t), None)}, math.exp(0.03)
    found = option(positive(x - 80 * growth), drift=0.08 * x, barriers=barriers).solve(region="auto")
    assert_accurate(found, lambda s, left: growth * knock_out(s * growth ** (left - 1), left), 90 * growth)


def test_the_monotone_method_before_expiry():
    assert_accurate(
        pickle.loads(pickle.dumps(uncertain_volatility().solve(region="auto"))), call, 100, vol=0.15
    )


def test_the_lines_before_expiry_and_before_a_date():
    assert_accurate(defaultable_digital().solve(region="auto"), defaultable, 103)
    found = option(positive(x - 100), **COUPON, **DEFAULT).solve(region="auto")

    def exact(spot, left):
        coupon = 5 * defaultable(spot, left - 0.5)
        return math.exp(-HAZARD * left) * call(spot, left) + coupon

    assert_accurate(found, exact, 103, stop=0.5)


def test_an_american_put_beside_its_boundary():
    put = positive(100 - x)
    found = option(put, obstacle=put).solve(region="auto")
    for left in (0.5, 24 * HOUR):
        boundary = float(formulas.exercise_boundary(100, 0.05, 0.2, left)(np.array(left)))
        spots = boundary * np.exp(0.2 * math.sqrt(left) * np.array([-0.03, 0.03, 0.5]))
        exact = [formulas.american_put(spot, 100, 0.05, 0.2, left) for spot in spots]
        assert found.y(1 - left, spots) == pytest.approx(exact, abs=1e-3 * found.y0)
        assert found.z(1 - left, boundary)[0] == pytest.approx(-0.2 * boundary, rel=1e-2)  # smooth fit


@functools.cache
def outperformance():
    return solver(x=[x, v], x0=[0, 0], drift=[0, 0], diffusion=sp.eye(2), terminal=sp.Heaviside(x - v))


def test_points_all_along_a_jump_are_refused_together_but_not_one_by_one():
    """Together they leave no small window."""
    along = np.linspace(-2, 2, 5)
    points = np.column_stack([along + 0.7 * math.sqrt(2 * MINUTE), along])
    found = outperformance().solve(region="auto", max_seconds=10)
    with pytest.raises(symbsde.ToleranceError, match=r"before T, u is still too sharp.*fewer points"):
        found.y(1 - MINUTE, points)
    assert [found.y(1 - MINUTE, point) for point in points] == pytest.approx([ndtr(0.7)] * 5, rel=1e-3)


@pytest.fixture
def little_work(monkeypatch):
    """A call may take a twentieth of max_seconds, however little that is."""
    monkeypatch.setattr(surface, "_LEAST_WORK", 0.0)


def test_more_max_seconds_end_a_refusal(little_work):
    found = defaultable_digital().solve(region="auto", max_seconds=0.05)
    with pytest.raises(symbsde.ToleranceError, match="raise max_seconds"):
        found.y(1 - HOUR, 103.1)
    found = pickle.loads(pickle.dumps(defaultable_digital().solve(region="auto", max_seconds=5)))
    assert found.y(1 - HOUR, 103.1) == pytest.approx(defaultable(103.1, HOUR), rel=1e-3)


def test_levels_that_were_kept_from_earlier_reads_are_charged_again():
    put = positive(100 - x)
    kept = option(put, obstacle=put).solve(rtol=1e-6, region="auto")._surface
    budgets, spots = [kept.budget(), kept.budget()], np.array([[83.5]])
    for budget in budgets:
        kept.best(np.array([0.5]), spots, 1, budget)
    assert budgets[0].work == pytest.approx(budgets[1].work) and budgets[0].work > 0


def test_a_refusal_names_a_tolerance_that_would_do():
    along, left = np.linspace(-2, 2, 5), 100 * HOUR
    points = np.column_stack([along + 0.7 * math.sqrt(2 * left), along])
    with pytest.raises(symbsde.ToleranceError, match="solve with rtol=") as refused:
        outperformance().solve(rtol=1e-5, region="auto", max_seconds=30).y(1 - left, points)
    rtol = float(re.search(r"rtol=([\de.-]+)", str(refused.value))[1])
    looser = outperformance().solve(rtol=rtol, region="auto", max_seconds=30)
    assert rtol < 1e-2 and looser.y(1 - left, points) == pytest.approx(ndtr(0.7), rel=10 * rtol)


def test_exports_carry_their_errors_and_leave_out_what_is_missed(little_work):
    found = defaultable_digital().solve(region=[(80, 130)], max_seconds=0.2)
    data = found.to_xarray(times=401).isel(t=slice(-1))
    left, spots = 1 - data["t"].values[:, None], data["x"].values
    exact, missed = np.exp(-HAZARD * left) * digital(spots, left), data["y"].isnull().values
    allowed = 1e-3 * (np.maximum(exact, found.y0) + 0.01)
    assert 0 < missed.mean() < 0.1 and not missed[left[:, 0] > 0.3].any()
    assert (np.abs(data["y"] - exact) <= data["y_error"]).values[~missed].all()
    assert (data["y_error"].values[~missed] <= 1.01 * allowed[~missed]).all()
    assert data["z"].isnull().values[missed].all()

    paths = found.simulate(200, steps=200)
    left, inside = 1 - paths.t[:-1], ~paths.left_region
    wrong = np.abs(paths.y[:, :-1] - np.exp(-HAZARD * left) * digital(paths.x[:, :-1, 0].clip(1), left))[
        inside
    ]
    assert inside.sum() > 20 and (wrong <= paths.y_error[inside, :-1]).all()
    assert np.median(paths.y_error[inside]) < 1e-3 * found.y0


def test_given_steps_have_no_estimate_to_refuse_by():
    found = option(sp.Heaviside(x - 103)).solve(steps=200, region="auto")
    assert found.y(0.5, 100) == pytest.approx(digital(100, 0.5), abs=1e-3)
    assert np.isfinite(found.y(1 - MINUTE, 103.01))
    assert found.to_xarray()["y_error"].isel(t=0).isnull().all()
