"""--set NAME=FILE, for a curve or a surface."""

import functools
import itertools
import json
import tracemalloc

import openpyxl
import pandas as pd
import pytest
import sympy as sp
import xarray as xr
from helpers import EXAMPLES, solver, t

from symbsde import OptionError, Table
from symbsde.cli.table_files import read_table_file

CURVE, SURFACE = (
    Table([0, 0.5], [0.2, 0.25], "step"),
    Table(([0.25, 1], [90, 110]), [[0.3, 0.2], [0.28, 0.21]]),
)
S, VOL, RATE = sp.Symbol("S"), *sp.symbols("vol rate", cls=sp.Function)


@functools.cache
def module(like):
    """Its table vol takes t, or t and S."""
    default = Table([0], [0.1], "step") if like is CURVE else Table(([0], [100]), [[0.1]])
    diffusion, parameters = VOL(t) if like is CURVE else VOL(t, S), {VOL: default, RATE: Table([0], [0])}
    return solver(x=S, x0=100, drift=RATE(t), diffusion=diffusion, terminal=S**2, parameters=parameters)


def read(tmp_path, text, like):
    path = tmp_path / "data.csv"
    text.save(path) if isinstance(text, openpyxl.Workbook) else path.write_text(text, encoding="utf-8")
    return read_table_file(path, module(like)._solver.model, "vol", lambda _: None)


@pytest.mark.parametrize(
    "text",
    [
        "0,0.2\n0.5,0.25\n",
        "\ufeffVols, as of today\n\nt,vol\n0,20%\n\n0.5,25%\n",
        "t;Vol\n0;0,2\n0,5;0,25\n",
        ",t,vol,\n,0,0.2,\n,0.5,0.25,\n",
        "t\trate\tVOL\n0\t0.01\t0.2\n0.5\t0.02\t0.25\n",
        "vol,t\n0.2,0\n0.25,0.5\n",
        "zero,t\n0.2,0\n0.25,0.5\n",
        "zero,Maturity (years)\n0.2,0\n0.25,0.5\n",
        "amount,ex-date\n0.2,0\n0.25,0.5\n",
        "pillar,term rate\n0,0.2\n0.5,0.25\n",
        "id,t,vol\n1,0,0.2\n2,0.5,0.25\n",
        ",t,zero\n0,0,0.2\n1,0.5,0.25\n",
        "tenor,t,vol\nON,0,0.2\n6M,0.5,0.25\n",
        "date,years,vol\n2027-01-01,0,0.2\n2027-07-01,0.5,0.25\n",
        "pillar,rate,vol\n0,0.01,0.2\n0.5,0.02,0.25\n",
        "t,vol (%)\n0,20\n0.5,25%\n",
        "t,spread_bp\n0,2000\n0.5,2500\n",
        "Vols as of March 31, 2027\nt,vol\n0,0.2\n0.5,0.25\n",
        "Vols as of March 31, 2027\n0,0.2\n0.5,0.25\n",
        "Date;31.03.2027\nRows;2\n\npillar;quote\n0;0,2\n0,5;0,25\n",
        "As of,20270331\n0,0.2\n0.5,0.25\n",
        "vol\n0,0.2\n0.5,0.25\n",
        "value date,quote\n0,0.2\n0.5,0.25\n",
        "zero,yearfrac\n0.2,0\n0.25,0.5\n",
        "t,vol (% p.a.)\n0,20\n0.5,25\n",
        "t,vol 90%\n0,0.2\n0.5,0.25\n",
        "tenor,years,vol,df\nON,0,0.2,1\n6M,0.5,0.25,0.98\n",
    ],
)
def test_a_curve(tmp_path, text):
    assert read(tmp_path, text, CURVE) == CURVE


@pytest.mark.parametrize(
    "text",
    [
        ",90,110\n0.25,0.3,0.2\n1,0.28,0.21\n",
        "Local vols\nt \\ S;90;110\n0,25;0,3;0,2\n1;0,28;0,21\n",
        "t,S,vol\n1,110,0.21\n0.25,90,0.3\n1,90,0.28\n0.25,110,0.2\n",
        "x,t,vol\n110,1,0.21\n90,0.25,0.3\n90,1,0.28\n110,0.25,0.2\n",
        "id,iv %,Strike,Expiry\n1,21,110,1\n2,30,90,0.25\n3,28,90,1\n4,20,110,0.25\n",
        "strike,0.25,1\n90,0.3,0.28\n110,0.2,0.21\n",
        "As of March 31, 2027\nK/T,0.25,1\n90,0.3,0.28\n110,0.2,0.21\n",
        "vol (%),90,110\n0.25,30,20\n1,28,21\n",
        "tenor,,90,110\n3M,0.25,0.3,0.2\n1Y,1,0.28,0.21\n",
        "tenor,t,90,110\n3M,0.25,0.3,0.2\n1Y,1,0.28,0.21\n",
        "t,moneyness,vol\n1,110,0.21\n0.25,90,0.3\n1,90,0.28\n0.25,110,0.2\n",
    ],
)
def test_a_surface(tmp_path, text):
    assert read(tmp_path, text, SURFACE) == SURFACE


@pytest.mark.parametrize(
    ("text", "like", "cause"),
    [
        ("t,vol\nON,0.2\n0.5,0.25\n", CURVE, "line 2, column 1: 'ON' is not a number"),
        ("t,vol\n0,\n0.5,0.25\n1,0.3\n", CURVE, "line 2, column 2"),
        ("t,vol\n0.5,0.2\n0,0.25\n", CURVE, "data.csv: .*sort the knots"),
        ("0,0,2\n0,5,0,25\n", CURVE, "semicolons"),
        (",vol\n0,0.2\n1,0.25\n", CURVE, "count the rows"),
        ("a,b\nON,0.2\n0.5,0.25\n1,0.3\n", CURVE, "line 2, column 1: 'ON' is not a number"),
        ("id,when,vol\n1,0,0.2\n2,0.5,0.25\n", CURVE, "does not say which"),
        ("t,rate,other\n0,0.1,0.2\n", CURVE, "does not say which"),
        ("tenor,years,vol\n6,0.5,0.2\n", CURVE, "may each be"),
        ("strike,vol\n90,0.2\n110,0.25\n", CURVE, "not an argument of 'vol'"),
        ("t (days),vol\n0,0.2\n180,0.25\n", CURVE, "unit of time"),
        ("t,vol\n20270331,0.2\n20270630,0.25\n", CURVE, "20270331 looks like a date"),
        ("t,vol\n46477,0.2\n46568,0.25\n", CURVE, "46477 looks like a date"),
        ("tenor,t,vol\nON,0,0.2\n6M,0.5,0.25\nTotal,1.5,0.45\n", CURVE, "line 4: 'Total' marks"),
        ("t,rate,vol\n0,0.2\n0.5,0.25\n", CURVE, "line 2, column 3"),
        (",60,n/a,110\n1,0.3,0.25,0.2\n", SURFACE, "line 1, column 3: 'n/a'"),
        ("a,b\nON,2000\n0.5,2010\n", CURVE, "'ON' is not a number"),
        ("t,strike (%),vol\n1,90,0.2\n", SURFACE, "of what 'strike .%.' is a share"),
        ("Vols in %\nt,vol\n0,20\n", CURVE, "which numbers have the unit"),
        (",0.25,1\n90,0.3,0.28\n110,0.2,0.21\n", SURFACE, "other way round"),
        ("a,b,c\n110,1,0.21\n90,1,0.28\n", SURFACE, "other way round"),
        ("t,S,vol\n1,110,0.21\n1,110,0.3\n", SURFACE, r"2 values at \(1, 110\)"),
        ("zero,pillar\n0.2,0\n0.25,0.5\n", CURVE, "'zero' stands where the times"),
        ("t,% vol\n0,20\n0.5,25\n", CURVE, "unit in '% vol' is not understood"),
        ("t,% vol\n0,20\n0.5,25%\n", CURVE, "unit in '% vol' is not understood"),
        ("t,rate\n0,0.02\n0.5,0.03\n", CURVE, "under 'rate', which is not 'vol'"),
        ("t,discount factor\n0,1\n0.5,0.98\n", CURVE, "which is not 'vol'"),
        ("strike,90,110\n0.25,0.3,0.2\n1,0.28,0.21\n", SURFACE, "other way round"),
        ("Expiry/Strike,0.25,1\n90,0.3,0.28\n110,0.2,0.21\n", SURFACE, "other way round"),
        ("t,90%,110%\n0.25,0.3,0.2\n1,0.28,0.21\n", SURFACE, "0.9 to 1.1 seem to be relative"),
        ("t,moneyness,vol\n1,0.9,0.3\n1,1.1,0.2\n", SURFACE, "seem to be relative"),
        ("t,vol\n0,0,2\n1,0,25\n", CURVE, "line 2: there is a value under no heading"),
        ("pillar,bid,ask\n2027-03-31,0.2,0.21\n2027-06-30,0.25,0.26\n", CURVE, "'bid' stands where"),
        ("name,t,vol\na,0,0.2\nb,1,0.3\nAverage,0.5,0.25\n", CURVE, "line 4: 'Average' marks"),
        ("t,vol\n", CURVE, "no rows of numbers"),
        ("0.25,0.3,0.2\n1,0.28,0.21\n", SURFACE, "along a heading"),
        (",90,110\n0.25,0.3\n1,0.28,0.21\n", SURFACE, "line 2, column 3"),
        ("t,S,vol\n1,110,0.21\n0.25,90,0.3\n", SURFACE, r"0 values at \(0.25, 110\)"),
    ],
)
def test_a_doubtful_file_is_refused(tmp_path, text, like, cause):
    with pytest.raises(OptionError, match=cause):
        read(tmp_path, text, like)


def test_scattered_quotes_are_refused_in_little_memory(tmp_path):
    text = "t,S,vol\n" + "".join(f"{k / 4096},{50 + k / 64},0.2\n" for k in range(4000))
    module(SURFACE)
    tracemalloc.start()
    try:
        with pytest.raises(OptionError, match="every pair of knots"):
            read(tmp_path, text, SURFACE)
        assert tracemalloc.get_traced_memory()[1] < 4000**2  # under a byte for each pair
    finally:
        tracemalloc.stop()


def two_sheets(title, state, heading=("t", "vol")):
    book = openpyxl.Workbook()
    book.active.append([1, 2])
    sheet = book.create_sheet(title)
    for row in (heading, [0, 0.2], [0.5, 0.25]):
        sheet.append(row)
    sheet.sheet_state = state
    return book


@pytest.mark.parametrize(("title", "state"), [("Vol", "visible"), ("Vol", "hidden"), ("Data", "visible")])
def test_a_workbook_has_a_sheet_for_each(tmp_path, title, state):
    assert read(tmp_path, two_sheets(title, state), CURVE) == CURVE


def test_a_hidden_sheet_is_not_replaced_by_another(tmp_path):
    with pytest.raises(OptionError, match="'Data', is hidden"):
        read(tmp_path, two_sheets("Data", "hidden"), CURVE)


def test_a_cell_that_is_shown_as_a_percentage_is_not_scaled_twice(tmp_path):
    book = two_sheets("vol", "visible", ("t", "vol (%)"))
    book["vol"]["B2"].number_format, book["vol"]["B3"] = "0.0%", 25
    assert read(tmp_path, book, CURVE) == CURVE


def test_a_table_that_is_named_for_its_unit_is_not_scaled(tmp_path):
    spread = sp.Function("spread_bp")
    model = solver(driver=spread(t), parameters={spread: Table([0], [0])})._solver.model
    (tmp_path / "s.csv").write_text("t,spread_bp\n0,30\n")
    assert read_table_file(tmp_path / "s.csv", model, "spread_bp", print) == Table([0], [30])


def test_strikes_near_1_are_not_taken_for_times(tmp_path):
    default = Table(([0], [0]), [[0.1]])
    model = solver(x=S, x0=1.1, T=2, diffusion=VOL(t, S), terminal=S, parameters={VOL: default})._solver.model
    (tmp_path / "s.csv").write_text(",1.05,1.15\n0.25,0.1,0.2\n2,0.3,0.4\n")
    assert read_table_file(tmp_path / "s.csv", model, "vol", print)(0.25, 1.15) == pytest.approx(0.2)
    (tmp_path / "s.csv").write_text(",0.25,2\n1.05,0.1,0.3\n1.15,0.2,0.4\n")
    with pytest.raises(OptionError, match="other way round"):
        read_table_file(tmp_path / "s.csv", model, "vol", print)


def test_a_series_has_knots_or_row_numbers():
    """Y0 is 100^2 plus the integral of vol^2."""
    frame, solve = pd.DataFrame({"t": [0, 1, 2], "vol": [2, 3, None]}), module(CURVE).solve
    for series in (frame.dropna().set_index("t")["vol"], pd.Series({-1: 2, 1: 3})):
        assert solve({"vol": series}, T=2, rtol=1e-6).y0 == pytest.approx(100**2 + 4 + 9, abs=0.01)
    for series in (pd.Series([2, 3]), pd.DataFrame({"vol": [1, None, 2, 3]}).dropna()["vol"]):
        with pytest.raises(OptionError, match="only count its rows"):
            solve({"vol": series})
    with pytest.raises(OptionError, match="looks like a date"):
        solve({"vol": pd.Series([2, 3], [20270331, 20270630])})


@pytest.mark.parametrize("name", [None, "vol"])
@pytest.mark.parametrize(
    "knots",
    [[1, 2, 3, 5, 7, 10], [0, 1, 2, 5, 10, 30], [1, 2, 3, 4, 5, 7, 10], [80, 95, 100, 120], [-1, 0, 1]],
)
def test_tenors_and_strikes_are_not_taken_for_row_numbers(knots, name):
    assert Table(pd.Series(0.2, knots, name=name)).knots.tolist() == knots


@pytest.mark.parametrize(
    "series",
    [
        pd.Series({1: 0.1, 2: 0.2, 3: 0.3}),
        pd.Series([0.1, 0.2, 0.3], [1, 2, 3]),
        pd.Series([0.1, 0.2, 0.3], [1, 2, 5]),
        pd.Series([0.1, 0.2, 0.3], [0.0, 2, 3], name="vol"),
        pd.DataFrame({"t": [0, 1, 2], "vol": [0.1, 0.2, 0.3]}).set_index("t")["vol"],
    ],
)
def test_a_series_on_whole_years(series):
    assert Table(series) == Table(list(series.index), [0.1, 0.2, 0.3])


@pytest.mark.skipif(int(pd.__version__.split(".")[0]) < 3, reason="dropna leaves the same index there")
def test_whole_years_that_were_typed_may_have_a_name():
    assert Table(pd.Series(0.2, [1, 2, 3, 4, 5], name="vol")).knots.tolist() == [1, 2, 3, 4, 5]


def test_whatever_dropna_leaves_of_a_short_column_is_refused():
    for kept in itertools.product([0.2, None], repeat=9):
        if any(kept):
            with pytest.raises(OptionError, match="only count its rows"):
                Table(pd.DataFrame({"vol": kept}).dropna()["vol"])


@pytest.mark.parametrize(
    "series",
    [
        pd.Series([0.1, None, 0.2, 0.3]).dropna(),
        pd.Series([0.1, None, 0.2, None, 0.3]).dropna(),
        pd.Series([None, None, 0.1, 0.2]).dropna(),
        pd.Series([0.1, 0.2, None]).dropna(),
        pd.Series(0.2, range(30), name="vol").iloc[::5],
        pd.Series(0.2, [62, 125, 188, 250], name="vol"),  # what a sparse column of a daily frame leaves
        pd.DataFrame({"id": [1, 2, 3], "vol": 0.2}).set_index("id")["vol"],
    ],
)
def test_a_doubtful_index_is_refused_and_the_fix_works(series):
    with pytest.raises(OptionError, match=r'rename_axis\("t"\)'):
        Table(series)
    assert Table(series.rename_axis("t")).knots.tolist() == list(series.index)


def test_a_frames_heading_has_knots_or_counts_its_columns():
    assert Table(pd.DataFrame(0.2, [0.5, 1], [98, 99, 101])).knots[1].tolist() == [98, 99, 101]
    counted = pd.DataFrame([[0.1, 0.2], [0.3, 0.4]], [0.5, 1])
    with pytest.raises(OptionError, match=r'count its columns.*rename_axis\(columns="x"\)'):
        Table(counted)
    assert Table(counted.rename_axis(columns="x")).knots[1].tolist() == [0, 1]


def test_an_array_without_coordinates_has_no_knots():
    with pytest.raises(OptionError, match="'t' has no coordinates"):
        Table(xr.DataArray([0.1, 0.2], dims="t"))
    assert Table(xr.DataArray([0.1, 0.2], {"t": [0, 1]})) == Table([0, 1], [0.1, 0.2])


def test_a_pivot_table_is_read_by_the_names_of_its_axes():
    quotes = pd.DataFrame({"strike": [90.0, 110, 90, 110], "t": [0.0, 0, 1, 1], "vol": [0, 0, 3, 3]})
    found = module(SURFACE).solve({"vol": quotes.pivot(index="strike", columns="t", values="vol")}, rtol=1e-6)
    assert found.y0 == pytest.approx(100**2 + 3, abs=0.01)  # vol is 3 t


@pytest.mark.parametrize(
    ("data", "like", "cause"),
    [
        (pd.Series([20, 25], [0, 0.5], name="vol (%)"), CURVE, "still in that unit"),
        (pd.DataFrame({"vol_bp": [2000, 2500]}, [0, 0.5]), CURVE, "still in that unit"),
        (pd.Series([0.2, 0.25], pd.Index([0, 182], name="days")), CURVE, "unit of time"),
        (pd.Series([0, 0.5], pd.Index([0.2, 0.25], name="vol"), name="t"), CURVE, "where the times"),
        (pd.DataFrame(SURFACE.values.T, [90, 110], [0.25, 1]), SURFACE, "other way round"),
    ],
)
def test_the_labels_of_a_series_or_a_frame_are_not_ignored(data, like, cause):
    with pytest.raises(OptionError, match=cause):
        module(like).solve({"vol": data})


def test_days_that_were_divided_into_years_are_read():
    series = pd.Series([2, 4], pd.Index([0, 73], name="days") / 365)
    found = module(CURVE).solve({"vol": series}, rtol=1e-6)
    assert found.y0 == pytest.approx(100**2 + 0.2 * 4 + 0.8 * 16, abs=0.01)


def test_the_commands(command, tmp_path):
    settings = ["--set", f"vol={EXAMPLES / 'local_vol.csv'}", "--set", "rate=4%"]
    status, out, _ = command("solve", EXAMPLES / "dividends.py", *settings, "--sensitivity", "vol", "--json")
    found = json.loads(out)
    assert status == 0 and [len(row) for row in found["sensitivity_errors"]["vol"]] == [5, 5]
    arguments = ["sweep", EXAMPLES / "dividends.py", "--vary", "K=100", "-o", tmp_path / "out.csv"]
    assert command(*arguments, *settings)[0] == 0
    assert float((tmp_path / "out.csv").read_text().splitlines()[1].split(",")[1]) == pytest.approx(
        found["y0"], rel=2e-4
    )
    assert "another model, options" in command(*arguments, "--set", "vol=0.3", "--set", "rate=4%")[2]
    assert "x after event[0, 0] = max(S - cash[t], 0)" in command("show", EXAMPLES / "dividends.py")[1]
    assert r"\text{x after event}" in command("show", EXAMPLES / "dividends.py", "--latex")[1]
