"""Rebates that tell barriers apart, where the barriers move or the rebate has a pulse."""

import math

import pytest
import sympy as sp
from helpers import B, a, assert_true_error, solver, t, x
from scipy.integrate import quad

BOUND = B * sp.exp(-t / 2)


@pytest.mark.parametrize("is_upper", [x > a, x > a - BOUND, x >= a + BOUND], ids=str)
def test_a_rebate_tells_two_moving_barriers_apart(is_upper):
    """With a unit drift, exp(-2 (X - a)) is a martingale. The rebate is its value on either barrier."""
    rebate = sp.Piecewise((sp.exp(-2 * BOUND), is_upper), (sp.exp(2 * BOUND), True))
    closing = solver(
        drift=1, terminal=sp.exp(-2 * (x - a)), barriers={x: (a - BOUND, a + BOUND)}, rebate=rebate, x0=a,
        parameters={a: 0.3, B: 1.1},
    )  # fmt: skip
    assert_true_error(closing.solve(), 1, 1e-4)


def test_rounding_does_not_decide_a_condition_that_names_its_barrier():
    """As above, between barriers that stand still."""
    rebate = sp.Piecewise((sp.exp(-2 * B), x > a - B), (sp.exp(2 * B), True))
    corridor = solver(
        drift=1, terminal=sp.exp(-2 * (x - a)), barriers={x: (a - B, a + B)}, rebate=rebate, x0=a,
        parameters={a: 0.3, B: 1.1},
    )  # fmt: skip
    for middle in (0.1, 0.3, 0.45, 0.7):
        assert_true_error(corridor.solve({a: middle}), 1, 1e-4)


def test_a_pulse_that_is_paid_only_on_a_far_barrier_is_found():
    level, centre, width = 2.5, 0.7137, 1e-5
    pulse = sp.exp(-(((t - a) / B) ** 2))
    paid = solver(
        terminal=0, barriers={x: (None, level)}, rebate=sp.Piecewise((1000 * pulse, x >= level), (0, True)),
        parameters={a: centre, B: width},
    )  # fmt: skip

    def payment(time):
        """Times Levy's density of the first passage."""
        density = level / math.sqrt(2 * math.pi * time**3) * math.exp(-(level**2) / (2 * time))
        return 1000 * math.exp(-(((time - centre) / width) ** 2)) * density

    assert_true_error(paid.solve(), quad(payment, centre - 8 * width, centre + 8 * width)[0], 1e-4)
