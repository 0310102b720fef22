"""Y0's derivatives by all the values of tables, from one pass back over a level: see kernels/adjoint.py."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from symbsde.grid.fused.kernels.records import Tape
from symbsde.grid.fused.level.context import LevelContext
from symbsde.grid.fused.level.reading import stencil_at_start
from symbsde.grid.fused.level.setup import Setup
from symbsde.grid.fused.level.time_loop import TimeLoop
from symbsde.interface.functions import Array
from symbsde.interface.kernels import HALO, AdjointCode, Discretisation
from symbsde.solve.parameters import Variation
from symbsde.solve.problem import Problem

WORTH_FIELDS = 4  # the backward pass costs about as much as so many more fields
_PIECE = 4e6  # node updates between two checks of the deadline


def by_adjoint(code: Discretisation, variations: Sequence[Variation]) -> list[Variation]:
    """Return the sensitivities that the adjoint can give, or none if they are too few to be worth it."""
    if not code.adjoint:
        return []
    found = [variation for variation in variations if variation.position in code.adjoint.tables]
    return found if len(found) > WORTH_FIELDS else []


def bytes_of_a_tape(problem: Problem, setup: Setup) -> float:
    """Return the memory that recording a level takes. With obstacles, each stage's result is kept too."""
    rows = setup.steps * setup.stepper.stage_count * (2 if problem.has_standing_obstacles else 1)
    return 8.0 * setup.mesh.nodes * (rows + len(problem.schedule.dates))


class Adjoint:
    """The discrete adjoint of one level. A loop that is given `tape` records its stages on it."""

    def __init__(self, context: LevelContext, setup: Setup, code: AdjointCode, order: int) -> None:
        problem, mesh, stages = context.problem, setup.mesh, setup.steps * setup.stepper.stage_count
        self._context, self._setup, self._tables = context, setup, mesh.parameters(problem)
        packed = {k: self._tables[k].packed for k in code.tables}
        self._starts = dict(zip(packed, np.cumsum([0, *map(len, packed.values())]).tolist(), strict=False))
        self._gradients = np.concatenate(list(packed.values()))
        for k in packed:
            self._by_coefficients(k)[...] = 0.0
        self._weights = np.zeros((setup.stepper.buffers, *mesh.stored_shape))
        strides = [math.prod(mesh.stored_shape[i + 1 :]) for i in range(mesh.d)]
        entries = [
            (k, w, np.dot(offset, strides))
            for k, pairs in enumerate(code.differences, 1)
            for w, offset in pairs
        ]
        slices, weights, offsets = np.array(entries, np.int64).T.copy()
        rows, degree = 2 if problem.has_standing_obstacles else 1, setup.stepper.ghost_degree
        self.tape = Tape(
            u=np.empty(stages * rows * mesh.nodes),
            rows=rows,
            boxes=np.empty(stages * mesh.d * 2, np.int64),
            weights=self._weights,
            ghosts=np.array([end.ghost_weights(degree) for sides in mesh.plan.boundaries for end in sides]),
            terms=code.terms.kernel.address,
            constants=setup.constants(code.terms, order, problem),
            slices=np.zeros((1 + len(code.differences) + 3 * len(code.tables)) * mesh.nodes),
            differences=len(code.differences),
            entry_count=len(entries),
            entry_slice=slices,
            entry_offset=offsets,
            entry_weight=weights.astype(float),
            lookups=len(code.tables),
            gradients=self._gradients,
            gradient_start=np.array([self._starts[k] for k in code.tables], np.int64),
        )

    def _by_coefficients(self, position: int) -> Array:
        """Return a view of Y0's gradient by the coefficients of the table at this position."""
        table = self._tables[position]
        end = self._starts[position] + len(table.packed)
        return self._gradients[end - table.coefficients.size : end].reshape(table.coefficients.shape)

    def sensitivities(self, loop: TimeLoop, variations: Sequence[Variation]) -> list[float]:
        """Return the derivatives of Y0 by these values of tables. The loop must have run."""
        self._go_back(loop)
        problem, by_values = self._context.problem, {}
        for name, position in {variation[:2] for variation in variations}:
            gradient, table = self._by_coefficients(position), problem.parameters[position]
            for use, averaging in self._setup.mesh.averagings(problem):
                if use.parameter == position and self._tables[position] is not table:
                    gradient = averaging.pulled_back(table, gradient)
            by_values[name] = problem.params[name]._pulled_back(gradient)
        return [float(by_values[variation.name][variation.bucket]) for variation in variations]

    def _go_back(self, loop: TimeLoop) -> None:
        """Apply the transpose of every step and event, from time 0 up to T."""
        context, setup, mesh, weights = self._context, self._setup, self._setup.mesh, self._weights[0]
        corner, matrices = stencil_at_start(loop)
        weights[*corner] = functools.reduce(np.multiply.outer, [matrix[:, 0] for matrix in matrices])
        after_events, step = list(loop.after_events or ()), setup.steps
        piece = math.ceil(_PIECE / setup.updates_per_step)
        for interval in context.problem.schedule.intervals:
            if interval.event:
                u, data = after_events.pop(), context.event_data(interval.event)
                on_nodes = weights[HALO : HALO + len(u)]
                on_nodes[:] = data.pulled_back(mesh, context.fields[0], u, on_nodes)
            first = setup.step_at(interval.later)
            while step > first:
                loop.compiled.take_back(max(step - piece, first), step)
                step = max(step - piece, first)
                context.budget.tick(1 - step / setup.steps)
        context.budget.spend(WORTH_FIELDS * setup.work)
