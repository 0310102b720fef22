"""Every place where the model is not smooth, and which of them a node can be put on."""

from dataclasses import dataclass

import sympy as sp

from symbsde.derive.calculus import depends, symbols_of
from symbsde.derive.coordinates import Coordinates
from symbsde.derive.kinks import corners, jumps, linear_root, switches
from symbsde.interface.structure import Shape, Singularity, Source
from symbsde.model.spec import Spec, Vector


@dataclass(frozen=True)
class Singularities:
    kinds: tuple[Singularity, ...]
    breakpoints: tuple[tuple[int, sp.Expr], ...]  # (axis, value of that state)


def find_singularities(spec: Spec, working: Coordinates) -> Singularities:
    """A kink of the equation at the edge of the domain does not count."""
    edges = [
        x - end
        for x, axis in zip(spec.x, working.axes, strict=True)
        for end in (axis.low, axis.high)
        if end is not None
    ]
    solution = (spec.y, *spec.z)
    found = [(g, shape, Source.TERMINAL) for g, shape in _shapes([spec.terminal], spec.x)]
    found += [(g, shape, Source.OBSTACLE) for g, shape in _shapes(list(spec.obstacles), (spec.t, *spec.x))]
    found += [
        (g, shape, Source.NONLINEARITY if depends([g], solution) else Source.COEFFICIENT)
        for g, shape in _shapes([*spec.coefficients(), spec.driver], (*spec.x, *solution))
        if g not in edges and -g not in edges
    ]
    for side, obstacle in spec.standing_obstacles:
        found += [(g, Shape.KINK, Source.CONTACT) for g in corners(spec, obstacle, side)]
    kinds, breakpoints = [], []
    for switch, shape, source in found:
        # The terminal and exercise values are smoothed instead.
        place = _breakpoint(spec, switch) if source in (Source.COEFFICIENT, Source.CONTACT) else None
        kinds.append(Singularity(shape, source, place is not None))
        breakpoints += [place] if place else []
    return Singularities(tuple(dict.fromkeys(kinds)), tuple(dict.fromkeys(breakpoints)))


def _shapes(expressions: list[sp.Expr], variables: Vector) -> list[tuple[sp.Expr, Shape]]:
    broken = set(jumps(expressions))
    return [
        (g, Shape.JUMP if g in broken or -g in broken else Shape.KINK)
        for g in switches(expressions, variables)
    ]


def _breakpoint(spec: Spec, switch: sp.Expr) -> tuple[int, sp.Expr] | None:
    variables = symbols_of(switch) - spec.parameters.keys()
    for axis, state in enumerate(spec.x):
        if variables == {state} and (root := linear_root(switch, state)) is not None:
            return axis, root
    return None
