"""What users stored with a released version still opens. The samples are frozen: never regenerate them."""

import csv
import math
import shutil

import pytest
from helpers import ROOT, assert_true_error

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
    """A sweep's file carries the digest of it."""
    stored = _open(name)
    assert repr(stored["_solver"].model.declaration) == repr(stored["DECLARATION"])


def test_a_half_finished_sweep_of_format_1_resumes(command, tmp_path):
    model = shutil.copy(FORMAT_1 / "swept_model.txt", tmp_path / "swept.py")
    output = shutil.copy(FORMAT_1 / "half_finished_sweep.csv", tmp_path)
    options = ["--vary", "u=1:6:6", "--set", "stage=0.25", "--rtol", "1e-6", "--sensitivity", "cap"]
    status, _, messages = command("sweep", model, *options, "-o", output)
    assert status == 0 and "3 of 6 points are already" in messages
    lines = (tmp_path / "half_finished_sweep.csv").read_text().splitlines()
    assert lines[:4] == (FORMAT_1 / "half_finished_sweep.csv").read_text().splitlines()[:4]
    found = [float(row["y0"]) for row in csv.DictReader(lines)]
    assert found == pytest.approx([u + 0.75 for u in range(1, 7)], rel=1e-6)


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
