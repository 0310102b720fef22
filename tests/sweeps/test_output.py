"""The file that the command writes: it mirrors the table, resumes, and loses nothing."""

import csv
import datetime
import os
import shutil

import openpyxl
import pandas as pd
import pytest
from helpers import MODEL_FILE, ROOT, start_python

from symbsde.sweeps import dispatch
from symbsde.sweeps.checkpoint import Checkpoint


@pytest.fixture
def sweep(command, tmp_path, monkeypatch):
    """Of a model whose Y0 is a T + 2."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tiny.py").write_text(MODEL_FILE.format(constant=2))

    def run(*arguments, table=None, output="o.csv"):
        if table:
            (tmp_path / "in.csv").write_text(table)
        return command("sweep", "tiny.py", *arguments, *["--table", "in.csv"] * bool(table), "-o", output)

    return run


def rows(path="o.csv", *names, **dialect):
    with open(path, newline="", encoding="utf-8") as file:
        found = list(csv.DictReader(file, **dialect))
    return [(*(row[name] for name in names), round(float(row["y0"]), 3)) for row in found]


def test_carried_columns_stay_with_their_rows_and_are_named_once(sweep):
    status, _, message = sweep(table='id,A,remark,error\n007,1,"=1+1,\nsic",no\n008,2,-5,\n009,1,,')
    assert status == 0 and message.count("'id', 'remark', 'error'") == 1 and "'A' as 'a'" in message
    expected = [("007", "'=1+1,\nsic", "no", 3), ("008", "-5", "", 4), ("009", "", "", 3)]
    assert rows("o.csv", "id", "remark", "error_") == expected
    assert "3 of 3 points are already" in sweep("--table", "in.csv")[2]
    assert rows("o.csv", "id", "remark", "error_") == expected


def test_an_edited_table_is_mirrored_and_its_deleted_rows_are_set_aside(sweep):
    sweep(table="id,a\nA,1\nB,2\nC,3")
    status, _, message = sweep(table="a,id,desk\n5,D,x\n1,renamed,y")
    assert status == 0 and "1 of 2 points are already" in message and "o.removed-1.csv" in message
    assert rows("o.csv", "id", "desk") == [("D", "x", 7), ("renamed", "y", 3)]
    assert rows("o.removed-1.csv", "id") == [("A", 3), ("B", 4), ("C", 5)]
    assert "removed" not in sweep(table="desk,a,id\nx,5,D\ny,1,renamed")[2]
    sweep(table="a,id,desk\n5,D,x\n1,renamed,y")
    sweep(table="a\n5\n1")
    assert rows("o.removed-2.csv", "desk") == [("x", 7), ("y", 3)] and rows() == [(7,), (3,)]


def test_a_table_that_varies_other_names_is_another_sweep(sweep):
    sweep(table="a,T\n1,2")
    assert sweep(table="a\n1")[0] == 2 and rows() == [(4,)]


def test_another_range_keeps_the_earlier_points_and_says_so(sweep):
    sweep("--vary", "a=1,2")
    assert "also keeps 1 points" in sweep("--vary", "a=2,3")[2] and rows() == [(4,), (5,), (3,)]


@pytest.mark.parametrize(
    "names", [("a=3", "a=1,2"), ("T=3", "T=1,2"), ("x0=3", "x0.x=1"), ("x0.x=3", "x0=1")]
)
def test_a_value_that_is_set_and_varied_is_refused(sweep, names):
    status, _, message = sweep("--set", names[0], "--vary", names[1])
    assert status == 2 and "both" in message and not os.path.exists("o.csv")


def test_a_workbook_is_written_and_resumed_after_an_interrupt(sweep, monkeypatch):
    table, run = "id,a\n=A1,0.30000000000000004\n007,2\nbell\x07,3", dispatch.run

    def interrupted(*arguments):
        yield next(run(*arguments))
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(dispatch, "run", interrupted)
        assert sweep(table=table, output="o.xlsx")[0] != 0
    status, _, message = sweep(table=table, output="o.xlsx")
    assert status == 0 and "1 of 3 points are already" in message
    heading, *found = openpyxl.load_workbook("o.xlsx", data_only=True).active.values
    assert heading[:3] == ("id", "a", "y0")
    assert sorted(os.listdir()) == ["in.csv", "o.xlsx", "o.xlsx.checkpoint", "tiny.py"]
    assert [row[:2] for row in found] == [("=A1", 0.1 + 0.2), ("007", 2), ("bell_x0007_", 3)]
    assert [row[2] for row in found] == pytest.approx([2.3, 4, 5], rel=1e-4)


EDITS = {
    "two decimals": lambda: pd.read_csv("o.csv").to_csv("o.csv", index=False, float_format="%.2f"),
    "rounded points": lambda: pd.read_csv("o.csv").round({"a": 1}).to_csv("o.csv", index=False),
    "semicolons": lambda: pd.read_csv("o.csv").to_csv("o.csv", index=False, sep=";", decimal=","),
    "a cleared result": lambda: pd.read_csv("o.csv").assign(y0=None).to_csv("o.csv", index=False),
    "a typed word": lambda: pd.read_csv("o.csv").assign(y0="ask").to_csv("o.csv", index=False),
    "a new column": lambda: pd.read_csv("o.csv").assign(checked="yes").to_csv("o.csv", index=False),
}


@pytest.mark.parametrize("keeps_checkpoint", [True, False])
@pytest.mark.parametrize("edit", EDITS)
def test_an_edited_output_is_kept_and_changes_no_price(sweep, tmp_path, edit, keeps_checkpoint):
    sweep("--vary", "a=0.126,1")
    EDITS[edit]()
    edited = (tmp_path / "o.csv").read_bytes()
    if not keeps_checkpoint:
        os.remove("o.csv.checkpoint")
    status, _, message = sweep("--vary", "a=0.1,0.126,0.13,1")
    assert status == 0 and ("2 of 4 points are already" in message) == keeps_checkpoint
    assert rows() == [(2.1,), (2.126,), (2.13,), (3,)]
    assert (tmp_path / "o.removed-1.csv").read_bytes() == edited and "o.removed-1.csv" in message


def test_a_word_typed_into_a_workbook_is_kept_apart(sweep, tmp_path):
    sweep("--vary", "a=1,2", output="o.xlsx")
    book = openpyxl.load_workbook("o.xlsx")
    book.active["B2"] = "checked"
    book.save("o.xlsx")
    edited = (tmp_path / "o.xlsx").read_bytes()
    assert sweep("--vary", "a=1,2", output="o.xlsx")[0] == 0
    assert pd.read_excel("o.xlsx")["y0"].tolist() == pytest.approx([3, 4], rel=1e-4)
    assert (tmp_path / "o.removed-1.xlsx").read_bytes() == edited


def test_a_file_of_the_users_own_is_left_alone(sweep, tmp_path):
    (tmp_path / "o.csv").write_text("a,y0\n1,7\n")
    assert "left alone" in sweep("--vary", "a=1")[2] and rows() == [(7,)]
    assert sorted(os.listdir()) == ["o.csv", "tiny.py"]


def test_once_the_output_is_deleted_another_sweep_may_take_its_name(sweep):
    sweep("--vary", "a=1")
    os.remove("o.csv")
    assert sweep("--vary", "a=1", "--set", "T=3")[0] == 0 and rows() == [(5,)]


def test_a_second_sweep_into_one_file_is_refused_while_the_first_runs(sweep, monkeypatch):
    run, second = dispatch.run, []

    def joined(*arguments):
        process = start_python("-m", "symbsde", "sweep", "tiny.py", "--vary", "a=5", "-o", "o.csv", cwd=".")
        second.extend([process.communicate()[1], process.returncode])
        yield from run(*arguments)

    monkeypatch.setattr(dispatch, "run", joined)
    assert sweep("--vary", "a=1,2")[0] == 0 and rows() == [(3,), (4,)]
    assert "another sweep is writing" in second[0] and second[1] == 2


def test_a_damaged_checkpoint_is_named(sweep, tmp_path):
    (tmp_path / "o.csv.checkpoint").write_text("not a database" * 100)
    assert "o.csv.checkpoint is damaged" in sweep("--vary", "a=1")[2]


def test_a_books_repeated_points_are_solved_once_and_looked_up_once_a_row(sweep, monkeypatch):
    table, statements, first = "id,a\n" + "".join(f"t{k},1\n" for k in range(500)), [], Checkpoint._first
    monkeypatch.setattr(Checkpoint, "_first", lambda *given: statements.append(given[1]) or first(*given))
    sweep(table=table)
    assert sum(statement.startswith("REPLACE INTO results") for statement in statements) == 1
    statements.clear()
    assert "500 of 500" in sweep(table=table.replace("\nt", "\nu"))[2] and len(statements) < 3 * 500
    assert rows("o.csv", "id") == [(f"u{k}", 3) for k in range(500)]


def test_an_oversized_product_is_refused_before_its_ranges_are_written_out(sweep, monkeypatch):
    monkeypatch.setattr("symbsde.cli.sweep._evenly_spaced", lambda *_: map(pytest.fail, ["written out"]))
    assert "100,000,000,000,000 points" in sweep("--vary", "a=1:2:1e7", "--vary", "T=1:2:1e7")[2]


def test_sensitivities_keep_their_errors(sweep):
    assert sweep("--vary", "a=1", "--set", "T=3", "--sensitivity", "a")[0] == 0
    (row,) = pd.read_csv("o.csv").to_dict("records")
    assert abs(row["dy0/da"] - 3) <= row["dy0/da_error"] < 1e-2


def test_carried_numbers_are_numbers_in_a_workbook_and_codes_are_text(sweep):
    table = "a;size;price;code;isin;doubt\n1;1500000;12,50;007;12E345;1.250\n2;n/a;-0,25;100;5;1"
    assert sweep(table=table, output="o.xlsx")[0] == 0
    found = [row[1:6] for row in openpyxl.load_workbook("o.xlsx").active.values]
    assert found[1:] == [(1500000, 12.5, "007", "12E345", "1.250"), ("n/a", -0.25, "100", "5", "1")]
    assert sweep("--table", "o.xlsx", output="again.xlsx")[0] == 0
    assert [row[1:6] for row in openpyxl.load_workbook("again.xlsx").active.values] == found


def test_a_workbooks_dates_stay_dates(sweep):
    dates = [datetime.datetime(2030, 1, 2), datetime.datetime(2030, 1, 2, 9, 30)]
    pd.DataFrame({"traded": dates, "a": [1, 2]}).to_excel("in.xlsx", index=False)
    assert sweep("--table", "in.xlsx", output="o.xlsx")[0] == 0
    assert [row[0] for row in openpyxl.load_workbook("o.xlsx").active.values] == ["traded", *dates]


def test_rows_in_which_T_had_parted_from_the_horizon_are_not_resumed(sweep, tmp_path):
    (tmp_path / "tiny.py").write_text(MODEL_FILE.format(constant=2).replace('"x a"', '"x T"'))
    stored = shutil.copy(ROOT / "tests/stored/format_1/parted_sweep.csv", "o.csv")
    before = (tmp_path / stored).read_bytes()
    assert "could mean the parameter or the horizon" in sweep("--vary", "T=2,3")[2]
    assert (tmp_path / stored).read_bytes() == before


def test_the_name_says_the_format(sweep):
    assert sweep("--vary", "a=1", output="o.tsv")[0] == 0 and rows("o.tsv", delimiter="\t") == [(3,)]
    assert "already" in sweep("--vary", "a=1", output="o.tsv")[2]
    assert sweep("--vary", "a=1", output="o.parquet")[0] == 2 and not os.path.exists("o.parquet")


def test_an_output_with_a_results_name_can_be_fed_back(sweep, tmp_path):
    (tmp_path / "tiny.py").write_text(MODEL_FILE.format(constant=2).replace('"x a"', '"x error"'))
    assert "under 'error_'" in sweep("--vary", "error=1,2")[2]
    assert sweep("--table", "o.csv", output="again.csv")[0] == 0 and rows("again.csv") == [(3,), (4,)]
