"""Close the axis of a periodic state into a circle.

The axis has a few *ghost* nodes beyond each end, which stand for the nodes at the other end: their
*originals*. An operator linearises as on any other axis, and each ghost then takes all that its original has
found. So the steps, obstacles and boundaries treat the two alike, and know nothing of the circle. Only a
linear system must know it: see time/cyclic.py and time/sparse_system.py.
"""

from collections.abc import Sequence

import numpy as np

from symbsde.grid.assembled.records import BANDS, Equations, Ghosts
from symbsde.grid.assembled.space.axis import GHOSTS, Axis
from symbsde.interface.functions import Array
from symbsde.jit.intrinsics import at, call
from symbsde.jit.kernel import Kernel, numba_kernel
from symbsde.jit.records import Floats
from symbsde.jit.source import helper


def originals_of(axes: Sequence[Axis]) -> Array | None:
    """Return by node the one that it stands for, which is itself unless it is a ghost; or None if none is."""
    if not any(axis.circle for axis in axes):
        return None
    shape = [len(axis.x) for axis in axes]
    return np.ravel_multi_index(np.ix_(*(axis.originals for axis in axes)), shape).ravel()


def ghosts_of(axes: Sequence[Axis], originals: Array, operator: Kernel, together: int) -> Ghosts:
    """Return the record, with room for a cyclic system in which so many components are solved `together`."""
    nodes = np.flatnonzero(originals != np.arange(len(originals)))
    around = np.array([len(axis.x) - 2 * GHOSTS if axis.circle else 0 for axis in axes])
    unknowns = together * int(around.max())
    return Ghosts(
        count=len(nodes),
        nodes=nodes,
        originals=originals[nodes],
        around=around,
        operator=operator.address,
        matrix=np.zeros(unknowns * 2 * BANDS * together),
        v=np.zeros(unknowns),
    )


@helper
def copy_to_ghosts(equations: Equations, values: Floats, rows: int) -> None:
    ghosts = equations.ghosts
    for row in range(rows):
        own = at(values, row * equations.points.nodes)
        for j in range(ghosts.count):
            own[ghosts.nodes[j]] = own[ghosts.originals[j]]


@numba_kernel
def linearise(equations: Equations) -> None:
    """It takes the place of the operator's own kernel."""
    n, points, ghosts = equations.n, equations.points, equations.ghosts
    copy_to_ghosts(equations, equations.u, n)
    call(ghosts.operator, (equations,))
    copy_to_ghosts(equations, points.given, points.inputs)
    copy_to_ghosts(equations, points.found, points.outputs)
    copy_to_ghosts(equations, equations.right, n)
    copy_to_ghosts(equations, equations.bands, n * points.d * BANDS)
    copy_to_ghosts(equations, equations.added, n * points.d * ghosts.has_added)
