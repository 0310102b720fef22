"""One component is set where another rests on its obstacle."""

import functools
import math

import numpy as np
import pytest
import sympy as sp
from helpers import K, model, positive, solver, x

import symbsde
from benchmarks.error_study import trials
from benchmarks.family import families_in
from symbsde.derive.listing import listing
from symbsde.emit.declaration import declaration
from symbsde.emit.listing import as_text
from symbsde.model.stored import restore

V, C = sp.symbols("V C")
PUT = {
    "y": [V, C],
    "drift": 0.05 * x,
    "diffusion": 0.3 * x,
    "driver": [-0.05 * V, -0.05 * C],
    "terminal": [positive(K - x), 0],
    "obstacle": [positive(K - x), None],
    "on_exercise": [None, 1],
    "x0": 100,
    "parameters": {K: 100},
}
POWER = -2 * 0.05 / 0.3**2
BOUNDARY = 100 * POWER / (POWER - 1)  # of the perpetual put


@functools.cache
def put():
    return solver(**PUT)


@pytest.mark.parametrize("family", families_in("tuned.on_exercise"), ids=lambda family: family.name)
def test_each_family_is_answered_within_its_error(family):
    (found,) = trials(family, 1, seed=1)
    assert not found.refusal
    assert not found.misses


def test_the_error_counts_the_place_of_the_boundary():
    """Levels that share their last resting node agree closely, and are all wrong at first order."""
    for strike in (93, 96, 99, 102):
        found = put().solve({"K": strike}, T=math.inf, rtol=5e-3)
        assert abs(found.y0[1] - (100 / (BOUNDARY * strike / 100)) ** POWER) <= found.error[1]
        assert (
            abs(found.y0[1] - (100 / (BOUNDARY * strike / 100)) ** POWER)
            <= 2 * found.error_parts["free boundary"][1]
        )


def _tree(steps, dates=None):
    """Tsiveriotis and Fernandes's bond on a binomial tree: its value and its cash part."""
    h = 2 / steps
    up = math.exp(0.3 * math.sqrt(h))
    chance = (math.exp(0.02 * h) - 1 / up) / (up - 1 / up)
    spots = 90 * up ** np.arange(-steps, steps + 1, 2.0)
    shares, cash = np.where(spots > 100, spots, 0.0), np.where(spots > 100, 0.0, 100.0)
    for k in range(steps - 1, -1, -1):
        spots = spots[1:] / up
        shares, cash = (
            math.exp(-rate * h) * (chance * part[1:] + (1 - chance) * part[:-1])
            for part, rate in ((shares, 0.05), (cash, 0.08))
        )
        if dates is None or k in {round(date / h) for date in dates}:
            value = shares + cash
            for chosen, in_shares, in_cash in (
                (value > np.maximum(115, spots), np.maximum(115, spots), 0.0),
                ((value < 96) & (spots < 96), 0.0, 96.0),
                ((value < spots) & (spots >= 96), spots, 0.0),
            ):
                shares, cash = np.where(chosen, in_shares, shares), np.where(chosen, in_cash, cash)
    return np.array([shares[0] + cash[0], cash[0]])


@pytest.mark.parametrize("dates", [None, [0.5, 1.0, 1.5]])
def test_a_convertible_with_a_call_and_a_put_agrees_with_a_tree(dates):
    bond = solver(
        y=[V, C], x0=90, T=2, drift=0.02 * x, diffusion=0.3 * x, driver=[-0.05 * V - 0.03 * C, -0.08 * C],
        terminal=[sp.Max(x, 100), sp.Piecewise((100, x < 100), (0, True))],
        obstacle=[sp.Max(x, 96), None], on_exercise=[None, sp.Piecewise((96, x < 96), (0, True))],
        upper_obstacle=[sp.Max(x, 115), None], on_upper_exercise=[None, 0], exercise_times=dates,
    )  # fmt: skip
    found, trees = bond.solve(rtol=1e-2), np.array([_tree(steps, dates) for steps in range(3000, 5000, 200)])
    assert np.all(np.abs(found.y0 - trees.mean(axis=0)) <= found.error + trees.std(axis=0))


def test_a_worthless_option_is_not_exercised():
    """A call on a stock without dividends rests on its payoff of 0 far out of the money, and nowhere else."""
    payoff = positive(x - K)
    for dates in (None, [0.5, 0.9, 0.99]):
        call = solver(**PUT | {"terminal": [payoff, 0], "obstacle": [payoff, None], "exercise_times": dates})
        assert abs(call.solve(rtol=1e-3, atol=1e-4).y0[1]) < 1e-4


def test_zero_is_worth_taking_if_going_on_costs():
    """A project that earns X is abandoned at -1 / k, where exp(-k X) is the discounted chance of a fall."""
    keywords = {
        "driver": [x - V / 2, -C / 2],
        "terminal": [0, 0],
        "obstacle": [0, None],
        "on_exercise": [None, 1],
    }
    found = solver(y=[V, C], T=sp.oo, **keywords).solve(rtol=1e-2)
    assert np.all(np.abs(found.y0 - np.array([2, 1]) / math.e) <= found.error)


def test_exercise_just_short_of_a_barrier_counts():
    found = solver(**PUT | {"barriers": {x: (80, None)}, "T": sp.oo}).solve(rtol=1e-3)
    assert np.all(np.abs(found.y0 - np.array([20, 1]) * 1.25**POWER) <= found.error)


def test_a_start_that_is_exercised_has_the_value_that_is_set():
    assert put().solve(x0=50, rtol=1e-4).y0 == pytest.approx([50, 1], rel=1e-12)
    assert solver(**PUT | {"terminal": [0, 0]}).solve(x0=50, T=0).y0 == pytest.approx([50, 1])


def test_the_surface_and_the_paths():
    found, spots = put().solve(T=math.inf, rtol=1e-2, region=[(20, 400)]), np.array([40, 60, 100, 200])
    assert found.y(0, spots)[:, 1] == pytest.approx(np.minimum((spots / BOUNDARY) ** POWER, 1), abs=5e-3)
    # Paths that touch the boundary between two steps bias the residual, by the root of the step.
    found = put().solve(rtol=2e-2, region=[(20, 400)], max_seconds=10)
    coarse, fine = (np.nanmean(found.simulate(500, seed=0, steps=n).residual[:, 1]) for n in (10, 160))
    assert abs(fine) < 0.6 * abs(coarse)


def test_the_declaration_is_stored_and_shown():
    declared = model(**PUT)
    stored = declaration(declared._spec)
    assert stored["on_exercise"] == [None, "1"]
    assert "on_upper_exercise" not in stored
    assert restore(stored).exercise_rules == [(1, 0, 1, 1)]
    assert "on_exercise" in put().__doc__
    assert "on exercise" in as_text(declared._spec, listing(declared._spec))
    assert r"C &= 1 \quad\text{where } V =" in declared._repr_latex_()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"y": V, "driver": 0, "terminal": x, "obstacle": x, "on_exercise": 1}, "y must be a list"),
        ({"obstacle": None}, "exactly one must have an obstacle, but 0 have"),
        ({"on_upper_exercise": [None, 0]}, "exactly one must have an upper_obstacle"),
        ({"on_exercise": [1, None]}, "has an obstacle of its own"),
        ({"obstacle": [C, None]}, "exercise would move its own obstacle"),
        ({"on_exercise": [None, V]}, "may not depend on 'V'"),
    ],
)
def test_what_has_no_meaning_is_refused(changes, cause):
    with pytest.raises(symbsde.ModelError, match=cause):
        model(**PUT | changes)


def test_no_sensitivity_misses_the_move_of_the_boundary():
    with pytest.raises(symbsde.OptionError, match="boundary of on_exercise"):
        put().solve(sensitivities=["K"])
