"""One parameter's tangent on a level: the derivative v of u, which solves the equation linearised about u.

derive/tangent.py has that equation. Here it is given a twin of u's mesh, so that it is discretised by the
same operator. The diffusion which an operator adds is thus kept, and not differentiated. It vanishes with the
cell, so v tends to the same limit as the difference of two bumped levels.
"""

import numpy as np

from symbsde.grid.assembled.error.sampled_kinks import sampled_kinks_in_a_bump
from symbsde.grid.assembled.level import AssembledLevel
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.records import Constraints, Exercise, Points, Sites
from symbsde.grid.assembled.sensitivity.data import held_change
from symbsde.grid.assembled.sensitivity.direction import Direction
from symbsde.grid.assembled.sensitivity.errors import Sensitivity, with_errors
from symbsde.grid.assembled.sensitivity.means import are_differenced, tangent_terms
from symbsde.grid.assembled.space.means import Means
from symbsde.grid.assembled.space.mesh import Mesh
from symbsde.grid.assembled.space.start import read_at_the_start
from symbsde.grid.assembled.terms import Terms, whole_blocks
from symbsde.interface.form import FLUX, REBATE, UPPER_OBSTACLE
from symbsde.interface.functions import Array
from symbsde.interface.paths import LANES, Block
from symbsde.solve.features.knock_in import KnockIn


class Tangent:
    """`mesh.u` is v. If u has obstacles, `sides` is by (component, node): see TangentCode."""

    def __init__(
        self, plan: AssembledPlan, about: Mesh, means: Means, direction: Direction, is_factored: bool = False
    ) -> None:
        """`about` is u's mesh, and `means` are u's. See lockstep.py for what factored steps change."""
        self._plan, self._about, self.direction = plan, about, direction
        terms = Terms(direction.problem, about.count, about.terms.margin, direction.code)
        terms.record.outputs = about.terms.record.outputs
        terms.states[...], terms.further[0] = about.terms.states, direction.variation.position
        self.mesh = about.twin(terms, self._constraints(terms, is_factored))
        self.means = Means(self.mesh, tangent_terms(plan, about, means.terms, direction), means.extrapolation)
        self.later: Array | None = None  # v on the live nodes, at the level's `later_contact`
        self.unsettled = 0.0  # relatively: what any iteration has left in v
        self.has_failed = False

    def _constraints(self, terms: Terms, is_factored: bool) -> Constraints:
        """Return the record, and keep `sides`. With obstacles, any node may come to be fixed or projected."""
        about, problem, block = self._about, self._about.problem, terms.block
        has_obstacles, every = problem.has_standing_obstacles, np.arange(about.count)
        is_projected, is_chained = has_obstacles and is_factored, has_obstacles and about.form.chained
        fixed = np.union1d(about.stopped, np.flatnonzero((about.free == 0).any(axis=0)))
        if has_obstacles and (len(fixed) or not is_projected):
            fixed = every
        stopped, self.sides = self._sites(fixed, REBATE + 1, block)
        return Constraints(
            has_obstacles=is_projected,
            chained=is_chained and is_projected,
            vary_in_time=True,  # since u does
            everywhere=self._sites(every, UPPER_OBSTACLE + 1, block, 1.0)[0] if is_projected else Sites(),
            stopped=stopped,
            follows=bool(about.form.follows or (is_chained and len(fixed))),
            exercise=Exercise(),
            walls=self._sites(about.on_walls, FLUX + 2 * problem.d, block)[0],
            multiplier=np.zeros((len(about.u), terms.nodes)),
            contradiction=-1,
        )

    def _sites(self, nodes: Array, groups: int, block: Block, counted: float = 0.0) -> tuple[Sites, Array]:
        """Return the nodes with the first so many groups of the `contract` kernel's rows; and their sides."""
        if not len(nodes):
            return Sites(), np.empty(0)
        problem, kernel, length = self._about.problem, self.direction.code.contract, whole_blocks(len(nodes))
        assert kernel
        n, d = problem.model.n, problem.d
        states, given = np.repeat(problem.x0[:, None], length, axis=1), np.zeros((3 * n + 1, length))
        states[:, : len(nodes)], given[2 * n] = self._about.x[:, nodes], self.direction.variation.position
        points = Points(
            model=kernel.address, block=block, nodes=length, d=d, inputs=len(given), outputs=groups * n,
            states=states, given=given, found=np.zeros((groups * n, length)),
            room=np.zeros((d + len(given) + (FLUX + 2 * d) * n, LANES)),
        )  # fmt: skip
        sites = Sites(
            points=points,
            count=len(nodes),
            nodes=nodes,
            unheld=np.zeros((n, length)),
            counted=np.full((n, length), counted),
        )
        return sites, given[n : 2 * n, : len(nodes)]

    def on_live_nodes(self) -> Array:
        return self.mesh.shaped(self.mesh.u)[:, *self.mesh.live].copy()

    def sensitivity(self, level: AssembledLevel) -> Sensitivity | None:
        """Return that of the level whose mesh it is about; or None, if the tangent is not finite."""
        plan, direction, v = self._plan, self.direction, self.on_live_nodes()
        if self.has_failed or not np.isfinite(v).all():
            return None
        value, variation = self._at_the_start(level), direction.variation
        if not np.isfinite(value).all():
            return None
        # v is as uncertain, relatively, as the u about which its equation is linearised.
        size = level.size + level.mesh.least_size
        noise = (level.noise / size + self.unsettled) * (size / variation.size + np.abs(value))
        if are_differenced(direction):
            noise += level.rounding / direction.step
        sampled = sampled_kinks_in_a_bump(plan, level, variation, direction.step, level, level)
        found = Sensitivity(value, noise, sampled / (2 * direction.step))
        return with_errors(plan, level, found, v, self.later)

    def _at_the_start(self, level: AssembledLevel) -> Array:
        """Read v there. It follows u through any exercise or knock-in at time 0."""
        problem, direction, x = self._about.problem, self.direction, self._about.problem.x0[:, None]
        v = read_at_the_start(self._about, level.axes, self.mesh.u).value[:, None]
        if problem.obstacles:
            u = read_at_the_start(self._about, level.axes, self._about.u).value[:, None]
            v = held_change(direction, 0.0, x, u, v)
        if (knock_in := problem.feature(KnockIn)) and knock_in.touches(x).any():
            v = direction.change(direction.code.prescribed, 0.0, x, level.start.value[:, None], v)
        return v[:, 0]
