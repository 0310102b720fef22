"""The far field: where a coarse level hides it, a sensitivity reaches further, or a bound will do."""

import math

import numpy as np
import pytest
import sympy as sp
from helpers import K, a, assert_true_error, option, r, s, solver, v, x, y
from scipy.integrate import quad, solve_ivp
from scipy.stats import norm

from symbsde import Event, Jump, ToleranceError
from symbsde.grid.fused.runner import Runner

y1, y2, speed, mean, mark, p = sp.symbols("y1 y2 speed mean mark p")
SQUARE_ROOT = {"drift": speed * (mean - x), "diffusion": s * sp.sqrt(x), "x0": 0.01}
NUMBERS = dict.fromkeys((speed, mean, s, K), 0.5)


def affine(k, level, vol, strike, start, T, rate=0.0, size=0.0):
    """E exp(-integral of X - strike X_T) and its slope, by Riccati's equations. Jumps are exponential."""

    def slopes(_, both):
        b = both[0]
        return [1 - k * b - vol**2 * b**2 / 2, k * level * b + rate * size * b / (1 + size * b)]

    b, c = solve_ivp(slopes, (0, T), [strike, 0], method="DOP853", rtol=1e-13, atol=1e-15).y[:, -1]
    return math.exp(-c - b * start) * np.array([1, -b])


@pytest.mark.parametrize(
    ("numbers", "start", "T"),
    [
        ((0.77, 0.00357, 0.245, 0.657), 0.0114, 0.391),
        ((1.81, 0.00629, 0.343, 6.71), 0.00971, 2.55),
        ((0.835, 0.0199, 0.24, 27.3), 0.00247, 1.02),
    ],
)
def test_the_exponential_tail_of_a_square_root(numbers, start, T):
    model = solver(
        y=[y1, y2],
        z=None,
        driver=[-x * y1 + 6.5 * (y2 - y1), -x * y2],
        terminal=[0, sp.exp(-K * x)],
        parameters=NUMBERS,
        **SQUARE_ROOT,
    )
    found = model.solve(dict(zip(NUMBERS, numbers, strict=True)), x0=start, T=T)
    exact = affine(*numbers, start, T)[0] * np.array([-math.expm1(-6.5 * T), 1])
    assert (np.abs(found.y0 - exact) <= found.error).all()


@pytest.mark.parametrize(
    ("numbers", "start", "T", "rate", "size"),
    [
        ((0.487, 0.0639, 0.736, 6.18), 0.0168, 0.192, 0.311, 0.0147),
        ((0.234, 0.0604, 0.121, 1.04), 0.00142, 17.4, 1.14, 0.00498),
    ],
)
def test_small_jumps_beside_an_edge(numbers, start, T, rate, size):
    jump = Jump(r, {x: x + a * mark}, mark=mark, density=sp.Piecewise((sp.exp(-mark), mark > 0), (0, True)))
    model = solver(
        driver=-x * y, terminal=sp.exp(-K * x), jumps=[jump], parameters=NUMBERS | {r: 1, a: 1}, **SQUARE_ROOT
    )
    found = model.solve(dict(zip(NUMBERS, numbers, strict=True)) | {r: rate, a: size}, x0=start, T=T)
    value, slope = affine(*numbers, start, T, rate, size)
    assert_true_error(found, value, 1e-4)
    assert abs(found.gradient0[0] - slope) <= found.gradient0_error[0] < 0.02 * abs(slope)


def test_a_sensitivity_that_grows_faster_than_u():
    """Its value is the discounted integral of E X^4, for a Brownian motion from 0.3."""
    model = solver(x0=0.3, T=sp.oo, terminal=0, driver=-y / 5 + sp.cos(x) + a * x**4, parameters={a: 0})
    found = model.solve(sensitivities=[a])
    exact = 5 * 0.3**4 + 150 * 0.3**2 + 750
    assert abs(found.sensitivities["a"] - exact) <= found.sensitivity_errors["a"] < 0.01 * exact


@pytest.mark.parametrize(
    ("start", "drift", "vol", "rate", "cost", "effort", "target"),
    [(0.289, 0.295, 1.03, 0.347, 0.612, 7.4, 0.788), (-0.344, 0.255, 0.0569, 0.0591, 0.305, 2.06, 0.716)],
)
def test_a_regulator_of_an_unstable_drift(start, drift, vol, rate, cost, effort, target):
    """u is a quadratic, whose coefficients solve the algebraic Riccati equation."""
    numbers = {speed: drift, s: vol, r: rate, a: cost, mean: effort, K: target}
    driver = -r * y + a * (x - K) ** 2 - p**2 / (4 * mean)
    model = solver(
        gradient=p, drift=speed * x, diffusion=s, driver=driver, terminal=0, T=sp.oo,
        parameters=dict.fromkeys(numbers, 0.5),
    )  # fmt: skip
    found = model.solve(numbers, x0=start, sensitivities=[s])
    bend = effort * (2 * drift - rate + math.sqrt((2 * drift - rate) ** 2 + 4 * cost / effort)) / 2
    slope = 2 * cost * target / (drift - rate - bend / effort)
    constant = (vol**2 * bend + cost * target**2 - slope**2 / (4 * effort)) / rate
    assert_true_error(found, bend * start**2 + slope * start + constant, 1e-4)
    assert abs(found.sensitivities["s"] - 2 * vol * bend / rate) <= found.sensitivity_errors["s"] < 1e-3


@pytest.mark.parametrize("radius", [1.5, 2.0, 3.0])
@pytest.mark.parametrize("strike", [-1.0, 0.5, 1.8])
def test_the_bound_covers_what_a_narrow_domain_costs(radius, strike, monkeypatch):
    """The domain is held to a few deviations, and no bound on the data beyond it is counted."""
    monkeypatch.setattr("symbsde.grid.fused.plan.domain.base_radius", lambda _: radius)
    monkeypatch.setattr("symbsde.grid.fused.plan.plan.FusedPlan.neglected", 0.0)
    monkeypatch.setattr("symbsde.grid.fused.error.far_field._NEGLIGIBLE", math.inf)
    monkeypatch.setattr("symbsde.grid.error.far_field.SHARE", math.inf)
    found = solver(terminal=sp.Max(x - K, 0), parameters={K: 0}).solve({K: strike}, rtol=1e-9, atol=1)
    true = abs(found.y0 - (norm.pdf(strike) - strike * norm.sf(strike)))
    assert true <= found.error_parts["far field"] + found.error_parts["mesh"]
    assert found.error_parts["far field"] <= 10 * norm.sf(radius + 0.5) * 2


def test_the_plainest_call_runs_no_level_twice(monkeypatch):
    runs, run = [], Runner.run
    monkeypatch.setattr(Runner, "run", lambda *given: runs.append(1) or run(*given))
    found = option(sp.Max(x - 100, 0)).solve(rtol=1e-6)
    assert_true_error(found, 10.450583572185565, 1e-6)  # by Black and Scholes's formula
    assert len(runs) == len(found.levels)


FAR_BAND = sp.Piecewise((10**6, (x > 5.7) & (x < 5.8)), (0, True))


@pytest.mark.parametrize(
    ("keywords", "exact"),
    [
        ({"terminal": 1 + FAR_BAND}, 1e6 * (norm.sf(5.7) - norm.sf(5.8))),
        (
            {"terminal": 1, "events": [Event([0.9], y=y + FAR_BAND)]},
            1e6 * (norm.sf(5.7 / 0.9**0.5) - norm.sf(5.8 / 0.9**0.5)),
        ),
        ({"terminal": 1, "obstacle": FAR_BAND}, (1e6 - 1) * 2 * norm.sf(5.7)),
    ],
)
def test_a_band_beyond_the_usual_domain(keywords, exact):
    assert_true_error(solver(**keywords).solve(rtol=3e-4), 1 + exact, 3e-4)


PLANE = {"x": [x, v], "x0": [0, 0], "drift": [0, 0], "diffusion": [[1, 0], [0, 1]]}
FAR_SQUARE = sp.Piecewise((10**8, (x > 5.9) & (x < 6.1) & (v > -2.1) & (v < -1.9)), (0, True))


def far_square(t):
    """Its mean at time t."""
    return 1e8 * np.prod(norm.sf(np.array([5.9, 1.9]) / t**0.5) - norm.sf(np.array([6.1, 2.1]) / t**0.5))


@pytest.mark.parametrize(
    ("keywords", "exact"),
    [
        ({"terminal": 1 + FAR_SQUARE}, far_square(1)),
        (
            {"terminal": 1 + 1e8 * sp.exp(-((x - 5.9) ** 2 + (v + 2.1) ** 2) * 50)},
            1e8 * math.exp(-(5.9**2 + 2.1**2) / 2.02) / 101,
        ),
        ({"terminal": 1, "events": [Event([0.99], y=y + FAR_SQUARE)]}, far_square(0.99)),
        ({"terminal": 1, "driver": 20 * FAR_SQUARE}, 20 * quad(far_square, 0.1, 1)[0]),
    ],
)
def test_a_far_payment_between_the_axes_and_the_diagonals(keywords, exact):
    assert_true_error(solver(**PLANE, **keywords).solve(rtol=1e-3), 1 + exact, 1e-3)


@pytest.mark.parametrize(
    ("strike", "vol", "rate", "T"), [(56.8, 0.0954, 0.0542, 2), (68.2, 0.38, 0.048, 0.037)]
)
def test_the_sensitivities_of_a_digital_whose_strike_is_at_the_rim(strike, vol, rate, T):
    digital = option(sp.Piecewise((1, x > K), (0, True)), r, s, parameters={K: 1, s: 1, r: 1})
    found = digital.solve({K: strike, s: vol, r: rate}, T=T, sensitivities=[K, s])
    deviation = vol * math.sqrt(T)
    score = (math.log(100 / strike) + rate * T) / deviation - deviation / 2
    density = math.exp(-rate * T) * norm.pdf(score)
    for name, exact in {
        "K": -density / strike / deviation,
        "s": -density * (score + deviation) / vol,
    }.items():
        assert abs(found.sensitivities[name] - exact) <= found.sensitivity_errors[name] < 100 * abs(exact)


def test_rho_counts_what_the_rate_carries_past_the_far_end():
    strike, vol, rate, T = 41.57114524032895, 0.11546662797611248, 0.09807371998012387, 2.7262236713860766
    call = option(sp.Max(x - K, 0), r, s, parameters={K: strike, s: vol, r: rate}, T=T)
    found = call.solve(sensitivities=[K, s, r])
    score = (math.log(100 / strike) + (rate - vol**2 / 2) * T) / (vol * math.sqrt(T))
    exact = strike * T * math.exp(-rate * T) * norm.cdf(score)
    assert abs(found.sensitivities["r"] - exact) <= found.sensitivity_errors["r"] < 1e-3


def test_a_step_on_the_end_of_the_first_domain():
    """The lines' first domain ends nine deviations out, and the wider one keeps a node there."""
    band = sp.Piecewise((1e18, (x > 9) & (x < 9.1)), (0, True))
    with pytest.raises(ToleranceError) as refusal:
        solver(terminal=1, events=[Event([0.9], y=y + band)]).solve(method="lines", max_seconds=1)
    found, exact = refusal.value.solution, 1 + 1e18 * (norm.sf(9 / 0.9**0.5) - norm.sf(9.1 / 0.9**0.5))
    assert abs(found.y0 - exact) <= min(found.error, 1e-4)
