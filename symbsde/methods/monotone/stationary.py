"""One level of 0 = F: Newton's method from a coarser level's solution, or ever longer steps from a guess."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from symbsde.errors import InstabilityError, ModelError
from symbsde.interface.functions import Array
from symbsde.methods.monotone import kernels
from symbsde.methods.monotone.kernels import BY_GRADIENT, BY_VALUE, FINE
from symbsde.methods.monotone.march import WORK_ON_A_LINE, Failure, step_on_a_line
from symbsde.methods.monotone.mesh import Mesh
from symbsde.solve.budget import Budget
from symbsde.solve.hessian_error import around

_FACTORISING = 3e-8  # work, times the nodes to the power 1.5
_ITERATIONS, _MOST_ITERATIONS = 5, 60  # of Newton's method: usually, and on a plane at most
_MOST_STEPS, _MOST_FAILURES, _MOST_REPEATS = 400, 40, 8
_GENTLE = 0.2  # of u's size: after a step that changes it by less, the next is longer
_LONGER, _SHORTER = 3.0, 4.0
_AT_REST, _ENDLESS = (
    1e-4,
    1e15,
)  # a change, once steps outlast the equation's memory; and a step, in first ones
_FIRST_STEPS, _LONG = 10, 1e6  # that give u its size; and a step, in first ones, that is as good as Newton's
_ROUNDING = 1e-6  # of the longest memory, by which another may be negative
_SLOWEST = 10.0  # times its last change: what an iteration that has not settled may have left
_UNBOUNDED = 1e9  # times u's size after the first steps
_LONGEST_MEMORY = 1e12  # times the stiffest node's: beyond it, the equation is singular but for rounding
_USUAL_SHIFTS = (3.0, -3.0, 300.0, -300.0)  # of the first guess, in u's size
# Of the solution, in u's size, upwards and downwards: closely where a guess may lie, and then by octaves.
_SHIFTS = np.outer([1, -1], 2 ** np.r_[-7:3:0.5, 3:41])
_MOST_BASINS = 3  # on each side, from which a solution is sought
_ANOTHER = 1e-3  # of u's size, by which another solution differs
UNDECIDED = (
    "the stationary solution depends on the first guess, or there is none: the terminal value is forgotten "
    "never, or too slowly to tell; discount more, stop X sooner, or give a finite T"
)


def work_of(d: int, nodes: float) -> float:
    return _ITERATIONS * (WORK_ON_A_LINE * nodes if d == 1 else _FACTORISING * nodes**1.5)


def _jacobian(mesh: Mesh) -> tuple[sparse.csr_array, Array]:
    """Of the rate by u, over all the kernels' nodes, as _linearise has it; and which of them are free."""
    flat, d = mesh.flat, mesh.problem.d
    terms, free = flat["terms"], np.flatnonzero(flat["floor"][0] < flat["ceiling"][0])
    entries: list[tuple[Array | int, Array]] = [(0, terms[BY_VALUE, free])]
    row = BY_GRADIENT + d
    for i, a in enumerate(mesh.strides):
        below, above, drift = flat["below"][i, free], flat["above"][i, free], terms[BY_GRADIENT + i, free]
        diffusion = 2 * (terms[row, free] + flat["added"][i, free])
        lower = (diffusion - drift * above) / (below + above) / below
        upper = (diffusion + drift * below) / (below + above) / above
        entries += [(-a, lower), (a, upper), (0, -lower - upper)]
        for j in range(i + 1, d):
            mixed, gaps = terms[row + j - i, free], (flat["below"][j, free], flat["above"][j, free])
            b = np.where(mixed < 0, -1, 1) * mesh.strides[j]
            for side, own, other in (
                (1, above, np.where(mixed < 0, *gaps)),
                (-1, below, np.where(mixed < 0, *gaps[::-1])),
            ):
                weight = np.abs(mixed) / (2 * own * other)
                entries += [(side * (a + b), weight), (side * a, -weight), (side * b, -weight), (0, weight)]
        row += d - i
    columns = np.concatenate([free + move for move, _ in entries])
    values = np.concatenate([value for _, value in entries])
    return sparse.csr_array(
        (values, (np.tile(free, len(entries)), columns)), shape=[terms.shape[1]] * 2
    ), free


def _solve(mesh: Mesh, jacobian: sparse.csr_array, own: float, free: Array, right: Array) -> Array:
    """(own - jacobian) v = right on the free nodes, and v = right on the others; ghosts follow their rule."""
    size, (ghost, last, before), ratio = len(right), mesh.ghost_nodes.T, mesh.ghost_ratios
    chosen = (
        len(ghost) - 1 - np.unique(ghost[::-1], return_index=True)[1]
    )  # a corner has its last axis's rule
    ghost, last, before, ratio = ghost[chosen], last[chosen], before[chosen], ratio[chosen]
    rule = sparse.csr_array(
        (np.append(-1 - ratio, ratio), (np.tile(ghost, 2), np.append(last, before))), shape=(size, size)
    )
    weight, diagonal = np.zeros(size), np.ones(size)
    weight[free] = 1 / (
        np.abs(own - jacobian.diagonal()[free]) + 1e-300
    )  # so that pivots stay on the diagonal
    diagonal[free] = own * weight[free]
    matrix = sparse.diags_array(diagonal) - sparse.diags_array(weight) @ jacobian + rule
    right = np.where(weight > 0, weight * right, right)
    right[ghost] = 0.0
    try:
        found: Array = splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1).solve(right)
    except RuntimeError:  # it is singular
        return right + np.nan
    return found


def _step_on_a_plane(mesh: Mesh, own: float, budget: Budget) -> None:
    """As kernels.step_on_a_line, with a sparse factorisation."""
    equation = mesh.equation
    (u, floor, ceiling, rate) = (mesh.flat[name][0] for name in ("u", "floor", "ceiling", "rate"))
    is_real, last, correction, previous = np.zeros(len(u), bool), u.copy(), np.zeros(len(u)), math.inf
    is_real[np.setdiff1d(np.arange(mesh.ghost_nodes.max()), mesh.ghost_nodes[:, 0])] = True
    for iteration in range(_MOST_ITERATIONS):
        budget.tick(0.0)
        kernels.linearise(equation, iteration < kernels.FRESH_ITERATIONS)
        equation.iterations += 1
        if equation.outcome != FINE:
            correction /= 2
            u -= correction
            continue
        jacobian, free = _jacobian(mesh)
        residual = rate - own * (u - last)
        trial = u + residual / (np.abs(own - jacobian.diagonal()) + 1e-300)
        free = free[(floor[free] <= trial[free]) & (trial[free] <= ceiling[free])]
        right = np.clip(trial, floor, ceiling) - u
        right[free] = residual[free]
        correction = _solve(mesh, jacobian, own, free, right) * is_real
        u += correction
        changes = np.abs(correction) / (np.abs(u) + equation.least_size)
        size, equation.failed_at = float(changes.max()), int(changes.argmax())
        if size < equation.tolerance or previous / 2 < size < kernels.STALLS_BELOW:
            equation.unsettled += size
            return
        if math.isnan(previous := size):
            break
    equation.outcome = equation.outcome or kernels.UNSETTLED


class Stationary:
    def __init__(self, mesh: Mesh, likely: Array, budget: Budget) -> None:
        self._mesh, self._likely, self._budget, self.steps = mesh, likely, budget, 0

    def _step(self, h: float) -> bool:
        """Euler's implicit one, of any length. If it fails, u is as it was."""
        mesh, before = self._mesh, self._mesh.u.copy()
        mesh.equation.unsettled, self.steps = 0.0, self.steps + 1
        if mesh.problem.d == 1:
            step_on_a_line(mesh, (1 / h, 1 / h, 0.0), self._budget, 0.0)
        else:
            _step_on_a_plane(mesh, 1 / h, self._budget)
        if mesh.equation.outcome != FINE:
            mesh.u[...] = before
        return bool(mesh.equation.outcome == FINE)

    def _finish(self) -> bool:
        """The added diffusion lags behind u, so solve again until that stands. What it still moves counts."""
        mesh, change = self._mesh, 0.0
        for repeat in range(_MOST_REPEATS):
            before = mesh.u.copy()
            if not self._step(math.inf):
                return False
            change = (np.abs(mesh.u - before) / (np.abs(mesh.u) + mesh.equation.least_size))[
                self._likely
            ].max(initial=0.0) * bool(repeat)
            if not mesh.added.any() or (repeat and change < mesh.equation.tolerance):
                break
        else:
            change *= _SLOWEST
        mesh.equation.unsettled += change
        return True

    def _size(self) -> float:
        return float(np.abs(self._mesh.u[self._likely]).max(initial=0.0) + self._mesh.equation.least_size)

    def solve(self, guess: Array, is_close: bool) -> None:
        """Steps that follow u's changes lead to the solution that a long horizon would."""
        mesh, equation = self._mesh, self._mesh.equation
        mesh.u[...] = np.clip(guess, mesh.floor, mesh.ceiling)
        if is_close and self._finish():
            return
        kernels.linearise(equation, 1)
        h = first = 1 / (equation.stiffest or 1.0)
        failures, first_size = 0, 0.0
        for step in range(_MOST_STEPS if equation.outcome == FINE else 0):
            self._budget.tick(0.0)
            before = mesh.u.copy()
            if not self._step(h):
                h, failures = h / _SHORTER, failures + 1
                if failures > _MOST_FAILURES:
                    break
                continue
            size = self._size()
            change = np.abs(mesh.u - before)[self._likely].max(initial=0.0) / size
            first_size = size if step < _FIRST_STEPS else first_size or size
            if size > _UNBOUNDED * first_size:
                break
            if change < _AT_REST and h > _LONG * first and self._finish():
                return
            if h > _ENDLESS * first:
                raise ModelError(UNDECIDED)
            h *= _LONGER if change < _GENTLE else 1.0
        growth = self._size() / (first_size or math.inf)
        raise Failure(equation.outcome, 0.0, mesh.place(equation.failed_at), growth)

    def memory(self) -> float:
        """How long a disturbance in proportion to u lasts at most, near the start. It must die out."""
        mesh = self._mesh
        kernels.linearise(mesh.equation, 1)
        (jacobian, free) = _jacobian(mesh)
        (u, floor, ceiling) = (mesh.flat[name][0] for name in ("u", "floor", "ceiling"))
        free = free[(floor[free] < u[free]) & (u[free] < ceiling[free])]
        weights, right = np.abs(u) + self._size(), np.zeros(len(u))
        right[free] = weights[free]
        mesh.flat["room"][0] = _solve(mesh, jacobian, 0.0, free, right) / weights
        lasting = mesh.view("room")[0][self._likely]
        longest = float(np.abs(lasting).max(initial=0.0))
        if not longest * mesh.equation.stiffest < _LONGEST_MEMORY:
            raise ModelError(UNDECIDED)
        if lasting.min(initial=0.0) < -_ROUNDING * longest:
            raise InstabilityError(
                "there is no stable stationary solution: the one that was found repels, so that a long "
                "horizon leads away from it; discount more, or start from another terminal value"
            )
        return longest

    def effect_of(self, source: Array) -> float:
        """What a source on the free nodes adds to u near the start, by the linearised equation."""
        mesh = self._mesh
        jacobian, free = _jacobian(mesh)
        u, floor, ceiling = (mesh.flat[name][0] for name in ("u", "floor", "ceiling"))
        free, right = free[(floor[free] < u[free]) & (u[free] < ceiling[free])], np.zeros(len(u))
        mesh.view("room")[0][...] = source
        right[free] = mesh.flat["room"][0][free]
        mesh.flat["room"][0] = _solve(mesh, jacobian, 0.0, free, right)
        return float(np.abs(mesh.view("room")[0][around(mesh.axes, mesh.problem.x0)]).max())

    def check_other_guesses(self, guess: Array) -> None:
        """One from which no solution is found says nothing."""
        mesh, found, size = self._mesh, self._mesh.u.copy(), self._size() + float(np.median(np.abs(guess)))
        others = {"doubled": 2 * guess}
        if not self._only_discounts(found, size) and (repels := self._repels(found, size)).any():
            others |= {f"moved by {shift * size:.2g}": guess + shift * size for shift in _USUAL_SHIFTS}
            # The far end of a range of shifts that repel lies beside another solution, if there is one.
            for shifts, own in zip(size * _SHIFTS, repels, strict=True):
                for shift in shifts[:-1][own[:-1] > own[1:]][:_MOST_BASINS].tolist():
                    others[f"about {shift:.2g} from this one"] = found + shift
        for how, other in others.items():
            try:
                self.solve(other, is_close=False)
                if np.abs(mesh.u - found)[self._likely].max(initial=0.0) <= _ANOTHER * size:
                    continue
                self.memory()
            except (Failure, ModelError, InstabilityError):
                continue
            raise ModelError(
                f"the stationary solution depends on the first guess: a terminal value that is {how} leads "
                "to another; give a finite T"
            )
        mesh.u[...] = found

    def _linearise_at(self, u: Array) -> None:
        self._mesh.u[...] = u
        kernels.linearise(self._mesh.equation, 1)

    def _only_discounts(self, found: Array, size: float) -> bool:
        """Whether dF/du is one negative number, so that a shift dies out."""
        rates = []
        for shift in (*_USUAL_SHIFTS, *_SHIFTS[:, -1]):
            self._linearise_at(found + shift * size)
            rates.append(self._mesh.terms[BY_VALUE][~self._mesh.is_stopped])
        return bool(np.min(rates) == np.max(rates) < 0)

    def _repels(self, found: Array, size: float) -> Array:
        """For each of _SHIFTS, whether F fails to push the shifted solution back, on some likely node.

        If it pushes all of them back, each is a strict supersolution or subsolution, and by Serrin's sweeping
        principle no other solution lies among them.
        """
        mesh, repels = self._mesh, []
        is_free, rate = self._likely & (mesh.floor < found) & (found < mesh.ceiling), mesh.view("rate")[0]
        for shift in (size * _SHIFTS).ravel().tolist():
            self._linearise_at(found + shift)
            repels.append(not (shift * rate[is_free] < 0).all())
        return np.reshape(repels, _SHIFTS.shape)
