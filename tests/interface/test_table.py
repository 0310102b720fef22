"""symbsde.Table, and the pieces that generated code reads."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline, RegularGridInterpolator

from symbsde import OptionError, Table
from symbsde.interface.intervals import Interval
from symbsde.interface.pieces import table_place, table_value
from symbsde.jit.kernel import numba_kernel
from symbsde.jit.records import Floats

KNOTS, VALUES, POINTS = np.array([0, 0.3, 1, 2.5]), np.array([2.0, -1, 4, 3]), np.linspace(-1, 3, 41)


def test_each_kind_of_curve():
    assert Table(KNOTS, VALUES)(POINTS) == pytest.approx(np.interp(POINTS, KNOTS, VALUES))
    spline = CubicSpline(KNOTS, VALUES, bc_type="natural")
    assert Table(KNOTS, VALUES, "cubic")(POINTS) == pytest.approx(spline(POINTS.clip(0, 2.5)))
    assert Table(KNOTS, VALUES, "step")([-1, 0.29, 0.3, 0.7 - 0.4, 9]).tolist() == [2, 2, -1, -1, 3]
    assert Table([1], [7], "cubic")(POINTS).tolist() == [7] * len(POINTS)


def test_a_surface_has_its_first_argument_down_the_rows():
    values, other = np.arange(12.0).reshape(4, 3) ** 2, [5, 6, 9]
    expected = RegularGridInterpolator((KNOTS, other), values)((POINTS.clip(0, 2.5), 7))
    assert Table((KNOTS, other), values)(POINTS, 7) == pytest.approx(expected)
    assert Table(pd.DataFrame(values, KNOTS, ["5", "6.0", "9"])) == Table((KNOTS, other), values)


@numba_kernel
def _read(out: Floats, table: Floats, i: int, j: int, a: float, b: float) -> None:
    out[0] = table_value(table, i, j, table_place(table, 0, a, 0), table_place(table, 1, b, 0))


def _surface(seed, kind):
    random = np.random.default_rng(seed)
    knots = [np.cumsum(random.uniform(0.1, 1, count)) - 1 for count in random.integers(1, 7, 2)]
    return Table(knots, random.normal(size=list(map(len, knots))), kind)._pieces


KINDS, PLACES = st.sampled_from(["linear", "step", "cubic"]), st.floats(-3, 5)


@given(st.integers(0, 99), KINDS, st.integers(0, 2), st.integers(0, 1), PLACES, PLACES)
def test_kernels_read_what_numpy_does(seed, kind, i, j, a, b):
    pieces, out = _surface(seed, kind), np.zeros(1)
    _read(out, pieces.packed, i, j, a, b)
    assert out[0] == pytest.approx(pieces.derivative(i, j, a, b), abs=1e-9)


@given(st.integers(0, 99), KINDS, st.lists(PLACES, min_size=4, max_size=4))
def test_intervals_bound_it_closely(seed, kind, ends):
    pieces, (first, second) = _surface(seed, kind), (sorted(ends[:2]), sorted(ends[2:]))
    bound = pieces(Interval(*first), Interval(*second))
    values = pieces(np.linspace(*first, 400)[:, None], np.linspace(*second, 400))
    slack = 0.1 if kind == "cubic" else 1e-8
    assert bound.low - slack <= values.min() < bound.low + 0.7
    assert bound.high - 0.7 < values.max() <= bound.high + slack


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([0, 2, 1], [1, 2, 3]), "1 follows 2; sort"),
        (([0, 0.3, 0.1 * 3], [1, 2, 3]), "0.3 is repeated"),
        (([0, 1], [1, np.nan]), r"nan at \[1\]"),
        (([0, np.inf], [1, 2]), "knots have inf"),
        (([0, 1], [1, 2, 3]), r"shape \(3,\), but its knots \(2,\)"),
        ((([0, 1], [1, 2, 3]), np.ones((3, 2))), "transpose"),
        ((([0, 1], [1, 2]), [[1, 2], [3]]), "rows of one length"),
        (([], []), "one or more"),
        ((["0", "1"], [1, 2]), "not all numbers"),
        (([0, 1], [1, 2], "spline"), "choose from 'linear'"),
        ((pd.Series([1, 2], pd.to_datetime(["2026-01-01", "2027-01-01"])),), "date or a duration"),
        ((pd.DataFrame({"t": [0, 1], "vol": [0.2, 0.3]}),), "set_index"),
        (([0.2, 0.3],), "no table"),
    ],
)
def test_bad_data_are_refused(arguments, cause):
    with pytest.raises(OptionError, match=cause):
        Table(*arguments)


def test_it_is_a_value():
    values = np.arange(20.0)
    table = Table(np.arange(20), values)
    values[3] = 0
    assert table(3) == 3 and pickle.loads(pickle.dumps(table)) == table
    assert repr(table) != repr(Table(np.arange(20), values))
    with pytest.raises(ValueError, match="read-only"):
        table.values[0] = 1
