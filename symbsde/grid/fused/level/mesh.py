"""The nodes of one level."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from symbsde.grid.fused.level.averaging import Averaging, averaging_for
from symbsde.grid.fused.plan.plan import FusedPlan
from symbsde.grid.plan.occupation import Occupation
from symbsde.interface.functions import Array, Parameters
from symbsde.interface.kernels import HALO, PADDING, Direction, MeshNumbers, SweepCode
from symbsde.solve.knots import Averaged
from symbsde.solve.parameters import change_position
from symbsde.solve.problem import Problem

_FEWEST_NODES = 10  # room for a one-sided stencil at each end
_ON_A_NODE = 1e-6  # of a cell: an end that misses a node by less is on it


class Mesh:
    """A uniform grid in s with a node at `through`, unless a closed end takes that place.

    Indices count from the first ghost node.
    """

    def __init__(self, plan: FusedPlan, spacing: Sequence[float], through: Sequence[float]) -> None:
        self.plan, self.d = plan, len(spacing)
        self.spacing: list[float] = []
        self.first: list[float] = []  # s at index 0
        self.shape: list[int] = []
        for (low, high), (below, above), step, node in zip(
            plan.ends.tolist(), plan.boundaries, spacing, through, strict=True
        ):
            if below.closed and above.closed:
                cells = max(math.floor((high - low) / step + _ON_A_NODE), _FEWEST_NODES - 1)
                step = (high - low) / cells
            else:
                node = low if below.closed else high if above.closed else node
                first = math.floor((low - node) / step + _ON_A_NODE)
                last = math.ceil((high - node) / step - _ON_A_NODE)
                missing = max(_FEWEST_NODES - 1 - (last - first), 0)
                first -= 0 if below.closed else missing if above.closed else missing // 2
                cells, low = max(last - first, _FEWEST_NODES - 1), node + first * step
            self.spacing.append(step)
            self.first.append(low - HALO * step)
            self.shape.append(cells + 1 + 2 * HALO)
        self.stored_shape = [*self.shape[:-1], self.shape[-1] + PADDING]
        self.nodes = math.prod(self.stored_shape)  # with the ghosts and the padding
        self.interior = (slice(HALO, -HALO),) * self.d
        self._constants: dict[tuple, Any] = {}

    def at(self, i: int, index: Array) -> Array:
        """Return the s of these indices along axis i."""
        return index * self.spacing[i] + self.first[i]

    def axis(self, i: int) -> Array:
        """Return the s of the nodes along axis i that are not ghosts."""
        return self.at(i, np.arange(float(HALO), self.shape[i] - HALO))

    @property
    def occupation(self) -> Occupation:
        """About how long X stays near each node that is not a ghost."""
        plan = self.plan
        positions = [plan.map.stretch(i, self.axis(i)) for i in range(self.d)]
        return Occupation(plan.dynamics.problem.schedule, plan.marginals, positions, plan.rate)

    def lattice(self, box: Sequence[slice]) -> list[Array]:
        """Return, by axis, the s of the nodes of a box, shaped so that the axes broadcast."""
        return [
            self.at(i, np.arange(float(held.start), held.stop)).reshape(-1, *[1] * (self.d - 1 - i))
            for i, held in enumerate(box)
        ]

    def margins(self, box: Sequence[slice]) -> list[tuple[int, int]]:
        """Return, by axis, how many nodes that are not ghosts lie below the box and above it."""
        return [
            (held.start - HALO, size - HALO - held.stop) for held, size in zip(box, self.shape, strict=True)
        ]

    def slopes(self, values: Array) -> Array:
        """Return the derivatives by each s of values on a box, on a new first axis.

        They are np.gradient's, which takes several times as long on a short line.
        """
        found = np.empty((self.d, *values.shape))
        for i, step in enumerate(self.spacing):
            along, own = values.swapaxes(0, i - self.d), found[i].swapaxes(0, i - self.d)
            own[1:-1] = (along[2:] - along[:-2]) / (2 * step)
            own[0], own[-1] = (along[1] - along[0]) / step, (along[-1] - along[-2]) / step
        return found

    def index(self, s: Array) -> Array:
        """Return the fractional indices of points that have their components last."""
        index: Array = (s - self.first) / self.spacing
        return index

    def place(self, t: float, index: Sequence[int]) -> Array:
        """Return the states at a node."""
        return np.array(self.plan.map.states(t, np.multiply(index, self.spacing) + self.first))

    @functools.cached_property
    def active(self) -> tuple[float, float]:
        """About how many nodes are swept on average, and the fewest along the first axis."""
        nodes, widths, narrowest = self.plan.active_size
        for width, step, size in zip(widths, self.spacing, self.shape, strict=True):
            nodes *= min(max(width / step + 2, _FEWEST_NODES), size) / width
        return nodes, narrowest / self.spacing[0]

    def constants(
        self,
        sweep: SweepCode,
        problem: Problem,
        direction: Direction | None,
        numbers: tuple[int, float, float],
    ) -> Any:
        """Return a sweep's record of constants, which is cached for every run on this mesh.

        `numbers` are the order of the differences, and Setup's `cap` and `mirror`.
        """
        key = sweep.kernel, direction and direction.parameters.tobytes(), problem.variation, numbers
        if key not in self._constants:
            if numbers not in self._constants:
                self._constants[numbers] = self._numbers(*numbers)
            self._constants[key] = sweep.constants(
                self.parameters(problem), self._constants[numbers], direction
            )
        return self._constants[key]

    def parameters(self, problem: Problem) -> Parameters:
        """Return the problem's parameters, with its tables averaged over the cells: see averaging.py."""
        if not (problem.knots and problem.knots.averaged):
            return problem.parameters
        parameters = list(problem.parameters)
        for use, averaging in self.averagings(problem):
            if (key := (use, "table")) not in self._constants:
                self._constants[key] = averaging.of_table(parameters[use.parameter])
            parameters[use.parameter] = self._constants[key]
            if problem.variation and problem.variation.position == use.parameter:
                change = change_position(problem.model, use.parameter)
                parameters[change] = averaging.of_change(parameters[change])
        return tuple(parameters)

    def averages_every_table(self, problem: Problem) -> bool:
        """Return whether no table is sampled instead, as one is on moving nodes or if it comes near zero."""
        uses, read = problem.knots.averaged if problem.knots else [], self.parameters(problem)
        return not any(use.axis in self.plan.map.form.moving for use in uses) and all(
            read[use.parameter] is not problem.parameters[use.parameter]
            for use, _ in self.averagings(problem)
        )

    def averagings(self, problem: Problem) -> list[tuple[Averaged, Averaging]]:
        """Return each use of a table that is averaged, with its averaging. Its nodes must stand still."""
        if (key := ("averagings",)) not in self._constants:
            uses = [
                use
                for use in (problem.knots.averaged if problem.knots else ())
                if use.axis not in self.plan.map.form.moving
            ]
            found = [(use, averaging_for(problem, use, self.plan.map, self.axis(use.axis))) for use in uses]
            self._constants[key] = [(use, averaging) for use, averaging in found if averaging]
        averagings: list[tuple[Averaged, Averaging]] = self._constants[key]
        return averagings

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_constants": {}}

    def _numbers(self, order: int, cap: float, mirror: float) -> MeshNumbers:
        map = self.plan.map
        s = [self.at(i, np.arange(float(size))) for i, size in enumerate(self.stored_shape)]
        metrics = [g.metric(s[i], order, map.coordinates.is_log[i]) for i, g in enumerate(map.gradings)]
        return MeshNumbers(
            s, self.spacing, map.velocity, map.shear, map.unshear, map.origin, map.width, cap, mirror,
            *zip(*metrics, strict=True),
        )  # fmt: skip
