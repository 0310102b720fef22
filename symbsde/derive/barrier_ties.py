"""Make a rebate's condition that names its barrier, as x >= level does, come out right on that barrier.

There the condition is a tie. If the level is a formula such as a + b, the node and the condition each round
it in their own way, and rounding would decide what is paid.
"""

import dataclasses

import sympy as sp

from symbsde.derive.kinks import rough_nodes
from symbsde.model.functions import Seamless, Where
from symbsde.model.graph import depends, substitute
from symbsde.model.spec import Spec

_ROUNDING = 1e-13  # of the size of a level's terms: a state that is so near to it is on it


def with_exact_ties(spec: Spec) -> Spec:
    rebate = spec.rebate
    for state, ends in spec.barriers.items():
        for level in (end for end in ends if end is not None and not end.is_Atom):
            size = sp.Add(*(term**2 for term in sp.Add.make_args(level)))
            is_off_the_barrier = (state - level) ** 2 - _ROUNDING**2 * size
            settled: dict[sp.Expr, sp.Expr] = {}
            for node in rough_nodes([rebate]):  # inner ones first
                if isinstance(node, Where) and _is_a_tie(node.args[0], state, level):
                    as_written = substitute(node, settled)
                    settled[node] = Seamless(
                        is_off_the_barrier, as_written, substitute(node.args[2], settled)
                    )
            rebate = substitute(rebate, settled)
    return dataclasses.replace(spec, rebate=rebate)


def _is_a_tie(switch: sp.Expr, state: sp.Symbol, level: sp.Expr) -> bool:
    return depends([switch], [state]) and substitute(switch, {state: level}) == 0
