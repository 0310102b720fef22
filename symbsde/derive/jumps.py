"""The formulas behind interface.jumps.JumpCode."""

from dataclasses import dataclass

import sympy as sp

from symbsde.derive import kinks
from symbsde.derive.calculus import derivative
from symbsde.derive.coordinates import working_coordinates
from symbsde.derive.tables import knot_switches, lookups
from symbsde.derive.tensors import Tensor
from symbsde.model.graph import depends, substitute
from symbsde.model.spec import JumpSpec, Spec, Vector

_NO_MARK = sp.Symbol("_mark")  # the unused argument of a jump that has no mark


@dataclass(frozen=True)
class JumpFormulas:
    functions: dict[str, tuple[Tensor, Vector]]  # JumpCode's functions, each with what it takes in place of z
    facts: dict[str, object]  # its other fields


def jump_formulas(spec: Spec, jump: JumpSpec) -> JumpFormulas:
    """Return the functions of one kind of jump, and what the solvers must know of their structure."""
    mark, integrands = jump.mark or _NO_MARK, list(jump.integrals.values())
    expressions, others = [jump.density, *jump.x.values(), *integrands], (spec.t, *spec.x, *jump.change)
    # A kink at a fixed mark can be put on the edge of a quadrature panel. One that moves cannot.
    switches = [
        g
        for part in expressions
        for g in (*kinks.branch_switches(part, (mark,)), *knot_switches(part, (mark,)))
        if not depends([g], others)
    ]

    def crosses_the_marks(switch: sp.Expr) -> bool:
        """Return whether the switch's zeros lie at a mark that varies with t, x or u."""
        return depends([switch], others) and depends([switch], (mark, *jump.change))

    moved = tuple(map(spec.x.index, jump.x))
    table_arguments = [argument for node in lookups(expressions[1:]) for argument in node.arguments]
    tensors = {
        "rate": Tensor.of_y("The rate of this kind of jump", jump.rate),
        "states": Tensor.of_y(
            "The states just after it", sp.Tuple(*(jump.x.get(state, state) for state in spec.x))
        ),
        "density": Tensor.of_y("The density of its mark", jump.density),
        "integrands": Tensor.of_y("What is integrated over its mark, for the driver", sp.Tuple(*integrands)),
        "switches": Tensor.of_y("Functions of its mark whose zeros are kinks or jumps", sp.Tuple(*switches)),
    }
    arguments = dict.fromkeys(tensors, (mark,)) | {"integrands": (mark, *jump.change)}
    return JumpFormulas(
        {name: (tensor, arguments[name]) for name, tensor in tensors.items()},
        {
            "has_mark": jump.mark is not None,
            "moved": moved,
            "read": tuple(i for i, s in enumerate(spec.x) if i in moved or depends(jump.x.values(), [s])),
            "is_shift": _is_shift(spec, jump),
            "changes": len(jump.change),
            "map_uses_time": depends(jump.x.values(), [spec.t]),
            "breaks": any(map(crosses_the_marks, kinks.jumps(expressions)))
            or depends(table_arguments, (mark, *jump.change)),
            "bends": jump.mark is not None
            and any(crosses_the_marks(kinks.switch_of(node)) for node in kinks.rough_nodes(expressions[1:])),
        },
    )


def _is_shift(spec: Spec, jump: JumpSpec) -> bool:
    """Return whether the jump adds to one working coordinate an amount that depends on its mark alone.

    The new state must then be affine in the old one. On a plain axis its slope is 1. On a logarithmic axis it
    keeps the lower edge fixed, so that it multiplies the distance from that edge.
    """
    (state, new), *others = jump.x.items()
    axis, slope = working_coordinates(spec).axes[spec.x.index(state)], derivative(new, state)
    if others or jump.mark is None or kinks.switches([new], spec.x) or depends([slope], spec.x):
        return False
    if depends([new], (spec.t, *(other for other in spec.x if other != state))):
        return False
    return bool(sp.expand(substitute(new, {state: axis.low}) - axis.low) == 0 if axis.log else slope == 1)
