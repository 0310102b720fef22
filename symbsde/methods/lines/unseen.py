"""Errors that every level may share, by component.

They come of where a contact lies in its cell; or a step of u, beside the start or where a jump resets X.
"""

import math

import numpy as np

from symbsde.interface.functions import Array
from symbsde.methods.lines.data import by_component
from symbsde.methods.lines.mesh import Mesh
from symbsde.methods.lines.plan import Plan
from symbsde.methods.lines.survey import Survey
from symbsde.solve.contact import Look, parting
from symbsde.solve.problem import Problem

_STEP_OVER_RESIDUAL = 3.0  # a parabola misses a step by about a third of it
_BESIDE = 3  # nodes on each side of a landing


def around_the_start(mesh: Mesh, survey: Survey, nodes: int) -> tuple[slice, ...]:
    return tuple(
        slice(max(k - nodes, axis.live.start), min(k + nodes + 1, axis.live.stop))
        for k, axis in zip(survey.nearest, mesh.axes, strict=True)
    )


def _spread(chosen: Array) -> Array:
    """With their neighbours along each axis after the first."""
    found = chosen.copy()
    for i in range(1, chosen.ndim):
        found.swapaxes(0, i)[1:] |= chosen.swapaxes(0, i)[:-1]
        found.swapaxes(0, i)[:-1] |= chosen.swapaxes(0, i)[1:]
    return found


def contact_error(
    mesh: Mesh, survey: Survey, multiplier: Array, later: Look | None, size: Array
) -> tuple[Array, Array]:
    """The greater of that at time 0 and the `later`; and whether the start is read across a free boundary."""
    own, beside = _contact(mesh, multiplier, survey.likely)
    is_near = np.asarray(beside[:, *around_the_start(mesh, survey, 3)].reshape(len(own), -1).any(axis=1))
    errors = np.maximum(own, later.error if later else 0.0)
    return inherited(mesh.problem, errors, size + mesh.least_size), is_near


def look_at_contact(
    mesh: Mesh, survey: Survey, multiplier: Array, chance: Array, step: int, worst: Look | None
) -> Look:
    """At a time after 0. It has each component's greatest error so far, and the rest from the worst look."""
    errors = _contact(mesh, multiplier, survey.likely * chance)[0]
    if worst and (errors / mesh.least_size).max() <= (worst.error / mesh.least_size).max():
        return worst._replace(error=np.maximum(errors, worst.error))
    weights = [part * mesh.shaped(chance)[mesh.live] for part in free_boundary(mesh, survey, multiplier)]
    errors = np.maximum(errors, worst.error if worst else 0.0)
    return Look(step, errors, weights, mesh.shaped(mesh.u)[:, *mesh.live].copy())


def _contact(mesh: Mesh, multiplier: Array, chance: Array) -> tuple[Array, Array]:
    """Its error, times the chance of each node; and the resting nodes beside the free boundary.

    Contact falls on a node, where u'' jumps by J = multiplier / diffusion. That costs at most J h^2 / 8. The
    first resting node has only a part of the multiplier, so the second is read too.
    """
    n, rests = len(multiplier), mesh.shaped(multiplier != 0)
    if not rests.any():
        return np.zeros(n), rests
    beside = rests & _spread(_spread(~rests & mesh.shaped(mesh.free > 0)))
    gaps = np.nan_to_num(np.abs(multiplier) / mesh.exchange_rates() / 4, posinf=0.0) * beside.reshape(n, -1)
    return (gaps * chance).max(axis=1), beside


def inherited(problem: Problem, errors: Array, size: Array) -> Array:
    """A component inherits the relative error of those that drive it."""
    assert problem.model.code.lines
    driven, driving, _ = np.array([*problem.model.code.lines.couplings, (0, 0, 0)]).T
    for _ in range(problem.model.n - 1):
        np.maximum.at(errors, driven, errors[driving] * size[driven] / size[driving])
    return errors


def free_boundary(mesh: Mesh, survey: Survey, multiplier: Array) -> list[Array]:
    """By axis, the likely nodes at which u leaves an obstacle, as (component, live node...)."""
    rests, likely = mesh.shaped(multiplier != 0), mesh.shaped(survey.likely)
    if not rests.any():
        return []
    counted = likely & ~_spread(mesh.shaped(mesh.free == 0))  # a barrier is no free boundary
    return [(parting(rests, 1 + i) & counted)[:, *mesh.live] for i in range(mesh.problem.d)]


def roughness(mesh: Mesh, survey: Survey) -> Array:
    """With little noise, a step of u may lie at the start, where every level has the mean of its sides.

    Upwind differences smear it over a number of cells that grows as the cube root of the resolution.
    """
    total = np.zeros(len(mesh.u))
    near = around_the_start(mesh, survey, math.ceil(2 * mesh.resolution ** (1 / 3)))
    for i in survey.unresolved:
        line = mesh.shaped(mesh.u)[:, *survey.nearest[:i], near[i], *survey.nearest[i + 1 :]]
        total += _step(mesh.axes[i].x[near[i]], line)
    return total


def _step(x: Array, values: Array) -> Array:
    basis = np.linalg.qr(np.vander((x - x[0]) / (x[-1] - x[0]), 3))[0]
    return np.asarray(_STEP_OVER_RESIDUAL * np.abs(values - values @ basis @ basis.T).max(axis=1))


def after_resets(plan: Plan, axes: list[Array]) -> Array:
    """A reset gathers the law of X in a lump, which spreads only until the next jump.

    For the paths that have spread over less than a cell, a step of the terminal value beside it is like one
    at the start.
    """
    problem, total = plan.problem, np.zeros(plan.problem.model.n)
    for landing, count in zip(plan.landings, plan.law.jumps.tolist(), strict=True):
        for i in landing.resets:
            k = int(np.searchsorted(axes[i], landing.usual[i]))
            nodes = axes[i][max(k - _BESIDE, 0) : k + _BESIDE + 1]
            moves, weights = landing.moves[i, 0], landing.rule.weights
            variance = weights @ (moves - weights @ moves) ** 2 + plan.law.smoothed[i].min() / max(count, 1.0)
            if len(nodes) > 3:  # or else a parabola goes through them
                recent = np.diff(plan.coordinates[i].offset(nodes)).max() ** 2 / variance
                x = np.repeat(landing.usual[:, None], len(nodes), axis=1)
                x[i] = nodes
                step = _step(nodes, by_component(problem, problem.at_maturity(x), x))
                total += math.expm1(-count) * np.expm1(-recent) * np.nan_to_num(step)
    return total
