"""Where the monotone method's levels would agree on a wrong value: it answers truly, or refuses."""

import math

import pytest
import sympy as sp
from helpers import a, assert_true_error, positive, s, solver, v, x, y
from scipy.special import ndtr

from symbsde import InstabilityError, ModelError, ToleranceError

h11, h12, h22 = sp.symbols("h11 h12 h22")


def exchange(payoff):
    """The buyer's price, if the correlation may be anything from 0.8 to a."""
    return solver(
        x=[x, v], x0=[100, 90], drift=[0, 0], diffusion=[[0.3 * x, 0], [0.8 * s * v, 0.6 * s * v]],
        hessian=[[h11, h12], [h12, h22]], driver=(a - 0.8) * 0.3 * s * x * v * sp.Min(h12, 0),
        terminal=payoff, parameters={a: 1, s: 0.3},
    )  # fmt: skip


def test_a_kink_is_refused_only_if_no_noise_crosses_it():
    model = exchange(positive(x - v))
    for correlation, vol in ((1, 0.3), (0.997, 0.3), (1, 0.27)):
        with pytest.raises(ToleranceError, match="no noise smooths it") as refusal:
            model.solve({"a": correlation, "s": vol}, rtol=1e-3)
        assert refusal.value.solution is None
    for correlation, vol in ((0.95, 0.3), (1, 0.2)):
        deviation = math.sqrt(0.09 + vol**2 - 0.6 * correlation * vol)
        d = math.log(100 / 90) / deviation + deviation / 2
        margrabe = 100 * ndtr(d) - 90 * ndtr(d - deviation)
        assert_true_error(model.solve({"a": correlation, "s": vol}, rtol=1e-3), margrabe, 1e-3)


def test_a_bend_narrower_than_a_cell_is_a_kink():
    with pytest.raises(ToleranceError, match="no noise smooths it"):
        exchange((x - v + sp.sqrt((x - v) ** 2 + 1e-6)) / 2).solve(rtol=1e-3)


def test_a_faint_tail_that_diverges():
    """Against a discount of 1, exp(a W) has a finite value only if a^2 < 2."""
    model = solver(T=sp.oo, terminal=0, driver=1 + 1e-10 * sp.exp(a * x) - y, parameters={a: 1.42})
    with pytest.raises(InstabilityError, match="no stationary solution"):
        model.solve()
    assert_true_error(model.solve({"a": 1.3}), 1 + 1e-10 / (1 - 1.3**2 / 2), 1e-4)


def test_a_stationary_solution_that_no_usual_guess_leads_to():
    """The driver has a stable root at 1 and, unless a is 0, another at 1 + 2 / a."""
    gap = y - 1
    model = solver(T=sp.oo, terminal=0, driver=-gap * (1 - a * gap) * (2 - a * gap), parameters={a: 1e-4})
    with pytest.raises(ModelError, match=r"about 1\.\de\+04 from this one leads to another"):
        model.solve()
    assert_true_error(model.solve({"a": 0}), 1, 1e-4)
