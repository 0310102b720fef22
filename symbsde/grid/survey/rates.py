"""How fast the equations are, when linearised about a level's u. The steps must follow these rates."""

import numpy as np

from symbsde.grid.plan.plan import Rates
from symbsde.grid.space.mesh import Mesh
from symbsde.interface.functions import Array

_SAMPLED = 6  # nodes, at which the coupling's eigenvalues are found
# An oscillation is not followed if it decays by so many e-folds in a radian, or by so many over T.
_DIES_OUT, _FORGOTTEN = 3.0, 30.0


def rates_of(mesh: Mesh) -> Rates:
    """The mesh's terms must be those of its u."""
    T, counted = mesh.problem.T, mesh.is_unconstrained() if mesh.operator.is_monotone else mesh.free
    own = np.nan_to_num(mesh.terms.by_value * counted, posinf=0.0, neginf=0.0)
    stiffness = 0.0 if mesh.form.linear else np.abs(own[:, mesh.likely]).max()
    return Rates(T * _coupling(mesh), T * stiffness, T * _growth(mesh, own))


def _coupling(mesh: Mesh) -> float:
    """A term c Du_j costs as much as one of (c^2 / diffusion) u_j."""
    total = np.zeros(mesh.u.shape)
    for (k, other, entry), slope in zip(mesh.form.couplings, mesh.terms.couplings, strict=True):
        noise = np.minimum(mesh.terms.diffusion[k, entry - 1], mesh.terms.diffusion[other, entry - 1])
        total[k] += np.nan_to_num(slope**2 / noise if entry else np.abs(slope), posinf=1e30)
    return float((total * mesh.free).max())


def _growth(mesh: Mesh, own: Array) -> float:
    """The backward formula would damp an oscillation that it does not follow, alike on every level."""
    nodes = np.flatnonzero(mesh.likely)
    by_values = [
        (k, other, row)
        for (k, other, entry), row in zip(mesh.form.couplings, mesh.terms.couplings, strict=True)
        if not entry
    ]
    if not by_values:
        return float(own[:, nodes].max(initial=0.0))
    strongest = nodes[
        np.nan_to_num(
            [np.abs(sum(np.abs(row[nodes]) for *_, row in by_values)), own[:, nodes].max(axis=0)]
        ).argmax(axis=1)
    ]
    nodes = np.r_[nodes[np.linspace(0, len(nodes) - 1, _SAMPLED).astype(int)], strongest, mesh.start_node]
    matrices = own.T[nodes, None] * np.eye(len(own))
    for k, other, row in by_values:
        matrices[:, k, other] = np.nan_to_num(row[nodes] * mesh.free[k, nodes], posinf=0.0, neginf=0.0)
    values = np.linalg.eigvals(matrices)
    lasting = np.abs(values.imag) * (
        -values.real < np.minimum(_DIES_OUT * np.abs(values.imag), _FORGOTTEN / mesh.problem.T)
    )
    return float(max(values.real.max() - 1e-12 * np.abs(values).max(), lasting.max(), 0.0))
