"""Problems on which refinement alone gives a confident wrong number, or a false alarm."""

import math

import numpy as np
import pytest
import sympy as sp
from helpers import (
    B,
    K,
    a,
    assert_true_error,
    call_greeks,
    option,
    positive,
    s,
    solver,
    t,
    v,
    x,
    y,
    z,
    z1,
    z2,
)
from scipy.integrate import quad

import symbsde
from benchmarks.error_study import draw_of, trial
from benchmarks.family import families_in
from benchmarks.formulas import normal

DAY = 1 / 365


def solves(module, exact, rtol=1e-4, uncertainty=1e-13, params=None, **options):
    solution = module.solve(params, rtol=rtol, max_seconds=120, **options)
    assert_true_error(solution, exact, rtol, uncertainty)
    return solution


def refusal(module, cause, params=None, **options):
    """The best solution that it carries, if any."""
    with pytest.raises(symbsde.ToleranceError, match=cause) as refused:
        module.solve(params, max_seconds=2, **options)
    return refused.value.solution


def call(strike, rate, vol, T):
    return call_greeks(100, strike, rate, vol, T)["price"]


def pulse(centre, width):
    return sp.exp(-(((t - centre) / width) ** 2) / 2) / (width * sp.sqrt(2 * sp.pi))


def one_touch(level, rate, vol, T):
    """Paid at the hit, from 100 upwards (Reiner and Rubinstein, 1991)."""
    gap, drift, deviation = math.log(level / 100), rate - vol**2 / 2, vol * math.sqrt(T)
    root = math.hypot(drift, vol * math.sqrt(2 * rate))
    return sum(
        math.exp(gap * (drift - speed) / vol**2) * normal((speed * T - gap) / deviation)
        for speed in (root, -root)
    )


# Data from far away


@pytest.mark.parametrize(("vol", "T", "strike"), [(0.01, 5, 135), (1e-3, 1, 100)])
def test_a_calm_call_is_priced_at_the_borrowing_rate(vol, T, strike):
    driver = -0.01 * y + 0.05 * positive(z / s - y)
    calm = option(positive(x - K), 0.01, s, z=z, driver=driver, parameters={s: 0.3, K: 100})
    solves(calm, call(strike, 0.06, vol, T), params={"s": vol, "K": strike}, T=T)


@pytest.mark.parametrize(("speed", "vol", "start"), [(1, 0.1, -1), (0, 0.15, 0.01)])
def test_a_burgers_front_travels_or_stands(speed, vol, start):
    front = solver(
        z=z, diffusion=s, driver=y * z / s, terminal=a + sp.tanh(x / s**2), parameters={a: 0, s: 1}
    )
    exact = math.tanh((start + speed) / vol**2)
    found = solves(front, speed + exact, params={"a": speed, "s": vol}, x0=start)
    assert abs(found.z0[0] - (1 - exact**2) / vol) <= found.z0_error[0]


def test_a_quiet_regulator_is_steered_far_from_its_law():
    regulator = solver(
        z=z, diffusion=s, driver=-((z / s) ** 2) / 2, terminal=x**2 / 2, x0=2, T=5, parameters={s: 0.02}
    )
    solves(regulator, 1 / 3 + 0.02**2 * math.log(6) / 2, 1e-3)  # by the Riccati equation
    assert refusal(regulator, "steps, past the limit", {"s": 1e-4}) is None


def test_a_driver_that_is_steep_at_zero():
    """u = A(t) x + B(t), and a flat far field would pay 1/2 a year."""
    driver = 0.2 * x + (100 * z - 1) ** 2 / 2 - 0.05 * y
    firm = solver(z=z, drift=-0.1 * x, diffusion=0.01, driver=driver, x0=1, T=20)

    def slope(left):
        return 4 / 3 - math.exp(-0.15 * left) / 3

    constant = quad(lambda left: math.exp(-0.05 * (20 - left)) * (slope(left) - 1) ** 2 / 2, 0, 20)[0]
    solves(firm, slope(20) + constant, 1e-2)


def test_a_fisher_wave_arrives():
    wave = solver(driver=y * (1 - y), terminal=(1 + sp.exp(x / sp.sqrt(3))) ** -2, x0=87, T=60)
    solves(wave, (1 + math.exp(87 / math.sqrt(3) - 50)) ** -2)  # Ablowitz and Zeppetella, 1979


def test_a_remote_source_that_vanishes_at_maturity():
    exact = quad(lambda u: 1e6 * (4 - u) * normal(-10 / math.sqrt(u)), 0, 4, epsabs=1e-13)[0]
    solves(solver(driver=1e6 * (4 - t) * sp.Heaviside(x - 10), terminal=0, T=4), exact, uncertainty=1e-10)


def cameron_martin():
    return solver(driver=a * x**2 * y, terminal=1, parameters={a: 0.9})


def test_a_rate_that_favours_far_paths():
    solves(cameron_martin(), math.cos(math.sqrt(1.8)) ** -0.5, 1e-6)


def test_an_exponential_moment_of_a_square_root_process():
    """By the law of X, a noncentral chi-square."""
    moment = solver(drift=2 * (0.04 - x), diffusion=0.4 * sp.sqrt(x), terminal=sp.exp(20 * x), x0=0.04)
    left = 1 - 20 * 0.04 * (1 - math.exp(-2))
    solves(moment, math.exp(20 * 0.04 * math.exp(-2) / left) / left)


def test_a_heavy_tail():
    """With a mean that stays at 1, the second moment solves m' = 1 + 0.44 m."""
    garch = solver(drift=(1 - x) / 2, diffusion=1.2 * x, terminal=x**2, x0=1, T=4)
    exact = (1 + 1 / 0.44) * math.exp(1.76) - 1 / 0.44
    best = refusal(garch, "swamp Y0; take the logarithm", rtol=0.1)
    assert abs(best.y0 - exact) <= best.error
    in_logarithms = solver(drift=(sp.exp(-x) - 1) / 2 - 0.72, diffusion=1.2, terminal=sp.exp(2 * x), T=4)
    assert_true_error(in_logarithms.solve(rtol=1e-3), exact, 1e-3)


def test_growth_just_short_of_an_explosion():
    solves(solver(terminal=sp.exp(0.4 * x**2)), math.sqrt(5))


def test_a_sensitivity_to_a_remote_source():
    remote = solver(driver=a * sp.exp(6 * x - 18 * t), terminal=1, parameters={a: 0})
    found = remote.solve(sensitivities=["a"])
    assert abs(found.sensitivities["a"] - 1) <= found.sensitivity_errors["a"]


def test_a_volatility_that_fades():
    fading = option(positive(x - 100), 0, 0.4 * sp.exp(-50 * t), T=3)
    solves(fading, call(100, 0, 0.04, 1))


def test_a_rare_exit_that_pays_much():
    rare = solver(drift=7, terminal=0, T=2, barriers={x: (-1, None)}, rebate=1e6)
    chance = normal(-15 / math.sqrt(2)) + math.exp(-14) * normal(13 / math.sqrt(2))
    solves(rare, 1e6 * chance)


# What every mesh steps over


@pytest.mark.parametrize("inside", [(x > 97) & (x < 99), sp.Abs(x - 98) < 1])
def test_a_narrow_range_accrual(inside):
    def paid(u):
        chances = [call_greeks(100, level, 0.03, 0.3, u)["strike"] for level in (97, 99)]
        return chances[1] - chances[0]

    accrual = option(0, 0.03, 0.3, driver=sp.Piecewise((1, inside), (0, True)) - 0.03 * y, T=5)
    solves(accrual, quad(paid, 0, 5, points=[1e-3, 0.01, 0.1])[0], 1e-3, 1e-8)


def test_a_band_far_narrower_than_a_deviation():
    band = solver(driver=sp.Piecewise((1e3, sp.Abs(x - K) < 2e-3), (0, True)), terminal=10, parameters={K: 1})
    for place in np.linspace(1, 1.03, 6):
        local_time = 2 * (math.exp(-(place**2) / 2) / math.sqrt(2 * math.pi) - place * normal(-place))
        solves(band, 10 + 4 * local_time, 1e-5, params={"K": place})


def test_a_pulse_in_the_drift():
    dividend = option(positive(x - 100), 0.03, drift=0.03 * (1 - pulse(0.3, DAY / 2)) * x, T=3)
    solves(dividend, call_greeks(100 * math.exp(-0.03), 100, 0.03, 0.2, 3)["price"])


def test_a_pulse_in_the_source():
    solves(option(x, 0, driver=0.05 * x * pulse(0.5, 3 * DAY), T=20), 105)


def test_a_low_pulse_on_a_trend():
    solves(solver(terminal=sp.cos(x), driver=t + 4e-5 * pulse(0.37, 2e-4)), math.exp(-0.5) + 0.5 + 4e-5)


def test_a_source_that_is_narrow_in_time_and_in_space():
    spot = solver(terminal=sp.cos(x), driver=pulse(0.3, 0.01) * sp.exp(-(((x - 0.37) / 2e-3) ** 2) / 2))

    def income(time):
        variance = time + 4e-6
        met = 2e-3 / math.sqrt(variance) * math.exp(-(0.37**2) / (2 * variance))
        return met * float(pulse(0.3, 0.01).subs(t, time))

    solves(spot, math.exp(-0.5) + quad(income, 0.2, 0.4)[0], rtol=1e-3)


def test_a_spike_that_only_a_sensitivity_has():
    flat = solver(terminal=sp.cos(x) + a * sp.exp(-(((x - 0.37) / 1e-3) ** 2) / 2), parameters={a: 0})
    solution = flat.solve(sensitivities=["a"], max_seconds=5)
    assert (
        abs(solution.sensitivities["a"] - 1e-3 * math.exp(-(0.37**2) / 2)) <= solution.sensitivity_errors["a"]
    )


def test_a_large_constant_does_not_explode():
    """By Cole and Hopf's transform."""
    mean = quad(lambda w: math.exp(math.sin(w) - w * w / 2), -9, 9)[0] / math.sqrt(2 * math.pi)
    solves(solver(z=z, driver=z**2 / 2, terminal=1e9 + sp.sin(x)), 1e9 + math.log(mean), uncertainty=1e-6)


def test_a_daily_cycle_in_the_volatility():
    cycle = option(positive(x - 100), 0, 0.2 * sp.sqrt(1 + sp.cos(720 * sp.pi * t) / 2))
    solves(cycle, call(100, 0, 0.2, 1))
    assert refusal(cycle, "changes too often in time", T=32) is None


def test_a_smooth_spike_in_the_terminal_value():
    spike = solver(terminal=1 + sp.exp(-(((x - 0.3137) / 1e-4) ** 2) / 2) * 1e3)
    solves(spike, 1 + 0.1 * math.exp(-(0.3137**2) / 2))


def test_a_spike_in_the_obstacle():
    """It is worth touching its peak, and a few millionths more."""
    spike = solver(terminal=0, obstacle=sp.exp(-(((x - 0.73) / 0.003) ** 2)))
    assert_true_error(spike.solve(), 2 * normal(-0.73), 1e-4, uncertainty=4e-6)


# Runs that agree by accident


def test_a_tall_jump_under_a_quadratic_driver():
    tall = solver(z=z, driver=z**2 / 2, terminal=60 * sp.Heaviside(x - 10))
    best = refusal(tall, "more than is left of max_seconds = 2")
    assert abs(best.y0 - math.log1p(math.expm1(60) * normal(-10))) <= best.error < best.y0 / 2


@pytest.mark.parametrize(("pick", "sign", "exact"), [(sp.Min, 1, 6.843317109), (sp.Max, -1, 4.818596439)])
def test_nested_kinks(pick, sign, exact):
    """By Stulz's formula (1982)."""
    rainbow = solver(
        x=[x, v], z=[z1, z2], x0=[100, 100], drift=[0.05 * x, 0.05 * v], driver=-0.05 * y,
        diffusion=[[0.3 * x, 0], [0.15 * v, 0.15 * sp.sqrt(3) * v]],
        terminal=positive(sign * (pick(x, v) - 100)),
    )  # fmt: skip
    solves(rainbow, exact, 1e-5, 1e-9)


def test_a_nested_kink_whose_branch_is_a_number():
    """Its branch at -25 is erfc of a number."""
    floored = solver(terminal=positive(sp.erfc(sp.Max(x, -25)) - 1))
    solves(floored, math.atan(math.sqrt(2)) / math.pi)


def test_an_obstacle_that_jumps():
    paid = sp.Heaviside(x - 101)
    solves(option(paid, obstacle=paid), one_touch(101, 0.05, 0.2, 1), 1e-2)


@pytest.mark.parametrize(
    ("name", "number", "seed"),
    [
        ("perpetual_game_put", 10, 2018),  # a free boundary beside the start
        ("perpetual_put_with_a_rebate", 2, 2018),  # one that stands still
        ("entropic_investment_before_ruin", 23, 2018),  # a first order beneath the second
        ("wright_fisher_sample", 25, 2018),  # a face short of a degenerate edge
        ("squared_gaussian_intensity", 10, 2018),  # the faces at early times
        ("annuity_until_a_decision", 44, 2026),  # a remote barrier that ends an income
        ("terminal_spike", 4, 5),  # one node on a spike
        ("squared_rate", 22, 6),  # a change of stepper
        ("garch_moment", 19, 6),  # a heavy tail
        ("burgers_stream_at_a_wall", 14, 2027),  # differences that collapse
        ("costly_search_inside_an_ellipse", 22, 2027),  # a start just off the obstacle
        ("range_accrual", 30, 2027),  # a start within a narrow band
        ("range_accrual", 79, 14),  # an order above the theory's
        ("miss_distance_in_a_whirlpool", 5, 2027),  # the tip of a cone
        ("swap_that_either_side_may_break", 18, 11),  # two boundaries, whose curvatures cancel at the start
        ("seasonal_hull_white_bond_put", 24, 2027),  # an order that is still rising
        ("call_on_the_cosine_of_a_phase", 30, 2027),  # a square that rounds in two ways
        ("double_digital", 8, 11),  # a far field that coarse levels understate
        ("nearly_no_noise", 29, 11),  # a kink under faint noise
        ("american", 13, 13),  # values that turn
        ("quiet_regulator", 32, 13),  # a cap that binds at the start
        ("capped_american_product", 47, 14),  # a corner between nodes
        ("caplet_across_two_volatilities", 7, 2028),  # a strike beside a breakpoint
        ("caplet_across_two_volatilities", 41, 2028),  # a start beside one, for Z
        ("miss_under_a_bang_bang_drift", 16, 2028),  # and for Y
        ("alignment_with_a_gusty_wind", 36, 2029),  # a terminal value with no limit at a point
        ("caplet_across_two_volatilities", 389, 5),  # a strike within a cell of one
        ("miss_under_a_bang_bang_drift", 50, 2028),  # errors of second and fourth order that cancel
        ("american_exchange_of_a_cointegrated_pair", 0, 2031),  # a free boundary across the axes
        ("verdict_of_a_trial_with_changing_enrolment", 26, 2031),  # a placed contact that stands still
        ("mortgage_whose_penalty_lapses", 10, 12),  # an obstacle that jumps in time, under implicit steps
        ("mortgage_whose_penalty_lapses", 253, 12),  # and under explicit ones
        ("accumulator_between_risky_parties", 235, 12),  # an order above the theory's
        ("bermudan_call_on_borrowed_money", 31, 2032),  # a kinked driver after dates
        ("entropic_call_spread_on_a_fast_variance", 7, 2032),  # levels on the hump after a turn
        ("good_deal_call_on_a_volatility_index", 5, 11),  # a root of the distance from an edge
        ("bermudan_put_by_indifference", 30, 2033),  # Y and Z show different orders
        ("swaying_boundary_under_a_cubic_driver", 23, 2033),  # a contact beside the start on the level before
        ("steering_out_of_a_layered_medium", 14, 2036),  # jumps between nodes, whose errors stand still
        ("bermudan_on_a_surface_of_offers", 15, 2036),  # the second order and the fourth pass for the third
        ("cheapest_of_three_futures", 1, 2042),  # kinks that cross among the Gauss points of the smoothing
        ("delivery_fee_on_a_perpetual_put_with_halts_and_a_cap", 32, 2045),  # another component's boundary
        ("phase_lock_through_fades_and_handovers", 5, 2046),  # only the coarse levels lean upwind
    ],
)
def test_draws_whose_levels_agree_too_well(name, number, seed):
    family = next(family for family in families_in("tuned") if family.name == name)
    found = trial(family, *draw_of(family, number, seed), max_seconds=5)
    assert found.y_ratio is not None and not found.misses


def test_an_obstacle_that_meets_a_barrier():
    """The holder exercises only just short of the barrier: so it is a knock-out with a rebate."""
    american = option(
        positive(x - 90), 0.01, 0.4, T=0.5, obstacle=positive(x - 90), barriers={x: (None, 120)}
    )
    gap, drift, variance = math.log(1.2), -0.07 * 0.5, 0.08

    def survivor(w):
        density = math.exp(-((w - drift) ** 2) / (2 * variance)) / math.sqrt(2 * math.pi * variance)
        return (100 * math.exp(w) - 90) * density * -math.expm1(2 * gap * (w - gap) / variance)

    exact = math.exp(-0.005) * quad(survivor, math.log(0.9), gap)[0] + 30 * one_touch(120, 0.01, 0.4, 0.5)
    solves(american, exact)


def test_a_strike_within_a_cell_of_its_barrier():
    def bachelier(start):
        return start * normal(start) + math.exp(-(start**2) / 2) / math.sqrt(2 * math.pi)

    close = solver(terminal=positive(x - 0.03), x0=1, barriers={x: (0, None)})
    solves(close, bachelier(0.97) - bachelier(-1.03), 1e-5)  # by reflection


def test_a_quadratic_driver_beside_a_rebate():
    knock = solver(z=z, driver=-5 * z**2, terminal=0, barriers={x: (None, 2)}, rebate=1)
    solves(knock, -math.log1p(2 * normal(-2) * math.expm1(-10)) / 10, 3e-3)


# Conditions on a boundary


@pytest.mark.parametrize("level", [110, 120, 125, 130.7])
def test_a_rebate_may_name_its_barrier(level):
    touch = option(
        0, 0.02, barriers={x: (None, B)}, rebate=sp.Piecewise((1, x >= B), (0, True)), parameters={B: 1}
    )
    solves(touch, one_touch(level, 0.02, 0.2, 1), params={"B": level})


@pytest.mark.parametrize("upper", [sp.Ne(x, 0.1), sp.Eq(x, 1.1)])
def test_equality_tells_two_barriers_apart(upper):
    walls = solver(terminal=0, x0=0.4, barriers={x: (0.1, 1.1)}, rebate=sp.Piecewise((1, upper), (0, True)))
    waves = math.pi * np.arange(1, 9)
    solves(walls, 0.3 + (2 * np.cos(waves) / waves * np.sin(0.3 * waves) * np.exp(-(waves**2) / 2)).sum())


def test_one_hot_side_of_a_square():
    plate = solver(
        x=[x, v], x0=[0, 0], drift=[0, 0], diffusion=sp.eye(2), terminal=0, T=10,
        barriers={x: (-1, 1), v: (-1, 1)}, rebate=sp.Piecewise((1, x <= -1), (0, True)),
    )  # fmt: skip
    solves(plate, 0.25, 1e-3, 1e-9)


def test_zero_over_zero_at_an_edge_takes_its_limit():
    """Heat in a ball, by the squared radius."""
    profile = sp.sin(sp.sqrt(x)) / sp.sqrt(x)
    ball = solver(
        drift=6, diffusion=sp.sqrt(8 * x), terminal=profile, x0=0.25,
        barriers={x: (None, 1)}, rebate=sp.exp(t - 1) * sp.sin(1),
    )  # fmt: skip
    solves(ball, 2 * math.sin(0.5) / math.e)


def test_the_gradient_at_an_absorbing_edge():
    """The moments of a Wright-Fisher diffusion decay at the rates 1 and 3."""
    allele = solver(diffusion=sp.sqrt(x * (1 - x)), terminal=x**3, domain={x: (0, 1)})
    assert solves(allele, 0).gradient0[0] == pytest.approx(1 - 1.5 / math.e + 0.5 / math.e**3, abs=1e-3)


# False alarms


def test_a_drift_that_splits_the_law_in_two():
    """Benes's: the law is a mixture of two Gaussians."""
    split = solver(drift=4 * sp.tanh(4 * x), terminal=positive(x - 1), x0=0.02)

    def part(side):
        mean = 0.02 + 4 * side - 1
        bachelier = mean * normal(mean) + math.exp(-(mean**2) / 2) / math.sqrt(2 * math.pi)
        return bachelier * math.exp(0.08 * side) / (2 * math.cosh(0.08))

    solves(split, part(1) + part(-1))


def test_y_log_y():
    """u stays a Gaussian, exp(-c - g x^2), with g' = -2 g^2 - g / 4 and c' = g - c / 4."""

    def g(left):
        return 1 / (9 * math.exp(left / 4) - 8)

    c = quad(lambda left: g(left) * math.exp((left - 2) / 4), 0, 2, epsabs=1e-13)[0]
    solves(solver(driver=-y * sp.log(y) / 4, terminal=sp.exp(-(x**2)), T=2), math.exp(-c))


def test_a_root_of_z():
    value = -1 / (0.03**2 * (x + 200))
    driver = -2 * sp.sqrt(z) - 0.01 * y - value.diff(x, 2) / 2
    solves(solver(z=z, drift=10 + 0.05 * x, driver=driver, terminal=value, x0=10), float(value.subs(x, 10)))


def test_a_kink_carried_with_almost_no_noise():
    carried = solver(drift=4 * (3 - x), diffusion=1e-3, terminal=positive(x - 1.2), x0=1, T=0.1)
    solves(carried, 1.8 - 2 * math.exp(-0.4), 1e-3)


def test_a_geometric_asian_far_from_the_origin():
    asian = solver(
        x=[x, v], z=[z], x0=[100, 0], T=0.25, drift=[0.03 * x, sp.log(x)], diffusion=[[0.2 * x], [0]],
        driver=-0.03 * y, terminal=positive(sp.exp(v / t) - 100),
    )  # fmt: skip
    carry = 0.01 / 2 + 0.04 / 6  # Kemna and Vorst, 1990
    solves(asian, call(100, carry, 0.2 / math.sqrt(3), 0.25) * math.exp((carry - 0.03) * 0.25))


def test_an_explosion_is_still_named():
    with pytest.raises(symbsde.InstabilityError, match="explodes") as raised:
        solver(driver=y**2, terminal=1, T=2).solve()
    assert raised.value.time == pytest.approx(1, abs=0.1)  # u = 1 / (t - 1), on a coarse level's steps


# Outputs other than Y0


def test_the_surface_near_maturity():
    found = option(positive(x - 100), T=10).solve(region="auto")
    for left in (DAY, 30 * DAY):
        spots = np.array([98.0, 100.0, 101.0])
        exact = call_greeks(spots, 100, 0.05, 0.2, left)["price"]
        assert np.abs(found.y(10 - left, spots) - exact).max() < 10 * 1e-4 * found.y0


def test_the_surface_in_a_tail_that_grows():
    found = cameron_martin().solve({"a": 0.5}, region=[(-4, 4)])
    assert found.y(0, 3.8) == pytest.approx(
        math.exp(math.tan(1) * 3.8**2 / 2) / math.sqrt(math.cos(1)), rel=1e-3
    )


def test_default_at_an_obstacle_of_zero():
    """Leland (1994): equity is given up below 0.0243."""
    equity = solver(
        diffusion=0.1 * x,
        driver=x - 0.04 - 0.02 * y,
        terminal=positive(50 * x - 2),
        x0=0.05,
        T=1000,
        obstacle=0,
    )
    found = solves(equity, 0.754417, 1e-3, 1e-6, region=[(0.005, 0.2)])
    assert found.exercised(0, [0.01, 0.02, 0.03]).tolist() == [True, True, False]


@pytest.mark.parametrize("method", ["grid", "paper"])
def test_the_error_of_z_is_true_and_printed(method):
    found = option(positive(x - 100)).solve(rtol=1e-3, method=method)
    exact = 20 * call_greeks(100, 100, 0.05, 0.2, 1)["delta"]
    assert abs(found.z0[0] - exact) <= found.z0_error[0] < 0.02 * exact
    printed = next(line for line in repr(found).splitlines() if line.split()[0] == "z0")
    assert f"+/- {found.z0_error[0]:.1e}" in printed


def test_a_remote_barrier_in_a_tail_that_is_heavier_than_a_gaussians():
    """X is the square of W / 2, so the barrier is 7.4 deviations away."""
    squared = solver(drift=0.25, diffusion=sp.sqrt(x), terminal=0, barriers={x: (None, 3.7**2)}, rebate=1)
    found = squared.solve()
    assert abs(found.y0 - 4 * normal(-7.4)) <= found.error


def test_a_kink_that_crosses_the_axes_beside_an_edge():
    """Both axes are smoothed throughout, and the nodes next to the edge must keep their whole weight."""
    kinked = solver(
        x=[x, v], x0=[0, 0.1], drift=[0, 0.1 - v], diffusion=[[1, 0], [0, sp.sqrt(v)]],
        terminal=5 + positive(x + v) + positive(x - v) - sp.Abs(x + v) / 2 - sp.Abs(x - v) / 2,
    )  # fmt: skip
    assert kinked.solve(steps=50).y0 == pytest.approx(5, abs=1e-7)  # xi is 5 + x; the domain leaves out 1e-8


def test_a_drift_through_z_that_points_away_from_one_side():
    """No shell on that side is within reach, which must not be taken for all of them."""
    pulled = solver(z=z, driver=(25 - x) * z, terminal=x)
    solves(pulled, 25 * (1 - math.exp(-1)), 1e-4)


def test_a_start_and_a_strike_inside_an_edges_first_cell():
    """The law grows by exp(40), so levels see only the payoff at 0. The put is worth under a tenth of it."""
    put = solver(
        drift=x / 5,
        diffusion=sp.sqrt(x) / 5,
        driver=-y / 5,
        terminal=positive(1 - x),
        obstacle=positive(1 - x),
        x0=1,
    )
    assert refusal(put, "more than is left of max_seconds = 2", T=200, rtol=1e-2) is None
