"""The formulas behind interface.lines.LinesCode and JumpCode."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import sympy as sp

from symbsde.derive import kinks
from symbsde.derive.calculus import derivative
from symbsde.derive.coordinates import working_coordinates
from symbsde.derive.formulas import Formulas, share
from symbsde.derive.jets import Jet, control, covariance, generator, symbolic_jet
from symbsde.derive.nonlinear import distinct_entries
from symbsde.derive.symbols import indexed
from symbsde.derive.tables import lookups
from symbsde.derive.tensors import Tensor
from symbsde.interface.equation import MOST_STATES
from symbsde.interface.lines import Switch
from symbsde.interface.structure import Shape, Source
from symbsde.model.functions import Where
from symbsde.model.graph import depends, substitute, symbols_of
from symbsde.model.spec import JumpSpec, Spec, Vector, parts

_NO_MARK = sp.Symbol("_mark")


@dataclass(frozen=True)
class JumpFormulas:
    functions: dict[str, tuple[Tensor, Vector]]  # each with what it takes in place of z
    facts: dict[str, object]


@dataclass(frozen=True)
class LinesFormulas:
    inputs: Vector
    terms: Formulas  # by (row, what it holds)
    switch_values: Tensor
    facts: dict[str, object]


def _own(symbols: tuple[Vector, ...] | Vector, k: int, size: int) -> Vector:
    return symbols[k * size : (k + 1) * size]


def is_linear_in_hessian(spec: Spec) -> bool:
    entries = {entry for row in spec.hessian for entry in row}
    for k, f in enumerate(parts(spec.driver)):
        own = {entry for row in _own(spec.hessian, k, spec.d) for entry in row}
        if depends([f], entries - own) or depends([derivative(f, entry) for entry in own], spec.solution):
            return False
        if depends(map(kinks.switch_of, kinks.rough_nodes([f])), own):
            return False
    return True


def jets_of(spec: Spec) -> list[Jet]:
    return [symbolic_jet(spec.d, f"u_{k}", f"du_{k}", f"ddu_{k}") for k in range(len(spec.unknowns))]


def right_hand_sides(spec: Spec, jets: list[Jet]) -> tuple[list[sp.Expr], Vector]:
    """F_k = L u_k + f_k + the sum over the jumps of rate * (u_k's mean change); and the means' symbols."""
    named, means, gains = dict[sp.Symbol, sp.Expr](), list[sp.Symbol](), [sp.S.Zero] * len(jets)
    for k, (y, u) in enumerate(zip(spec.unknowns, jets, strict=True)):
        named |= {y: u.value} | dict(zip(_own(spec.gradient, k, spec.d), u.gradient, strict=False))
        named |= dict(zip(_own(spec.z, k, spec.m), control(u.gradient, spec.diffusion), strict=True))
        for symbols, row in zip(_own(spec.hessian, k, spec.d), u.hessian, strict=False):
            named |= dict(zip(symbols, row, strict=True))
    for j, jump in enumerate(spec.jumps):
        own = [indexed("mean", j, k) for k in range(len(jets) + len(jump.integrals))]
        gains = [gain + jump.rate * mean for gain, mean in zip(gains, own, strict=False)]
        named |= {
            symbol: jump.rate * mean for symbol, mean in zip(jump.integrals, own[len(jets) :], strict=True)
        }
        means += own
    variance = covariance(spec.diffusion)
    return [
        generator(spec.drift, variance, u) + gain + substitute(f, named)
        for u, gain, f in zip(jets, gains, parts(spec.driver), strict=True)
    ], tuple(means)


def lines_formulas(spec: Spec) -> LinesFormulas | None:
    """None if the method of lines would never be asked for the model, or could not take it."""
    is_wanted = not spec.is_local or (not spec.is_semilinear and (spec.events or spec.reflecting))
    if not is_wanted or spec.d > MOST_STATES or spec.is_coupled or not is_linear_in_hessian(spec):
        return None
    jets = jets_of(spec)
    (whole, means), rows, couplings = right_hand_sides(spec, jets), list[tuple[str, sp.Expr]](), {}
    for k, (F, u) in enumerate(zip(whole, jets, strict=True)):
        own = (u.value, *u.gradient, *(row[i] for i, row in enumerate(u.hessian)))
        rows += [(f"F_{k}", F), *((f"dF_{k}/d{entry}", derivative(F, entry)) for entry in own)]
        for j, other in enumerate(jets):
            for number, entry in enumerate((other.value, *other.gradient)):
                if j != k and (slope := derivative(F, entry)) != 0:
                    couplings[k, j, number] = (f"dF_{k}/d{entry}", slope)
    rows += couplings.values()
    inputs = (*(entry for u in jets for entry in distinct_entries(u)), *means)
    gradients = [entry for u in jets for entry in u.gradient]
    switches = dict.fromkeys(_switches(spec))
    values = {(k,): g for k, (g, switch) in enumerate(switches) if not depends([g], spec.solution)}
    return LinesFormulas(
        inputs,
        share({(number, what): value for number, (what, value) in enumerate(rows) if value != 0}),
        Tensor.of("[k]: its zeros are kinks or jumps", (len(switches),), values),
        {
            "switches": tuple(switch for _, switch in switches),
            "couplings": tuple(couplings),
            "noisy": tuple(i for i in range(spec.d) if depends(whole, [u.hessian[i][i] for u in jets])),
            "chained": spec.has_chained_obstacles,
            "linear": not depends(
                [derivative(F, entry) for F in whole for entry in symbols_of(F) & {*inputs}], inputs
            )
            and not depends(map(kinks.switch_of, kinks.rough_nodes(whole)), inputs),
            "steers": depends([derivative(F, p) for F in whole for p in gradients], inputs),
        },
    )


def _switches(spec: Spec) -> Iterator[tuple[sp.Expr, Switch]]:
    """All but those in a mark or a change, which are averaged over the mark."""
    at_dates = [part for event in spec.events for part in (event.y, *event.x.values())]
    places = {
        Source.TERMINAL: [spec.terminal, *at_dates],
        Source.COEFFICIENT: [
            *spec.coefficients(),
            spec.driver,
            *(part for jump in spec.jumps for part in jump.in_time),
        ],
        Source.OBSTACLE: list(spec.obstacles),
        Source.REBATE: [spec.rebate, spec.flux],
    }
    variables = (*spec.x, *spec.solution)

    def with_branches(switches: Iterable[sp.Expr]) -> set[sp.Expr]:
        return {
            sign * g
            for switch in switches
            for g in kinks.branch_switches(Where(switch, 1, 0), variables)
            for sign in (1, -1)
        }

    corners = with_branches(
        g
        for side, levels in spec.standing_obstacles
        for level in parts(levels)
        for g in kinks.corners(spec, level, side)
    )
    for source, expressions in places.items():
        for expression in expressions:
            broken = with_branches(kinks.jumps([expression]))
            for g in kinks.branch_switches(expression, variables):
                states, moves = (
                    [i for i, state in enumerate(spec.x) if depends([g], [state])],
                    depends([g], spec.solution),
                )
                stands = (
                    len(states) == 1
                    and not moves
                    and (expression is spec.terminal or not depends([g], [spec.t]))
                )
                own = Source.CONTACT if source is Source.OBSTACLE and g in corners else source
                own = Source.NONLINEARITY if moves and source is Source.COEFFICIENT else own
                if not depends([g], spec.within_jumps):
                    yield (
                        g,
                        Switch(Shape.JUMP if g in broken else Shape.KINK, own, states[0] if stands else -1),
                    )


def jump_formulas(spec: Spec, jump: JumpSpec) -> JumpFormulas:
    mark, integrands = jump.mark or _NO_MARK, list(jump.integrals.values())
    expressions, others = [jump.density, *jump.x.values(), *integrands], (spec.t, *spec.x, *jump.change)
    switches = [
        g for part in expressions for g in kinks.branch_switches(part, (mark,)) if not depends([g], others)
    ]

    def crosses_the_marks(switch: sp.Expr) -> bool:
        """Whether its zeros lie at a mark that varies with t, x or u."""
        return depends([switch], others) and depends([switch], (mark, *jump.change))

    moved = tuple(map(spec.x.index, jump.x))
    stepped = [argument for node in lookups(expressions[1:]) for argument in node.arguments]
    tensors = {
        "rate": Tensor.of_y("Its rate", jump.rate),
        "states": Tensor.of_y(
            "[i]: where X lands", sp.Tuple(*(jump.x.get(state, state) for state in spec.x))
        ),
        "density": Tensor.of_y("The density of its mark", jump.density),
        "integrands": Tensor.of_y("[k]: what is integrated for the driver", sp.Tuple(*integrands)),
        "switches": Tensor.of_y("[k]: its zeros are kinks or jumps in the mark", sp.Tuple(*switches)),
    }
    return JumpFormulas(
        {name: (tensor, (mark, *jump.change * (name == "integrands"))) for name, tensor in tensors.items()},
        {
            "has_mark": jump.mark is not None,
            "moved": moved,
            "read": tuple(i for i, s in enumerate(spec.x) if i in moved or depends(jump.x.values(), [s])),
            "is_shift": _is_shift(spec, jump),
            "changes": len(jump.change),
            "map_uses_time": depends(jump.x.values(), [spec.t]),
            "breaks": any(map(crosses_the_marks, kinks.jumps(expressions)))
            or depends(stepped, (mark, *jump.change)),
            "bends": jump.mark is not None
            and any(crosses_the_marks(kinks.switch_of(node)) for node in kinks.rough_nodes(expressions[1:])),
        },
    )


def _is_shift(spec: Spec, jump: JumpSpec) -> bool:
    """The new value is affine in the old: with a slope of 1, or on a logarithmic axis with its edge fixed."""
    (state, new), *others = jump.x.items()
    axis, slope = working_coordinates(spec).axes[spec.x.index(state)], derivative(new, state)
    if others or jump.mark is None or kinks.switches([new], spec.x) or depends([slope], spec.x):
        return False
    if depends([new], (spec.t, *(other for other in spec.x if other != state))):
        return False
    return bool(sp.expand(substitute(new, {state: axis.low}) - axis.low) == 0 if axis.log else slope == 1)
