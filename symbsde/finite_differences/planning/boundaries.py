"""What ends the computational domain on one side of one axis."""

import math

import numpy as np

from symbsde.errors import ModelError
from symbsde.finite_differences.kernels import ghosts
from symbsde.finite_differences.planning.law import Law
from symbsde.interface.functions import Array
from symbsde.jit.kernel import Kernel
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.features.barriers import Barriers
from symbsde.solve.regularity import KINKED, SMOOTH

_NO_MOVE = 1e-7  # of the state's scale: what noise or drift at an edge may move it by T, and count as none


class Boundary:
    fill: Kernel  # continues a field into the ghost nodes
    closed = True  # whether it is a true boundary of the problem, which must lie on a node
    crowds_nodes = False
    regularity = KINKED  # differences beside it are one-sided, and the data may not meet it smoothly

    def motion(self, dynamics: Dynamics, parameter: int, shift: Array) -> float:
        """How fast a parameter moves it, in w. `shift` is how fast it moves each logarithm's origin."""
        return 0.0


class FarField(Boundary):
    """X seldom gets this far, so u is continued flat. The study measures what that does to the answer."""

    fill, closed, regularity = ghosts.fill_flat, False, SMOOTH


class Degenerate(Boundary):
    """An edge of the state's domain, where the noise vanishes. The equation holds there with no condition."""

    fill = ghosts.fill_extrapolated
    crowds_nodes = True  # u varies on the scale of the distance from it


class Dirichlet(Boundary):
    """A barrier, on which u is the rebate."""

    fill = ghosts.fill_prescribed

    def __init__(self, axis: int, level: float, outward: int) -> None:
        self._axis, self._level, self._outward = axis, level, outward

    def motion(self, dynamics: Dynamics, parameter: int, shift: Array) -> float:
        problem, i = dynamics.problem, self._axis
        slopes = problem.slopes.barrier_high if self._outward > 0 else problem.slopes.barrier_low
        dw_dx = dynamics.coordinates.derivatives(np.full(problem.d, self._level))[0][i]
        return float((slopes.get((i, parameter), 0.0) - shift[i]) * dw_dx)


def choose_boundary(dynamics: Dynamics, law: Law, i: int, outward: int, far: float) -> tuple[Boundary, float]:
    """The boundary on one side of axis i, and its w, given that the far field would be at `far`.

    The domain stops at a barrier that X may hit, and runs up to an edge that X comes near.
    """
    problem, coordinates = dynamics.problem, dynamics.coordinates
    edge = (coordinates.high if outward > 0 else coordinates.low)[i]
    edge = outward * math.inf if coordinates.is_log[i] else edge
    if barriers := problem.feature(Barriers):
        levels = barriers.high if outward > 0 else barriers.low
        barrier = coordinates.working(levels)[i]
        if outward * barrier <= min(outward * far, outward * edge):
            return Dirichlet(i, levels[i], outward), barrier
    if outward * (edge - far) < outward * (far - law.centre[0, i]):  # within twice the radius
        if _cannot_cross(dynamics, law, i, edge, outward):
            return Degenerate(), edge
        if outward * (edge - far) < 0:
            raise ModelError(
                f"{problem.model.states[i]!r} can leave its domain at {edge:g}: there its diffusion "
                "must vanish and its drift must not point outwards. Check the parameters, or stop it "
                "with barriers"
            )
    return FarField(), far


def _cannot_cross(dynamics: Dynamics, law: Law, i: int, edge: float, outward: int) -> bool:
    T = dynamics.problem.T
    x = dynamics.coordinates.declared(np.concatenate(law.bulk()).T)
    x[i] = edge
    drift, diffusion = dynamics.coefficients(np.tile(law.knots, 2), x)
    by_noise = [np.abs(entry) * math.sqrt(T) for (row, _), entry in diffusion.items() if row == i]
    small = _NO_MOVE * (law.deviation[i] + abs(law.centre[0, i] - edge))
    return all(np.all(move <= small) for move in (*by_noise, outward * drift[i] * T))
