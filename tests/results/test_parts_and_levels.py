"""What a solve tells of how its error arose: the parts of it, and the levels."""

import json
import math

import numpy as np
import pytest
import sympy as sp
from helpers import ROOT, call_greeks, order, positive, solver, v, y

from benchmarks.solvers import hjb
from generated import american_put, heston, regimes, two_rates
from symbsde.solve.method import greater_part

CALL = call_greeks(100, 106, 0.06, 0.3, 1)["price"]
STATES = sp.symbols("x:5")


def in_five_states(**keywords):
    return solver(x=STATES, x0=[0] * 5, drift=[0] * 5, diffusion=sp.eye(5), **keywords)


def smooth():
    return in_five_states(terminal=sp.cos(sum(STATES) / 3), driver=-(y**2) / 4)


SOLVES = {
    "grid": (lambda: american_put.solve(), {"mesh", "free boundary", "far field"}),
    "paper": (lambda: two_rates.solve(method="paper", rtol=1e-3), {"mesh", "narrow features"}),
    "cole-hopf": (lambda: hjb.solve(rtol=1e-2), {"sampling", "rare outcomes"}),
    "expectation": (
        lambda: in_five_states(terminal=positive(sum(STATES))).solve(rtol=1e-2),
        {"sampling", "rare outcomes"},
    ),
    "sparse": (lambda: smooth().solve(method="sparse", rtol=1e-2), {"basis", "steps"}),
    "projection": (lambda: smooth().solve(method="projection", rtol=1e-2), {"basis", "steps", "sampling"}),
    "paths": (lambda: smooth().solve(method="paths", rtol=1e-2), {"sampling", "steps", "fit"}),
    "regression": (
        lambda: in_five_states(y=[y, v], driver=[v, -y], terminal=[1, 2 + STATES[0]]).solve(rtol=5e-2),
        {"sampling", "steps", "fit"},
    ),
    "characteristics": (lambda: solver(drift=1, diffusion=0, driver=-y).solve(), {"total"}),
}


@pytest.mark.parametrize("method", SOLVES)
def test_the_parts_add_up_and_the_levels_lead_to_the_answer(method):
    solve, names = SOLVES[method]
    found = solve()
    parts, last = found.error_parts, found.levels[-1]
    assert found.method == method and names <= parts.keys()
    assert all(np.shape(part) == np.shape(found.error) and np.all(part >= 0) for part in parts.values())
    assert sum(parts.values()) == pytest.approx(found.error, rel=1e-12, abs=0)
    assert last.steps == found.steps and last.y0 == pytest.approx(found.y0, rel=1e-2)
    assert (last.size > 0) == (method != "characteristics")
    assert 0 < sum(level.seconds for level in found.levels) <= found.seconds


def test_the_greater_of_two_bounds_has_the_whole_share():
    assert greater_part({"a": 1.0, "b": 2.0}) == {"a": 0.0, "b": 2.0}
    assert greater_part({"a": 2.0, "b": 2.0}) == {"a": 2.0, "b": 0.0}


def test_a_band_that_no_sample_falls_in_is_named_in_the_summary():
    """Its share is at least its worth: its height, times its width, times the density there."""
    band = sp.Piecewise((100, abs(sum(STATES) - 1) < 1e-4), (0, True))
    found = in_five_states(terminal=3 + STATES[0] + band).solve(method="projection", rtol=0.1)
    assert found.error_parts["narrow features"] > 100 * 2e-4 * math.exp(-0.1) / math.sqrt(10 * math.pi)
    assert sum(found.error_parts.values()) == pytest.approx(found.error)
    assert "% narrow features" in repr(found) and "%" not in repr(two_rates.solve(rtol=1e-6))


def test_the_levels_are_not_extrapolated():
    """The paper's scheme is of first order, and its answer is far better than its last level."""
    found = two_rates.solve(method="paper", rtol=1e-6)
    _, steps, values, _ = map(np.array, zip(*found.levels[-4:], strict=True))
    assert order(steps, values - CALL) == pytest.approx(1, abs=0.2)
    assert abs(found.y0 - CALL) < abs(values[-1] - CALL) / 3


def test_a_run_on_given_steps_and_a_value_that_is_exact():
    found = heston.solve(steps=100)
    ((size, steps, y0, _),) = found.levels
    assert found.error_parts is None and size > 100 and (steps, y0) == (100, found.y0)
    at_once = regimes.solve(T=0)
    assert at_once.levels == () and at_once.error_parts["total"].tolist() == [0, 0]


def test_both_are_in_the_json(command):
    found = json.loads(command("solve", ROOT / "generated/regimes.py", "--json")[1])
    assert np.sum(list(found["error_parts"].values()), axis=0) == pytest.approx(found["error"])
    assert found["levels"][-1].keys() == {"size", "steps", "y0", "seconds"}
    assert found["levels"][-1]["y0"] == pytest.approx(found["y0"], rel=1e-2)


def tables(out):
    """Each one's title, and its rows as lists of words."""
    found = {}
    for line in out.splitlines():
        if line.startswith(("Levels", "Runs")):
            rows = found[line] = []
        else:
            rows.append(line.split())
    return found


def test_converge_shows_the_levels_and_then_the_papers_runs(command):
    status, out, _ = command("converge", ROOT / "generated/two_rates.py", "--exact", CALL)
    levels, runs = tables(out).values()
    solved = two_rates.solve().levels
    assert status == 0 and [row[:2] for row in levels[1:]] == [[str(a), str(b)] for a, b, *_ in solved]
    sizes, _, values, _ = zip(*solved[:2], strict=True)
    assert float(levels[2][4]) == pytest.approx(order(sizes, np.subtract(values, CALL)), abs=0.01)
    assert [row[0] for row in runs] == ["n", "10", "20", "40", "80", "160", "320"] and "max|d3u|" in runs[0]
    assert float(runs[-1][3]) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("name", "arguments", "components"),
    [
        ("regimes", (), 2),
        ("american_jumps", ("--rtol", 1e-3), 1),
        ("merton", (), 1),
        ("american_put", ("--set", "T=inf"), 1),
        ("hjb", ("--rtol", 1e-2), 1),
    ],
)
def test_converge_takes_every_kind_of_model(command, monkeypatch, tmp_path, name, arguments, components):
    monkeypatch.setattr("symbsde.cli.converge._REFERENCE_SECONDS", 0.2)
    picture = tmp_path / "orders.svg"
    status, out, _ = command("converge", ROOT / f"examples/{name}.py", *arguments, "--plot", picture)
    assert status == 0 and picture.exists() and len(tables(out)) == components
    for headings, *_, last in tables(out).values():
        assert headings == ["size", "steps", "y0", "error", "order", "seconds"]
        assert math.isfinite(y0 := float(last[2])) and float(last[3].lstrip("<")) < 1e-2 * abs(y0)


def test_converge_wants_a_true_value_for_each_component(command):
    status, _, message = command("converge", ROOT / "generated/regimes.py", "--exact", 9.5)
    assert status == 2 and "one for each component" in message
