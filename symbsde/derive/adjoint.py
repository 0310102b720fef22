"""The terms of a stage's transpose, by which one backward pass differentiates Y0 by every value of a table.

A stage of the sensitivity's equation is linear in its differences, and in the look-ups of a table's change:

    out = base + (sum of c_k difference_k) + (sum of w_j change_j),      wherever no obstacle holds u.

sympy gives the c_k and the w_j, and grid/fused/kernels/adjoint.py applies their transpose.
"""

from typing import NamedTuple

import sympy as sp

from symbsde.derive.calculus import derivative
from symbsde.derive.discretise import NodeUpdate, OnNodes, explicit_rate
from symbsde.derive.equation import SENSITIVITY, Equation, linearise
from symbsde.derive.events import value_before
from symbsde.derive.kinks import jumps
from symbsde.derive.stencils import Offset
from symbsde.derive.symbols import D_PARAMETER, VALUE
from symbsde.derive.tables import lookups
from symbsde.model.graph import depends, substitute
from symbsde.model.spec import Spec, Vector
from symbsde.model.tables import Place, change_of


class AdjointTerms(NamedTuple):
    """See interface.kernels.AdjointCode."""

    update: NodeUpdate
    differences: tuple[tuple[tuple[int, Offset], ...], ...]
    tables: tuple[int, ...]


def _transposable(spec: Spec, differentiable: Vector) -> Vector:
    """The tables that only the equation reads, if all else that the fields meet has a transpose."""
    has_dates = bool(spec.events) or spec.exercise_times is not None
    if depends([spec.flux, *jumps([value_before(spec)])], [spec.y]) or (has_dates and spec.d > 1):
        return ()
    edges = [end for ends in spec.domain.values() for end in ends if end is not None]
    others = [spec.terminal, *spec.obstacles, spec.rebate, spec.flux, *spec.levels, *spec.x0, *edges]
    return tuple(table for table in spec.tables if table in differentiable and not depends(others, [table]))


def adjoint_terms(solution: Equation, differentiable: Vector, order: int) -> AdjointTerms | None:
    spec = solution.map.spec
    if not (tables := _transposable(spec, differentiable)):
        return None
    equation, position = linearise(solution, tables), {symbol: k for k, symbol in enumerate(spec.parameters)}
    on_nodes, changed = OnNodes(equation, order), {change_of(table): table for table in tables}
    rate = substitute(
        explicit_rate(equation, on_nodes), {D_PARAMETER[position[table]]: sp.S.One for table in tables}
    )
    reads = {node: sp.Dummy() for node in lookups([rate]) if node.args[0] in changed}
    if not reads or any(any(node.orders) for node in reads):
        return None
    rate = substitute(rate, reads)
    own = {
        s: one for s, one in on_nodes.stencils.items() if one.field == SENSITIVITY and depends([rate], [s])
    }
    results = [
        on_nodes(derivative(equation.constraint, VALUE)),
        *(derivative(rate, symbol) for symbol in own),
    ]
    for node, change in reads.items():
        places = [
            Place(changed[node.args[0]], axis, argument, 0) for axis, argument in enumerate(node.arguments)
        ]
        results += [derivative(rate, change), *places, *[sp.S.Zero] * (2 - len(places))]
    return AdjointTerms(
        on_nodes.update(*results),
        tuple(
            tuple((w * sign, offset) for w, samples in one.groups for sign, offset in samples)
            for one in own.values()
        ),
        tuple(position[changed[node.args[0]]] for node in reads),
    )
