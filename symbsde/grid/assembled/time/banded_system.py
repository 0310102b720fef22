"""The equations of a one-state mesh without jumps, linearised about its u, for a compiled solver."""

import numpy as np

from symbsde.grid.assembled.records import CENTRE
from symbsde.grid.assembled.space.mesh import Mesh
from symbsde.interface.functions import Array
from symbsde.jit.kernel import Kernel


class BandedSystem:
    """-Jacobian v = right on the `solved` nodes, and v = right on the others, as in a SparseSystem.

    The mesh's terms and bands must be those of its u.
    """

    def __init__(self, mesh: Mesh, solver: Kernel, solved: Array) -> None:
        self._mesh, self._solver, self._solved = mesh, solver, solved
        self._bands = mesh.bands * solved[:, None, None]
        self._bands[:, 0, CENTRE] -= ~solved

    def solve(self, right: Array) -> Array:
        mesh = self._mesh
        kept = mesh.bands.copy()  # the solver overwrites them
        mesh.bands[...], mesh.solved[...], mesh.right[...] = self._bands, self._solved, right
        self._solver(mesh.equations, 0, 0.0)
        mesh.bands[...] = kept
        return np.array(mesh.right)
