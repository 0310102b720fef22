"""The file that the command writes: it mirrors the table, resumes, and loses nothing."""

import csv
import os

import openpyxl
import pytest
from helpers import MODEL_FILE, ROOT

from symbsde.sweeps import dispatch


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
    assert heading[:3] == ("id", "a", "y0") and sorted(os.listdir()) == ["in.csv", "o.xlsx", "tiny.py"]
    assert [row[:2] for row in found] == [("=A1", 0.1 + 0.2), ("007", 2), ("bell_x0007_", 3)]
    assert [row[2] for row in found] == pytest.approx([2.3, 4, 5], rel=1e-4)


def test_a_users_own_edits_are_never_lost(sweep, tmp_path):
    sweep("--vary", "a=1,2")
    with open("o.csv", "a") as file:
        file.write("checked,,,,,\n")
    assert sweep("--vary", "a=1,2")[0] == 2 and "checked" in (tmp_path / "o.csv").read_text()
    sweep("--vary", "a=1,2", output="o.xlsx")
    book = openpyxl.load_workbook("o.xlsx")
    book.active["A2"].comment = openpyxl.comments.Comment("checked", "desk")
    book.save("o.xlsx")
    edited = (tmp_path / "o.xlsx").read_bytes()
    assert sweep("--vary", "a=1,2", output="o.xlsx")[0] == 0 and (tmp_path / "o.xlsx").read_bytes() == edited
    assert sweep("--vary", "a=1,2,3", output="o.xlsx")[0] == 0
    assert (tmp_path / "o.removed-1.xlsx").read_bytes() == edited


def test_rows_in_which_T_had_parted_from_the_horizon_are_not_resumed(sweep, tmp_path):
    (tmp_path / "tiny.py").write_text(MODEL_FILE.format(constant=2).replace('"x a"', '"x T"'))
    (tmp_path / "o.csv").write_bytes((ROOT / "tests/stored/format_1/parted_sweep.csv").read_bytes())
    assert "could mean the parameter or the horizon" in sweep("--vary", "T=2,3")[2]
    assert (tmp_path / "o.csv").read_bytes() == (ROOT / "tests/stored/format_1/parted_sweep.csv").read_bytes()


def test_csv_under_a_workbooks_name_resumes(sweep):
    sweep("--vary", "a=1")
    os.rename("o.csv", "o.xlsx")
    assert "1 of 2 points" in sweep("--vary", "a=1,2", output="o.xlsx")[2]
    assert openpyxl.load_workbook("o.xlsx").active.max_row == 3


def test_the_name_says_the_format(sweep):
    assert sweep("--vary", "a=1", output="o.tsv")[0] == 0 and rows("o.tsv", delimiter="\t") == [(3,)]
    assert "already" in sweep("--vary", "a=1", output="o.tsv")[2]
    assert sweep("--vary", "a=1", output="o.parquet")[0] == 2 and not os.path.exists("o.parquet")


def test_an_output_with_a_results_name_can_be_fed_back(sweep, tmp_path):
    (tmp_path / "tiny.py").write_text(MODEL_FILE.format(constant=2).replace('"x a"', '"x error"'))
    assert "under 'error_'" in sweep("--vary", "error=1,2")[2]
    assert sweep("--table", "o.csv", output="again.csv")[0] == 0 and rows("again.csv") == [(3,), (4,)]


def test_format_1_resumes_where_it_wrote_shared_parts_out_or_dropped_a_setting(sweep, tmp_path):
    stored = ROOT / "tests/stored/format_1"
    (tmp_path / "tiny.py").write_text((stored / "newton_model.txt").read_text())
    (tmp_path / "o.csv").write_bytes((stored / "newton_sweep.csv").read_bytes())
    status, _, message = sweep("--set", "a=7", "--vary", "a=4,9,16")
    assert status == 0 and "2 of 3 points are already" in message and rows() == [(2,), (3,), (4,)]
