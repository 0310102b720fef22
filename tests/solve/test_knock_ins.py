"""A component whose rebate is None goes on through the barrier, and the others' rebates may use it."""

import functools
import math
import pickle

import numpy as np
import pytest
import sympy as sp
from helpers import B, K, model, positive, s, solver, t, x
from scipy import integrate

import symbsde
from benchmarks.error_study import trials
from benchmarks.family import families_in
from benchmarks.tuned.knock_ins import between, down_and_in
from symbsde.derive.listing import listing
from symbsde.emit.declaration import declaration
from symbsde.emit.listing import as_text
from symbsde.model.stored import restore

y1, y2, y3 = sp.symbols("y1 y2 y3")
MARKET = {"r": 0.05, "b": 0.03, "s": 0.25, "K": 95.0, "H": 90.0, "cash": 2.0}
CALL = {
    "y": [y1, y2],
    "drift": 0.03 * x,
    "diffusion": s * x,
    "driver": [-0.05 * y1, -0.05 * y2],
    "terminal": [2, positive(x - K)],
    "barriers": {x: (B, None)},
    "rebate": [y2, None],
    "x0": 100,
    "parameters": {s: 0.25, K: 95, B: 90},
}


@functools.cache
def call():
    return solver(**CALL)


def exact(spot, T=1.0, **changes):
    return down_and_in(MARKET | changes, spot, T)


def slope(function, at, h=1e-4):
    return (function(at + h) - function(at - h)) / (2 * h)


@pytest.mark.parametrize("family", families_in("tuned.knock_ins"), ids=lambda family: family.name)
def test_each_family_is_answered_within_its_error(family):
    for found in trials(family, 2, seed=1):
        assert not found.refusal
        assert not found.misses


@pytest.mark.parametrize("method", ["lines", "monotone"])
@pytest.mark.parametrize("spot", [100, 90.01, 89.99, 70])
def test_the_start_is_read_from_its_own_side(spot, method):
    found = call().solve(x0=spot, rtol=1e-5, method=method)
    delta = slope(exact, spot)
    gamma = slope(lambda at: slope(exact, at, 2e-3), spot, 2e-3)
    assert np.all(np.abs(found.y0 - exact(spot)) <= found.error)
    assert np.all(np.abs(found.z0[:, 0] - 0.25 * spot * delta) <= found.z0_error[:, 0])
    assert found.hessian0[:, 0, 0] == pytest.approx(gamma, abs=2e-4)
    assert found.theta0 == pytest.approx(-slope(lambda T: exact(spot, T), 1.0), abs=5e-3)


def test_sensitivities_follow_the_barrier():
    found = call().solve(rtol=1e-5, sensitivities=["B", "s"])
    for name, own in (("B", "H"), ("s", "s")):
        wanted = slope(lambda value, own=own: exact(100, **{own: value}), MARKET[own])
        assert np.all(np.abs(found.sensitivities[name] - wanted) <= found.sensitivity_errors[name] + 1e-6)
        assert found.sensitivities[name] == pytest.approx(wanted, rel=1e-3, abs=1e-4)


@pytest.mark.parametrize(("spot", "wanted"), [(100, [2, 20]), (90, [10, 10]), (85, [5, 5])])
def test_at_maturity(spot, wanted):
    assert call().solve({"K": 80}, x0=spot, T=0).y0 == pytest.approx(wanted)


@functools.cache
def surface():
    return call().solve(rtol=1e-5, region=[(30, 300)])


def test_the_surface_has_both_sides():
    found, spots = pickle.loads(pickle.dumps(surface())), np.array([70, 89.9, 90.1, 92, 120])
    for time in (0.0, 0.6):
        wanted = np.array([exact(spot, 1 - time) for spot in spots])
        deltas = np.array([slope(functools.partial(exact, T=1 - time), spot) for spot in spots])
        assert found.y(time, spots) == pytest.approx(wanted, abs=1e-3)
        assert found.gradient(time, spots)[..., 0] == pytest.approx(deltas, abs=1e-3)
    assert found.y(1.0, [89, 91]) == pytest.approx(np.array([[0, 0], [2, 0]]))


def test_a_path_that_has_touched_follows_the_rebate():
    paths = surface().simulate(2000, seed=0, steps=50)
    stayed = ~paths.left_region
    spots, y = paths.x[stayed, :, 0], paths.y[stayed]
    seen = np.minimum.accumulate(spots, axis=1) <= 90
    assert (seen & (spots > 100)).any()
    assert y[seen, 0] == pytest.approx(y[seen, 1])
    assert paths.z[stayed][seen, 0] == pytest.approx(paths.z[stayed][seen, 1])
    # Touches between two times count too, or the share would be 0.05 lower.
    touched = 1 - (exact(100, cash=1.0) - exact(100, cash=0.0))[0] * math.exp(0.05)
    assert np.mean(y[:, -1, 0] != 2) == pytest.approx(touched, abs=0.025)
    # Four times the steps halve the residual, as they would not if anything were left out of it.
    finer = surface().simulate(500, seed=0, steps=200)
    assert np.all(np.nanstd(finer.residual, axis=0) < 0.65 * np.nanstd(paths.residual, axis=0))


def test_a_barrier_that_steps_up_knocks_in_what_it_passes():
    stepping = {"barriers": {x: (sp.Piecewise((B, t < 0.5), (97, True)), None)}}
    found = solver(**CALL | stepping).solve(rtol=1e-4, region=[(60, 150)])
    wanted = np.array([exact(spot, 0.5, H=97.0) for spot in (93, 105)])
    assert found.y(0.5, [93, 105]) == pytest.approx(wanted, abs=5e-3)


def _bermudan_put(spot, time):
    """It may be exercised at 0.5 and at 1."""

    def european(at, left):
        one, share = between(MARKET, at, left, 0.0, 100.0)
        return 100 * one - share

    if time >= 0.5:
        return european(spot, 1 - time)
    wait, z = 0.5 - time, np.linspace(-7, 7, 14001)
    later = spot * np.exp((0.03 - 0.25**2 / 2) * wait + 0.25 * math.sqrt(wait) * z)
    values = np.maximum(european(later, 0.5), 100 - later)
    return math.exp(-0.05 * wait) * np.average(values, weights=np.exp(-z * z / 2))


def test_a_bermudan_knock_in_is_the_put_at_the_first_touch():
    put = positive(100 - x)
    found = solver(**CALL | {"terminal": [0, put], "obstacle": [None, put], "exercise_times": [0.5]}).solve(
        rtol=1e-4
    )
    level, drift = math.log(0.9), 0.03 - 0.25**2 / 2

    def touching(time):
        density = -level / (0.25 * math.sqrt(2 * math.pi * time**3))
        density *= math.exp(-((level - drift * time) ** 2) / (2 * 0.25**2 * time))
        return density * math.exp(-0.05 * time) * _bermudan_put(90, time)

    wanted = [integrate.quad(touching, 0, 1, points=[0.5], epsabs=1e-6)[0], _bermudan_put(100, 0)]
    assert np.all(np.abs(found.y0 - wanted) <= found.error + 2e-5)


def test_in_and_out_add_up_in_three_states():
    """The barrier is on one state, and the payoff is in the sum of all."""
    states, ys = sp.symbols("u v w"), [y1, y2, y3]
    payoff = sum(states) ** 2
    found = solver(
        x=states, y=ys, drift=[0, 0, 0], diffusion=sp.eye(3), x0=[0, 0, 0], terminal=[0, payoff, payoff],
        barriers={states[0]: (-1, None)}, rebate=[y3, 0, None],
    ).solve(steps=8)  # fmt: skip
    # At the touch the value is 1 + 2 tau + 3 (1 - tau).
    wanted = integrate.quad(lambda u: (4 - u) * math.exp(-0.5 / u) / math.sqrt(2 * math.pi * u**3), 0, 1)[0]
    assert found.y0 == pytest.approx([wanted, 3 - wanted, 3], abs=1e-2)


def test_the_declaration_is_stored_and_shown():
    declared = model(**CALL)
    stored = declaration(declared._spec)
    assert stored["rebate"] == ["y2", None]
    assert restore(stored).going_on == (1,)
    assert "each component whose rebate is None" in call().__doc__
    assert "goes on through barriers" in as_text(declared._spec, listing(declared._spec))
    assert r"y_{1} &= y_{2} \quad\text{once }" in declared._repr_latex_()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"y": y1, "driver": 0, "terminal": x, "rebate": None}, "only a system's component can go on"),
        ({"rebate": [y2, 0]}, "'y2', which ends at the barrier too"),
        ({"rebate": [y1 / 2, None]}, "'y1', which ends at the barrier too"),
        ({"rebate": [y2, y2]}, "for it to go on, give None"),
        ({"rebate": [None, None]}, "the barriers do nothing"),
        ({"barriers": None}, "there is none"),
        ({"driver": [0, y1]}, "'y2' goes on through the barrier, but depends on 'y1'"),
        ({"drift": y1}, "X goes on through the barrier, but depends on 'y1'"),
        (
            {"barriers": {x: (B + t, None)}, "reflecting": {x: (50, 150)}},
            "only one more barrier, wall or edge",
        ),
    ],
)
def test_what_has_no_meaning_is_refused(changes, cause):
    with pytest.raises(symbsde.ModelError, match=cause):
        solver(**CALL | changes)
