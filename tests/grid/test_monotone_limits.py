"""Where the monotone method's levels would agree on a wrong value: it answers truly, or refuses."""

import math

import numpy as np
import pytest
import sympy as sp
from helpers import K, a, assert_true_error, positive, s, solver, v, x, y
from scipy.special import logsumexp, ndtr

from symbsde import InstabilityError, ModelError, ToleranceError
from symbsde.grid.assembled import level
from symbsde.grid.assembled.time import implicit, stepper

p, q, h11, h12, h22 = sp.symbols("p q h11 h12 h22")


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


def best_of(model, *parameters, **options):
    """The solution, or the one that a refusal carries."""
    try:
        return model.solve(*parameters, **options)
    except ToleranceError as refusal:
        return refusal.solution


@pytest.mark.parametrize("kink", [1.0, 1.03, 1.15])
def test_a_kink_that_arrives_at_the_start_without_noise(kink):
    """v goes from 0 to 1. The parabola's error is of first order, and cancels the kink's between levels."""
    model = solver(
        x=[x, v], x0=[0, 0], drift=[0, 1], diffusion=[[1], [0]], gradient=[p, q], driver=p**2 / 4,
        terminal=x + abs(v - K) - 2 * v**2, parameters={K: 1},
    )  # fmt: skip
    found = best_of(model, {"K": kink}, max_seconds=1.5)
    assert abs(found.y0 - (1 / 4 + abs(1 - kink) - 2)) <= found.error < 0.3


def test_a_kink_that_passes_the_start_at_a_distance_costs_nothing():
    model = solver(drift=1 - 1.5 * x, diffusion=0, gradient=p, driver=1e-12 * p**2, terminal=abs(x - 0.7))
    assert_true_error(model.solve(rtol=1e-3), 0.7 + math.expm1(-1.5) / 1.5, 1e-3)


def bump(height, width, *centre):
    return height * sp.exp(-sum((own - at) ** 2 for own, at in zip((x, v), centre, strict=False)) / width**2)


def cole_hopf(terminal, deviation=1.0):
    """The logarithm of the mean of exp(terminal), for a centred Gaussian."""
    scores = np.arange(-60, 60, 0.002)
    values = sp.lambdify(x, terminal)(deviation * scores)
    return logsumexp(values - scores**2 / 2) - logsumexp(-(scores**2) / 2)


@pytest.mark.parametrize(
    ("terminal", "growth", "is_answered"),
    [
        (bump(600, 1, 30), 0, False),
        (600 / (1 + (x - 30) ** 2), 0, False),  # it grows out of the data smoothly
        (sp.sin(x) + bump(60, 0.02, 8), 0, False),  # within the domain, but between its nodes
        (bump(300, 3, 40), 1, False),  # only the drift makes it worth the journey
        (bump(100, 2, 12), 0, True),
        (sp.sin(x) + bump(300, 1, 30), 0, True),  # it is not worth the journey
    ],
)
def test_a_far_peak_that_an_unbounded_control_reaches(terminal, growth, is_answered):
    model = solver(drift=growth * x, gradient=p, driver=p**2 / 2, terminal=terminal)
    exact = cole_hopf(terminal, math.sqrt(math.expm1(2) / 2) if growth else 1.0)
    if is_answered:
        assert_true_error(model.solve(rtol=1e-2), exact, 1e-2)
    else:
        found = best_of(model, rtol=1e-2, max_seconds=0.3)
        assert abs(found.y0 - exact) <= found.error < math.inf


def test_a_far_peak_under_a_control_that_is_cheaper_on_the_way():
    """At the start's price the journey would cost 450,000, and the peak would be worth nothing."""
    model = solver(gradient=p, driver=(0.001 + x**2) * p**2 / 2, terminal=bump(100, 1, 30))
    found = best_of(model, rtol=1e-2, max_seconds=0.3)
    # Steering all the way from the start costs under 29 without noise, and Y0 is at most the peak.
    assert found.y0 + found.error > 50 and found.y0 - found.error < 100 and found.error < math.inf


def test_a_far_trough_off_the_axes():
    model = solver(
        x=[x, v], x0=[0, 0], drift=[0, 0], diffusion=sp.eye(2), gradient=[p, q], driver=-(p**2 + q**2) / 2,
        terminal=-bump(a, 1, 15, 15), parameters={a: 300},
    )  # fmt: skip
    w1, w2 = np.ix_(*[np.arange(-8, 20, 0.02)] * 2)
    weights = -(w1**2 + w2**2) / 2
    exact = logsumexp(weights) - logsumexp(weights + 300 * np.exp(-((w1 - 15) ** 2) - (w2 - 15) ** 2))
    found = best_of(model, rtol=1e-2, max_seconds=1)
    assert abs(found.y0 - exact) <= found.error < math.inf
    assert_true_error(model.solve({"a": 30}, rtol=1e-2), 0.0, 1e-2)


def perpetual_put():
    put = positive(100 - x)
    return solver(
        drift=0.05 * x, diffusion=0.2 * x, driver=-0.05 * y, terminal=put, obstacle=put, x0=100, T=sp.oo
    )


def test_the_iterations_of_one_step_answer_to_max_seconds(monkeypatch):
    """Without the coarser level's solution, a fine one must move its contact node by node."""
    run, advance, work = level.run, implicit.Implicit.kernel, []

    def counted(equations, record):
        before = record.linearisations
        advance(equations, record)
        work.append((record.linearisations - before) * equations.count * implicit._MONOTONE_WORK)

    def on_many_nodes(plan, resolution, budget, like=None, **keywords):
        return run(plan, 4096 if like else resolution, budget, **keywords)

    monkeypatch.setattr(implicit.Implicit, "kernel", staticmethod(counted))
    monkeypatch.setattr(level, "run", on_many_nodes)
    with pytest.raises(ToleranceError, match="max_seconds = 0.2 ran out"):
        perpetual_put().solve(max_seconds=0.2, threads=1)
    assert max(work) < 0.02 and sum(work) < 0.6


def test_a_step_goes_on_after_a_pause_as_if_there_were_none(monkeypatch):
    whole = perpetual_put().solve()
    monkeypatch.setattr(stepper, "_WORK_BETWEEN_PAUSES", 0.0)
    paused = perpetual_put().solve()
    assert (paused.y0, paused.error) == (whole.y0, whole.error)
    boundary = 100 * 2.5 / 3.5
    assert_true_error(paused, (100 - boundary) * (100 / boundary) ** -2.5, 1e-4)
