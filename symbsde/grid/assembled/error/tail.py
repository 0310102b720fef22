"""Whether a stationary solution's sum over far payments converges, however small its terms still are.

Under the linearised equation, Y0 is the integral of a source against Green's function. If a band of the
domain adds no less than the band inside it, the integral diverges as far as the domain shows: the
transversality condition fails. Widening the domain changes Y0 too little to tell, if the source is faint.
"""

import numpy as np

from symbsde.grid.assembled.data import as_declared, by_component
from symbsde.grid.assembled.space.mesh import Mesh
from symbsde.grid.assembled.time.stationary import Stationary
from symbsde.interface.functions import Array

# The edges of two bands, as shares of the way to an open end. Beyond them the end's own condition distorts u.
_BANDS = (0.6, 0.75, 0.9)
# A source that grows by less than this factor from band to band converges: Green's function falls by more.
_GROWS = 1.5
# The outer band must add less than this share of the inner one's. Coarse cells cannot tell more from all.
_HARDLY_FALLS = 0.9


def tail_grows(solver: Stationary) -> bool:
    """Return whether the outer band adds about as much to Y0 as the inner one, or more."""
    mesh = solver.mesh
    band, source = np.digitize(_share_of_the_way(mesh), _BANDS), _source(mesh) * mesh.is_unconstrained()
    inner, outer = (np.where(band == number, source, 0.0) for number in (1, 2))
    if not outer.max() > _GROWS * inner.max():
        return False
    # The bands are equally wide, but need not hold equally many nodes.
    nearer, further = (
        solver.response(part).max() / max(int((band == number).sum()), 1)
        for number, part in enumerate((inner, outer), 1)
    )
    return bool(further > _HARDLY_FALLS * nearer > 0)


def _share_of_the_way(mesh: Mesh) -> Array:
    """Return how far each node is from the start to an open end, along the axis on which that is greatest."""
    share = np.zeros(mesh.count)
    for axis, x in zip(mesh.axes, mesh.x, strict=True):
        c = axis.layout.coordinate
        for end in axis.layout.open_ends:
            share = np.maximum(share, c.offset(x) / c.offset(end.x))
    return share


def _source(mesh: Mesh) -> Array:
    """Return the size of F's part that is free of u, plus the discount on an obstacle worth waiting for."""
    problem, y = mesh.problem, as_declared(mesh.problem, np.zeros(mesh.u.shape))
    paid = problem.functions.driver(np.float64(0.0), mesh.x, y, np.zeros(problem.model.controls))
    paid = by_component(problem, paid, mesh.x)
    size = np.abs(paid - np.nan_to_num(paid[:, [mesh.start_node]]))  # a constant would hide the rest
    if mesh.obstacles is not None and not mesh.form.chained:
        prize = np.maximum(mesh.obstacles[0], 0.0) - np.minimum(mesh.obstacles[1], 0.0)
        size += np.abs(mesh.terms.by_value) * prize
    return np.where(np.isfinite(size), size, 0.0)
