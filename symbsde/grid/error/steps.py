"""A step of u beside the start, or where a jump resets X, which every level may read alike."""

import math

import numpy as np

from symbsde.grid.data import by_component
from symbsde.grid.level import Level
from symbsde.grid.plan.plan import Plan
from symbsde.interface.functions import Array

_STEP_OVER_RESIDUAL = 3.0  # a parabola misses a step by about a third of it
_BESIDE = 3  # nodes on each side of a landing


def step_at_the_start(plan: Plan, level: Level) -> Array:
    """With little noise, a step of u may lie at the start, where every level has the mean of its sides.

    Upwind differences smear it over a number of cells that grows as the cube root of the resolution. Where
    the monotone operator adds diffusion, smear.py has this error instead.
    """
    mesh, total, axes = level.mesh, np.zeros(len(level.u)), level.findings.unresolved
    if plan.operator.is_monotone:
        is_moved = plan.landings or plan.problem.schedule.dates
        axes = {i for i in axes if is_moved and not mesh.added[:, i, mesh.start_node].any()}
    near = mesh.around_the_start(math.ceil(2 * mesh.resolution ** (1 / 3)))
    for i in axes:
        line = mesh.shaped(mesh.u)[:, *mesh.nearest[:i], near[i], *mesh.nearest[i + 1 :]]
        total += _step(mesh.axes[i].x[near[i]], line)
    return total


def _step(x: Array, values: Array) -> Array:
    basis = np.linalg.qr(np.vander((x - x[0]) / (x[-1] - x[0]), 3))[0]
    return np.asarray(_STEP_OVER_RESIDUAL * np.abs(values - values @ basis @ basis.T).max(axis=1))


def after_resets(plan: Plan, level: Level) -> Array:
    """A reset gathers the law of X in a lump, which spreads only until the next jump.

    For the paths that have spread over less than a cell, a step of the terminal value beside it is like one
    at the start.
    """
    problem, axes, total = plan.problem, level.axes, np.zeros(plan.problem.model.n)
    for landing, count in zip(plan.landings, plan.law.jumps.tolist(), strict=True):
        for i in landing.resets:
            k = int(np.searchsorted(axes[i], plan.coordinates[i].on_the_axis(landing.usual[i])))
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
