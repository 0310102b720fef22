"""Where an expression is not smooth: its switches, the functions whose zeros are its kinks and jumps."""

import collections
import functools
from collections.abc import Iterable, Iterator

import sympy as sp

from symbsde.derive.calculus import derivative
from symbsde.model import functions as real
from symbsde.model.graph import depends, subexpressions, substitute, symbols_of, written_size
from symbsde.model.spec import Spec, Vector

_ROUGH = (real.Where, real.Joined, real.Larger, real.Smaller, real.Magnitude)
_MOST_EXPANDED = 20_000  # nodes, when written out: expanding more would not end
_MOST_BRANCHES = 24  # their number doubles with each kink inside a switch
# So many kinks may be replaced by their branches for each switch, and so many more in all. A nest of depth n
# would need n^2 / 2 replacements, each of which walks the whole nest.
_OPENINGS_EACH, _SPARE_OPENINGS = 4, 200


def rough_nodes(expressions: Iterable[sp.Expr]) -> list[sp.Expr]:
    """Distinct kinks and selections, inner ones first."""
    return [node for node in subexpressions(expressions) if type(node) in _ROUGH]


def switch_of(node: sp.Expr) -> sp.Expr:
    return node.args[0] - node.args[1] if isinstance(node, real.Larger | real.Smaller) else node.args[0]


def switches(expressions: Iterable[sp.Expr], variables: Vector) -> Vector:
    found: dict[sp.Expr, None] = {}
    for switch in map(switch_of, rough_nodes(expressions)):
        if depends([switch], variables) and switch not in found and -switch not in found:
            found[switch] = None
    return tuple(found)


def linear_root(expression: sp.Expr, symbol: sp.Symbol) -> sp.Expr | None:
    slope = derivative(expression, symbol)
    if slope == 0 or symbol in symbols_of(slope) or switches([expression], (symbol,)):
        return None
    if any(isinstance(node, real.Remainder) for node in subexpressions([expression])):  # it has many
        return None
    return -substitute(expression, {symbol: sp.S.Zero}) / slope


def breakpoint_of(spec: Spec, switch: sp.Expr) -> tuple[int, sp.Expr] | None:
    """(axis, value), if the switch vanishes at one fixed value of one state."""
    variables = symbols_of(switch) - spec.parameters.keys()
    for axis, state in enumerate(spec.x):
        if variables == {state} and (root := linear_root(switch, state)) is not None:
            return axis, root
    return None


def branch_switches(expression: sp.Expr, variables: Vector) -> Vector:
    """Its switches, with one that has kinks of its own replaced by its smooth branches.

    min(a, b) - K can be positive on a sliver between two nodes; a - K and b - K each cross zero plainly.
    """
    found = switches([expression], variables)
    branches, waiting = dict.fromkeys(found), collections.deque(found)
    openings_left = _OPENINGS_EACH * len(found) + _SPARE_OPENINGS
    while waiting:
        nested = waiting.popleft()
        node = next((n for n in reversed(rough_nodes([nested])) if depends([switch_of(n)], variables)), None)
        if node is None:
            continue
        partial = [
            n
            for n in subexpressions([nested])
            if isinstance(n, sp.log) or (n.is_Pow and not n.exp.is_Integer)
        ]
        if node in subexpressions(partial):  # a branch need not be defined beyond the kink
            return found
        options = (node.args[0], -node.args[0]) if isinstance(node, real.Magnitude) else node.args[-2:]
        del branches[nested]
        for branch in (substitute(nested, {node: option}) for option in options):
            if depends([branch], variables) and branch not in branches and -branch not in branches:
                branches[branch] = None
                waiting.append(branch)
        openings_left -= 1
        if len(branches) > len(found) + _MOST_BRANCHES or not openings_left:
            return found
    return tuple(branches)


def break_times(spec: Spec) -> Vector:
    """Times at which a coefficient bends or jumps for every x. Steps must land on them."""
    found = switches(spec.in_time(), (spec.t,))
    others = (*spec.x, *spec.solution, *spec.within_jumps)
    roots = (linear_root(g, spec.t) for g in found if not depends([g], others))
    return tuple(dict.fromkeys(root for root in roots if root is not None))


def jumps(expressions: Iterable[sp.Expr]) -> list[sp.Expr]:
    """Switches across which the value is not provably continuous."""
    return [n.args[0] for n in rough_nodes(expressions) if type(n) is real.Where and not _continuous(n)]


@functools.lru_cache(1 << 12)
def _continuous(node: real.Where) -> bool:
    switch, above, below = node.args
    for symbol in sorted(symbols_of(switch), key=str):
        root = linear_root(switch, symbol)
        if root is not None:
            try:
                gap = substitute(above - below, {symbol: root})
            except (ValueError, TypeError):  # a branch compares a value that is infinite on the switch
                return False
            return written_size(gap) < _MOST_EXPANDED and bool(sp.expand(gap) == 0)
    return False


def corners(spec: Spec, obstacle: sp.Expr, side: int) -> Iterator[sp.Expr]:
    """Switches at which the solution may rest on a corner of a lower (+1) or upper (-1) obstacle.

    It cannot rest on one that bends away from it, such as the strike of a put.
    """
    bends_away = isinstance(obstacle, real.Larger if side > 0 else real.Smaller)
    if obstacle.is_Add or bends_away:
        for arg in obstacle.args:
            yield from corners(spec, arg, side)
        return
    if obstacle.is_Mul:
        rough = [arg for arg in obstacle.args if switches([arg], spec.x)]
        factor = spec.at_defaults(obstacle / sp.Mul(*rough), {spec.t: 0.0})
        if len(rough) == 1 and abs(factor) > 0:
            yield from corners(spec, rough[0], side if factor > 0 else -side)
            return
    if isinstance(obstacle, real.Magnitude) and side > 0:
        obstacle = obstacle.args[0]
    yield from switches([obstacle], spec.x)
