"""Implicit steps of second order. The modules of their loops say how each works."""

from typing import Any

import numpy as np

from symbsde.grid.fused.kernels import complementarity, five_bands, split_steps
from symbsde.grid.fused.kernels.records import AFRESH, Implicit, Row
from symbsde.grid.fused.level.mesh import Mesh
from symbsde.grid.fused.level.setup import Setup, Stepper
from symbsde.solve.problem import Problem

# The least theta at which the step is stable with any correlation, by the number of states: in 't Hout and
# Mishra (2013), with 1/3 wherever that suffices, since it is the most accurate.
_THETA = {1: 1 / 3, 2: 1 / 3, 3: 6 / 13, 4: 0.593}
_ROW = np.dtype(Row)


class ImplicitStepper(Stepper):
    """A stepper that solves with the Jacobian of the right-hand side."""

    def shared_slices(self, d: int) -> int:
        """Return the Jacobian's slices: the diffusion and the advection along each axis, and df/dy."""
        return 2 * d + 1

    def own_fields(self, problem: Problem, setup: Setup) -> dict[str, Any]:
        code, structure, mesh = problem.model.code.implicit, problem.structure, setup.mesh
        assert code and code.jacobian
        restarts = np.zeros(setup.steps + 2, np.int64)
        restarts[self._restarts(problem, setup)] = 1
        restarts[[0, *map(setup.step_at, problem.schedule.dates)]] = AFRESH
        implicit = Implicit(
            jacobian=code.jacobian.kernel.address,
            constants=setup.constants(code.jacobian, code.order, problem),
            slices=np.zeros(self.shared_slices(mesh.d) * mesh.nodes),
            varies=not (structure.linear and structure.autonomous),
            restarts=restarts,
            **self._solver(mesh),
        )
        return {"implicit": implicit}

    def _solver(self, mesh: Mesh) -> dict[str, Any]:
        """Return the fields of the Implicit record that belong to this stepper's linear solver."""
        raise NotImplementedError

    def _restarts(self, problem: Problem, setup: Setup) -> list[int]:
        """Return the steps that must be of first order, besides those after T and after each date."""
        return []


class CraigSneyd(ImplicitStepper):
    """The modified Craig-Sneyd splitting, on five points: see kernels/split_steps.py."""

    loop = split_steps.take_split_steps
    buffers = split_steps.BUFFERS
    stage_count = 2
    ghost_degree = 3
    cost = 7.0  # empirical
    alternates = True

    def room(self, mesh: Mesh) -> int:
        return five_bands.ROW * (max(mesh.shape) + five_bands.SPARE_ROWS)

    def _solver(self, mesh: Mesh) -> dict[str, Any]:
        return {"theta": _THETA[mesh.d], "solve": five_bands.solve_lines.address}


class Complementarity(ImplicitStepper):
    """BDF2 on three points, with a complementarity problem at each step: see kernels/complementarity.py."""

    loop = complementarity.take_complementarity_steps
    buffers = complementarity.BUFFERS
    stage_count = 1
    ghost_degree = 1
    cost = 30.0  # empirical
    slack_steps = 3  # the first k of its graded steps spread a kink over k / 3 cells, or more

    def _solver(self, mesh: Mesh) -> dict[str, Any]:
        return {"rows": np.zeros(mesh.nodes, _ROW)}

    def _restarts(self, problem: Problem, setup: Setup) -> list[int]:
        """Return the steps either side of each jump in time, since BDF2 must not reach across a jump."""
        return [setup.step_at(stop) + after for stop in problem.schedule.breaks for after in (0, 1)]
