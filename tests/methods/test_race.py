"""The choice between the grid's schemes, with scripted studies in their place."""

import numpy as np
import pytest
from helpers import solver

import symbsde
from symbsde.grid import choice
from symbsde.grid.race import Candidate
from symbsde.grid.scheme import Outlook
from symbsde.solve.budget import GiveUp
from symbsde.solve.method import Estimate
from symbsde.solve.values import Values


def study(expected, *levels, log=None):
    """Each level is (work, y0, error)."""

    def progress(budget):
        for work, y0, error in levels:
            yield Outlook(4, work, 8, max(expected, work))
            budget.spend(work)
            if log is not None:
                log.append(work)
            yield Estimate("grid", 1, Values(y0, np.zeros(1), np.zeros((1, 1))), error, np.zeros(1))
        raise GiveUp("the script has ended")

    return lambda domains, options, budget: Candidate(lambda: progress(budget), lambda _: 2.5e-3)


@pytest.fixture
def solve(monkeypatch):
    def run(*entrants):
        monkeypatch.setattr(choice, "RIVALS", list(entrants))
        return solver().solve(rtol=1e-3)

    return run


def test_a_cheap_solve_never_plans_the_other_scheme(solve):
    other = Candidate(lambda: pytest.fail("it was planned"), lambda _: 2.5e-3)
    assert solve(study(1e-3, (1e-4, 1.0, 0.1), (1e-3, 1.0, 1e-4)), lambda *_: other).y0 == 1.0


def test_the_one_that_expects_less_goes_first(solve):
    assert solve(study(10.0, (1.0, 1.0, 1e-4)), study(0.01, (0.01, 2.0, 1e-4))).y0 == 2.0


def test_a_favourite_that_stalls_is_overtaken_at_a_bounded_cost(solve):
    log = []
    stalling = study(1e-3, *[(1e-3 * 2**k, 1.0, 0.5) for k in range(20)], log=log)
    assert solve(stalling, study(0.1, (0.1, 1.1, 1e-4))).y0 == 1.1
    assert sum(log) < 0.6


def test_one_that_fails_drops_out(solve):
    assert solve(study(1e-3), study(1.0, (1.0, 2.0, 1e-4))).y0 == 2.0


def test_estimates_that_contradict_each_other_are_refused(solve):
    with pytest.raises(symbsde.ToleranceError) as refusal:
        solve(study(1e-3, (1e-3, 1.0, 0.01)), study(1.0, (1.0, 2.0, 1e-6)))
    assert refusal.value.solution is not None
    assert refusal.value.solution.error >= abs(refusal.value.solution.y0 - 1.0) - 0.01
