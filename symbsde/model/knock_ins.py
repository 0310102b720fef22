"""Refuse a knock-in whose components would not be functions of t and x.

A component whose rebate is None *goes on* through the barriers. The others are *knocked*: from the first
touch they are their rebates. So a knocked component has two values where X has come back, one for the paths
that have touched and one for those that have not, and nothing that goes on may depend on it.
"""

from collections.abc import Iterator

import sympy as sp

from symbsde.errors import ModelError
from symbsde.model.graph import depends
from symbsde.model.spec import Spec, parts


def check_knock_in(spec: Spec) -> None:
    if not spec.is_system:
        return
    names = [spec.labels[y] for y in spec.unknowns]
    knocked = [k for k in range(len(names)) if k not in spec.going_on]
    if not knocked:
        raise ModelError("every rebate is None, so the barriers do nothing; give one, or drop them both")
    for k in knocked:
        for j in knocked:
            if depends([parts(spec.rebate)[k]], [spec.unknowns[j]]):
                raise ModelError(
                    f"rebate[{k}] uses {names[j]!r}, which ends at the barrier too; a rebate may use only "
                    "the components whose own rebate is None"
                )
    for j in knocked:
        own = _symbols_of_component(spec, j)
        for what, expressions in _what_goes_on(spec):
            if depends(expressions, own):
                raise ModelError(
                    f"{what} goes on through the barrier, but depends on {names[j]!r}, whose value then "
                    "depends on whether X has touched it. Let it use only components whose rebate is None"
                )


def _symbols_of_component(spec: Spec, k: int) -> list[sp.Expr]:
    """Return its y, z, gradient and Hessian, and the jumps' integrals that use its change."""
    d, m = spec.d, spec.m
    found = [spec.unknowns[k], *spec.z[k * m : (k + 1) * m], *spec.gradient[k * d : (k + 1) * d]]
    found += [entry for row in spec.hessian[k * d : (k + 1) * d] for entry in row]
    for jump in spec.jumps:
        found += [
            G for G, integrand in jump.integrals.items() if depends([integrand], jump.change[k : k + 1])
        ]
    return found


def _what_goes_on(spec: Spec) -> Iterator[tuple[str, list[sp.Expr]]]:
    """Yield X and each component that goes on, with the formulas that decide it."""
    if spec.going_on:
        yield "X", list(spec.coefficients())
    given = (spec.driver, spec.flux, *spec.obstacles, *(event.y for event in spec.events))
    for k in spec.going_on:
        holders = [spec.unknowns[rule.holder] for rule in spec.exercise_rules if rule.component == k]
        yield repr(spec.labels[spec.unknowns[k]]), [*(parts(value)[k] for value in given), *holders]
