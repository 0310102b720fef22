"""Refuse an equation that is ill posed where its solution goes. The mesh's terms must be those of its u."""

import itertools

import numpy as np
from scipy.sparse.csgraph import connected_components

from symbsde.errors import ModelError
from symbsde.grid.assembled.plan.boundaries import Kind
from symbsde.grid.assembled.space.means import Means
from symbsde.grid.assembled.space.mesh import Mesh
from symbsde.interface.functions import Array

ROUNDING = 1e-9  # of the greatest diffusion, by which the driver's may fail to cancel the declared one
_NO_MOVE = 1e-6  # of the greatest noise or speed: what an edge may have, and count as none
_BUMP = 1e-6  # of u's range, by which the jumps' changes are raised


def _describe(mesh: Mesh, wrong: Array, t: float) -> str:
    """Name the one of these nodes that is nearest to the start."""
    problem, places = mesh.problem, mesh.x[:, wrong]
    nearest = places[:, np.abs(places.T - problem.x0).sum(axis=1).argmin()]
    return problem.model.describe(nearest, None if problem.stationary else t)


def diffusion_in_cells(mesh: Mesh, nodes: Array) -> tuple[Array, Array]:
    """Return the diffusion matrix with the cells as units: its diagonal, and its entries above that.

    `nodes` chooses among (component, node). The results are (axis, chosen) and (pair of axes, chosen).
    """
    k, node = np.nonzero(nodes)
    cells, terms = mesh.widest_cells.take(node, axis=1), mesh.terms
    diagonal = terms.diffusion[k, :, node].T / cells**2
    diagonal[~np.isfinite(diagonal)] = 0.0
    if len(cells) == 1:
        return diagonal, diagonal[:0]
    areas = [cells[i] * cells[j] for i, j in itertools.combinations(range(len(cells)), 2)]
    above = terms.mixed[k, :, node].T / (2 * np.reshape(areas, (-1, len(node))))
    return diagonal, np.where(np.isfinite(above), above, 0.0)


def correlations_of(diagonal: Array, above: Array) -> Array:
    slack = ROUNDING * np.abs(diagonal).max() + 1e-300
    products = [diagonal[i] * diagonal[j] for i, j in itertools.combinations(range(len(diagonal)), 2)]
    return np.asarray(above / (np.sqrt(np.abs(np.reshape(products, above.shape))) + slack))


def check_parabolic(mesh: Mesh, t: float, nodes: Array, diagonal: Array, above: Array) -> None:
    """The diffusion matrix, with what the driver adds to it, may have no negative principal minor."""
    is_wrong = (diagonal < -ROUNDING * np.abs(diagonal).max()).any(axis=0)
    if mesh.problem.d > 1:
        correlations = correlations_of(diagonal, above)
        is_wrong |= (np.abs(correlations) > 1).any(axis=0)
    if mesh.problem.d == 3:
        is_wrong |= 1 + 2 * np.prod(correlations, axis=0) - np.square(correlations).sum(axis=0) < -ROUNDING
    if is_wrong.any():
        place = _describe(mesh, np.nonzero(nodes)[1][is_wrong], t)
        raise ModelError(
            f"the equation is not parabolic at {place}, where the solution goes: it falls as the Hessian "
            "rises, so a variance is negative; check the signs of the driver's Hessian, or bound the Hessian "
            "in it with Max or Min"
        )


def check_edges(mesh: Mesh, nodes: Array) -> None:
    """X may not leave its domain from these nodes."""
    for i, axis in enumerate(mesh.axes):
        for (node, kind), outward in zip(axis.ends, (-1, 1), strict=True):
            if kind is not Kind.EDGE:
                continue
            noise, drift = (
                np.where(nodes & np.isfinite(part[:, i]), part[:, i], 0.0)
                for part in (mesh.terms.diffusion, mesh.terms.drift)
            )
            face = mesh.face(i, node)
            is_noisy = noise[:, face] > _NO_MOVE * noise.max()
            if (is_noisy | (outward * drift[:, face] > _NO_MOVE * np.abs(drift).max())).any():
                raise ModelError(
                    f"{mesh.problem.model.states[i]!r} can leave its domain at {axis.x[node]:g}: there its "
                    "diffusion must vanish and its drift must not point outwards, with what the driver adds "
                    "to them. Check the parameters, or stop it with barriers. If only an infinite slope of u "
                    "keeps it in, as with consumption at zero wealth, put a barrier a little way inside"
                )


def check_comparison(mesh: Mesh, means: Means, t: float, nodes: Array) -> None:
    """An equation that is nonlinear in its Hessian has one viscosity solution only by a comparison principle.

    A system has one if it is quasi-monotone: each F_k rises with the other components, and is free of their
    derivatives (Ishii and Koike, 1991). A component that does not act back on F_k is only given data. With
    jumps, F must rise with the value after a jump (Barles, Buckdahn and Pardoux, 1997).
    """
    form, terms, names = mesh.form, mesh.terms, mesh.problem.model.components
    if not (form.couplings or means.has_integrals):
        return
    drives = np.zeros((len(mesh.u),) * 2)
    for k, other, _ in form.couplings:
        drives[k, other] = 1.0
    _, loops = connected_components(drives, connection="strong")
    for (k, other, entry), slope in zip(form.couplings, terms.couplings, strict=True):
        slack = ROUNDING * np.abs(np.nan_to_num(terms.by_value[k]))
        is_wrong = nodes[k] & ((np.abs(slope) if entry else -slope) > slack)
        if loops[k] == loops[other] and is_wrong.any():
            raise ModelError(
                f"the system has no comparison principle at {_describe(mesh, is_wrong, t)}, so it may have "
                f"many solutions: it is nonlinear in a Hessian, and the equation of {names[k]!r} "
                f"{'depends on the slope of' if entry else 'falls with'} {names[other]!r}, which it drives "
                "in turn. Couple the components through their values alone, with rates that are not negative"
            )
    if not means.has_integrals:
        return
    bump = _BUMP * (np.ptp(mesh.u[:, mesh.likely]) + mesh.least_size.max())
    by_bump, total, size = (
        (means.of(t, mesh.u, bump) - means.of(t, mesh.u)) / bump,
        *np.zeros((2, *mesh.u.shape)),
    )
    for (k, row), slope in zip(form.by_means, terms.by_means, strict=True):
        part = slope * (1.0 if means.component_of(row) == k else by_bump[row])
        total[k], size[k] = total[k] + part, size[k] + np.abs(part)
    if (is_wrong := (nodes & (total < -np.sqrt(_BUMP) * size)).any(axis=0)).any():
        raise ModelError(
            f"the equation has no comparison principle at {_describe(mesh, is_wrong, t)}, so it may have "
            "many solutions: it is nonlinear in the Hessian, and falls as the value after a jump rises. Let "
            "the driver's integrals take away no more than the jumps themselves add"
        )
