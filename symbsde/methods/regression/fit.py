"""A fit of every component at each time, by least squares backwards from T."""

from typing import Any, NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.methods.regression.basis import Basis
from symbsde.methods.regression.linearised import Linearised
from symbsde.methods.regression.sample import Step, increments, walk
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.problem import Problem

_SCATTER = 0.35  # of the spread at T: the paths start apart, so that the first fits have slopes
_NO_NOISE, _RESTING = 1e-9, 0.1  # of a state's size: one with a smaller spread is given the second
_RIDGE = 1e-9  # on the diagonal of the scaled normal equations, for terms that repeat each other
_DIRECTIONS = 2


class Slice(NamedTuple):
    basis: Basis
    coefficients: Array  # (component, term)

    def at(self, step: Step) -> tuple[Array, Array]:
        """The value, and the gradient in w."""
        terms = self.basis.at(step)
        return self.coefficients @ terms.values, terms.gradient(self.coefficients)


def fit(
    dynamics: Dynamics, times: Array, paths: int, random: np.random.Generator, budget: Budget
) -> list[Slice]:
    """What a path is yet to pay is regressed on v + Dv (its next shock), so the two share their terms."""
    problem, dw = dynamics.problem, increments(dynamics, times, paths, random)
    spread = walk(dynamics, times, dw[..., :256])[-1].w.std(axis=1, keepdims=True)
    sizes = np.where(dynamics.start, np.abs(dynamics.start), 1.0)[:, None]
    spread = np.where(spread > _NO_NOISE * sizes, spread, _RESTING * sizes)
    start = dynamics.start[:, None] + _SCATTER * spread * random.standard_normal((problem.d, paths))
    *steps, end = walk(dynamics, times, dw, start)
    paid, slices = problem.functions.terminal(np.float64(problem.T), end.x), list[Slice]()
    check_finite(problem, problem.T, end.w, paid)
    gradient = np.linalg.lstsq(np.vstack([end.w, np.ones(paths)]).T, paid.T)[0][:-1].T[..., None]
    for step in reversed(steps):
        basis = Basis(dynamics, step, _directions(gradient * spread) / spread.T)
        terms = basis.at(step)
        design = terms.values + terms.along(step.shock)
        coefficients = _least_squares(design, paid)
        gradient = terms.gradient(coefficients)
        z, later = step.along_noise(gradient), coefficients @ terms.values
        first = problem.functions.driver(np.float64(step.t + step.h / 2), step.x, later, z.reshape(-1, paths))
        driver = Linearised(problem, step.t + step.h / 2, step.x, later + step.h / 2 * first, z)
        coefficients = coefficients + _least_squares(terms.values, step.h * driver.value)
        paid = paid - (z * step.dw).sum(axis=1)
        paid += step.h * (driver.value + driver.by_y(paid - later))
        check_finite(problem, step.t, paid, gradient)
        slices.append(Slice(basis, coefficients))
        budget.tick(1 - step.t / problem.T - 1e-9)
    return slices[::-1]


def check_finite(problem: Problem, t: float, *parts: Any) -> None:
    if not all(np.isfinite(np.square(part)).all() for part in parts):
        raise GiveUp(
            f"the model, or a derivative of its driver, is not finite on some paths, from "
            f"{problem.model.time} = "
            f"{t:.3g} on; check it where X and Y may go"
        )


def _directions(gradient: Array) -> Array:
    """The principal ones of (component, axis, path), with each component scaled alike."""
    scaled = gradient / (np.sqrt((gradient**2).mean(axis=(1, 2), keepdims=True)) + 1e-300)
    return np.asarray(
        np.linalg.eigh((scaled @ scaled.swapaxes(1, 2)).sum(axis=0))[1][:, : -1 - _DIRECTIONS : -1].T
    )


def _least_squares(design: Array, targets: Array) -> Array:
    gram = design @ design.T
    if not np.isfinite(gram).all():
        raise GiveUp("the terminal value is not finite on some paths")
    sizes = np.sqrt(np.diag(gram)) + 1e-150
    scaled = gram / np.outer(sizes, sizes) + _RIDGE * np.eye(len(gram))
    return np.asarray(np.linalg.solve(scaled, design @ targets.T / sizes[:, None]).T / sizes)
