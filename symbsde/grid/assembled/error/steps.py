"""A step of u beside the start, or where a jump resets X, which every level may read alike."""

import math

import numpy as np

from symbsde.grid.assembled.data import by_component
from symbsde.grid.assembled.level import AssembledLevel
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.interface.functions import Array

_STEP_OVER_RESIDUAL = 3.0  # a parabola misses a step by about a third of it
_BESIDE = 3  # nodes on each side of a landing, among which a step is looked for
_SMEARED_CELLS = 2  # times the cube root of the resolution: the nodes on each side of the start that are read


def step_at_the_start(plan: AssembledPlan, level: AssembledLevel) -> Array:
    """Return by component the height of any step of u at the start, along the axes with little noise.

    Every level has the mean of such a step's two sides there. Upwind differences smear it over a number of
    cells that grows as the cube root of the resolution. Where the monotone operator adds diffusion, smear.py
    has this error instead.
    """
    mesh, total, axes = level.mesh, np.zeros(len(level.u)), level.findings.unresolved
    if plan.operator.is_monotone:
        is_moved = plan.landings or plan.problem.schedule.dates
        axes = {i for i in axes if is_moved and not mesh.added[:, i, mesh.start_node].any()}
    near = mesh.around_the_start(math.ceil(_SMEARED_CELLS * mesh.resolution ** (1 / 3)))
    for i in axes:
        line = mesh.shaped(mesh.u)[:, *mesh.nearest[:i], near[i], *mesh.nearest[i + 1 :]]
        total += _step_height(mesh.axes[i].x[near[i]], line)
    return total


def _step_height(x: Array, values: Array) -> Array:
    """Return by component the height of a step in the values, from what a least-squares parabola misses."""
    basis = np.linalg.qr(np.vander((x - x[0]) / (x[-1] - x[0]), 3))[0]
    return np.asarray(_STEP_OVER_RESIDUAL * np.abs(values - values @ basis @ basis.T).max(axis=1))


def after_resets(plan: AssembledPlan, level: AssembledLevel) -> Array:
    """Return by component the error from a step of the terminal value beside the place that a jump resets to.

    A reset gathers the law of X in a lump, which spreads only until the next jump. For the paths that have
    spread over less than a cell by T, a step beside the lump is like one at the start. Their share is

        (1 - exp(-count)) (1 - exp(-cell^2 / variance)).

    The first factor is the chance of a reset. The second is the chance that the time since the last one,
    which has an exponential law, is too short; `variance` is what X gains over the mean of that time, with
    the mark's own.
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
                step = _step_height(nodes, by_component(problem, problem.at_maturity(x), x))
                total += math.expm1(-count) * np.expm1(-recent) * np.nan_to_num(step)
    return total
