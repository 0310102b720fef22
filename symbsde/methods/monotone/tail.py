"""Whether a stationary solution's sum over far payments converges, however small its terms still are.

Under the linearised equation, Y0 is the integral of a source against Green's function. If a band of the
domain adds no less than the band inside it, the integral diverges as far as the domain shows: the
transversality condition fails. Widening the domain changes Y0 too little to tell, if the source is faint.
"""

import numpy as np

from symbsde.interface.functions import Array
from symbsde.methods.monotone import kernels
from symbsde.methods.monotone.layout import Kind
from symbsde.methods.monotone.level import Level
from symbsde.methods.monotone.mesh import Mesh
from symbsde.solve.budget import Budget
from symbsde.solve.hessian_error import around

_BANDS = (0.6, 0.75, 0.9)  # of the way to an open end, whose own condition distorts the rest
_GROWS = 1.5  # from band to band. Green's function falls by more, so a source that grows less converges
_HARDLY_FALLS = 0.9  # from band to band: coarse cells cannot tell that from no fall at all


def tail_grows(level: Level, budget: Budget) -> bool:
    """The level's terms must be those of its u."""
    from symbsde.methods.monotone.stationary import Stationary  # which imports SciPy

    mesh = level.mesh
    band, source = np.digitize(_share_of_the_way(mesh), _BANDS), _source(mesh)
    inner, outer = (np.where(band == number, source, 0.0) for number in (1, 2))
    if not outer.max() > _GROWS * inner.max():
        return False
    solver = Stationary(mesh, level.survey.likely, budget)
    # The bands are equally wide, but need not hold equally many nodes.
    nearer, further = (
        solver.effect_of(part) / max(int((band == number).sum()), 1)
        for number, part in enumerate((inner, outer), 1)
    )
    return bool(further > _HARDLY_FALLS * nearer > 0)


def _share_of_the_way(mesh: Mesh) -> Array:
    """From the start to an open end, along the axis on which it is greatest."""
    share = np.zeros(mesh.shape)
    for layout, x in zip(mesh.layouts, np.ix_(*mesh.axes), strict=True):
        for end in (layout.anchors[0], layout.anchors[-1]):
            if end.kind is Kind.OPEN:
                share = np.maximum(share, layout.grading.offset(x) / layout.grading.offset(np.array(end.x)))
    return share


def _source(mesh: Mesh) -> Array:
    """The size of F's part that is free of u; and of an obstacle worth waiting for, times the discount."""
    problem, zero = mesh.problem, np.zeros(mesh.shape)
    paid = problem.functions.driver(np.float64(0.0), mesh.states, zero, np.zeros(problem.model.controls))
    paid = paid - np.nan_to_num(paid[around(mesh.axes, problem.x0)].flat[0])  # a constant would hide the rest
    prize = np.maximum(mesh.floor, 0.0) - np.minimum(mesh.ceiling, 0.0)
    size = np.abs(paid) + np.abs(mesh.terms[kernels.BY_VALUE]) * prize
    return np.where(np.isfinite(size), size, 0.0)
