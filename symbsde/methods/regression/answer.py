"""What the equations, linearised at a fit, pay on fresh paths."""

from typing import NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.methods.regression.fit import Slice
from symbsde.methods.regression.linearised import Linearised
from symbsde.methods.regression.sample import Step, increments, walk
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.problem import Problem

COARSER = (1, 2, 4)  # each run takes every so many of the times
_PROBED = 256  # paths, on which the remainder is measured


class Batch(NamedTuple):
    paid: Array  # (run, component, pair of paths)
    z: Array  # (run, component, noise, pair)
    remainder: Array  # by component, with what the steps miss of a rough driver
    strayed: float  # the share of the paths that stepped out of the domain
    rates: tuple[float, float]  # see Linearised.rates; their means over time


def batch(
    dynamics: Dynamics,
    times: Array,
    slices: list[Slice],
    paths: int,
    random: np.random.Generator,
    inflation: float = 1.0,
) -> Batch:
    dw, runs = inflation * increments(dynamics, times, paths, random), []
    for stride in COARSER:
        steps = walk(dynamics, times[::stride], dw.reshape(-1, stride, *dw.shape[1:]).sum(axis=1))
        runs.append(_run(dynamics, steps, slices[::stride], random if stride == 1 else None))
    paid, z = (
        (np.array(part)[..., : paths // 2] + np.array(part)[..., paths // 2 :]) / 2
        for part in list(zip(*runs, strict=True))[:2]
    )
    return Batch(paid, z, *runs[0][2:])


def paid_from(dynamics: Dynamics, times: Array, slices: list[Slice], dw: Array, start: Array) -> Array:
    """By (component, path), from each path's own start. `dw` may be on a multiple of these steps."""
    own = dw.reshape(len(times) - 1, -1, *dw.shape[1:]).sum(axis=1)
    return _run(dynamics, walk(dynamics, times, own, start), slices, None).paid


def _run(
    dynamics: Dynamics, steps: list[Step], slices: list[Slice], random: np.random.Generator | None
) -> Batch:
    """With `random`, it measures the remainder too.

    What a path pays beyond the fit has the mean u - v. Its product with the step's shock, over the step's
    length, has the mean Z - (the fit's): so the drivers' derivatives by y and by z act on those.
    """
    problem = dynamics.problem
    paid, passes = problem.functions.terminal(np.float64(problem.T), steps[-1].x), []
    for step, own in zip(reversed(steps[:-1]), reversed(slices), strict=True):
        y, gradient = own.at(step)
        z, t = step.along_noise(gradient), step.t + step.h / 2
        driver = Linearised(problem, t, step.x, y, z)
        paid = paid - (z * step.dw).sum(axis=1)
        beyond = paid + step.h * driver.value - y
        paid = paid + step.h * (driver.value + driver.by_y(beyond)) + driver.by_z(beyond[:, None] * step.dw)
        if random:
            few = (part[..., :_PROBED] for part in (step.x, y, z))
            passes.append((step.h, Linearised(problem, t, *few), (paid - y)[:, :_PROBED]))
    z0 = z + (beyond - beyond.mean(axis=1, keepdims=True))[:, None] * step.dw / step.h
    if not random:
        return Batch(paid, z0, np.empty(0), 0.0, (0.0, 0.0))
    rates = np.sum([h * np.array(driver.rates()) for h, driver, _ in passes], axis=0) / problem.T
    return Batch(
        paid,
        z0,
        _remainder(passes, paid.var(axis=1) / problem.T, problem, random),
        float(
            np.any(
                [(one.x != one.w)[~np.array(dynamics.coordinates.is_log)] for one in steps], axis=(0, 1)
            ).mean()
        ),
        tuple(rates),
    )


def _remainder(
    passes: list[tuple[float, Linearised, Array]],
    z_variance: Array,
    problem: Problem,
    random: np.random.Generator,
) -> Array:
    """Read at errors of y as large as a path's own scatter, and of z as large as Ito's isometry allows.

    A driver that kinks or jumps as time passes costs a step half the second difference of its mean.
    """
    total, size = np.zeros(passes[0][2].shape), np.sqrt(z_variance)[:, None, None]
    means = np.array([driver.value.mean(axis=1) for _, driver, _ in passes])
    bends = np.pad(np.abs(np.diff(means, 2, axis=0)), ((1, 1), (0, 0)), mode="edge") * (
        not problem.structure.smooth_equation
    )
    for (h, driver, beyond), bend in zip(passes, bends, strict=True):
        missed = bend[:, None] / 2 + driver.by_y(total, absolute=True)
        if not problem.structure.linear:
            direction = driver.steepest(size * random.standard_normal(driver.z.shape))
            missed += driver.remainder(beyond) + driver.remainder(0 * beyond, size * direction)
        total += h * missed
    return np.asarray(np.abs(total).mean(axis=1))
