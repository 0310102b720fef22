"""The two ways in which the derivatives in space become differences.

On three nodes along each axis, both are of second order where the noise outweighs the drift.

    LINES      Where the drift outweighs the noise, the first derivative leans upwind on three nodes. That
               keeps the second order, but gives one neighbour a negative weight. If the model is regular
               enough (plan/order.py), the differences are on five nodes, and of fourth order.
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
    highest_order: int  # that a plan may choose. No monotone scheme has more than 2


LINES = Operator("lines", is_monotone=False, highest_order=4)
MONOTONE = Operator("monotone", is_monotone=True, highest_order=2)
