"""--set NAME=FILE, for a curve or a surface."""

import json

import openpyxl
import pytest
from helpers import EXAMPLES

from symbsde import OptionError, Table
from symbsde.cli.table_files import read_table_file

CURVE, SURFACE = (
    Table([0, 0.5], [0.2, 0.25], "step"),
    Table(([0.25, 1], [90, 110]), [[0.3, 0.2], [0.28, 0.21]]),
)


def read(tmp_path, text, like):
    (tmp_path / "data.csv").write_text(text, encoding="utf-8")
    return read_table_file(tmp_path / "data.csv", "vol", like, lambda _: None)


@pytest.mark.parametrize(
    "text",
    [
        "0,0.2\n0.5,0.25\n",
        "\ufeffVols, as of today\n\nt,vol\n0,20%\n\n0.5,25%\n",
        "t;Vol\n0;0,2\n0,5;0,25\n",
        ",t,vol,\n,0,0.2,\n,0.5,0.25,\n",
        "t\trate\tVOL\n0\t0.01\t0.2\n0.5\t0.02\t0.25\n",
        "vol,t\n0.2,0\n0.25,0.5\n",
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
        (",t,vol\n0,0,0.2\n1,0.5,0.25\n", CURVE, "count the rows"),
        ("t,vol\n", CURVE, "no rows of numbers"),
        ("0.25,0.3,0.2\n1,0.28,0.21\n", SURFACE, "along a heading"),
        (",90,110\n0.25,0.3\n1,0.28,0.21\n", SURFACE, "line 2, column 3"),
        ("t,S,vol\n1,110,0.21\n0.25,90,0.3\n", SURFACE, r"0 values at \(0.25, 110\)"),
    ],
)
def test_a_doubtful_file_is_refused(tmp_path, text, like, cause):
    with pytest.raises(OptionError, match=cause):
        read(tmp_path, text, like)


def test_a_workbook_has_a_sheet_for_each(tmp_path):
    book = openpyxl.Workbook()
    book.active.append([1, 2])
    for row in (["t", "vol"], [0, 0.2], [0.5, 0.25]):
        (book["Vol"] if "Vol" in book else book.create_sheet("Vol")).append(row)
    book.save(tmp_path / "market.xlsx")
    assert read_table_file(tmp_path / "market.xlsx", "vol", CURVE, lambda _: None) == CURVE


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
