"""Many states, on simulated paths."""

import math
import pickle
import re
import tracemalloc

import numpy as np
import pytest
import sympy as sp
from helpers import ROOT, assert_true_error, call_greeks, code_of, positive
from typer.testing import CliRunner

import symbsde
from benchmarks import formulas, many_states
from benchmarks.error_study import draw_of, trial
from benchmarks.family import families_in
from benchmarks.many_states import compiled, stocks, y
from benchmarks.tuned_wide.gentle import squares, symbols
from symbsde.cli import app

t = sp.Symbol("t")


def assert_true_z(solution, z0):
    assert (np.abs(solution.z0 - z0) <= solution.z0_error).all()


def geometric_mean(d):
    """Of stocks(d, 0.05, 0.4, 100): itself, its volatility, and its yield."""
    return sp.Mul(*(state ** sp.Rational(1, d) for state in symbols(d)[0])), 0.4 / d**0.5, 0.08 * (1 - 1 / d)


@pytest.mark.parametrize(
    ("pose", "rtol"),
    [
        (lambda: many_states.vasicek_bond(10), 1e-3),
        (lambda: many_states.cir_bond(10), 1e-3),
        (lambda: many_states.heston_basket(5), 3e-3),
        (lambda: many_states.hjb(10, 10, discount=1), 1e-3),
        (lambda: many_states.regulator(6), 1e-3),
        (many_states.bermudan_max_call, 2e-2),
        (lambda: many_states.american_product_put(20), 1e-2),
    ],
)
def test_problems_that_are_far_from_linear_and_gaussian(pose, rtol):
    known = pose()
    found = known.solver.solve(
        rtol=rtol, method="paths" if code_of(known.solver).structure.reductions else "auto"
    )
    assert found.method == "paths"
    assert_true_error(found, known.y0, rtol, known.uncertainty)
    if known.z0 is not None:
        assert_true_z(found, known.z0)
        assert np.abs(found.z0 - known.z0).max() < 30 * rtol * max(np.abs(known.z0).max(), known.y0)


@pytest.mark.parametrize(
    ("terminal", "sums", "ranked"),
    [
        (lambda x: positive(x[0] + 2 * x[1] + 3 * x[4] - 1), 1, 0),
        (lambda x: sp.log(1 + squares(x)), 1, 0),
        (lambda x: x[0] * x[1] ** 2 / x[2], 1, 0),
        (lambda x: sp.sin(x[0] + x[1]) * sp.cos(x[2] - x[3]), 2, 0),
        (lambda x: sp.Max(*x, 1), 0, 5),
    ],
)
def test_the_basis_is_read_off_the_terminal_value(terminal, sums, ranked):
    code = code_of(compiled(5, **stocks(5, 0, 0.2, 1), terminal=terminal(symbols(5)[0]))).paths
    assert (code.sums.shape[0], len(code.ranked)) == (sums, ranked)


def test_a_kinked_driver():
    """A call is hedged on borrowed money, so it costs what it would at the higher rate."""
    (mean, vol, dividend), (_, z) = geometric_mean(6), symbols(6)
    driver = -0.01 * y - 0.04 * sum(z) / 0.4 + 0.05 * positive(sum(z) / 0.4 - y)
    found = compiled(6, **stocks(6, 0.05, 0.4, 100), driver=driver, terminal=positive(mean - 100)).solve(
        method="paths", rtol=3e-3
    )
    spot = 100 * math.exp(-dividend)
    assert_true_error(found, formulas.black_scholes(spot, 100, 0.06, vol, 1), 3e-3)
    assert_true_z(found, call_greeks(spot, 100, 0.06, vol, 1)["delta"] * spot * 0.4 / 6)


def test_an_upper_obstacle_under_a_nonlinear_driver():
    """Whoever has sold a put and may settle it has its value, negated. Y is negative, so the rate is 5%."""
    mean, vol, dividend = geometric_mean(5)
    owed = -positive(105 - mean)
    module = compiled(
        5,
        **stocks(5, 0.05 + dividend, 0.4, 100),
        driver=-0.05 * y - positive(y) / 4,
        terminal=owed,
        upper_obstacle=owed,
    )
    assert_true_error(module.solve(rtol=1e-2), -formulas.american_put(100, 105, 0.05, vol, 1), 1e-2)


def test_a_start_where_it_is_best_to_exercise():
    found = many_states.american_product_put(5).solver.solve(x0=[0.7] * 5, rtol=1e-2)
    assert found.y0 == pytest.approx(1 - 0.7**5, abs=1e-14)
    assert found.gradient0 == pytest.approx([-(0.7**4)] * 5)


def test_a_volatility_that_jumps_in_time():
    (x, _), vol = symbols(5), sp.Piecewise((2, t < 0.13), (0.5, True))
    found = compiled(5, t=t, diffusion=vol * sp.eye(5), terminal=sp.cos(sum(x) / 2)).solve(
        method="paths", rtol=3e-3
    )
    assert_true_error(found, math.exp(-5 / 8 * (4 * 0.13 + 0.25 * 0.87)), 3e-3)


def test_the_gradient_along_a_state_without_noise():
    """The last state integrates the others, and ends with the variance 4 / 3."""
    x, z = symbols(5)
    module = compiled(
        5, z=z[:4], drift=[0] * 4 + [sum(x[:4])], diffusion=sp.eye(5)[:, :4], terminal=sp.exp(x[4] / 2)
    )
    found, exact = module.solve(method="paths", rtol=1e-3), math.exp(1 / 6)
    assert_true_error(found, exact, 1e-3)
    assert found.gradient0 == pytest.approx([exact / 2] * 5, rel=0.03)


@pytest.mark.parametrize(
    "cash",
    [lambda total: sp.Piecewise((1e9, total > 13), (0, True)), lambda total: 1e9 * positive(total - 13)],
)
def test_a_payment_that_no_path_reaches_is_not_called_worthless(cash):
    """It lies 5.8 deviations out, and is worth more than 1."""
    with pytest.raises(symbsde.ToleranceError) as refusal:
        compiled(5, terminal=cash(sum(symbols(5)[0]))).solve(method="paths", rtol=1e-2, max_seconds=2)
    assert refusal.value.solution.error > 1


@pytest.mark.parametrize(
    ("name", "number", "seed"),
    [
        ("calm_two_rates", 1, 1),  # the driver could carry X to a payment that no path sees
        ("calm_two_rates_basket", 9, 1),
        ("burgers_wave", 2, 1),
        ("capped_american_call", 2, 1),  # Y rests on a corner
        ("perpetual_game_put", 2, 2),  # more dates help both sides
    ],
)
def test_draws_on_which_the_paths_alone_mislead(name, number, seed):
    family = next(family for family in families_in("tuned") if family.name == name)
    *_, drawn = draw_of(family, number, seed)
    drawn.options["method"] = "paths"
    found = trial(family, number, 1e-2, drawn, max_seconds=3)
    if name == "burgers_wave":
        assert found.y_ratio is None and "carry a front to the start" in found.refusal
    else:
        assert found.y_ratio is not None and not found.misses


def test_an_obstacle_that_no_path_reaches_is_not_called_worthless():
    far = 1e9 * positive(sum(symbols(5)[0]) - 12)
    with pytest.raises(symbsde.ToleranceError):
        compiled(5, terminal=0, obstacle=far, exercise_times=[0.9]).solve(rtol=1e-2, max_seconds=2)


def test_any_number_of_threads_gives_the_same_bits():
    solver = many_states.hjb(6, 3, discount=1).solver
    one, two = (solver.solve(rtol=1e-3, threads=threads) for threads in (1, 2))
    assert (one.y0, one.error, one.z0.tolist()) == (two.y0, two.error, two.z0.tolist())


def test_memory_does_not_grow_with_the_paths():
    solver, peaks, errors = many_states.cir_bond(5).solver, [], []
    solver.solve(rtol=1e-2)
    for rtol in (1e-3, 2e-4):
        tracemalloc.start()
        errors.append(solver.solve(method="paths", rtol=rtol).error)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert errors[1] < errors[0] / 2 and max(peaks) < 150e6


def test_a_refusal_names_a_tolerance_that_would_do():
    known = many_states.american_product_put(5)
    with pytest.raises(symbsde.ToleranceError, match="paths method stopped") as refusal:
        known.solver.solve()
    assert abs(refusal.value.solution.y0 - known.y0) < refusal.value.solution.error
    rtol = float(re.search(r"rtol=(\S+) would do", str(refusal.value))[1])
    assert rtol < 3e-2
    assert_true_error(known.solver.solve(rtol=rtol), known.y0, rtol)


def test_given_steps():
    known = many_states.cir_bond(5)
    found = known.solver.solve(method="paths", steps=50)
    assert (found.steps, found.error) == (50, None)
    assert found.y0 == pytest.approx(known.y0, rel=3e-3) and found.z0 == pytest.approx(known.z0, rel=0.05)


def test_barriers_are_refused_by_name():
    x, _ = symbols(5)
    with pytest.raises(symbsde.OptionError, match="the paths method cannot take barriers"):
        compiled(5, terminal=sum(x), barriers={x[0]: (-1, None)}).solve()


def test_a_picture_of_many_states_has_y_and_z_along_paths(tmp_path):
    """u = sum(x) + (1 - t), and Z is 1 in every entry."""
    found = compiled(6, driver=1, terminal=sum(symbols(6)[0])).solve(rtol=1e-2)
    _, of_y, of_z, of_length = pickle.loads(pickle.dumps(found)).plot(tmp_path / "many.png").axes
    assert (tmp_path / "many.png").stat().st_size > 10_000
    assert of_y.lines[0].get_ydata()[0] == pytest.approx(1, abs=1e-3)
    assert of_z.lines[3].get_ydata() == pytest.approx(1, abs=0.02)
    assert of_length.lines[3].get_ydata() == pytest.approx(6**0.5, abs=0.05)


def test_the_command_draws_a_hundred_states(tmp_path):
    arguments = [
        "solve",
        str(ROOT / "examples" / "hjb.py"),
        "--rtol",
        "1e-2",
        "--plot",
        str(tmp_path / "hjb.png"),
    ]
    assert CliRunner().invoke(app, arguments).exit_code == 0
    assert (tmp_path / "hjb.png").stat().st_size > 10_000
