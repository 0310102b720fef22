"""Errors that the differences between levels need not show: where a switch or a contact lies in its cell."""

import numpy as np

from symbsde.finite_differences.local_polynomials import at_a_point
from symbsde.interface.functions import Array
from symbsde.interface.paths import LANES
from symbsde.interface.structure import Source
from symbsde.methods.monotone import free_boundary, kernels
from symbsde.methods.monotone.level import Level, near_the_start
from symbsde.methods.monotone.probe import terms_at
from symbsde.solve import contact
from symbsde.solve.hessian_error import around
from symbsde.solve.problem import Problem

_FELT = 3.0  # scales from the start, beyond which a source is felt too little to count in full
_JUMP_OVER_KINK = (
    4.0  # the trapezoidal rule loses h / 2 on a jump, and h / 8 on a kink, of equal second difference
)


def _switches(problem: Problem) -> bool:
    """Whether F has a kink or a jump in u or its derivatives."""
    return any(part.source is Source.NONLINEARITY for part in problem.structure.singularities)


def switch_beside_a_barrier(level: Level) -> float:
    """A kink of F may lie between a barrier and the first node, so that no level feels it. On a line.

    Where u stands still F vanishes, so what is left of it on the barrier is a source within that cell.
    """
    mesh, problem, total = level.mesh, level.mesh.problem, 0.0
    if problem.d > 1 or problem.structure.uses_time or not _switches(problem):
        return total
    for end, inner in ((0, 1), (-1, -2)):
        x, is_free = mesh.axes[0], mesh.floor[inner] < mesh.u[inner] < mesh.ceiling[inner]
        if mesh.is_stopped[end] and is_free and not mesh.added[0, inner]:
            u, cell = at_a_point(mesh.axes, mesh.u, x[[end]]), abs(x[inner] - x[end])
            jets = np.repeat([[u.value], u.gradient, u.hessian[0]], LANES, axis=1)
            left, diffusion = terms_at(problem, 0.0, x[[end]], jets)[kernels.RATE, 0], mesh.terms[-1, inner]
            total += np.nan_to_num(abs(left) * cell**2 / (2 * diffusion), posinf=0.0)
    return float(total)


def standing_switch(level: Level, u: Array) -> float:
    """A kink of F that stands between two nodes of a line costs what the trapezoidal rule loses on it.

    That is a source of at most h / 8 times the second difference of u'', which acts over about a scale.
    """
    mesh, problem = level.mesh, level.mesh.problem
    if problem.d > 1 or not (problem.stationary and _switches(problem)):
        return 0.0
    (x,), grading = mesh.axes, mesh.layouts[0].grading
    cells = (x[2:] - x[:-2]) / 2
    kinks = np.abs(np.diff(np.diff(np.diff(u) / np.diff(x)) / cells, 2))
    is_free = (
        (mesh.floor < mesh.u) & (mesh.u < mesh.ceiling) & (mesh.added[0] == 0) & near_the_start(mesh, _FELT)
    )
    usable = np.convolve(is_free, np.ones(5), "valid") == 5  # each of the five nodes that it is read from
    return float((kinks * cells[1:-1] * grading.dx_dw(x[2:-2]))[usable].max(initial=0.0)) * grading.scale / 8


def sensitivity_error(level: Level, field: Array, chance: float, later: float) -> float:
    """Of first order, at a free boundary (see solve/contact.py) and at a switch of F that stands still.

    `field` is the derivative of u by the parameter. Its second derivative jumps where u'' has a kink.
    `chance` is that of contact, and `later` the error at a later time's free boundary.
    """
    weights = free_boundary.look_at(level.mesh, level.survey.likely).weights
    at_contact = chance * float(contact.sensitivity_error(level.mesh.axes, field, weights))
    return float(max(at_contact, later) + _JUMP_OVER_KINK * standing_switch(level, field))


def chance_of_contact(level: Level) -> float:
    """The share of an error at the free boundary that reaches the nodes around the start.

    That is the discounted chance that X gets there. A stationary line can afford to solve the linearised
    equation for it. Otherwise it is taken as 1, and so it is for a surface, which reaches the boundary.
    """
    mesh = level.mesh
    if mesh.problem.d > 1 or not mesh.problem.stationary or level.slices:
        return 1.0
    from scipy.linalg import solve_banded  # only a stationary problem imports SciPy

    is_free = (mesh.floor < mesh.u) & (mesh.u < mesh.ceiling)
    lower, own, upper = np.where(is_free, mesh.view("bands"), [[0.0], [1.0], [0.0]])
    own[[0, -1]] += lower[0], upper[-1]  # beyond an open end it is flat
    bands, rests = [np.roll(upper, 1), own, np.roll(lower, -1)], 1.0 * (~is_free & ~mesh.is_stopped)
    try:
        chance = solve_banded((1, 1), bands, rests, check_finite=False)
    except np.linalg.LinAlgError:  # with no discount, X stays in some free region for ever
        return 1.0
    return float(np.fmin(np.abs(chance[around(mesh.axes, mesh.problem.x0)]).max(), 1.0))
