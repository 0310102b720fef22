"""Whether a stationary solution depends on the first guess."""

import numpy as np

from symbsde.errors import InstabilityError, ModelError
from symbsde.grid.assembled.contract.contract import Contract
from symbsde.grid.assembled.space.mesh import Mesh
from symbsde.grid.assembled.time.discount import is_discounted
from symbsde.grid.assembled.time.stationary import Stationary
from symbsde.grid.failure import Failure
from symbsde.interface.functions import Array
from symbsde.interface.intervals import Interval

_USUAL_SHIFTS = (3.0, -3.0, 300.0, -300.0)  # of the first guess, in units of u's size
# Of the solution, upwards and downwards: closely where a guess may lie, and then by octaves.
_SHIFTS = np.outer([1, -1], 2 ** np.r_[-7:3:0.5, 3:41])
_MOST_BASINS = 3  # on each side, from which another solution is sought
_ANOTHER = 1e-3  # of u's size, by which another solution differs


def check_other_guesses(solver: Stationary) -> None:
    """Refuse the solver's solution if another guess leads to another. One that leads to none says nothing."""
    mesh = solver.mesh
    if is_discounted(mesh.problem) or (mesh.form.linear and not mesh.problem.functions.flux):
        return
    found, size = mesh.u.copy(), solver.size()
    guess = Contract(mesh).at_maturity()
    size += float(np.median(np.abs(guess)))
    is_unconstrained, others = mesh.is_unconstrained() & mesh.likely, {"doubled": 2 * guess}
    reachable = _before_any_pole(mesh, found, size)
    if (repels := _repels(solver, found, size, is_unconstrained) & reachable).any():
        lowest, highest = np.sort(np.append(0.0, _SHIFTS[reachable]))[[0, -1]]
        usual = [shift * size for shift in _USUAL_SHIFTS if lowest <= shift <= highest]
        others |= {f"moved by {shift:.2g}": guess + shift for shift in usual}
        # The far end of a range of shifts that repel lies beside another solution, if there is one.
        for shifts, own, counted in zip(size * _SHIFTS, repels, reachable, strict=True):
            for shift in shifts[:-1][(own[:-1] > own[1:]) & counted[1:]][:_MOST_BASINS].tolist():
                others[f"about {shift:.2g} from this one"] = found + shift
    for how, other in others.items():
        try:
            solver.solve(other, is_close=False)
            if np.abs(mesh.u - found)[:, mesh.likely].max() <= _ANOTHER * size:
                continue
            solver.memory()
        except (Failure, ModelError, InstabilityError):
            continue
        raise ModelError(
            f"the stationary solution depends on the first guess: a terminal value that is {how} leads "
            "to another; give a finite T"
        )
    solver.solve(found, is_close=True)


def _before_any_pole(mesh: Mesh, found: Array, size: float) -> Array:
    """Return for each of _SHIFTS whether the driver stays finite as the solution moves that far.

    A recursive utility has a pole at y = 0. What lies beyond it belongs to another problem.
    """
    problem, shifts = mesh.problem, np.append(0.0, size * _SHIFTS)[:, None]
    y = [Interval(u + shifts.clip(None, 0.0), u + shifts.clip(0.0)) for u in found[:, mesh.likely]]
    controls, is_finite = np.ones(problem.model.controls), np.ones((len(shifts), mesh.likely.sum()), bool)
    x = mesh.x[:, mesh.likely]
    for value in problem.functions.driver.entries(
        0.0, x, y if problem.model.components else y[0], controls
    ).values():
        is_finite &= np.isfinite(Interval.of(value).high - Interval.of(value).low)
    return np.asarray((is_finite[1:] | ~is_finite[0]).all(axis=1)).reshape(_SHIFTS.shape)


def _repels(solver: Stationary, found: Array, size: float, nodes: Array) -> Array:
    """Return for each of _SHIFTS whether, on some of the nodes, F fails to push the shifted solution back.

    If it pushes all of them back, each is a strict supersolution or subsolution, and by Serrin's sweeping
    principle no other solution lies among them.
    """
    repels = []
    for shift in (size * _SHIFTS).ravel().tolist():
        solver.mesh.u[...] = found + shift
        solver.linearise()
        repels.append(not (shift * solver.mesh.right[nodes] < 0).all())
    return np.reshape(repels, _SHIFTS.shape)
