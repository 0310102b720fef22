"""What an implicit step needs at one node: the right-hand side, its Jacobian, the obstacles."""

import sympy as sp

from symbsde.derive.discretise import NodeUpdate, OnNodes, undamped_drift, weighted
from symbsde.derive.equation import Equation, jet_of
from symbsde.derive.symbols import SPACING
from symbsde.interface.kernels import FIVE_POINT_PECLET, THREE_POINT_PECLET
from symbsde.model.spec import Spec

# By order. The upwind difference of one order less is the central one, plus an even difference over this.
_UPWIND_DIVISOR = {2: 2, 4: -12}
_PECLET = {2: THREE_POINT_PECLET, 4: FIVE_POINT_PECLET}


def order_of(spec: Spec) -> int:
    """An obstacle on a line is a complementarity problem, which needs the monotone three points."""
    return 2 if spec.d == 1 and spec.standing_obstacles else 4


def right_hand_side(equation: Equation, solution: Equation) -> NodeUpdate:
    """weight * (right-hand side). Every field leans upwind as the solution does, within its stencil."""
    order = order_of(equation.map.spec)
    on_nodes = OnNodes(equation, order)
    upwind = sp.Add(
        *(
            undamped_drift(solution, i, _PECLET[order]) * even / (_UPWIND_DIVISOR[order] * SPACING[i])
            for i, even in enumerate(on_nodes.even[order])
        )
    )
    return on_nodes.update(weighted(on_nodes(equation.right_hand_side + upwind)))


def jacobian(equation: Equation) -> NodeUpdate:
    """See interface.kernels.Discretisation. Mixed derivatives are left to the right-hand side."""
    spec, entries = equation.map.spec, []
    for i in range(spec.d):
        entries += [
            equation.covariance[i][i] / (2 * SPACING[i] ** 2),
            equation.effective_drift(i) / SPACING[i],
        ]
    entries.append(equation.source_by(jet_of(equation.field, spec.d).value))
    on_nodes = OnNodes(equation, order_of(spec))
    return on_nodes.update(*map(on_nodes, entries))


def projection(equation: Equation) -> NodeUpdate:
    spec = equation.map.spec
    on_nodes = OnNodes(equation, order_of(spec))
    return on_nodes.update(on_nodes(equation.constraint), value=jet_of(equation.field, spec.d).value)
