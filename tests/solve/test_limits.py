"""max_seconds and max_bytes hold in the set-up too, and what cannot be met is refused at once."""

import contextlib
import itertools
import platform
import tracemalloc

import numpy as np
import pytest
import sympy as sp
from helpers import assert_true_error, call_greeks, option, positive, python, solver, t, x
from scipy.interpolate import CubicSpline
from scipy.stats import norm

from symbsde import Event, Table, ToleranceError
from symbsde.derive import kinks
from symbsde.interface.intervals import Interval
from symbsde.solve import budget
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.schedule import within_horizon

curve = sp.Function("curve")
CALL, BLACK_SCHOLES = positive(x - 100), call_greeks(100, 100, 0.05, 0.2, 1)


@contextlib.contextmanager
def at_most(size):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < size
    finally:
        tracemalloc.stop()


def surface(knots):
    """Flat, but for a ripple that is too small to show in a price."""
    times, spots = np.linspace(0, 1, knots), np.linspace(20, 400, knots)
    return Table((times, spots), 0.2 + 1e-8 * np.sin(3 * times[:, None] + spots / 50), "cubic")


def test_a_large_cubic_surface_is_solved_within_max_bytes_or_refused_before_it_is_built():
    local = option(CALL, vol=curve(t, x), parameters={curve: surface(4)})
    local.solve()
    with at_most(1e7), pytest.raises(ToleranceError, match=r"tables need 192 MB.*'curve' fewer knots"):
        local.solve({curve: surface(500)}, max_bytes=1e8)
    with at_most(6e7):
        found = local.solve({curve: surface(200)}, max_bytes=6e7)
    assert_true_error(found, BLACK_SCHOLES["price"], 1e-4, uncertainty=1e-6)


def test_bounds_that_are_taken_in_halves_hold_the_tables_range():
    random = np.random.default_rng(0)
    table = Table((np.arange(300.0), np.arange(400.0)), random.normal(size=(300, 400)))
    rows = np.arange(299.0)
    found = table._pieces(Interval(rows, rows + 1), Interval(-1.0, 400.0))
    pairs = np.hstack([table.values[:-1], table.values[1:]])
    assert np.allclose([found.low, found.high], [pairs.min(axis=1), pairs.max(axis=1)])
    whole = table._pieces(Interval(-1.0, 300.0), Interval(-1.0, 400.0))
    assert np.allclose([whole.low, whole.high], [pairs.min(), pairs.max()])


def test_a_splines_gradient_is_pulled_back_by_its_transpose():
    random = np.random.default_rng(0)
    knots = tuple(np.cumsum(random.uniform(0.1, 1, count)) for count in (5, 7))
    table = Table(knots, random.normal(size=(5, 7)), "cubic")
    weights = random.normal(size=table._pieces.coefficients.shape)
    pulled_back = np.vdot(table._pulled_back(weights), table.values)
    assert pulled_back == pytest.approx(np.vdot(weights, table._pieces.coefficients), rel=1e-12)
    between = np.linspace(*knots[1][[0, -1]], 50)
    spline = CubicSpline(knots[1], table.values[2], bc_type="natural")
    assert table(knots[0][2], between) == pytest.approx(spline(between), abs=1e-12)


def test_the_buckets_of_a_long_cubic_curve_take_little_memory():
    def flat(knots):
        return Table(np.linspace(0, 1, knots), np.full(knots, 0.05), "cubic")

    call = option(CALL, rate=curve(t), parameters={curve: flat(6)})
    call.solve(sensitivities=[curve])
    with at_most(1e8):
        found = call.solve({curve: flat(2600)}, sensitivities=[curve], max_bytes=1e8)
    assert found.sensitivities["curve"].sum() == pytest.approx(BLACK_SCHOLES["rho"], rel=1e-3)


def test_buckets_that_each_need_a_field_are_refused_before_they_are_made():
    knots = np.linspace(50, 150, 2600)
    payoff = option(curve(x), parameters={curve: Table([50, 100, 150], [0, 1, 3], "cubic")})
    payoff.solve(rtol=1e-2)
    with at_most(1e8), pytest.raises(ToleranceError, match=r"2,600 sensitivities needs .* past max_bytes"):
        payoff.solve({curve: Table(knots, knots**2, "cubic")}, sensitivities=[curve], max_bytes=1e8)


def test_planning_through_many_dates_stops_at_max_seconds(monkeypatch):
    """On a clock that gains a millisecond with each step of the planning's paths."""
    dates, steps, step = np.arange(1, 5001) / 5000, itertools.count(), Dynamics._step
    dividends = option(
        CALL, events=[Event(curve, x={x: x * (1 - curve(t))})], parameters={curve: Table(dates, 1e-6 * dates)}
    )
    taken = [0]

    def counted(*arguments):
        taken[0] = next(steps)
        return step(*arguments)

    monkeypatch.delenv("SYMBSDE_CLOCK")
    monkeypatch.setattr(Dynamics, "_step", counted)
    monkeypatch.setattr(budget, "working_clock", lambda: taken[0] / 1000)
    with pytest.raises(ToleranceError, match=r"max_seconds = 0\.2 ran out"):
        dividends.solve(max_seconds=0.2)
    assert taken[0] < 210


def test_a_date_is_found_without_a_search_through_them_all():
    class Counted(float):
        comparisons = 0

        def __eq__(self, other):
            Counted.comparisons += 1
            return float(self) == other

    dates = within_horizon(np.arange(4097) / 4096, 1.0)
    assert Counted(0.75) in dates and Counted(0.7) not in dates and Counted(2) not in dates
    assert Counted.comparisons <= 3


def test_a_deep_nest_of_floors_and_caps_is_derived_with_little_work(monkeypatch):
    """They close in on [-1, 2]. E min(max(W, -1), 2) is E (W - 1)+ - E (W - 2)+, by Bachelier's formula."""
    depth, payoff, walks, walk = 80, x, itertools.count(), kinks.rough_nodes
    for level in range(depth, 0, -2):
        payoff = sp.Max(sp.Min(payoff, level, evaluate=False), 1 - level, evaluate=False)
    monkeypatch.setattr(kinks, "rough_nodes", lambda nodes: (next(walks), walk(nodes))[1])
    clipped = solver(terminal=payoff)
    assert next(walks) < 30 * depth
    assert_true_error(clipped.solve(), norm.pdf(1) - norm.sf(1) - norm.pdf(2) + 2 * norm.sf(2), 1e-4)


@pytest.mark.parametrize("tolerance", [{"rtol": 1e-16}, {"rtol": 0, "atol": 1e-15}])
def test_a_tolerance_that_no_double_could_meet_is_refused_at_the_first_estimate(tolerance):
    with pytest.raises(ToleranceError, match="below the rounding errors of double precision") as caught:
        option(CALL).solve(**tolerance)
    best = caught.value.solution
    assert abs(best.y0 - BLACK_SCHOLES["price"]) <= best.error and best.node_updates < 1e7


KERNEL = """
import llvmlite.binding as llvm, numpy as np
from symbsde.jit.kernel import numba_vectorised
from symbsde.jit.records import Floats

emit = llvm.TargetMachine.emit_object

def shown(machine, module):
    print(machine.emit_assembly(module))
    return emit(machine, module)

llvm.TargetMachine.emit_object = shown

@numba_vectorised
def square_and_add(values: Floats, count: int) -> None:
    for i in range(count):
        values[i] = values[i] * values[i] + 1.0

square_and_add(values := np.full(40, 3.0), 40)
print(values.sum())
"""


@pytest.mark.skipif(platform.machine() != "x86_64", reason="AVX is x86's")
def test_kernels_do_without_avx_if_numba_is_told_to(tmp_path):
    (script := tmp_path / "kernel.py").write_text(KERNEL)
    printed = python(script, NUMBA_ENABLE_AVX=0, SYMBSDE_CACHE_DIR=tmp_path)
    assert "\tmulpd" in printed and "ymm" not in printed and printed.split()[-1] == "400.0"
