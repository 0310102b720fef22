"""The nodes at which obstacles, barriers and walls act, as the records that contract/constraints.py takes."""

import numpy as np

from symbsde.grid.assembled.records import Constraints, Exercise, Points, Sites
from symbsde.grid.assembled.terms import form_of, whole_blocks
from symbsde.interface.form import FLUX, LOWER_OBSTACLE, REBATE, UPPER_OBSTACLE
from symbsde.interface.functions import Array
from symbsde.interface.paths import LANES, Block
from symbsde.solve.features.knock_in import KnockIn
from symbsde.solve.problem import Problem


class ConstraintSites:
    """`record` is for the compiled loops. The other attributes are views of it, by (component, node)."""

    def __init__(
        self, problem: Problem, x: Array, block: Block, free: Array, stopped: Array, on_a_barrier: Array,
        may_be_free: Array, on_walls: Array,
    ) -> None:  # fmt: skip
        """`stopped` and `on_walls` are numbers of nodes. `on_a_barrier` and `may_be_free` mark stopped ones.

        `free` is the mesh's own rows, with their padding.
        """
        self._problem, self._x, self._block = problem, x, block
        n, count, has_obstacles = problem.model.n, x.shape[1], problem.has_standing_obstacles
        multiplier, sides = np.zeros(free.shape), np.zeros(free.shape, np.int64)
        self.multiplier, self.sides = multiplier[:, :count], sides[:, :count]
        everywhere, levels = self._sites(np.arange(count if has_obstacles else 0), UPPER_OBSTACLE + 1, free)
        # The lower obstacles, and then the upper.
        self.obstacles = levels.reshape(2, n, -1)[..., :count] if has_obstacles else None
        held = np.zeros((n, whole_blocks(len(stopped))))
        held[:, : len(stopped)] = on_a_barrier * (free[:, stopped] == 0)
        self.record = Constraints(
            has_obstacles=has_obstacles,
            chained=form_of(problem).chained,
            vary_in_time=problem.structure.uses_time,
            everywhere=everywhere,
            stopped=self._sites(stopped, REBATE + 1, held)[0],
            may_be_free=np.append(may_be_free, 0.0),
            follows=bool(problem.feature(KnockIn) and (form_of(problem).follows or form_of(problem).chained)),
            exercise=self._exercise(free),
            walls=self._sites(on_walls, FLUX + 2 * problem.d, None)[0],
            multiplier=multiplier,
            sides=sides,
            contradiction=-1,
        )

    def _exercise(self, free: Array) -> Exercise:
        """Return the record, and keep `set_by`, `set_changes` and, by (rule, node), `exercise_values`."""
        problem, kernel, count = self._problem, form_of(self._problem).exercise, self._x.shape[1]
        self.set_by: Array | None = None
        self.set_changes: Array = np.empty(0)
        self.exercise_values = np.empty(0)
        if not kernel:
            return Exercise()
        rules, d, (n, length) = np.array(problem.model.exercise_rules), problem.d, free.shape
        states, found = np.repeat(problem.x0[:, None], length, axis=1), np.zeros((2 * len(rules), length))
        states[:, :count] = self._x
        points = Points(
            model=kernel.address, block=self._block, nodes=length, d=d, inputs=n, outputs=len(found),
            states=states, given=np.zeros(free.shape), found=found,
            room=np.zeros((d + n + len(found), LANES)),
        )  # fmt: skip
        set_by, changes = np.full(free.shape, -1, np.int64), np.zeros(free.shape, np.int64)
        self.set_changes = changes[:, :count]
        self.set_by, self.exercise_values = set_by[:, :count], found[::2, :count]
        return Exercise(
            count=len(rules),
            rules=rules,
            points=points,
            may_be_set=free * np.isin(range(n), rules[:, 2])[:, None],
            set_by=set_by,
            changes=changes,
        )

    def _sites(self, nodes: Array, groups: int, counted: Array | None) -> tuple[Sites, Array]:
        """Return the nodes with the first so many groups of the `contract` kernel's rows; and those rows."""
        if not len(nodes):
            return Sites(), np.empty(0)
        problem, kernel, length = self._problem, form_of(self._problem).contract, whole_blocks(len(nodes))
        assert kernel
        n, d = problem.model.n, problem.d
        room = np.zeros((d + n + (FLUX + 2 * d) * n, LANES))
        results = room[d + n :].reshape(-1, n, LANES)  # the kernel leaves alone a row that the model lacks
        results[LOWER_OBSTACLE], results[UPPER_OBSTACLE] = -np.inf, np.inf
        states, found = np.repeat(problem.x0[:, None], length, axis=1), np.zeros((groups * n, length))
        states[:, : len(nodes)] = self._x[:, nodes]
        points = Points(
            model=kernel.address, block=self._block, nodes=length, d=d, inputs=n, outputs=len(found),
            states=states, given=np.zeros((n, length)), found=found, room=room,
        )  # fmt: skip
        unheld = np.zeros((n, length))
        return Sites(points=points, count=len(nodes), nodes=nodes, unheld=unheld, counted=counted), found
