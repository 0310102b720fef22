"""Bad options, limits, progress and interruption."""

import math
import pickle
import signal
import tracemalloc

import pytest
from helpers import start_python

import symbsde
from benchmarks.solvers import quadratic_smooth
from generated import heston, two_rates
from symbsde.grid import choice
from symbsde.results.summary import supported_digits
from symbsde.solve import budget


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"params": {"k": 1}}, "did you mean 'K'"),
        ({"params": {"T": 1}}, "an option of solve"),
        ({"params": {"K": math.nan}}, "'K' is nan"),
        ({"params": {"K": "100"}}, "finite number"),
        ({"params": [1]}, "must be a dict"),
        ({"T": -1}, "T is -1"),
        ({"T": -math.inf}, "T is -inf"),
        ({"x0": -5}, "'x' at -5, outside its domain"),
        ({"x0": [1, 2]}, "x0 has 2 entries"),
        ({"x0": math.nan}, "x0 is nan"),
        ({"rtol": -1}, "rtol is -1"),
        ({"rtol": 0}, "both 0"),
        ({"max_seconds": 0}, "max_seconds"),
        ({"method": "gird"}, "did you mean 'grid'"),
        ({"steps": 0}, "steps is 0"),
        ({"steps": 2.5}, "whole number"),
        ({"steps": 10**12}, "whole number from 1 to"),
        ({"steps": [0, 0.7, 0.5, 1]}, "rise from 0 to T"),
        ({"steps": [0, 0.5]}, "rise from 0 to T"),
        ({"zeta": -1}, "zeta"),
        ({"truncation": "yes"}, "truncation"),
        ({"coordinates": "log"}, "coordinates"),
        ({"coordinates": "declared", "method": "grid"}, "coordinates='declared'"),
        ({"region": [(120, 80)]}, "low < high"),
        ({"region": [(-1, 200)]}, "outside its domain"),
        ({"sensitivities": ["vol"]}, "unknown parameter 'vol'"),
        ({"threads": 0}, "threads"),
    ],
)
def test_a_bad_option_is_refused_by_name(options, words):
    with pytest.raises(symbsde.OptionError, match=words):
        two_rates.solve(**options)


def test_parameters_that_break_a_coefficient_are_named_as_such():
    with pytest.raises(symbsde.ModelError, match="not a number"):
        heston.solve({"rho": 2})
    with pytest.raises(symbsde.ModelError, match="the driver is nan"):
        two_rates.solve({"s": 0})
    with pytest.raises(symbsde.OptionError, match="no finite derivative by 'rho'"):
        quadratic_smooth.solve({"rho": 1}, sensitivities=["rho"])


@pytest.mark.parametrize("steps", [1, 2, 5, 10])
def test_too_few_steps_never_give_a_wild_number(steps):
    """Heston's formula gives 7.3798."""
    assert heston.solve(steps=steps).y0 == pytest.approx(7.3798, rel=0.1)


@pytest.mark.parametrize("limit", [{"max_seconds": 0.5}, {"max_bytes": 1e6}])
def test_past_a_limit_the_best_solution_is_kept_with_a_true_error(limit):
    with pytest.raises(symbsde.ToleranceError, match=next(iter(limit))) as caught:
        quadratic_smooth.solve(rtol=1e-12, **limit)
    best = pickle.loads(pickle.dumps(caught.value)).solution
    assert abs(best.y0 - 4.28204244488) <= best.error < 1e-3


def test_a_run_that_is_too_large_is_refused_before_it_is_allocated():
    tracemalloc.start()
    with pytest.raises(symbsde.ToleranceError, match="max_bytes") as caught:
        quadratic_smooth.solve(steps=200_000, max_bytes=1e8)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert caught.value.solution is None and peak < 3e7


def test_memory_is_a_few_time_slices():
    quadratic_smooth.solve(method="paper", steps=5)
    tracemalloc.start()
    found = quadratic_smooth.solve(method="paper", steps=2000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15 * 8 * found.node_updates / 2000


def test_a_tolerance_below_rounding_is_refused(monkeypatch):
    monkeypatch.setattr(choice, "RIVALS", [choice.explicit])  # implicit steps take a minute to get as far
    with pytest.raises(symbsde.ToleranceError, match="rounding errors are as large"):
        two_rates.solve({"R": 0.01}, rtol=2e-14)


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (False, False), (None, False)])
def test_progress_goes_to_standard_error_when_asked_for(progress, shown, capsys, monkeypatch):
    monkeypatch.setattr(budget, "_QUIET_SECONDS", 0.0)
    two_rates.solve(progress=progress)
    out, err = capsys.readouterr()
    assert out == "" and ("steps on" in err) == shown


def test_ctrl_c_ends_a_run_that_would_take_minutes():
    script = """
import signal, threading
from benchmarks.solvers import quadratic_smooth as q
signal.signal(signal.SIGINT, signal.default_int_handler)
q.solve(steps=10)
threading.Timer(0.5, print, ["running"], {"flush": True}).start()
try:
    q.solve(steps=100_000, max_seconds=1e6)
except KeyboardInterrupt:
    print(round(q.solve().y0, 3))
"""
    process = start_python("-c", script)
    try:
        assert process.stdout.readline() == "running\n"
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=60)[0] == "4.282\n"
    finally:
        process.kill()


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (11.9999036, 3e-4, "11.9999"),
        (1234.5, 20, "1230"),
        (-1e-9, 1e-6, "0.000000"),
        (1.23456e-9, 4e-12, "1.235e-09"),
    ],
)
def test_only_supported_digits_are_shown(value, error, text):
    assert supported_digits(value, error) == text


def test_a_solution_prints_and_pickles():
    found = pickle.loads(pickle.dumps(two_rates.solve(rtol=1e-6, region="auto", sensitivities=["K"])))
    assert "11.9999" in repr(found) and "+/-" in repr(found) and "dy0/dK" in repr(found)
    assert found.y(0, 100) == pytest.approx(found.y0, rel=1e-9)
