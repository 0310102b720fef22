"""Read u and its derivatives at the start, from nodes between which u is smooth."""

import numpy as np

from symbsde.grid.assembled.plan.boundaries import Kind
from symbsde.grid.assembled.space.knock_in import Box, nodes_in, own_side
from symbsde.grid.assembled.space.mesh import Mesh
from symbsde.grid.surface.local_polynomials import at_a_point, read
from symbsde.interface.functions import Array
from symbsde.interface.structure import Source
from symbsde.solve.features.knock_in import KnockIn
from symbsde.solve.values import Values


def read_at_the_start(mesh: Mesh, axes: list[Array], values: Array) -> Values:
    """`values` are one or more sets of rows, with one row for each component. `axes` are the live nodes."""
    problem, box = mesh.problem, _between_kinks(mesh, axes)
    axes, rows = nodes_in(box, axes), mesh.shaped(values)[:, *mesh.live][:, *box]
    if not problem.feature(KnockIn):  # all rows then have the same weights
        slots, x = np.arange(len(rows))[:, None], np.repeat(problem.x0[:, None], len(rows), axis=1)
        own = read(axes, np.ascontiguousarray(rows), slots, np.ones(slots.shape), x, 2)
        return Values(own.value, own.gradient.T, np.moveaxis(own.hessian, -1, 0))
    found = []
    for k, row in enumerate(rows):
        box = own_side(problem, k % problem.model.n, axes, problem.x0)
        found.append(at_a_point(nodes_in(box, axes), np.ascontiguousarray(row[box]), problem.x0))
    return Values(
        *(np.array([getattr(own, part) for own in found]) for part in ("value", "gradient", "hessian"))
    )


def _between_kinks(mesh: Mesh, axes: list[Array]) -> Box:
    """Return the nodes that no kink or jump of F parts from the start.

    A start that is very near such a kink has no node of its own. A polynomial across the kink would err until
    the cells are smaller than the gap, and that error need not fall from one level to the next.
    """
    problem, box = mesh.problem, []
    rough = {axis for _, source, axis in mesh.form.switches if source is Source.COEFFICIENT}
    rough |= {axis for axis, _ in (problem.knots.breakpoints if problem.knots else ())}
    for i, (x, start) in enumerate(zip(axes, problem.x0.tolist(), strict=True)):
        layout, part = mesh.axes[i].layout, slice(None)
        if i in rough and not any(anchor.x == start for anchor in layout.anchors):
            kinks = [anchor.x for anchor in layout.anchors if anchor.kind is Kind.KINK]
            low = max((kink for kink in kinks if kink < start), default=x[0])
            high = min((kink for kink in kinks if kink > start), default=x[-1])
            part = slice(int(np.searchsorted(x, low)), int(np.searchsorted(x, high, "right")))
        box.append(part)
    return tuple(box)
