"""A kink of F in u or its derivatives that stands still between two nodes of a one-state model."""

import itertools

import numpy as np

from symbsde.grid.assembled.level import AssembledLevel
from symbsde.grid.assembled.plan.boundaries import Kind
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.space.knock_in import nodes_in, own_side
from symbsde.grid.assembled.terms import Terms, jets_of
from symbsde.grid.surface.local_polynomials import at_a_point
from symbsde.interface.functions import Array
from symbsde.interface.structure import Source
from symbsde.solve.values import Values

_FELT = 3.0  # scales from the start, beyond which a source is felt too little to count in full


def _may_stand(plan: AssembledPlan) -> bool:
    problem = plan.problem
    has_one = any(part.source is Source.NONLINEARITY for part in problem.structure.singularities)
    return has_one and plan.operator.is_monotone and problem.d == 1 and not problem.structure.uses_time


def switch_beside_a_barrier(plan: AssembledPlan, level: AssembledLevel) -> Array:
    """The kink may lie between a barrier and the first node, so that no level feels it.

    Where u stands still F vanishes, so what is left of it on the barrier is a source within that cell.
    """
    mesh, total = level.mesh, np.zeros(len(level.u))
    axis = mesh.axes[0]
    sides = [(node, inward) for (node, _), inward in zip(axis.ends, (1, -1), strict=True)]
    sides += itertools.product(
        np.searchsorted(axis.x, axis.layout.places_of(Kind.KNOCK_IN)).tolist(), (1, -1)
    )
    for node, inward in sides if _may_stand(plan) else ():
        x, inner = mesh.x[0], node + inward
        counted = (
            (mesh.free[:, node] == 0) & mesh.is_unconstrained()[:, inner] & (mesh.added[:, 0, inner] == 0)
        )
        if counted.any():
            found, terms = [], Terms(plan.problem, 1)
            for k, own in enumerate(level.u):
                box = own_side(plan.problem, k, level.axes)
                found.append(at_a_point(nodes_in(box, level.axes), own[box], x[[node]]))
            u = Values(
                *(
                    np.array([getattr(own, part) for own in found])
                    for part in ("value", "gradient", "hessian")
                )
            )
            terms.states[0], terms.jets[..., 0], terms.means[:, 0] = (
                x[node],
                jets_of(u),
                mesh.terms.means[:, inner],
            )
            terms.evaluate(0.0)
            errors = (
                np.abs(terms.rate[:, 0]) * (x[inner] - x[node]) ** 2 / (2 * mesh.terms.diffusion[:, 0, inner])
            )
            total += np.nan_to_num(errors, posinf=0.0) * counted
    return total


def standing_switch(plan: AssembledPlan, level: AssembledLevel, u: Array | None = None) -> Array:
    """In a stationary solution the kink costs what the trapezoidal rule loses on it.

    That is a source of at most h / 8 times the second difference of u'', which acts over about a scale. `u`
    may be another function on the level's nodes, such as a sensitivity.
    """
    mesh, (x, *_), u = level.mesh, level.axes, level.u if u is None else u
    if not (plan.problem.stationary and _may_stand(plan)):
        return np.zeros(len(u))
    c, scale, cells = plan.coordinates[0], plan.scales[0], (x[2:] - x[:-2]) / 2
    kinks = np.abs(np.diff(np.diff(np.diff(u) / np.diff(x)) / cells, 2))
    is_plain = (mesh.is_unconstrained() & (mesh.added[:, 0] == 0))[:, mesh.live[0]]
    is_plain &= np.abs(c.offset(x)) <= _FELT * scale
    usable = np.lib.stride_tricks.sliding_window_view(is_plain, 5, axis=1).all(axis=2)  # the nodes of each
    return np.asarray((kinks * cells[1:-1] * c.dx_dw(x[2:-2]) * usable).max(axis=1) * scale / 8)
