"""Fit, answer, add up the error, and spend the next effort on its largest part."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.methods.regression.answer import COARSER, Batch, batch
from symbsde.methods.regression.fit import check_finite, fit
from symbsde.methods.regression.start import Start
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.dynamics import SEED, Dynamics
from symbsde.solve.fronts import refuse_far_fronts
from symbsde.solve.method import Estimate, Sampling
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem
from symbsde.solve.short_times import ShortTimes
from symbsde.solve.values import Values

_FIRST_STEPS, _FIRST_FITTED, _FIRST_PATHS, _BATCH = 16, 2048, 4096, 2048
_STANDARD_ERRORS, _Z_STANDARD_ERRORS = 4.5, 5.5  # for the worst of a few components, and of their many noises
_LONGEST_STEP = 0.5  # of the coarsest run, in units of the fastest rate
_MOST_TILT = (
    4.0  # of T |df/dz|^2: beyond it the paths' weights are too uneven for their scatter to be trusted
)
_INFLATIONS, _UNSEEN = (
    (1.5, 2.5),
    3.0,
)  # of the noise, to see the tails; and how many paths an unseen outcome may be worth
_Z_OVER_Y = 4.0  # times an error of Y0 over sqrt(T): as in spectral/integrator.py, z_error_from
_ROUNDING = 1e-13
_FIXED_SHARE = 0.6  # of the tolerance: if more paths cannot help so much, and it is no small part, fit again
_A_TERM, _A_STEP = 1.2e-8, 8e-4  # work: of a term on a path, and of a step of a batch


class _Effort(NamedTuple):
    steps: int
    fitted: int  # paths
    paths: int


class _Errors(NamedTuple):
    """By component."""

    sample: Array
    steps: Array
    remainder: Array


def _counts(problem: Problem, steps: int) -> Array:
    """From each stop to the next."""
    schedule, unit = problem.schedule, COARSER[-1]
    coarsest = np.maximum(np.diff(schedule.stops) / problem.T * _FIRST_STEPS / unit - 1e-9, schedule.cells)
    return np.asarray(np.ceil(coarsest) * unit * steps // _FIRST_STEPS)


def _times(problem: Problem, steps: int) -> Array:
    ends = np.append(0, np.cumsum(_counts(problem, steps)))
    return np.asarray(np.interp(np.arange(ends[-1] + 1), ends, problem.schedule.stops))


def _first_steps(dynamics: Dynamics) -> int:
    problem, t = dynamics.problem, np.float64(dynamics.problem.T / 2)
    y, z = problem.functions.terminal(t, problem.x0), np.zeros(problem.model.controls)
    rates = [
        *np.abs(problem.functions.reversion(t, problem.x0)),
        *np.abs(problem.functions.driver_dy(t, problem.x0, y, z)).sum(axis=1),
    ]
    return _steps_for(problem, float(np.nanmax(rates)))


def _steps_for(problem: Problem, rate: float) -> int:
    needed = min(COARSER[-1] * rate * problem.T / _LONGEST_STEP, 1e9)
    return _FIRST_STEPS * max(math.ceil(needed / _FIRST_STEPS), 1)


def estimates(problem: Problem, options: Options, budget: Budget) -> Iterator[Estimate]:
    refuse_far_fronts(problem)
    dynamics, random = Dynamics(problem, problem.structure.logarithmic), np.random.default_rng(SEED)
    effort = _Effort(_first_steps(dynamics), _FIRST_FITTED, _FIRST_PATHS)
    short_times = ShortTimes(problem, budget)
    a_path = _A_TERM * (60 + problem.d * (12 + 2 * problem.model.n)) + _A_STEP / _BATCH
    while True:
        steps = float(_counts(problem, effort.steps).sum())
        work = steps * a_path * 2 * (effort.fitted + _FIRST_PATHS)
        budget.reserve(
            f"a fit on {effort.fitted:,} paths of {steps:,.0f} steps",
            work,
            40.0 * steps * effort.fitted * max(problem.d, problem.m),
        )
        times = _times(problem, effort.steps)
        slices = fit(dynamics, times, effort.fitted, random, budget)
        tails = [
            batch(dynamics, times, slices, _BATCH // 4, random, inflation).paid[0]
            for inflation in _INFLATIONS
        ]
        budget.spend(work)
        start, batches = Start(dynamics, times, slices, steps * a_path, budget), list[Batch]()
        while True:
            wanted = effort.paths // _BATCH - len(batches)
            budget.reserve(
                f"{effort.paths:,} paths of {steps:,.0f} steps",
                work := 2 * wanted * _BATCH * steps * a_path,
                16.0 * effort.paths * problem.model.n * problem.m,
            )
            for done in range(wanted):
                batches.append(batch(dynamics, times, slices, _BATCH, random))
                budget.tick(done / wanted)
            budget.spend(work)
            rate, tilt = np.mean([one.rates for one in batches], axis=0)
            check_finite(
                problem, 0.0, rate, tilt, *(one.paid for one in batches[-wanted:]), np.nan_to_num(tails)
            )
            if tilt * problem.T > _MOST_TILT:
                raise GiveUp("the drivers depend on z too strongly for paths that do not follow them")
            if (needed := _steps_for(problem, max(rate, tilt))) > 3 * effort.steps // 2:
                effort = effort._replace(steps=needed)
                break
            estimate, errors = _estimate(dynamics, times, start, batches, tails, short_times)
            yield estimate._replace(sampling=Sampling(effort.paths))
            sample, of_steps, remainder = (np.array(errors) / options.tolerance(estimate.y0)).max(axis=1)
            if of_steps + remainder > max(_FIXED_SHARE, sample / 2):
                effort = _Effort(
                    2 * effort.steps,
                    effort.fitted * (2 if remainder > of_steps else 1),
                    effort.paths,
                )
                break
            effort = effort._replace(paths=2 * effort.paths)


def _estimate(
    dynamics: Dynamics,
    times: Array,
    start: Start,
    batches: list[Batch],
    tails: list[Array],
    short_times: ShortTimes,
) -> tuple[Estimate, _Errors]:
    """The steps err at first order, so the finer two runs are extrapolated. The third shows what is left."""
    problem = dynamics.problem
    paid, z = (np.concatenate([getattr(one, name) for one in batches], axis=-1) for name in ("paid", "z"))
    (y0, y_scatter, y_steps), (z0, z_scatter, z_steps) = _extrapolated(paid), _extrapolated(z)
    furthest = np.nan_to_num(np.abs(np.hstack([paid[0], *tails]) - y0[:, None])).max(axis=1)
    unseen = _UNSEEN * furthest / paid.shape[-1] + _ROUNDING * np.abs(y0)
    missed = short_times.missed(times[:: COARSER[-1]], y0, z0)
    y_steps = _inherited(problem, y0, z0, y_steps + missed.value)
    # Euler's steps converge at no known order on paths that they take across an edge.
    y_steps += np.mean([one.strayed for one in batches]) * (np.abs(y0) + paid[0].std(axis=1))
    errors = _Errors(
        _STANDARD_ERRORS * y_scatter + unseen, y_steps, np.mean([one.remainder for one in batches], axis=0)
    )
    error = np.sum(errors, axis=0)
    z_error = _Z_STANDARD_ERRORS * z_scatter + z_steps + _Z_OVER_Y * error[:, None] / math.sqrt(problem.T)
    gradient, gradient_error = start.gradient(z0, z_error, errors.remainder)
    z_error += np.abs(gradient @ problem.functions.diffusion(np.float64(0.0), problem.x0) - z0)
    hessian, unknown = np.zeros((len(y0), problem.d, problem.d)), np.full(len(y0), np.nan)
    estimate = Estimate(
        "regression",
        len(times) - 1,
        Values(y0, gradient, hessian, np.empty((len(y0), 0))),
        error,
        z_error,
        theta=unknown,
        has_hessian=False,
        gradient_error=gradient_error,
        hessian_error=np.nan * hessian,
        theta_error=unknown,
        error_parts={"sampling": errors.sample, "steps": errors.steps, "fit": errors.remainder},
    )
    return missed.in_derivatives_of(estimate), errors


def _inherited(problem: Problem, y0: Array, z0: Array, errors: Array) -> Array:
    """Components that turn about each other trade their errors, so one's may pass through 0 by chance."""
    by_y = problem.functions.driver_dy(np.float64(problem.T / 2), problem.x0, y0, z0.ravel())
    by_y = np.nan_to_num(np.abs(by_y), posinf=0.0)
    memory = 1 / np.maximum(np.maximum(np.sqrt(by_y * by_y.T), by_y.diagonal()[:, None]), 1 / problem.T)
    return np.asarray(np.maximum(errors, (memory * by_y * errors).max(axis=1)))


def _extrapolated(runs: Array) -> tuple[Array, Array, Array]:
    """The mean, its standard error, and the error of the steps.

    If what is left is of order 3/2 or more, it is under 0.55 of the change from the coarser extrapolation.
    """
    finer, coarser = 2 * runs[:2] - runs[1:]
    change, count = finer - coarser, runs.shape[-1]
    of_steps = 0.55 * (np.abs(change.mean(axis=-1)) + change.std(axis=-1) / math.sqrt(count))
    return finer.mean(axis=-1), finer.std(axis=-1) / math.sqrt(count), of_steps
