"""Refuse an obstacle that has a value of its own just where an equality holds, as Eq(x, B) gives it.

A state that moves continuously cannot pass B without meeting it, so such a value counts in full: it makes a
one-touch. But no node and no step need ever lie on the equality, and then every level misses it alike.

An equality is harmless if it can hold on a whole region, if only events and jumps move its states, or if the
value on it lies between the limits from its two sides, as that of a removable singularity does.

A *selection* is a Where(switch, a, b), which is a where the switch is positive and b elsewhere. The *gap* of
an equality is the difference of its two sides. `below`, `on` and `above` are a selection's formulas where the
gap is negative, zero and positive.
"""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np
import sympy as sp

from symbsde.derive.kinks import linear_root, rough_nodes
from symbsde.derive.tables import lookups
from symbsde.errors import ModelError
from symbsde.model.functions import Magnitude, Where
from symbsde.model.graph import depends, subexpressions, substitute, symbols_of, written_size
from symbsde.model.spec import Spec, Vector

_MOST_BRANCHES = 64  # of an equality: their number doubles with each kink in it
_MOST_EXPANDED = 20_000  # nodes, when written out: expanding more would not end
# A limit is read this far from the equality, relatively. A quotient of second order, such as
# (1 - cos x) / x^2, then keeps five digits, and differs from its limit by much less than _SAME_VALUE.
_BESIDE = 1e-5
_SAME_VALUE = 1e-3  # relative
_SHRINKS = 0.75  # as the distance halves: a little more than the factor by which its square root does
_TRIALS = (0.31, 0.83)  # shares of T, and of a state's size beyond its start, at which limits are compared
_DISTANCES = 4.0 ** np.arange(-3, 6)  # in a state's size: between two of them a root is sought
_ROOT_DECIMALS = 11  # a root is rounded to fewer than brentq finds, so that a root at 0 is exactly 0


def refuse_isolated_values(spec: Spec) -> None:
    for side, obstacle in spec.standing_obstacles:
        selections = [node for node in rough_nodes([obstacle]) if isinstance(node, Where)]
        for gap in _equalities(selections):
            variables = tuple(s for s in (*_flowing_states(spec), spec.t) if s in symbols_of(gap))
            if _is_thin(spec, gap, variables) and _has_own_value(spec, selections, gap, variables):
                names = " and ".join(repr(spec.labels[symbol]) for symbol in variables)
                fix = (
                    "to stop on a date, give exercise_times; for a period, write the condition with >= and <="
                    if variables == (spec.t,)
                    else "write the condition with >= or <=, or declare barriers with a rebate"
                )
                raise ModelError(
                    f"{'obstacle' if side > 0 else 'upper_obstacle'} has a value of its own just where an "
                    f"equality (Eq) in {names} holds, which the nodes and steps would pass over; {fix}"
                )


def _flowing_states(spec: Spec) -> Vector:
    """Return the states that move continuously: by a drift, by noise, or by the driver's derivatives."""
    return tuple(
        state
        for i, state in enumerate(spec.x)
        if any(entry != 0 for entry in (spec.drift[i], *spec.diffusion[i]))
        or depends([spec.driver], [*spec.gradient[i :: spec.d], *itertools.chain(*spec.hessian[i :: spec.d])])
    )


def _sign_rule(switch: sp.Expr) -> tuple[sp.Expr, int]:
    """Return (g, s) such that the switch has the sign of s g or, if s is 0, the sign of |g|."""
    if isinstance(switch, Magnitude) or (switch.is_Pow and switch.exp.is_even and switch.exp > 0):
        return _sign_rule(switch.args[0])[0], 0
    return (-switch, -1) if switch.could_extract_minus_sign() else (switch, 1)


def _equalities(selections: list[sp.Expr]) -> list[sp.Expr]:
    """Return each gap g for which the selections together tell g = 0 both from g > 0 and from g < 0."""
    signs: dict[sp.Expr, set[int]] = {}
    for gap, sign in (_sign_rule(node.args[0]) for node in selections):
        signs.setdefault(gap, set()).add(sign)
    return [gap for gap, found in signs.items() if found not in ({1}, {-1})]


def _is_thin(spec: Spec, gap: sp.Expr, variables: Vector) -> bool:
    """Return whether the gap vanishes on surfaces alone.

    Max(x - K, 0) and a table of steps can vanish on a whole region, since they have a constant branch.
    """
    steps = {node: sp.Dummy() for node in lookups([gap]) if spec.parameters[node.args[0]].kind == "step"}
    branches = list(itertools.islice(_branches(substitute(gap, steps), variables), _MOST_BRANCHES))
    flat = [branch for branch in branches if not depends([branch], variables)]
    return len(flat) < len(branches) and all(abs(spec.at_defaults(branch)) > 0 for branch in flat)


def _branches(expression: sp.Expr, variables: Vector) -> Iterator[sp.Expr]:
    """Yield the smooth formulas that the expression is pieced together from."""
    node = next((n for n in reversed(rough_nodes([expression])) if depends([n], variables)), None)
    if node is None:
        yield expression
        return
    for option in (node.args[0], -node.args[0]) if isinstance(node, Magnitude) else node.args[-2:]:
        yield from _branches(substitute(expression, {node: option}), variables)


def _has_own_value(spec: Spec, selections: list[sp.Expr], gap: sp.Expr, variables: Vector) -> bool:
    """Return whether the value on the equality is not between the limits from its two sides.

    Each outermost selection by the sign of `gap` is judged by itself, whatever stands around it.
    """
    rules = {node: _sign_rule(node.args[0]) for node in selections}
    signs = {node: sign for node, (g, sign) in rules.items() if g == gap}
    inner = set(subexpressions(arg for node in signs for arg in node.args))
    for node in signs.keys() - inner:
        below, on, above = (_where_sign_is(side, node, signs) for side in (-1, 0, 1))
        if not (
            _is_provably_between(gap, variables, below, on, above)
            or _fills_a_hole(spec, gap, variables, below, on, above)
        ):
            return True
    return False


def _where_sign_is(side: int, expression: sp.Expr, signs: Mapping[sp.Expr, int]) -> sp.Expr:
    """Return the branch that a selection takes where the gap has the sign `side`: -1, 0 or 1."""
    chosen: dict[sp.Expr, sp.Expr] = {}
    for node, sign in signs.items():  # inner ones first
        is_positive = sign * side > 0 if sign else side != 0
        chosen[node] = substitute(node.args[1 if is_positive else 2], chosen)
    return chosen[expression]


def _is_provably_between(
    gap: sp.Expr, variables: Vector, below: sp.Expr, on: sp.Expr, above: sp.Expr
) -> bool:
    """Return whether algebra shows that `on` lies between the other two, on the equality.

    It does if it equals one of them, or their mean, as Heaviside and sign do; or if all three are numbers in
    order.
    """
    differences = [on - below, on - above, 2 * on - below - above]
    if 0 in differences:
        return True
    if on.is_number and below.is_number and above.is_number:
        return bool((on - below) * (above - on) >= 0)
    roots = ((symbol, linear_root(gap, symbol)) for symbol in variables)
    on_the_equality = next(({symbol: root} for symbol, root in roots if root is not None), {})
    there = (substitute(difference, on_the_equality) for difference in differences)
    return any(written_size(one) < _MOST_EXPANDED and sp.expand(one) == 0 for one in there)


def _fills_a_hole(
    spec: Spec, gap: sp.Expr, variables: Vector, below: sp.Expr, on: sp.Expr, above: sp.Expr
) -> bool:
    """Return whether a side may be 0 / 0 or 0 log 0 on the equality, and has `on` for its limit.

    The limit is taken numerically, at the default parameters and at a few trial points.
    """
    if not _may_be_singular([below, above], variables):
        return False
    compared = False
    for share in _TRIALS:
        point = _trial_point(spec, share)
        symbol = variables[0]
        if (root := _root(spec, gap, symbol, point)) is None:
            continue
        value, step = spec.at_defaults(on, point | {symbol: root}), _BESIDE * (abs(root) or 1.0)
        misses = (
            [abs(spec.at_defaults(side, point | {symbol: root + k * outward}) - value) for k in (1, 2)]
            for side, outward in itertools.product({below, above}, (-step, step))
        )
        # A miss is small, or shrinks with the distance at least as its square root does.
        if not any(near <= max(_SAME_VALUE * abs(value), _SHRINKS * far) for near, far in misses):
            return False
        compared = True
    return compared


def _may_be_singular(expressions: list[sp.Expr], variables: Vector) -> bool:
    """Return whether they take the logarithm of, or divide by, anything that depends on the variables."""
    return any(
        (isinstance(node, sp.log) or (node.is_Pow and not node.exp.is_positive))
        and depends(node.args[:1], variables)
        for node in subexpressions(expressions)
    )


def _trial_point(spec: Spec, share: float) -> dict[sp.Symbol, float]:
    """Return values of t, the states and the unknowns that are unlikely to be special."""
    starts = map(spec.at_defaults, spec.x0)
    point = {state: x + share * (abs(x) or 1.0) for state, x in zip(spec.x, starts, strict=True)}
    return point | {spec.t: share * spec.at_defaults(spec.T), **dict.fromkeys(spec.unknowns, share)}


def _root(spec: Spec, gap: sp.Expr, symbol: sp.Symbol, point: Mapping[sp.Symbol, float]) -> float | None:
    """Return a value of one symbol at which `gap` vanishes, with the others as at the point; or None."""
    if (root := linear_root(gap, symbol)) is not None:
        return spec.at_defaults(root, point)
    from scipy.optimize import brentq

    def at(place: float) -> float:
        return spec.at_defaults(gap, {**point, symbol: place})

    places = abs(point[symbol]) * np.concatenate([-_DISTANCES[::-1], _DISTANCES])
    for (left, one), (right, other) in itertools.pairwise((place, at(place)) for place in places.tolist()):
        if one * other <= 0:
            return round(float(brentq(at, left, right)), _ROOT_DECIMALS)
    return None
