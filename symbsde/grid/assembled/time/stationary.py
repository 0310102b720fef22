"""One level of 0 = F: Newton's method from a coarser level's solution, or ever longer steps from a guess.

Steps that follow u's changes lead to the solution that a long horizon would. This is pseudo-transient
continuation (Kelley and Keyes, 1998).
"""

import functools
import math

import numpy as np

from symbsde.errors import InstabilityError, ModelError
from symbsde.grid.assembled.contract.contract import begin_interval
from symbsde.grid.assembled.records import CENTRE
from symbsde.grid.assembled.space.means import Means
from symbsde.grid.assembled.space.mesh import Mesh
from symbsde.grid.assembled.time.banded_system import BandedSystem
from symbsde.grid.assembled.time.discount import is_discounted
from symbsde.grid.assembled.time.implicit import SLOWEST
from symbsde.grid.assembled.time.pseudo_time import PseudoTime
from symbsde.grid.assembled.time.sparse_system import SparseSystem, resting_levels
from symbsde.grid.failure import Failure
from symbsde.interface.functions import Array
from symbsde.solve.budget import Budget, GiveUp

USUAL_ITERATIONS = 5  # of Newton's method, on a level
# The work of a sparse factorisation is this factor times the number of unknowns to this power, by the number
# of states. In one state it is that of the assembly, and in three that of an iteration.
_FACTORISING = {1: (1e-6, 1.0), 2: (3e-8, 1.5), 3: (3e-8, 4 / 3)}
GMRES_ITERATIONS = 25  # usually, each of which takes the jumps' means
_WORK_OF_A_PRODUCT = 2e-4  # in seconds: Python's part in one of those,
_FOR_AN_UNKNOWN = 1.5e-7  # and the part of the means, the triangular solves and the orthogonalisation

_MOST_STEPS, _MOST_FAILURES = 400, 40
_LONGER, _SHORTER = 3.0, 4.0  # the factors on a step after a gentle one, and after one that failed
_GENTLE = 0.2  # of u's size: a smaller change in a step is gentle
_AT_REST = 1e-4  # of u's size: after a smaller change in a long step, Newton's method takes over
# In units of the shortest time in which a node near the start decays: a long step, and one after which u
# would never come to rest.
_LONG, _ENDLESS = 1e6, 1e15
_FIRST_STEPS = 10  # that give u its size
_UNBOUNDED = 1e9  # times that size
_MOST_REPEATS = 8  # of Newton's method, while the added diffusion still changes
_LONGEST_MEMORY = 1e12  # in the same units: beyond it, the equation is singular but for rounding
_ROUNDING = 1e-6  # of the longest memory, by which another may be negative

UNDECIDED = (
    "the stationary solution depends on the first guess, or there is none: the terminal value is forgotten "
    "never, or too slowly to tell; discount more, stop X sooner, or give a finite T"
)


def work_of_factorising(d: int, unknowns: float) -> float:
    factor, power = _FACTORISING[d]
    return float(factor * unknowns**power)


class Stationary:
    def __init__(self, mesh: Mesh, stepper: PseudoTime, means: Means, budget: Budget) -> None:
        self.mesh, self._stepper, self._means, self._budget, self.steps = mesh, stepper, means, budget, 0
        self._failure = Failure(0.0, mesh.problem.x0)  # the latest
        self._solves, self.added_in_the_last_step = 0, np.zeros(0)
        self._reserved_products = USUAL_ITERATIONS * GMRES_ITERATIONS  # that are still paid for
        stepper.solve = self._solve_for_the_correction

    def _solve_for_the_correction(self, own: float) -> None:
        mesh, self._solves = self.mesh, self._solves + 1
        if self._solves > USUAL_ITERATIONS:  # whose work the level has reserved
            self._budget.spend(work_of_factorising(mesh.problem.d, mesh.u.size))
        if mesh.form.chained:
            mesh.right[...] = np.where(mesh.sides != 0, resting_levels(mesh, mesh.u) - mesh.u, mesh.right)
        system = SparseSystem(mesh, self._means, self._budget, own, mesh.solved > 0)
        mesh.right[...] = system.solve(mesh.right)
        self._reserved_products -= system.products if self._means else 0
        if self._reserved_products < 0:
            self._budget.spend(
                -self._reserved_products * (_WORK_OF_A_PRODUCT + _FOR_AN_UNKNOWN * mesh.u.size)
            )
            self._reserved_products = 0

    def _step(self, h: float) -> bool:
        """Take a step of any length, and return whether it has succeeded. If not, u is as it was."""
        self.steps += 1
        try:
            self._stepper.step(h)
        except Failure as failure:
            self._failure = failure
            return False
        return True

    def _finish(self) -> bool:
        """The added diffusion lags behind u, so solve again until that stands. What it still moves counts."""
        mesh, change = self.mesh, 0.0
        for repeat in range(_MOST_REPEATS):
            if not self._step(math.inf):
                return False
            if repeat:
                relative = np.abs(mesh.u - mesh.last) / (np.abs(mesh.u) + mesh.least_size[:, None])
                change = float(relative[:, mesh.likely].max())
            if mesh.form.linear or not mesh.added.any() or (repeat and change < self._stepper.run.tolerance):
                break
        else:
            change *= SLOWEST
        self._stepper.run.unsettled += change
        self.added_in_the_last_step = mesh.added.copy()
        return True

    @property
    def means(self) -> Means:
        return self._means

    def size(self) -> float:
        return float(np.abs(self.mesh.u[:, self.mesh.likely]).max() + self.mesh.least_size.max())

    def linearise(self) -> None:
        """Set the mesh's terms and bands to those of its u."""
        mesh = self.mesh
        mesh.last[...] = mesh.u
        if self._means:
            mesh.terms.means[...] = self._means.of(0.0, mesh.u)
        mesh.linearise(0.0)

    def _fastest_decay(self) -> tuple[float, float]:
        """Return the greatest rate at which any node decays, and that within about a scale of the start.

        A state that spans many decades may be far stiffer at one end than anywhere that matters.
        """
        mesh = self.mesh
        rates = -mesh.bands[:, :, CENTRE].sum(axis=1)
        near = mesh.shaped(rates)[:, *mesh.around_the_start(mesh.resolution)].max()
        anywhere = float(rates.max()) if rates.max() > 0 else 1.0
        return anywhere, float(near) if near > 0 else anywhere

    def solve(self, guess: Array, is_close: bool) -> None:
        """It may raise Failure."""
        mesh = self.mesh
        mesh.u[...] = guess
        for _ in range(1 + mesh.has_noiseless_barriers):  # the drift on those decides whether they are fixed
            begin_interval(mesh, 0.0)
            self.linearise()
        self._forget()
        if is_close and self._finish():
            return
        self.linearise()
        h, shortest = (1 / rate for rate in self._fastest_decay())
        failures, first_size = 0, 0.0
        for step in range(_MOST_STEPS):
            if not self._step(h):
                h, failures = h / _SHORTER, failures + 1
                if failures > _MOST_FAILURES:
                    break
                continue
            size = self.size()
            change = np.abs(mesh.u - mesh.last)[:, mesh.likely].max() / size
            first_size = size if step < _FIRST_STEPS or h < shortest else first_size or size
            if size > _UNBOUNDED * first_size:
                break
            if change < _AT_REST and h > _LONG * shortest and self._finish():
                return
            if h > _ENDLESS * shortest:
                # A discount forgets the guess, so what still moves is the added diffusion, which lags.
                if is_discounted(mesh.problem) and self._finish():
                    return
                raise ModelError(UNDECIDED)
            h *= _LONGER if change < _GENTLE else 1.0
        self._failure.growth = self.size() / (first_size or math.inf)
        raise self._failure

    def _forget(self) -> None:
        vars(self).pop("linearised", None)

    @functools.cached_property
    def linearised(self) -> BandedSystem | SparseSystem:
        """The equations about the solution, on the nodes that lie strictly between the obstacles."""
        self.linearise()
        if (solver := self._stepper.line_solver()) and not self.mesh.ghosts:
            return BandedSystem(self.mesh, solver, self.mesh.is_unconstrained())
        return SparseSystem(self.mesh, self._means, self._budget, 0.0, self.mesh.is_unconstrained())

    def response(self, right: Array) -> Array:
        """Return, by component, the most that u changes around the start under the linearised equations.

        `right` is a source on the unconstrained nodes, and the change itself on the others.
        """
        near = self.mesh.shaped(self.linearised.solve(right))[:, *self.mesh.around_the_start(3)]
        return np.asarray(np.abs(near).reshape(len(right), -1).max(axis=1))

    def memory(self) -> float:
        """Return how long a disturbance in proportion to u lasts at most, near the start. It must die out."""
        mesh, system = self.mesh, self.linearised
        is_cooperative = not any(
            entry or (slope[mesh.likely] < 0).any()
            for (_, _, entry), slope in zip(mesh.form.couplings, mesh.terms.couplings, strict=True)
        )
        if not is_cooperative:
            system = SparseSystem(
                mesh, self._means, self._budget, 0.0, mesh.is_unconstrained(), comparison=True
            )
        weights = np.abs(mesh.u) + self.size()
        lasting = (system.solve(weights * mesh.is_unconstrained()) / weights)[:, mesh.likely]
        longest = float(np.abs(lasting).max())
        if not longest * self._fastest_decay()[1] < _LONGEST_MEMORY:
            raise ModelError(UNDECIDED)
        if lasting.min() < -_ROUNDING * longest and not is_cooperative:
            raise GiveUp(
                "the components drive each other more strongly than they are discounted, and not always "
                "upwards, so the stationary solution may repel; give a long, finite T"
            )
        if lasting.min() < -_ROUNDING * longest:
            raise InstabilityError(
                "there is no stable stationary solution: the one that was found repels, so that a long "
                "horizon leads away from it; discount more, or start from another terminal value"
            )
        return longest
