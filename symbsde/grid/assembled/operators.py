"""The two ways in which the derivatives in space become differences.

Both read u on three nodes along each axis, and are of second order where the noise outweighs the drift.

    LINES      Where the drift outweighs the noise, the first derivative leans upwind on three nodes. That
               keeps the second order, but gives one neighbour a negative weight.
    MONOTONE   Diffusion is added there instead, until no weight is negative. That is of first order.

An equation that is nonlinear in its Hessian, or whose drift depends on u, has many weak solutions. A scheme
that is consistent, stable and monotone converges to the viscosity solution (Barles and Souganidis, 1991),
and others may miss it. Monotonicity belongs to the whole chain, so the operator also decides how the nodes
are graded (plan/), how rough data are averaged (contract/smoothing.py), and which steps are taken (time/).
"""

from typing import NamedTuple


class Operator(NamedTuple):
    name: str  # of the method, as users give and see it
    is_monotone: bool


LINES = Operator("lines", is_monotone=False)
MONOTONE = Operator("monotone", is_monotone=True)
