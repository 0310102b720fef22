"""Exact reductions of a model to a simpler problem, proved from its formulas."""

import sympy as sp

from symbsde.derive.calculus import derivative
from symbsde.derive.coordinates import Coordinates
from symbsde.derive.paths import PathFormulas
from symbsde.model.functions import RealFunction
from symbsde.model.graph import depends, subexpressions
from symbsde.model.spec import Spec


def cole_hopf_strength(spec: Spec, working: Coordinates, paths: PathFormulas | None) -> sp.Expr | None:
    """The a for which Y0 = c T + log(E exp(a xi)) / a is one Gaussian integral, if there is one.

    That needs f = a |z|^2 / 2 + theta . z + c with constant a, theta and c, so that exp(a Y) solves a linear
    equation; no obstacle; and a w with an affine drift, a constant diffusion and no edge.
    """
    if paths is None or spec.obstacles or depends([spec.driver], (spec.t, spec.y, *spec.x)):
        return None
    if any(not axis.log and (axis.low, axis.high) != (None, None) for axis in working.axes):
        return None
    if any(k for *_, k in paths.diffusion.entries) or any(
        k and k not in paths.state_factors for _, k in paths.drift.entries
    ):
        return None
    # Derivatives do not show a jump.
    if any(
        isinstance(part, RealFunction) and depends([part], spec.z) for part in subexpressions([spec.driver])
    ):
        return None
    slopes = [derivative(spec.driver, z) for z in spec.z]
    strengths = {derivative(slope, z) for slope, z in zip(slopes, spec.z, strict=True)}
    if len(strengths) != 1 or depends(strengths, spec.z) or sp.S.Zero in strengths:
        return None
    (a,) = strengths
    mixed = any(depends([slope], set(spec.z) - {z}) for slope, z in zip(slopes, spec.z, strict=True))
    return None if mixed else a
