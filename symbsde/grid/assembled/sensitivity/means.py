"""The tangent of the jumps' means.

A mean change is linear in u, so its tangent is the same mean of v, unless the parameter is in the jump's map
or density. Then it also moves the weights of the quadrature or the convolution, which are found numerically.
So those are built for a parameter a step below and above, and differenced. No equation is solved with them.
"""

import numpy as np

from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.sensitivity.direction import Direction
from symbsde.grid.assembled.space.jump_terms import JumpTerm, jump_term
from symbsde.grid.assembled.space.mesh import Mesh
from symbsde.interface.functions import Array
from symbsde.solve.features.jumps import Jumps


class _Differenced:
    """The derivative of one kind's means along v and the parameter, at the mesh's u."""

    def __init__(self, mesh: Mesh, below: JumpTerm, above: JumpTerm, step: float) -> None:
        self._mesh, self._below, self._above, self._step = mesh, below, above, step

    def means(self, t: float, u: Array, nudge: float = 0.0) -> Array:
        """As with any term, the argument is the unknown of its own equation: here v."""
        about, change = self._mesh.u, self._step * u
        rise = self._above.means(t, about + change) - self._below.means(t, about - change)
        return np.asarray(rise / (2 * self._step))

    def fixed_matrix(self) -> None:
        """It depends on u, so it is no fixed matrix times v."""


def are_differenced(direction: Direction) -> bool:
    has_integrands = any(jump.integrands.shape[0] for jump in direction.problem.model.code.jumps)
    return has_integrands or direction.variation.position in direction.code.in_means


def tangent_terms(
    plan: AssembledPlan, mesh: Mesh, terms: list[JumpTerm], direction: Direction
) -> list[JumpTerm]:
    """Return what takes the means of v, from u's mesh and what takes those of u."""
    if not are_differenced(direction):
        return terms
    sides = [terms, terms]
    if direction.variation.position in direction.code.in_means:
        sides = [
            [jump_term(plan, mesh, *pair) for pair in zip(plan.landings, jumps.kinds, strict=True)]
            for jumps in (problem.feature(Jumps) for problem in direction.neighbours)
            if jumps
        ]
    return [_Differenced(mesh, below, above, direction.step) for below, above in zip(*sides, strict=True)]
