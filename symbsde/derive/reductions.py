"""Exact reductions of a model to a simpler problem, proved from its formulas."""

import math
from collections.abc import Iterable, Mapping

import sympy as sp

from symbsde.derive.calculus import derivative
from symbsde.derive.coordinates import Coordinates
from symbsde.derive.paths import PathFormulas
from symbsde.interface.structure import Reduction
from symbsde.model.functions import Where
from symbsde.model.graph import depends, subexpressions
from symbsde.model.spec import Spec


def reductions(spec: Spec, working: Coordinates, paths: PathFormulas | None) -> tuple[Reduction, ...]:
    """Each needs a Y that nothing constrains, and an X that meets no edge."""
    has_edge = any(not axis.log and (axis.low, axis.high) != (None, None) for axis in working.axes)
    if spec.obstacles or spec.bounded or spec.periodic or spec.events or has_edge:
        return ()
    gaussian = paths is not None and _is_gaussian(paths) and not depends([spec.driver], (spec.t, *spec.x))
    holds = {
        Reduction.RICCATI: _is_linear_quadratic(spec),
        Reduction.COLE_HOPF: gaussian and _is_evenly_quadratic(spec),
        Reduction.EXPECTATION: gaussian and _degree([spec.driver], dict.fromkeys((spec.y, *spec.z), 1)) <= 1,
    }
    return tuple(reduction for reduction in holds if holds[reduction])


def _degree(expressions: Iterable[sp.Expr], degrees: Mapping[sp.Expr, float]) -> float:
    """A bound on their degree, if these symbols have these degrees. Only a polynomial's is finite."""
    expressions, found = list(expressions), dict(degrees)
    for node in subexpressions(expressions):
        parts = [found.get(arg, 0) for arg in node.args]
        if node.is_Add or not any(parts) or (isinstance(node, Where) and not parts[0]):
            found[node] = max(parts)
        elif node.is_Mul:
            found[node] = sum(parts)
        else:
            found[node] = (
                parts[0] * int(node.exp) if node.is_Pow and node.exp.is_Integer and node.exp > 0 else math.inf
            )
    return max(found.get(expression, 0) for expression in expressions)


def _is_gaussian(paths: PathFormulas) -> bool:
    """Whether w has an affine drift and a constant diffusion."""
    varies = any(k for *_, k in paths.diffusion.entries)
    return not varies and all(not k or k in paths.state_factors for _, k in paths.drift.entries)


def _is_linear_quadratic(spec: Spec) -> bool:
    """Whether the equation keeps u quadratic in x: then z has the degree 1, and y the degree 2."""
    degrees = dict.fromkeys((*spec.x, *spec.z), 1) | {spec.y: 2}
    return (
        _degree([spec.terminal, spec.driver], degrees) <= 2
        and _degree(spec.drift, degrees) <= 1
        and not depends(sp.flatten(spec.diffusion), spec.x)
    )


def _is_evenly_quadratic(spec: Spec) -> bool:
    """Whether f is a |z|^2 / 2 + theta . z + c."""
    if _degree([spec.driver], dict.fromkeys(spec.z, 1) | {spec.y: math.inf}) != 2:
        return False
    slopes = {z: derivative(spec.driver, z) for z in spec.z}
    strengths = {derivative(slope, z) for z, slope in slopes.items()}
    mixed = any(depends([slope], set(spec.z) - {z}) for z, slope in slopes.items())
    return len(strengths) == 1 and sp.S.Zero not in strengths and not mixed
