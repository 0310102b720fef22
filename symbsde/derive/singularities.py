"""Every place where the model is not smooth, and which of them a node can be put on."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import sympy as sp

from symbsde.derive.calculus import can_rest_at_zero
from symbsde.derive.coordinates import Coordinates
from symbsde.derive.kinks import branch_switches, breakpoint_of, corners, jumps, switches
from symbsde.interface.structure import MAX_GRID_DIMENSION, Shape, Singularity, Source
from symbsde.model import functions as real
from symbsde.model.graph import depends, subexpressions, substitute, symbols_of
from symbsde.model.spec import Interval, Spec, Vector, parts

_PLAIN_DEGREE = 4  # the differences are exact up to it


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
    solution = spec.solution
    found = [(g, shape, Source.TERMINAL) for g, shape in _shapes([spec.terminal], spec.x)]
    found += [(g, shape, Source.OBSTACLE) for g, shape in _shapes(list(spec.obstacles), (spec.t, *spec.x))]
    found += [
        (g, shape, Source.NONLINEARITY if depends([g], solution) else Source.COEFFICIENT)
        for g, shape in _plain_shapes([*spec.coefficients(), spec.driver], (*spec.x, *solution))
        if g not in edges and -g not in edges
    ]
    for side, obstacle in spec.standing_obstacles:
        found += [
            (g, Shape.KINK, Source.CONTACT) for level in parts(obstacle) for g in corners(spec, level, side)
        ]
    found += [
        (g, shape, Source.REBATE)
        for value, levels in ((spec.rebate, spec.barriers), (spec.flux, spec.reflecting))
        for g, shape in _shapes([value], spec.x)
        if _varies_along(spec, levels, g)
    ]
    found += [(g, shape, Source.NONLINEARITY) for g, shape in _shapes([spec.flux], spec.unknowns)]
    kinds, breakpoints = [], []
    for switch, shape, source in found:
        # The terminal and exercise values are smoothed instead.
        place = (
            breakpoint_of(spec, switch)
            if source in (Source.COEFFICIENT, Source.CONTACT, Source.REBATE)
            else None
        )
        kinds.append(Singularity(shape, source, place is not None))
        breakpoints += [place] if place else []
    return Singularities(tuple(dict.fromkeys(kinds)), tuple(dict.fromkeys(breakpoints)))


def _shapes(expressions: list[sp.Expr], variables: Vector) -> list[tuple[sp.Expr, Shape]]:
    broken = set(jumps(expressions))
    return [
        (g, Shape.JUMP if g in broken or -g in broken else Shape.KINK)
        for g in switches(expressions, variables)
    ]


def _plain_shapes(expressions: list[sp.Expr], variables: Vector) -> list[tuple[sp.Expr, Shape]]:
    """A condition like |x - K| < w jumps at its two ends, and has no kink between them."""
    nested = [
        g for g, shape in _shapes(expressions, variables) if shape is Shape.JUMP and switches([g], variables)
    ]
    ends = [
        (end, Shape.JUMP)
        for g in nested
        for end in branch_switches(real.Where(g, 1, 0), variables)
        if end not in switches([g], variables)
    ]
    masks = {g: sp.Dummy() for g in nested if not jumps([g])}
    return _shapes([substitute(expression, masks) for expression in expressions], variables) + ends


def _varies_along(spec: Spec, levels: Mapping[sp.Symbol, Interval], switch: sp.Expr) -> bool:
    """As opposed to telling one barrier or wall from another."""
    states = [state for state in spec.x if depends([switch], [state])]
    place = breakpoint_of(spec, switch)
    on_a_barrier = place is not None and place[1] in levels.get(spec.x[place[0]], ())
    return not on_a_barrier and any([barred] != states for barred in levels)


def has_pole(expression: sp.Expr, states: Vector) -> bool:
    """Whether it divides by a distance among several states, or takes its logarithm, as a bearing does."""
    return any(
        (isinstance(node, sp.log) or (node.is_Pow and node.exp.is_Number and node.exp < 0))
        and node.args[0].is_Add
        and can_rest_at_zero(node.args[0])
        and len(symbols_of(node.args[0]).intersection(states)) > 1
        for node in subexpressions([expression])
    )


def has_polygons(expression: sp.Expr, states: Vector) -> bool:
    """Whether one of its terms has the three switches, in two states or more, that can enclose anything."""
    if not 1 < len(states) <= MAX_GRID_DIMENSION:
        return False

    @functools.cache
    def encloses(node: sp.Expr) -> bool:
        varying = [arg for arg in node.args if depends([arg], states)]
        is_choice = isinstance(node, real.Where) and not depends([node.args[0]], states)
        if node.is_Add or isinstance(node, sp.Tuple) or is_choice or (node.is_Mul and len(varying) == 1):
            return any(map(encloses, varying))
        cuts = switches([node], states)
        return len(cuts) >= 3 and sum(depends(cuts, [state]) for state in states) > 1

    return encloses(expression)


def is_plain_in_solution(spec: Spec) -> bool:
    """A band in y or z needs a jump, and a tent three kinks."""
    equation = [spec.driver, *spec.coefficients()]
    if any(depends([switch], spec.solution) for switch in jumps(equation)):
        return False
    few_kinks = len(switches(equation, spec.solution)) < 3
    return few_kinks and all(is_plain(entry, spec.solution, poles=True) for entry in equation)


def is_plain(
    expression: sp.Expr, states: Vector, waves: bool = False, powers: bool = False, poles: bool = False
) -> bool:
    """Whether it is a polynomial of low degree in the states and their roots, cut only along planes.

    With `waves`, also in sines and cosines of planes. With `powers`, also in any power of a state. With
    `poles`, also in its negative powers, for a caller that takes the pole at 0 for no feature.
    """

    @functools.cache
    def degree(node: sp.Expr) -> float:
        if not depends([node], states) or node.is_Symbol:
            return float(node in states)
        degrees = [degree(arg) for arg in node.args]
        if node.is_Mul:
            return sum(degrees)
        if node.is_Pow and node.exp.is_Number and node.exp > 0:
            # The root of a sum of squares is a cone, or a hyperbola as sharp as one likes.
            return degrees[0] * float(node.exp) if node.exp.is_Integer or degrees[0] <= 1 else math.inf
        if powers and node.is_Pow and node.base in states and node.exp.is_Symbol and node.exp not in states:
            return 1.0
        if poles and node.is_Pow and node.base in states and node.exp.is_Number:
            return 1.0 - float(node.exp)  # above 1, so that it is taken for no plane
        if waves and isinstance(node, sp.sin | sp.cos):
            return 1.0 if degrees[0] <= 1 else math.inf
        if isinstance(node, real.Where):
            return max(degrees[1:]) if degrees[0] <= 1 else math.inf
        if isinstance(node, real.Larger | real.Smaller | real.Magnitude):
            return max(degrees) if max(degrees) <= 1 else math.inf
        return max(degrees) if node.is_Add or isinstance(node, sp.Tuple) else math.inf

    return degree(expression) <= _PLAIN_DEGREE
