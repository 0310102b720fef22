"""A layer beside a barrier, within which a control acts otherwise than on every node.

A fast control makes the cells wide and the added diffusion large. If it drives X into the barrier from the
first node, the levels continue that policy up to the barrier, and all agree. But there u is given, and the
equation may then choose another control. Optimal dividends are the example: a firm pays at its greatest rate,
except when it is close to ruin.

So F is read on the barrier, with the slope at which the first node's policy would leave it at rest. If the
drift has turned there, what is left of F is a source that no level feels. By the comparison principle it is
worth at most its size times the horizon, or divided by the rate of discount.
"""

import numpy as np

from symbsde.grid.assembled.level import AssembledLevel
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.terms import Terms
from symbsde.interface.form import GRADIENT
from symbsde.interface.functions import Array

_TURNED = 0.5  # of the first node's outward speed: a smooth control changes by less over a cell
_HELD = 4.0  # times the diffusion that a node needs: one that was given more had another control


def thin_layers(plan: AssembledPlan, level: AssembledLevel) -> Array:
    """Return that bound by component. It is 0 once the first node needs no added diffusion."""
    mesh, total = level.mesh, np.zeros(len(level.u))
    if mesh.form.linear or not plan.operator.is_monotone:
        return total
    for i, axis in enumerate(mesh.axes):
        for (node, kind), inward in zip(axis.ends, (1, -1), strict=True):
            if kind.fixes_u:
                total += _worth_on(plan, level, i, mesh.face(i, node), inward)
    return total


def _lasting(plan: AssembledPlan, by_value: Array) -> Array:
    """Return the time for which a source may act, from dF/du where it is.

    A stationary plan's horizon ends where X leaves, but a policy in the layer may keep it there.
    """
    if not plan.problem.stationary:
        return np.full(by_value.shape, plan.problem.T)
    return np.where(by_value < 0, np.maximum(-1 / by_value, plan.horizon), plan.horizon)


def _worth_on(plan: AssembledPlan, level: AssembledLevel, i: int, face: Array, inward: int) -> Array:
    """Return by component the greatest worth of such a source on a face of axis i."""
    mesh = level.mesh
    first = face + inward * mesh.strides[i]
    # The first node's added diffusion answers to the second one's speed too.
    own, second = (mesh.terms.drift[:, i, nodes] for nodes in (first, first + inward * mesh.strides[i]))
    drift = inward * np.fmin(inward * own, inward * second)
    counted = mesh.is_unconstrained()[:, first] & (inward * drift < 0)
    counted &= mesh.added[:, i, first] > 0
    is_held = _is_held(level)[:, first]
    if not (counted | is_held).any():
        return np.zeros(len(mesh.u))
    terms = Terms(mesh.problem, len(face))
    terms.states[...], terms.means[...] = mesh.terms.states[:, face], mesh.terms.means[:, first]
    terms.jets[...] = mesh.terms.jets[..., first]
    terms.jets[:, 0] = mesh.u[:, face]
    terms.evaluate(0.0)
    # In a finite horizon F is -du/dt, which on a barrier is the rebate's, and is taken to be 0.
    terms.jets[:, GRADIENT + i] -= np.where(counted & (own / drift >= _TURNED), terms.rate / own, 0.0)
    terms.evaluate(0.0)
    has_turned = counted & (terms.drift[:, i] / drift < _TURNED)
    worth = np.nan_to_num(np.abs(terms.rate)) * _lasting(plan, terms.by_value)
    return np.asarray(np.where(has_turned | is_held, worth, 0.0).max(axis=1))


def held_by_added_diffusion(plan: AssembledPlan, level: AssembledLevel) -> Array:
    """Return by component the like bound on a stationary u that was solved with too much added diffusion.

    Newton's method never lowers the added diffusion within a step. Once the nodes reach into such a layer, an
    iterate that strays to the fast control may thus bring u back to where it was, though F is far from 0.
    """
    mesh, is_held = level.mesh, _is_held(level)
    if not (level.stationary and is_held.any()):
        return np.zeros(len(level.u))
    level.stationary.linearise()
    worth = np.abs(mesh.right) * _lasting(plan, mesh.terms.by_value)
    return np.asarray(np.where(is_held, worth, 0.0).max(axis=1))


def _is_held(level: AssembledLevel) -> Array:
    """Return by (component, node) whether a stationary u was solved with far more diffusion than it needs."""
    mesh, solver = level.mesh, level.stationary
    if not solver or mesh.form.linear:
        return np.zeros(mesh.u.shape, bool)
    is_more = solver.added_in_the_last_step > _HELD * (mesh.added + mesh.terms.diffusion.clip(0.0))
    return np.asarray(is_more.any(axis=1) & mesh.is_unconstrained())
