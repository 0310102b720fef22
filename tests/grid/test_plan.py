"""What both kinds of operator take from a plan: the law of X, and its atoms."""

import math

import numpy as np
import pytest
import sympy as sp
from helpers import K, assert_true_error, positive, solver, v, x
from scipy.special import ndtr
from scipy.stats import poisson

from symbsde import Event, Jump, Table, ToleranceError
from symbsde.grid.assembled.scheme import AssembledScheme
from symbsde.grid.fused.scheme import FusedScheme

WITH_A_COUNTER = {"x": [x, v], "x0": [0, 0], "drift": [0, 0], "diffusion": [[1], [0]], "z": None}
CLOCK = WITH_A_COUNTER | {"drift": [0, 1]}


def indicator(condition):
    return sp.Piecewise((1, condition), (0, True))


def marginals_of(module, method, monkeypatch):
    """Those of the plan that has given an estimate, with their positions counted from the start."""
    found = []
    for kind in (FusedScheme, AssembledScheme):
        monkeypatch.setattr(kind, "completed", lambda own, estimate, _: found.append(own._plan) or estimate)
    module.solve(method=method, rtol=1e-2)
    return found[-1].marginals


@pytest.mark.parametrize("method", ["grid", "lines", "monotone"])
def test_the_chance_of_getting_somewhere_bounds_that_of_the_reflection_principle(method, monkeypatch):
    law = marginals_of(solver(diffusion=2, terminal=sp.cos(x)), method, monkeypatch)
    places = np.array([-8.0, -3.0, 1.0, 4.0, 7.0])
    chance, exact = law.chance([places]), 2 * ndtr(-np.abs(places) / 2)
    assert (exact <= chance).all() and (chance <= 6 * exact).all()


@pytest.mark.parametrize("method", ["grid", "lines"])
def test_a_state_that_reverts_has_many_tries(method, monkeypatch):
    """Its deviation is 1. By Rice's and Kramers's rate, it gets three away with a chance of about 1/3."""
    law = marginals_of(solver(drift=-32 * x, diffusion=8, terminal=sp.cos(x)), method, monkeypatch)
    exact = -math.expm1(-32 * 3 * math.exp(-4.5) / math.sqrt(2 * math.pi))
    assert exact / 2 <= law.chance([np.array([3.0])])[0] <= 1


@pytest.mark.parametrize("method", ["grid", "lines"])
def test_the_cells_probabilities_have_the_moments_of_x(method, monkeypatch):
    law = marginals_of(solver(diffusion=2, terminal=sp.cos(x)), method, monkeypatch)
    nodes = np.linspace(-15, 15, 301)
    (shares,) = law.cell_probabilities(0, nodes, np.array([0.49]), np.array([0.51]))
    assert shares.sum() == pytest.approx(1, abs=1e-3)
    assert shares @ nodes**2 == pytest.approx(2, rel=0.25)  # the lines allow for heavier tails


@pytest.mark.parametrize("method", ["grid", "lines"])
@pytest.mark.parametrize("start", [0, -1])
def test_a_threshold_that_a_drift_reaches_exactly_at_maturity_is_refused(method, start):
    clock = solver(**CLOCK, terminal=indicator(v >= K) * sp.cos(x), parameters={K: 1})
    with pytest.raises(ToleranceError, match=f"v = {start + 1}, where v may rest exactly"):
        clock.solve({K: start + 1}, x0=[0, start], method=method, max_seconds=1)


def test_a_threshold_of_the_driver_that_a_drift_only_passes_is_no_atom():
    found = solver(**CLOCK, terminal=sp.cos(x), driver=indicator(v >= 1)).solve(rtol=5e-2)
    assert_true_error(found, math.exp(-0.5), 5e-2)


@pytest.mark.parametrize("method", ["grid", "lines"])
@pytest.mark.parametrize("threshold", [1e-8, 1e-6, 1 - 1e-5])
def test_a_threshold_just_beside_the_value_of_a_flag_is_refused(method, threshold):
    flagged = solver(
        **WITH_A_COUNTER, terminal=v + indicator(v > K) / 100, parameters={K: 0.5},
        events=[Event([0.5], x={v: indicator(x > 0)})],
    )  # fmt: skip
    with pytest.raises(ToleranceError, match=f"jumps within .* of v = {round(threshold)}, where"):
        flagged.solve({K: threshold}, method=method, max_seconds=1)


def test_the_first_level_parts_an_atom_from_a_small_step_beside_it():
    clock = solver(**CLOCK, terminal=sp.cos(x) + indicator(v >= 0.999) / 1000)
    assert_true_error(clock.solve(rtol=1e-3), math.exp(-0.5) + 0.001, 1e-3)


def test_a_step_of_a_table_on_a_count_is_refused():
    pays = sp.Function("pays")
    table = Table([0, 2], [0, 1], kind="step")
    counting = solver(diffusion=0, terminal=pays(x), jumps=[Jump(2, {x: x + 1})], parameters={pays: table})
    with pytest.raises(ToleranceError, match="jumps at x = 2, where x may rest exactly"):
        counting.solve(max_seconds=1)
    between = counting.solve({"pays": Table([0, 1.5], [0, 1], kind="step")}, rtol=1e-3)
    assert_true_error(between, poisson.sf(1, 2), 1e-3)


def test_a_step_on_a_count_that_is_flat_at_the_start_is_refused():
    payoff = indicator(v >= 2) * positive(x - 0.5)
    with pytest.raises(ToleranceError, match="jumps at v = 2"):
        solver(**WITH_A_COUNTER, terminal=payoff, jumps=[Jump(2, {v: v + 1})]).solve(max_seconds=1)


def test_a_rebate_that_steps_on_the_value_of_a_flag_is_refused():
    knocked = solver(
        **WITH_A_COUNTER, terminal=0, barriers={x: (None, 1)}, rebate=indicator(v >= 1),
        events=[Event([0.5], x={v: indicator(x > 0)})],
    )  # fmt: skip
    with pytest.raises(ToleranceError, match="jumps at v = 1"):
        knocked.solve(method="grid", max_seconds=1)


def test_an_average_that_starts_on_its_threshold_has_no_atom_there():
    """By symmetry it ends above the threshold with the chance 1/2."""
    fixings = Event([0.5, 1], x={v: v + x / 2})
    digital = solver(**WITH_A_COUNTER, terminal=indicator(v > 0), events=[fixings])
    assert_true_error(digital.solve(method="lines", rtol=3e-2), 0.5, 3e-2)


def test_a_threshold_that_no_jump_can_reach_is_no_atom():
    stops_at_two = Jump(sp.Piecewise((1.5, x < 1.5), (0, True)), {x: x + 1})
    counting = solver(diffusion=0, jumps=[stops_at_two], terminal=indicator(x > 1.5) + indicator(x > 3))
    assert_true_error(counting.solve(rtol=1e-3), poisson.sf(1, 1.5), 1e-3)


def test_a_state_that_only_another_one_moves_gets_room():
    """By symmetry the time that a Brownian motion spends above 0 has the mean 1/2."""
    occupation = solver(**WITH_A_COUNTER | {"drift": [0, indicator(x > 0)]}, terminal=v)
    assert_true_error(occupation.solve(method="monotone", rtol=0.3), 0.5, 0.3)
