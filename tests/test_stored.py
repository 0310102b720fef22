"""What users stored with a released version still opens. The samples are frozen: never regenerate them."""

import csv
import math
import py_compile
import shutil

import openpyxl
import pandas as pd
import pytest
from helpers import MODEL_FILE, ROOT, assert_true_error, python

from benchmarks import formulas
from symbsde.compiler import regenerate

FORMAT_1 = ROOT / "tests/stored/format_1"


def _open(name, folder=FORMAT_1):
    namespace = {}
    exec((folder / f"{name}.txt").read_text(), namespace)
    return namespace


def _put_exercised_at_half_time():
    def put(spot, T):
        return formulas.black_scholes(spot, 40, 0.06, 0.2, T) - spot + 40 * math.exp(-0.06 * T)

    def best(n):
        spot = 40 * math.exp(0.02 + 0.2 * math.sqrt(0.5) * n)
        return max(40 - spot, put(spot, 0.5))

    return math.exp(-0.03) * formulas.gaussian_mean(best, [-0.7])


def _words():
    def terminal(x):
        return 1.5 + math.log1p(math.exp(x)) + abs(x) + min(x, 1) + (x > 1)  # the odd terms have no mean

    return formulas.gaussian_mean(terminal, [0, 1]) + math.e - 2 + 2 / math.pi + 0.25


ANSWERS = {
    "every_keyword": (1.0, 0),  # u = exp(t) cos(x)
    "american": (formulas.american_put(36, 40, 0.06, 0.2, 1), 1e-7),
    "callable_on_dates": (-_put_exercised_at_half_time(), 1e-8),
    "down_and_out": (6.7924, 5e-5),  # Haug (2007)
    "plane": (math.log(2) / 2 + 1 + math.exp(-1) / 2, 0),  # Cole-Hopf, and the integral of the rate
    "wide": (math.exp(-0.85), 0),
    "words": (_words(), 1e-9),
}


@pytest.mark.parametrize("name", ANSWERS)
def test_a_module_of_format_1_gives_its_answer(name):
    exact, uncertainty = ANSWERS[name]
    assert_true_error(_open(name)["solve"](rtol=1e-5), exact, 1e-5, uncertainty)


def test_it_keeps_its_names_functions_and_methods():
    found = _open("every_keyword")["solve"]({"\u03bb": 2}, rtol=1e-6, sensitivities=["\u03bb"])
    assert [found.y0, found.sensitivities["\u03bb"]] == pytest.approx([2, 1], rel=1e-5)
    plane = _open("plane")
    assert plane["diffusion"](0, [1, 1], {r"\rho": 0.8})[0] == pytest.approx([0.8, 0.6])
    assert plane["expansion"](0, 0.5, [1, 0], 0, [0, 0], [[0, 0], [0, 0]], t=0.5).chi == pytest.approx(
        [1, 0.5]
    )
    assert plane["solve"](method="paper", steps=200).y0 == pytest.approx(ANSWERS["plane"][0], rel=0.01)


@pytest.mark.parametrize("name", ANSWERS)
def test_its_declaration_is_written_as_it_was(name):
    """A stored sweep is recognised by it."""
    stored = _open(name)
    assert repr(stored["_solver"].model.declaration) == repr(stored["DECLARATION"])


def test_a_half_finished_sweep_of_format_1_resumes(command, tmp_path):
    model = shutil.copy(FORMAT_1 / "swept_model.txt", tmp_path / "swept.py")
    output = shutil.copy(FORMAT_1 / "half_finished_sweep.csv", tmp_path)
    options = ["--vary", "u=1:6:6", "--set", "stage=0.25", "--rtol", "1e-6", "--sensitivity", "cap"]
    status, _, messages = command("sweep", model, *options, "-o", output)
    assert status == 0 and "3 of 6 points are already" in messages
    lines = (tmp_path / "half_finished_sweep.csv").read_text().splitlines()
    old = (FORMAT_1 / "half_finished_sweep.csv").read_text()
    assert [line.split(",")[:5] for line in lines[:4]] == [
        line.split(",")[:5] for line in old.splitlines()[:4]
    ]
    assert (tmp_path / "half_finished_sweep.removed-1.csv").read_text() == old
    found = [float(row["y0"]) for row in csv.DictReader(lines)]
    assert found == pytest.approx([u + 0.75 for u in range(1, 7)], rel=1e-6)


@pytest.fixture
def newton(command, tmp_path):
    """Format 1 wrote this model's shared parts out, and let a name be both set and varied. Y0 is sqrt(a)."""
    model = shutil.copy(FORMAT_1 / "newton_model.txt", tmp_path / "newton.py")

    def resume(output, *settings):
        status, _, messages = command("sweep", model, *settings, "--vary", "a=4,9,16", "-o", output)
        found = (pd.read_excel if output.suffix == ".xlsx" else pd.read_csv)(output)
        assert status == 0 and found["a"].tolist() == [4, 9, 16]
        assert (abs(found["y0"] - [2, 3, 4]) <= found["error"]).all() and (found["error"] > 0).all()
        return messages

    return resume


@pytest.mark.parametrize("name", ["o.csv", "o.xlsx", "o.xlsx.partial.csv"])
def test_an_output_is_taken_in_once(newton, tmp_path, name):
    shutil.copy(FORMAT_1 / "newton_sweep.csv", tmp_path / name)
    output = tmp_path / name.removesuffix(".partial.csv")
    assert "2 of 3 points are already" in newton(output, "--set", "a=7")
    assert "3 of 3 points are already" in newton(output)


@pytest.mark.parametrize("typed", [{}, {"B2": "ask"}, {"A3": 16}])
def test_an_earlier_workbook_is_taken_in_unless_it_was_edited(newton, tmp_path, typed):
    book = openpyxl.Workbook(write_only=True)  # as format 2 wrote it
    sheet = book.create_sheet("sweep")
    for row in pd.read_csv(FORMAT_1 / "newton_sweep.csv").T.reset_index().T.fillna("").values.tolist():
        sheet.append(row)
    book.save(path := tmp_path / "o.xlsx")
    for cell, value in typed.items():
        book = openpyxl.load_workbook(path)
        book.active[cell] = value
        book.save(path)
    before = path.read_bytes()
    assert ("2 of 3 points are already" in newton(path, "--set", "a=7")) == (not typed)
    assert (tmp_path / "o.removed-1.xlsx").read_bytes() == before


@pytest.mark.parametrize(
    ("before", "after"),
    [(b"2.0000003411183673", b"2.5000003411183673"), (b"\n9.0,", b"\n4.0,")],
    ids=["that release's answer was wrong", "two points were rounded into one"],
)
def test_an_earlier_output_that_cannot_be_right_is_solved_again(newton, tmp_path, before, after):
    (tmp_path / "o.csv").write_bytes((FORMAT_1 / "newton_sweep.csv").read_bytes().replace(before, after))
    assert "already" not in newton(tmp_path / "o.csv", "--set", "a=7")


@pytest.mark.parametrize(
    ("typed", "points", "seconds"),
    [
        (16, "4,9,16", math.inf),
        (25, "4,9,16", math.inf),
        (10, "4,10,16", math.inf),
        (16, "4,9,16", 0),
        (25, "4,9,16", 0),
    ],
)
def test_a_retyped_point_does_not_keep_its_old_result(command, tmp_path, monkeypatch, typed, points, seconds):
    """Y0 is sqrt(a). The row for 9 is typed over in a text editor, which leaves no other trace."""
    monkeypatch.setattr("symbsde.migrations._CHECKING_SECONDS", seconds)
    model = shutil.copy(FORMAT_1 / "newton_model.txt", tmp_path / "newton.py")
    edited = (FORMAT_1 / "newton_sweep.csv").read_bytes().replace(b"\n9.0,", b"\n%d.0," % typed)
    (output := tmp_path / "o.csv").write_bytes(edited)
    status, _, messages = command("sweep", model, "--set", "a=7", "--vary", f"a={points}", "-o", output)
    found = pd.read_csv(output)
    assert status == 0 and len(found) == 3 and (abs(found["y0"] - found["a"] ** 0.5) <= found["error"]).all()
    assert (f"at a={typed} is not" if seconds else "1 rows are not in this sweep's order") in messages
    assert (tmp_path / "o.removed-1.csv").read_bytes() == edited


def test_rows_in_the_sweeps_order_are_kept_when_there_is_no_time_to_check_them(newton, tmp_path, monkeypatch):
    monkeypatch.setattr("symbsde.migrations._CHECKING_SECONDS", 0)
    shutil.copy(FORMAT_1 / "newton_sweep.csv", tmp_path / "o.csv")
    assert "2 of 3 points are already" in newton(tmp_path / "o.csv", "--set", "a=7")


def test_an_earlier_output_may_end_within_quotes(newton, tmp_path):
    (tmp_path / "o.csv").write_bytes((FORMAT_1 / "newton_sweep.csv").read_bytes() + b'16.0,,,,"Tolerance')
    assert "2 of 3 points are already" in newton(tmp_path / "o.csv", "--set", "a=7")


@pytest.mark.parametrize(
    "edit",
    [
        lambda old: old.to_csv(index=False, float_format="%.2f"),
        lambda old: old.round(2).to_csv(index=False),
        lambda old: old.assign(a=[16.0, 9.0]).to_csv(index=False, float_format="%#.15g"),
        lambda old: old.assign(a=[4.0, 16.0]).to_csv(index=False),
        lambda old: old.assign(y0=None).to_csv(index=False),
        lambda old: old.to_csv(index=False, sep=";", decimal=","),
    ],
)
def test_an_earlier_output_that_was_saved_again_is_kept_but_not_trusted(newton, tmp_path, edit):
    (tmp_path / "o.csv").write_text(text := edit(pd.read_csv(FORMAT_1 / "newton_sweep.csv")))
    assert "already" not in newton(tmp_path / "o.csv", "--set", "a=7")
    assert (tmp_path / "o.removed-1.csv").read_text() == text


FORMAT_2 = ROOT / "tests/stored/format_2"
# Each but the last has u = 1 + x^2 at all times, by its source; a second component is 1 more.
SECOND_ANSWERS = {"market": 1.25, "controlled": 1.25, "system": [1.25, 2.25], "wide_system": [4, 2]}


@pytest.mark.parametrize("name", SECOND_ANSWERS)
def test_a_module_of_format_2_gives_its_answer_and_can_be_rebuilt(name):
    stored, rebuilt = _open(name, FORMAT_2), {}
    assert_true_error(stored["solve"](rtol=1e-2), SECOND_ANSWERS[name], 1e-2)
    exec(regenerate(stored["DECLARATION"]), rebuilt)
    assert repr(rebuilt["DECLARATION"]) == repr(stored["DECLARATION"])


def test_a_half_finished_sweep_of_a_system_resumes(command, tmp_path):
    model = shutil.copy(FORMAT_2 / "system.txt", tmp_path / "system.py")
    output = shutil.copy(FORMAT_2 / "system_sweep.csv", tmp_path)
    status, _, messages = command("sweep", model, "--vary", "x0=0:1:3", "--rtol", "1e-3", "-o", output)
    assert status == 0 and "2 of 3 points are already" in messages
    rows = list(csv.DictReader((tmp_path / "system_sweep.csv").read_text().splitlines()))
    assert [float(row["y0.second"]) for row in rows] == pytest.approx([2, 2.25, 3], rel=1e-3)


def test_a_module_imports_from_its_bytecode_alone_and_can_be_sent_to_a_worker(command, tmp_path):
    (tmp_path / "m.py").write_text(MODEL_FILE.format(constant=2))
    assert command("compile", tmp_path / "m.py", "-o", tmp_path / "out")[0] == 0
    py_compile.compile(tmp_path / "out/tiny.py", tmp_path / "tiny.pyc")
    shutil.rmtree(tmp_path / "out")
    script = (
        "import pickle, sys, tiny; y0 = tiny.solve().y0; assert 'sympy' not in sys.modules;"
        "print(y0, pickle.loads(pickle.dumps(tiny)).solve({'a': 2}).y0)"
    )
    assert list(map(float, python("-c", script, cwd=tmp_path).split())) == pytest.approx([3, 4], rel=1e-4)
