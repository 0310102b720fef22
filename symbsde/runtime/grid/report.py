"""From the readings of one or more runs to an Estimate in the user's coordinates."""

import dataclasses
import functools

import numpy as np

from symbsde.runtime.constraints import Jets, constrain
from symbsde.runtime.grid.bounds import derivative_bounds
from symbsde.runtime.grid.runner import Reading
from symbsde.runtime.grid.schemes import Scheme
from symbsde.runtime.grid.surface import Surface
from symbsde.runtime.options import Options
from symbsde.runtime.problem import Problem
from symbsde.runtime.refine import Estimate


def report(scheme: Scheme, readings: list[Reading], weight: float, error: float | None) -> Estimate:
    """The last reading, moved on by `weight` times its change from the one before."""
    plan, last = scheme.plan, readings[-1]
    problem, d, names = plan.problem, plan.problem.d, scheme.options.sensitivities
    numbers = np.array(last.numbers)
    if weight:
        numbers += weight * (numbers - readings[-2].numbers)
    by_s = numbers[1 : 1 + d], numbers[1 + d : 1 + d + d * d].reshape(d, d)
    gradient, hessian = plan.frame.declared_derivatives(plan.start, problem.x0, *by_s)
    surface = None
    if plan.region is not None:
        shares = zip((1 + weight, -weight), readings[::-1], strict=False)
        parts = tuple((share, reading.slices) for share, reading in shares if share and reading.slices)
        surface = Surface(plan.frame, plan.region, parts)
    estimate = Estimate(
        scheme.method, last.run.steps, float(numbers[0]), gradient, hessian, error,
        sensitivities=dict(zip(names, numbers[1 + d + d * d :].tolist(), strict=False)),
        surface=surface,
        bounds=functools.partial(derivative_bounds, scheme, last.run),
    )  # fmt: skip
    return constrained(problem, scheme.options, estimate) if problem.model.obstacles else estimate


def constrained(problem: Problem, options: Options, estimate: Estimate) -> Estimate:
    """The estimate, or the exact values if the start is on an obstacle or past a barrier."""
    columns = [np.array(part)[..., None] for part in (estimate.y0, estimate.gradient, estimate.hessian)]
    by_parameter = np.full((len(problem.par), 1), np.nan)
    constrain(
        problem, np.zeros(1), problem.x0[:, None], Jets(columns[0], columns[1], columns[2], by_parameter)
    )
    y0, gradient, hessian = (column[..., 0] for column in columns)
    if y0 == estimate.y0:
        return estimate
    positions = {name: list(problem.model.defaults).index(name) for name in options.sensitivities}
    exact = {
        name: float(by_parameter[k, 0] + gradient @ problem.slope_of("x0", k))
        for name, k in positions.items()
    }
    return dataclasses.replace(
        estimate, y0=float(y0), gradient=gradient, hessian=hessian, sensitivities=exact
    )
