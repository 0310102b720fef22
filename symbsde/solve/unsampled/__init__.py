"""Narrow bands, spikes and distant payments that a method without a grid may have no sample in.

Such a feature leaves no trace in the samples' scatter, so it is sought in the formulas and counted in the
error. In reading order:

    bends       where the operations of a formula are far from linear, by interval arithmetic
    law         a rough law of the time, the states, y and z
    search      weighted points from it that crowd on those places
    heights     which of the points lie on such a feature, and how high it is
    reweighing  a better probability for one that was hard to reach
    worth       what that may add to Y0, given the method's samples and steps

This module says how each function of the model enters Y0, and adds the result to an estimate's errors.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import linalg

from symbsde.interface.functions import Array, Entries, Parameters
from symbsde.interface.structure import Source
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.dynamics import SEED
from symbsde.solve.features.obstacles import ExerciseDates
from symbsde.solve.method import Estimate
from symbsde.solve.noise_directions import declared_errors
from symbsde.solve.problem import Problem
from symbsde.solve.unsampled.law import Arguments, Law, Scope
from symbsde.solve.unsampled.search import Subject
from symbsde.solve.unsampled.worth import Role, Sampling, Worth

__all__ = ["Sampling", "Unsampled"]

_NEGLIGIBLE = 0.1  # of an estimate's error: the search stops once a bound on what is left is below it
_MOST_POINTS = 1 << 24  # that a method may be hoped to reach
# Each derivative by the start multiplies a feature's worth by its distance in deviations, which is rarely
# more than this, over a deviation.
_DISTANCE = 4.0
_TERMINAL, _DRIVER, _DRIFT, _VARIANCE = "the terminal value", "the driver", "the drift", "the diffusion"
_SIDES = {"the obstacle": 1, "the upper obstacle": -1}


class Unsampled:
    def __init__(self, problem: Problem, budget: Budget) -> None:
        self._problem, self._budget, self._random = problem, budget, np.random.default_rng(SEED)
        self._subjects = {
            name: each for name, each in _subjects(problem).items() if _may_hide(problem, name, each)
        }

    @functools.cached_property
    def _law(self) -> Law:
        return Law(self._problem, self._random)

    @functools.cached_property
    def _worths(self) -> list[Worth]:
        roles = (_role(self._law, name, subject) for name, subject in self._subjects.items())
        return [Worth(self._law, role, self._random, self._budget) for role in roles]

    def counted(self, estimate: Estimate, sampling: Sampling) -> Iterator[Estimate]:
        """The estimate with their worth in its errors. Then it gives up, if no more samples would do."""
        if not self._subjects or not estimate.is_finite:
            yield estimate
            return
        for worth in self._worths:
            worth.search_until(_NEGLIGIBLE * np.ravel(estimate.error))
        yield self._widened(
            estimate, sum(worth.missed(sampling, estimate.steps)[0] for worth in self._worths)
        )
        at_best = sampling._replace(points=max(sampling.points, _MOST_POINTS) if sampling.points else 0.0)
        for worth in self._worths:
            missed, cause = worth.missed(at_best, estimate.steps)
            if (missed > self._budget.options.tolerance(estimate.y0)).any():
                raise GiveUp(f"{cause}; widen or remove that, or loosen rtol")

    def _widened(self, estimate: Estimate, missed: Any) -> Estimate:
        if not missed.any():
            return estimate
        problem, law = self._problem, self._law
        missed = missed.reshape(problem.model.shape)[()]
        still = np.where(law.travel, law.travel, 1.0)  # stands for the deviation of a state that has none
        lengths = np.sqrt(np.fmax(np.linalg.pinv(law.correlations, hermitian=True).diagonal(), 1.0))
        lengths *= _DISTANCE / np.where(law.deviation, law.deviation, still)
        by_gradient, by_hessian = declared_errors(
            law.coordinates, problem.x0, lengths, np.outer(lengths, lengths)
        )
        by_z = np.full(problem.m, _DISTANCE / math.sqrt(problem.T))
        return estimate._replace(
            error=estimate.error + missed,
            z_error=estimate.z_error + np.multiply.outer(missed, by_z),
            gradient_error=estimate.gradient_error + np.multiply.outer(missed, by_gradient),
            hessian_error=estimate.hessian_error + np.multiply.outer(missed, by_hessian),
        )


def _subjects(problem: Problem) -> dict[str, Subject]:
    functions, code, structure = problem.functions, problem.model.code, problem.structure
    d, solution = problem.d, problem.model.n + problem.model.controls * structure.driver_uses_z
    found = {
        _TERMINAL: Subject(functions.terminal.formulas, Scope(d, dates=np.array([problem.T]))),
        _DRIVER: Subject(functions.driver.formulas, Scope(d * structure.driver_uses_x, solution)),
    }
    on_dates = problem.feature(ExerciseDates)
    for name, obstacle in zip(_SIDES, (code.obstacle, code.upper_obstacle), strict=True):
        if obstacle and not (on_dates and not len(on_dates.dates)):
            found[name] = Subject(
                obstacle.value.formulas, Scope(d, dates=np.array(on_dates.dates) if on_dates else None)
            )

    def variances(t: Any, x: Any, y: Any, z: Any, parameters: Parameters) -> Entries:
        rates: Entries = {}
        for (i, _), entry in functions.diffusion.formulas(t, x, y, z, parameters).items():
            rates[i,] = rates.get((i,), 0.0) + np.square(entry)
        return rates

    is_cut = any(part.source is Source.COEFFICIENT for part in structure.singularities)
    if not structure.constant_coefficients and (is_cut or not structure.plain_equation):
        found |= {
            _DRIFT: Subject(functions.drift.formulas, Scope(d)),
            _VARIANCE: Subject(variances, Scope(d)),
        }
    return found


def _at_the_start(problem: Problem) -> Arguments:
    """As one point, with any y and z."""
    model = problem.model
    return Arguments(
        np.zeros(1), problem.x0[:, None], np.ones((*model.shape, 1)), np.ones((model.controls, 1))
    )


def _may_hide(problem: Problem, name: str, subject: Subject) -> bool:
    """A polynomial hides nothing. Nor does one that is cut by a single plane, or by one Max of planes."""
    structure = problem.structure
    is_plain = structure.plain_terminal if name == _TERMINAL else name in _SIDES and structure.plain_obstacles
    trails, _ = subject.watched(_at_the_start(problem), _at_the_start(problem), problem.parameters)
    return len(trails.of_operations) > int(is_plain)


def _role(law: Law, name: str, subject: Subject) -> Role:
    problem, n, T, dates = law.problem, law.problem.model.n, law.problem.T, subject.scope.dates
    at_start = subject.formulas(*_at_the_start(problem), problem.parameters)
    entries = [index[0] if index else 0 for index in at_start]
    if name in (_DRIFT, _VARIANCE):
        # They multiply u's slope, and half its curvature, which is about the slope over a deviation.
        deviation = (
            np.where(law.deviation, law.deviation, law.travel) / law.coordinates.derivatives(problem.x0)[0]
        )
        inverse = np.where(deviation, 1 / deviation, 0.0)
        slopes = law.slopes + np.outer(law.spread_of_y, inverse)
        direct = T * (slopes if name == _DRIFT else slopes * inverse)
    else:
        direct = np.eye(n) * (T if name == _DRIVER else 1 if dates is None else len(dates))
    strength = _strength(law) if name == _TERMINAL else 0.0
    return Role(name, subject, _growth(law) @ direct[:, entries], _SIDES.get(name, 0), strength)


def _growth(law: Law) -> Array:
    """(component, component): at most how df/dy passes a payment on to time 0. No discount is counted on."""
    problem, n = law.problem, law.problem.model.n
    y, z = law.paid.reshape(*problem.model.shape, -1), np.zeros(problem.model.controls)
    times = np.linspace(0.0, problem.T, law.end.shape[1])
    rates = np.nan_to_num(problem.functions.driver_dy(times, law.end, y, z), posinf=0, neginf=0).reshape(
        n, n, -1
    )
    rates = np.where(np.eye(n, dtype=bool), rates.mean(axis=2), np.abs(rates).mean(axis=2))
    return np.asarray(np.fmax(linalg.expm(problem.T * rates), np.eye(n)))


def _strength(law: Law) -> float:
    """The second derivative of the driver in z, along the noise where it is largest in size."""
    problem = law.problem
    if problem.model.components or not problem.structure.nonlinear_in_z:
        return 0.0
    length = float(law.spread_of_y[0]) / math.sqrt(problem.T) or 1.0
    at = np.float64(problem.T / 2), np.tile(problem.x0[:, None], problem.m), law.usual_y
    near, far = (problem.functions.driver_dz(*at, k * length * np.eye(problem.m)) for k in (1, 2))
    strengths = np.nan_to_num((far - near).diagonal() / length)
    return float(strengths[np.abs(strengths).argmax()])
