"""How fast the equations are, when linearised about a level's u. The steps must follow these rates."""

import numpy as np

from symbsde.grid.assembled.plan.plan import Rates
from symbsde.grid.assembled.space.mesh import Mesh
from symbsde.interface.functions import Array

_SAMPLED = 6  # evenly chosen nodes at which the coupling's eigenvalues are found; all would cost n^3 each
# The steps need not follow an oscillation that decays by either of these many e-folds.
_DIES_OUT = 3.0  # in one radian: it is gone before it has turned
_FORGOTTEN = 30.0  # over T: 1e-13 of it is left
_BDF4_SECTOR = 3.0  # radians for each e-fold of decay, up to which BDF4 is stable: it has 73 degrees
_ROUNDING = 1e-12  # of the greatest eigenvalue: a smaller real part is no growth
_WITHOUT_NOISE = 1e30  # the rate of a coupling through a slope that has no diffusion, so that it is implicit


def rates_of(mesh: Mesh) -> Rates:
    """Return the rates of coupling, stiffness, growth and ringing. The mesh's terms must be its u's."""
    T, counted = mesh.problem.T, mesh.is_unconstrained() if mesh.operator.is_monotone else mesh.free
    own = np.nan_to_num(mesh.terms.by_value * counted, posinf=0.0, neginf=0.0)
    stiffness = 0.0 if mesh.form.linear else np.abs(own[:, mesh.likely]).max()
    growth, ringing = _growth_and_ringing(mesh, own)
    return Rates(T * _coupling(mesh), T * stiffness, T * growth, ringing=T * ringing)


def _coupling(mesh: Mesh) -> float:
    """Return the greatest sum, over one component's couplings, of their rates.

    A term c u_j has the rate |c|. A term c Du_j has the rate c^2 / diffusion, which is |c| k at the wave
    number k beyond which the diffusion outweighs it.
    """
    total = np.zeros(mesh.u.shape)
    for (k, other, entry), slope in zip(mesh.form.couplings, mesh.terms.couplings, strict=True):
        noise = np.minimum(mesh.terms.diffusion[k, entry - 1], mesh.terms.diffusion[other, entry - 1])
        total[k] += np.nan_to_num(slope**2 / noise if entry else np.abs(slope), posinf=_WITHOUT_NOISE)
    return float((total * mesh.free).max())


def _growth_and_ringing(mesh: Mesh, own: Array) -> tuple[float, float]:
    """Return the fastest rate at which u grows or oscillates, from the eigenvalues of dF_k/du_j.

    `own` is that matrix's diagonal. BDF2 would damp an oscillation that its steps do not follow, alike on
    every level. The second rate is the greatest frequency, followed or not, that lies outside BDF4's sector.
    """
    nodes = np.flatnonzero(mesh.likely)
    by_values = [
        (k, other, row)
        for (k, other, entry), row in zip(mesh.form.couplings, mesh.terms.couplings, strict=True)
        if not entry
    ]
    if not by_values:
        return float(own[:, nodes].max(initial=0.0)), 0.0
    # The nodes with the strongest coupling and the greatest diagonal are tried too, and so is the start.
    coupling = np.abs(sum(np.abs(row[nodes]) for *_, row in by_values))
    strongest = nodes[np.nan_to_num([coupling, own[:, nodes].max(axis=0)]).argmax(axis=1)]
    nodes = np.r_[nodes[np.linspace(0, len(nodes) - 1, _SAMPLED).astype(int)], strongest, mesh.start_node]
    matrices = own.T[nodes, None] * np.eye(len(own))
    for k, other, row in by_values:
        matrices[:, k, other] = np.nan_to_num(row[nodes] * mesh.free[k, nodes], posinf=0.0, neginf=0.0)
    values = np.linalg.eigvals(matrices)
    frequencies = np.abs(values.imag)
    lasts = -values.real < np.minimum(_DIES_OUT * frequencies, _FORGOTTEN / mesh.problem.T)
    lasting = np.where(lasts, frequencies, 0.0)
    growth = max(values.real.max() - _ROUNDING * np.abs(values).max(), lasting.max(), 0.0)
    return float(growth), float(frequencies[frequencies > -_BDF4_SECTOR * values.real].max(initial=0.0))
