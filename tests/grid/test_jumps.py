"""Jumps of X, by the method of lines."""

import math

import numpy as np
import pytest
import sympy as sp
from helpers import B, K, a, assert_true_error, model, option, positive, solver, t, v, x, y, z
from scipy import stats
from scipy.integrate import quad

from benchmarks import formulas
from benchmarks.error_study import draw_of, families_in, trial
from symbsde import Jump, ModelError, OptionError, Table, ToleranceError

e, U, G, rate, mean, size = sp.symbols("e U G rate mean size")
NORMAL = sp.exp(-((e - mean) ** 2) / (2 * size**2)) / (size * sp.sqrt(2 * sp.pi))
EXPONENTIAL = sp.Piecewise((a * sp.exp(-a * e), e > 0), (0, True))
USUAL = {rate: 1, mean: -0.2, size: 0.3}


def _merton(state_map, payoff=None, **keywords):
    drift = (0.05 - rate * (sp.exp(mean + size**2 / 2) - 1)) * x
    jumps = [Jump(rate, state_map, e, NORMAL)]
    return option(
        positive(x - K) if payoff is None else payoff,
        drift=drift,
        jumps=jumps,
        parameters=USUAL | {K: 100},
        **keywords,
    )


@pytest.fixture(scope="module")
def merton():
    return _merton({x: x * sp.exp(e)})


@pytest.mark.parametrize("jumps", [(1, -0.2, 0.3), (0.01, 2, 1), (60, 0.001, 0.02), (2, -0.3, 1e-5)])
def test_rare_frequent_and_sharp_jumps(merton, jumps):
    found = merton.solve(dict(zip(("rate", "mean", "size"), jumps, strict=True)), rtol=1e-5)
    assert_true_error(found, formulas.merton_call(100, 100, 0.05, 0.2, 1, jumps), 1e-5)


def test_crashes_of_one_size_leave_ripples_that_coarse_levels_smear_away():
    drift, vol, count = 0.0802 - 5.93 * math.expm1(-0.543), 0.0727, np.arange(100)
    jumps, digital = [Jump(5.93, {x: x * sp.exp(e)}, e, NORMAL)], sp.Piecewise((1, x < 0.85), (0, True))
    market = {"drift": drift * x, "diffusion": vol * x, "x0": 1, "T": 4.12}
    found = solver(terminal=digital, jumps=jumps, parameters={mean: -0.543, size: 0.006}, **market).solve(
        rtol=1e-2
    )
    centres, variances = (drift - vol**2 / 2) * 4.12 - 0.543 * count, vol**2 * 4.12 + 0.006**2 * count
    below = stats.norm.cdf(math.log(0.85), centres, np.sqrt(variances))
    assert_true_error(found, stats.poisson.pmf(count, 5.93 * 4.12) @ below, 1e-2)


STANDARD = NORMAL.subs({mean: 0, size: 1})


def _excess(level):
    return formulas.gaussian_mean(lambda n: max(n - level, 0), [level])


def test_levels_do_not_share_a_kink_in_the_change():
    jumps = [Jump(1, {x: x + e}, e, STANDARD, U, {G: sp.Max(U - K, 0)})]
    found = solver(jumps=jumps, driver=G, terminal=x, parameters={K: 0.3}).solve(
        rtol=1e-3, sensitivities=["K"]
    )
    assert_true_error(found, _excess(0.3), 1e-3)
    assert abs(found.sensitivities["K"] + formulas.normal(-0.3)) <= found.sensitivity_errors["K"]


def test_a_kink_in_the_mark_that_moves_with_time():
    jumps = [Jump(1, {x: x + sp.Max(e - 0.29 - t / 1e6, 0)}, e, STANDARD)]
    assert_true_error(solver(jumps=jumps, terminal=x).solve(rtol=1e-2), _excess(0.29), 1e-2, 1e-6)


def test_no_nudge_shows_what_a_step_does_among_the_marks():
    counted = [Jump(1, {x: x + e}, e, STANDARD, U, {G: sp.Piecewise((1, U > K), (0, True))})]
    with pytest.raises(OptionError, match="a step in their change"):
        solver(jumps=counted, driver=G, terminal=x, parameters={K: 1}).solve(sensitivities=["K"])
    stopped = {"barriers": {x: (None, B)}, "rebate": 1, "terminal": 0, "parameters": {B: 0.3}}
    redrawn = solver(diffusion=0, jumps=[Jump(1, {x: e}, e, STANDARD)], **stopped)
    found = redrawn.solve(rtol=0.2, sensitivities=["B"], max_seconds=20)
    assert_true_error(found, -math.expm1(-formulas.normal(-0.3)), 0.2)
    assert found.sensitivity_errors["B"] == math.inf


@pytest.mark.parametrize(("speed", "level", "gap"), [(10, 100, 1e-3), (5.5, 15.186, 1.057e-3)])
def test_a_digital_just_beyond_where_x_is_reset(speed, level, gap):
    digital = sp.Piecewise((1, x > K + a), (0, True))
    reset = solver(
        diffusion=0.1, jumps=[Jump(rate, {x: K})], terminal=digital, parameters={rate: 1, K: 1, a: 1}
    )
    found = reset.solve({"rate": speed, "K": level, "a": gap}, rtol=1e-2)

    def paid(since):
        return speed * math.exp(-speed * since) * formulas.normal(-gap / (0.1 * math.sqrt(since)))

    assert_true_error(found, quad(paid, 0, 1, points=[1e-3])[0], 1e-2)


def test_a_faint_far_mode_of_the_density():
    density = (1 - 1e-7) * STANDARD + 1e-7 * NORMAL.subs({mean: 1000, size: 0.01})
    found = solver(jumps=[Jump(1, {x: x + e}, e, density)], terminal=x**2).solve(rtol=1e-3)
    assert_true_error(found, 2.1, 1e-3, 1e-6)


def test_a_narrow_source_that_a_flag_switches_on():
    flagged = {
        "x": [x, v],
        "x0": [0, 0],
        "drift": [0, 0],
        "diffusion": [[1], [0]],
        "jumps": [Jump(1, {v: 1})],
    }
    band = solver(driver=v * sp.exp(-((x - 0.5) ** 2) / 2e-6) * 1e3, terminal=1, **flagged)
    exact = 1 + quad(lambda s: -math.expm1(-s) * math.exp(-0.125 / s) / s**0.5, 0, 1)[0]
    found = band.solve(atol=1e3)
    assert abs(found.y0 - exact) <= found.error


def test_the_change_reaches_the_driver_only_through_an_integral():
    with pytest.raises(ModelError, match=r"may not use 'U'.*integrals="):
        model(jumps=[Jump(1, {x: x + 1}, change=U)], driver=U, terminal=x)


def test_a_map_that_is_not_seen_to_be_a_shift_gives_the_same():
    found = _merton({x: sp.Abs(x) * sp.exp(e)}).solve(rtol=1e-5)
    assert_true_error(found, formulas.merton_call(100, 100, 0.05, 0.2, 1, (1, -0.2, 0.3)), 1e-5)


def test_sensitivities_to_the_rate_and_the_density(merton):
    found = merton.solve(rtol=1e-4, sensitivities=["rate", "size"])
    for name, move in (("rate", [1e-5, 0, 0]), ("size", [0, 0, 1e-5])):
        above, below = (
            formulas.merton_call(100, 100, 0.05, 0.2, 1, (1, -0.2, 0.3) + k * np.array(move)) for k in (1, -1)
        )
        assert (
            abs(found.sensitivities[name] - (above - below) / 2e-5) <= found.sensitivity_errors[name] < 0.05
        )


def test_the_surface_and_its_paths(merton):
    found, spots = merton.solve(region="auto"), [60, 100, 150]
    exact = [formulas.merton_call(spot, 100, 0.05, 0.2, 0.5, (1, -0.2, 0.3)) for spot in spots]
    assert found.y(0.5, spots) == pytest.approx(exact, abs=1e-3 * found.y0)
    later, earlier = (formulas.merton_call(100, 100, 0.05, 0.2, T, (1, -0.2, 0.3)) for T in (0.999, 1.001))
    assert found.theta0 == pytest.approx((later - earlier) / 0.002, rel=1e-3)
    coarse, fine = (found.simulate(2000, steps=steps) for steps in (10, 160))
    assert np.nanstd(fine.residual) < np.nanstd(coarse.residual) / 2.5
    assert np.log(fine.x[:, -1, 0]).var() == pytest.approx(0.04 + 0.13, rel=0.15)


def test_default_pays_what_is_due_at_zero_itself():
    recovery = sp.Piecewise((40, x <= 0), (positive(x - 100), True))
    found = option(recovery, drift=0.08 * x, jumps=[Jump(0.03, {x: 0})]).solve(rtol=1e-6, region="auto")
    exact = formulas.black_scholes(100, 100, 0.08, 0.2, 1) - 40 * math.exp(-0.05) * math.expm1(-0.03)
    assert_true_error(found, exact, 1e-6)
    paths = found.simulate(500, steps=20)
    assert set(paths.y[paths.x[:, -1, 0] == 0, -1]) == {40}


def test_a_jump_beyond_a_barrier_pays_the_rebate_where_it_lands():
    """X is a martingale, so stopped with its overshoot it keeps its mean."""
    claims = Jump(2, {x: x - e}, e, EXPONENTIAL)
    stopped = solver(
        drift=2 / a, jumps=[claims], barriers={x: (-0.5, None)}, rebate=x, parameters={a: 1}
    ).solve(rtol=1e-5, x0=0.25, region="auto")
    assert_true_error(stopped, 0.25, 1e-5)
    paths = stopped.simulate(300)
    assert paths.y[:, -1].min() < -1.5 and np.nanmax(np.abs(paths.y[:, -1] - paths.x[:, -1, 0])) < 1e-9


def test_ruin_without_diffusion():
    """Lundberg's formula holds at every time. On the barrier itself u is 2/3, and not the rebate."""
    ruin = solver(
        drift=1.5, diffusion=0, terminal=2 * sp.exp(-x / 3) / 3, jumps=[Jump(1, {x: x - e}, e, EXPONENTIAL)],
        barriers={x: (0, None)}, rebate=1, x0=0.5, T=3, parameters={a: 1},
    )  # fmt: skip
    assert_true_error(ruin.solve(rtol=1e-5), 2 * math.exp(-1 / 6) / 3, 1e-5)


def test_the_quadratic_exponential_driver():
    """By Cole and Hopf, exp(a Y) is a mean."""
    jump = Jump(rate, {x: x + e}, e, NORMAL, U, {G: (sp.exp(a * U) - 1) / a - U})
    found = solver(
        z=z, driver=a * z**2 / 2 + G, terminal=sp.Min(positive(x), 1), jumps=[jump], parameters=USUAL | {a: 4}
    ).solve(rtol=1e-5)

    def given(count):
        centre, spread = -0.2 * count, math.sqrt(1 + 0.09 * count)
        return formulas.gaussian_mean(
            lambda n: math.exp(4 * np.clip(centre + spread * n, 0, 1)),
            [-centre / spread, (1 - centre) / spread],
        )

    assert_true_error(
        found, math.log(sum(stats.poisson.pmf(k, 1) * given(k) for k in range(18))) / 4, 1e-5, 1e-10
    )


def test_a_rate_in_the_state_and_a_table_and_a_map_of_two_states():
    """Each jump adds to its own rate, whose mean so grows exponentially. The second state counts."""
    season = sp.Function("season")
    excited = Jump(season(t) * x, {x: x + e, v: v + 1}, e, EXPONENTIAL)
    counts = solver(
        x=[x, v], x0=[1, 0], drift=[0, 0], diffusion=[[0], [1]], terminal=v, domain={x: (0, None)},
        jumps=[excited], parameters={a: 4, season: Table([0, 0.5], [0.5, 1.5], "step")},
    )  # fmt: skip
    assert_true_error(counts.solve(rtol=1e-3), 4 * math.expm1(0.25), 1e-3)


def test_a_threshold_that_a_count_lands_on_is_refused():
    counting = solver(
        diffusion=0,
        terminal=sp.Piecewise((1, x >= B), (0, True)),
        jumps=[Jump(2, {x: x + 1})],
        parameters={B: 2.5},
    )
    assert_true_error(counting.solve(rtol=1e-3), stats.poisson.sf(2, 2), 1e-3)
    with pytest.raises(ToleranceError, match="jumps at x = 3, where x may rest exactly"):
        counting.solve({"B": 3})


def test_a_far_landing_that_only_a_second_jump_reaches():
    jump = Jump(1, {x: sp.Piecewise((1, x < 0.5), (100, True))})
    found = solver(diffusion=0.02, terminal=sp.Heaviside(x - 50), jumps=[jump]).solve(rtol=1e-3)
    assert_true_error(found, 1 - 2 / math.e, 1e-3)


def test_a_rate_that_rises_after_the_first_jump_gets_steps_enough():
    """At first no level has 300 steps, and so none could make the jumps that reach the strike."""
    jump = Jump(sp.Piecewise((400, x > 0.5), (1, True)), {x: x + 1})
    found = solver(diffusion=0.02, terminal=positive(x - 300), jumps=[jump]).solve(rtol=0.1, max_seconds=200)
    times, counts = (np.arange(2000) + 0.5) / 2000, np.arange(300, 600)[:, None]
    exact = np.mean(
        np.exp(-times) * ((counts - 299) * stats.poisson.pmf(counts, 400 * (1 - times))).sum(axis=0)
    )
    assert_true_error(found, exact, 0.1, 1e-3)


def test_a_very_rare_jump_with_a_very_large_payment():
    found = solver(terminal=sp.Piecewise((1e7, x > 50), (0, True)), jumps=[Jump(1e-7, {x: x + 100})]).solve()
    assert_true_error(found, -1e7 * math.expm1(-1e-7), 1e-4)


@pytest.mark.parametrize(
    ("jump", "payoff", "message"),
    [
        (Jump(-1, {x: x / 2}), x, r"the rate of jumps\[0\] is -1"),
        (Jump(2 - x / 100, {x: x / 2}), x, "may not be negative"),
        (Jump(1, {x: x * sp.exp(e)}, e, sp.exp(-(e**2))), x, "integrates to 1.77245"),
        (Jump(1, {x: x * sp.exp(e)}, e, 1 - e**2), x, "density of jumps.0. is negative"),
        (Jump(1, {x: x - 10}), x, r"takes 'x' from .* outside its domain \[0, inf\]"),
        (Jump(1, {x: x * sp.exp(e)}, e, EXPONENTIAL.subs(a, 0.9)), x, "the payoff has no mean"),
        (Jump(1, {x: 0}), sp.log(x), "the payoff has no mean"),
        (
            Jump(1, {x: x * sp.exp(e)}, e, EXPONENTIAL.subs(a, 9), U, {G: sp.exp(U)}),
            x,
            "integral 0 has no mean",
        ),
    ],
)
def test_what_is_no_jump_process_is_refused(jump, payoff, message):
    with pytest.raises(ModelError, match=message):
        option(payoff, jumps=[jump]).solve()


@pytest.mark.parametrize(
    ("jump", "message"),
    [
        (Jump(1, {x: x + e}, e), "both a mark and its density"),
        (Jump(1, {}), "moves nothing"),
        (Jump(1, {v: 0}), "state_map must be a dict from some of the states"),
        (Jump(y, {x: 0}), "rate may not depend on 'y'"),
        (Jump(1, {x: e}, e, sp.exp(-((e - x) ** 2))), "may use only the mark and parameters"),
        (0.1, "jumps must be a list of symbsde.Jump"),
    ],
)
def test_a_wrong_declaration_is_refused(jump, message):
    with pytest.raises(ModelError, match=message):
        model(jumps=[jump])


def test_claims_from_beside_a_barrier_leave_an_error_below_second_order():
    family = next(own for own in families_in("tuned.jumps.targets"))
    found = trial(family, *draw_of(family, 0, 2041), max_seconds=20)
    assert not found.refusal and not found.misses
