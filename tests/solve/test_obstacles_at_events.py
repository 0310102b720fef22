"""Obstacles that hold at all times, on and beside the dates of events."""

import math

import pytest
import sympy as sp
from helpers import assert_true_error, solver, t, x, y

from benchmarks.error_study import draw_of, trial
from benchmarks.tuned.obstacles_at_events import call_on_a_cash_dividend
from symbsde import Event, Jump

COUPON, RATE, FIRST_CALL = 8, 0.02, 0.25


@pytest.mark.parametrize("before", [sp.Lt, sp.Le])
@pytest.mark.parametrize("jumps", [[], [Jump(0.3, {x: x + 1})]], ids=["grid", "lines"])
def test_a_bond_that_is_callable_with_accrued_interest_keeps_its_coupon(jumps, before):
    """The coupon is far above the rate, so the bond is called on the first day that it may be."""
    accrued = COUPON * sp.Piecewise((t, before(t, 0.5)), (t - 0.5, True))
    bond = solver(
        driver=-RATE * y,
        terminal=100 + 0 * x,
        upper_obstacle=sp.Piecewise((1000, t < FIRST_CALL), (100 + accrued, True)),
        events=[Event([0.5, 1], y=y + COUPON / 2)],
        jumps=jumps,
    )
    found = bond.solve(region="auto")
    assert_true_error(found, (100 + COUPON * FIRST_CALL) * math.exp(-RATE * FIRST_CALL), 1e-4)
    assert found.y(0.5, 0) == pytest.approx(100 + COUPON / 2, rel=1e-4)


@pytest.mark.parametrize(("number", "seed"), [(119, 1), (299, 7)])
def test_the_kink_that_exercise_makes_on_a_dividend_s_date(number, seed, each_scheme):
    """An obstacle that cuts off the ripples of the smoothed kink makes these levels agree too well."""
    drawn = draw_of(call_on_a_cash_dividend, number, seed)
    found = trial(call_on_a_cash_dividend, *drawn, max_seconds=60)
    assert not (found.misses or found.refusal)
