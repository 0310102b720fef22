"""What ends the computational domain on one side of one axis."""

import functools
import math

import numpy as np

from symbsde.errors import ModelError
from symbsde.grid.fused import lagrange
from symbsde.grid.fused.kernels import ghosts
from symbsde.grid.fused.kernels.records import FOLDED, GHOST_NODES
from symbsde.grid.fused.plan.domain_radius import MOST_EXPONENT, DomainRadius, chance_of_passing
from symbsde.grid.fused.plan.law import Law
from symbsde.interface.functions import Array
from symbsde.interface.intervals import Interval
from symbsde.jit.kernel import Kernel
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.features.barriers import Barriers
from symbsde.solve.features.obstacles import Obstacles
from symbsde.solve.features.walls import Walls
from symbsde.solve.regularity import KINKED, SINGULAR, SMOOTH

# Noise or drift at an edge counts as none if it would move the state by less than this share of its scale by
# T.
_NO_MOVE = 1e-7
_NEXT_TO_ZERO = 1e-200  # an edge at 0 is read here, where a 0 / 0 has its limit
_ROUNDING = 2e-14  # relative: about a hundred units in the last place
_ANY_RADIUS = 10  # deviations that stand for the domain's radius, in judging the largest w on an axis
# A 0 / 0 on a boundary is read this far inside it, as a share of the scale.
_BESIDE_EDGE = 1e-4  # far enough for a cancellation of second order
_BESIDE_BARRIER = 1e-9  # close enough to change nothing
# Times the domain's radius. A barrier that the drift keeps further off than this only makes a thin layer for
# the nodes to miss, so it is left out although the active region's head start reaches it.
_WELL_BEYOND = 1.5
# Feller's ratio is 2 drift / (d variance / dx) at an edge. Above this, X is too seldom beside the edge for a
# square root there to matter.
_REPELS = 3.0
# A function rises like a root if its rise over a second gap is below this share of that over the first. The
# share is 1 for a line, and 0.41 for a square root.
_LIKE_A_ROOT = 0.9


@functools.cache
def _extrapolated(degree: int) -> tuple[float, ...]:
    return tuple(lagrange.beyond_an_end(min(degree + 1, FOLDED), False, FOLDED)[:2, :FOLDED].ravel().tolist())


class Boundary:
    """One end of one axis. Each kind overrides the attributes and methods in which it differs."""

    fill: Kernel  # continues a field into the ghost nodes
    closed = True  # whether it is a true boundary of the problem, which must lie on a node
    crowds_nodes = False  # whether nodes should be closer together beside it
    sets_value = False  # whether it prescribes u on its node
    has_data = False  # whether the contract gives it a value or a flux, which must be felt at all times
    stiffening = 1.0  # the factor by which it raises the second difference's largest eigenvalue
    is_singular = False  # whether a coefficient is infinite on it
    limit: float | None = None  # the state that its nodes are given, if not the edge of the domain
    neglected = 0.0  # a bound on what it leaves out of Y0
    regularity = KINKED  # differences beside it are one-sided, and the data may not meet it smoothly

    def folded(self, degree: int) -> tuple[float, ...]:
        """Return one side of kernels.records.MeshAxis.ghosts, for a stepper whose ghosts have this degree."""
        return _extrapolated(degree if self.closed else 0)

    def ghost_weights(self, degree: int) -> Array:
        """Return the weights of a closed end's last nodes in its ghosts, as (ghost, node)."""
        return lagrange.beyond_an_end(degree + 1, False, GHOST_NODES)[:, :GHOST_NODES]

    def cell(self, spacing: float, ds_dw: float) -> float:
        """Return the length of a wall's cell in the declared state, or 0 if this is no wall."""
        return 0.0

    def motion(self, dynamics: Dynamics, parameter: int, shift: Array) -> float:
        """Return its derivative by a parameter, in w. `shift` is that of each logarithm's origin."""
        return 0.0


class FarFieldBoundary(Boundary):
    """An open end. X seldom gets this far, so u is continued flat. The study measures what that costs."""

    fill = ghosts.fill_flat
    closed = False
    regularity = SMOOTH

    def __init__(self, neglected: float = 0.0) -> None:
        self.neglected = neglected


class Degenerate(Boundary):
    """An edge of the state's domain, where the noise vanishes. The equation holds there with no condition."""

    fill = ghosts.fill_extrapolated
    crowds_nodes = True  # u varies on the scale of the distance from it

    def __init__(self, is_rough: bool = False) -> None:
        """`is_rough` says that u has a jump there, as the value of dying out has, or rises like a root."""
        if is_rough:
            self.regularity = SINGULAR


class _ContractBoundary(Boundary):
    """A boundary that the contract puts at a given value of a state: a barrier or a wall."""

    has_data = True
    _slopes: tuple[str, str]  # the fields of Problem.slopes that move it, as a lower and as an upper end

    def __init__(self, dynamics: Dynamics, axis: int, level: float, outward: int) -> None:
        self._axis, self.limit, self._outward = axis, level, outward
        self._dw_dx = float(dynamics.coordinates.derivatives(np.full(dynamics.problem.d, level))[0][axis])

    def motion(self, dynamics: Dynamics, parameter: int, shift: Array) -> float:
        as_lower, as_upper = self._slopes
        slopes = getattr(dynamics.problem.slopes, as_upper if self._outward > 0 else as_lower)
        return float((slopes.get((self._axis, parameter), 0.0) - shift[self._axis]) * self._dw_dx)


class Neumann(_ContractBoundary):
    """A wall, on which u's outward slope is the flux."""

    fill = ghosts.fill_reflected
    _slopes = ("wall_low", "wall_high")
    stiffening = 1.4  # a quartic's ghosts raise it from 16 / 3 to 7.43

    def folded(self, degree: int) -> tuple[float, ...]:
        return tuple(wall_weights(degree)[:2, :FOLDED].ravel().tolist())

    def ghost_weights(self, degree: int) -> Array:
        return np.pad(wall_weights(degree)[:, :FOLDED], ((0, 0), (0, GHOST_NODES - FOLDED)))

    def cell(self, spacing: float, ds_dw: float) -> float:
        return spacing / (ds_dw * self._dw_dx)


@functools.cache
def wall_weights(degree: int) -> Array:
    """Return kernels.records.SharedRun.wall_weights. Three points take a mirror image, to stay monotone."""
    return lagrange.beyond_an_end(2 if degree == 1 else FOLDED, True, FOLDED)


class Dirichlet(_ContractBoundary):
    """A barrier, on which u is the rebate."""

    fill = ghosts.fill_prescribed
    sets_value = True
    _slopes = ("barrier_low", "barrier_high")

    def __init__(self, dynamics: Dynamics, law: Law, axis: int, level: float, outward: int) -> None:
        super().__init__(dynamics, axis, level, outward)
        problem, T = dynamics.problem, np.float64(dynamics.problem.T)
        x = problem.confine(dynamics.coordinates.declared(law.centre[-1]))
        x[axis] = level
        rebate, terminal = problem.at_maturity(x), problem.functions.terminal(T, x)
        if np.isnan(rebate):
            self.limit = level - outward * _BESIDE_BARRIER * abs(level - problem.x0[axis])
        # A jump from the terminal value to the rebate is smoothed at once only by a smooth linear equation.
        structure, has_stops = problem.structure, len(problem.schedule.stops) > 2
        jumps = problem.d > 1 or has_stops or not abs(rebate - terminal) <= 1e-12 * abs(terminal)
        if jumps and (
            structure.nonlinear_in_z or not structure.smooth_equation or problem.feature(Obstacles)
        ):
            self.regularity = SINGULAR
        if not structure.constant_coefficients:
            drift, diffusion = dynamics.coefficients(T / 2, x)
            self.is_singular = not math.isfinite(drift.sum() + sum(diffusion.values()))


def choose_boundary(
    dynamics: Dynamics, law: Law, radius: DomainRadius, i: int, outward: int, far: float, has_region: bool
) -> tuple[Boundary, float]:
    """Return the boundary on one side of axis i, and its w. An open end would lie at `far`.

    The domain stops at a barrier that X may hit, and runs up to an edge that X comes near.
    """
    problem, coordinates = dynamics.problem, dynamics.coordinates
    edge = (coordinates.high if outward > 0 else coordinates.low)[i]
    edge = outward * math.inf if coordinates.is_log[i] else edge
    if barriers := problem.feature(Barriers):
        levels = barriers.high if outward > 0 else barriers.low
        barrier = coordinates.working(levels)[i]
        if outward * barrier <= outward * edge and math.isfinite(barrier):
            side = 1 if outward > 0 else 0
            distance = law.nearest_approach(i, barrier, outward)
            within = outward * barrier <= outward * far
            if distance < radius.deviations[side, i] or (
                within and (has_region or distance < _WELL_BEYOND * radius.deviations[side, i])
            ):
                return Dirichlet(dynamics, law, i, levels[i], outward), _just_beyond(barrier, law, i, outward)
            chance = chance_of_passing(np.float64(distance - radius.linearisation.drifted[side, i]))
            return FarFieldBoundary(
                float(chance * _bound_on_hitting(dynamics, law, barriers, i, levels[i], radius))
            ), far
    if walls := problem.feature(Walls):
        levels = walls.high if outward > 0 else walls.low
        wall = coordinates.working(levels)[i]
        # A wall is never felt if it lies on an edge that X cannot cross anyway.
        is_felt = outward * wall < outward * edge or (
            wall == edge and math.isfinite(wall) and not _cannot_cross(dynamics, law, i, edge, outward)
        )
        if is_felt and outward * (wall - far) <= abs(far - law.centre[0, i]):  # within twice the radius
            return Neumann(dynamics, i, levels[i], outward), _just_beyond(wall, law, i, outward)
    if outward * (edge - far) < outward * (far - law.centre[0, i]):  # within twice the radius
        if _cannot_cross(dynamics, law, i, edge, outward):
            if _is_undefined(dynamics, law, i, edge):  # the equation holds as well just inside
                return Degenerate(), edge - outward * _BESIDE_EDGE * (law.deviation[i] or 1.0)
            is_rough = _jumps_at(dynamics, law, i, edge, outward) or _has_root(
                dynamics, law, i, edge, outward
            )
            return Degenerate(is_rough), _just_beyond(edge, law, i, outward)
        if outward * (edge - far) < 0:
            raise ModelError(
                f"{problem.model.states[i]!r} can leave its domain at {edge:g}: there its diffusion "
                "must vanish and its drift must not point outwards. Check the parameters, or stop it "
                "with barriers"
            )
    return FarFieldBoundary(), far


def _just_beyond(end: float, law: Law, i: int, outward: int) -> float:
    """Return an end moved outwards by more than rounding, so that its node is clipped to exactly it."""
    return float(
        end + outward * _ROUNDING * (abs(end) + abs(law.centre[0, i]) + _ANY_RADIUS * law.deviation[i])
    )


def _bound_on_hitting(
    dynamics: Dynamics, law: Law, barriers: Barriers, i: int, level: float, radius: DomainRadius
) -> float:
    """Return a bound on what hitting the barrier changes: the rebate there, less what Y would have been."""
    problem = dynamics.problem
    low, high = (dynamics.coordinates.declared(side.T) for side in law.within(radius.deviations))
    x = [Interval(a.min(), b.max()) for a, b in zip(low, high, strict=True)]
    times, zero = Interval(0.0, problem.T), np.float64(0.0)
    source = Interval.of(problem.functions.driver.entries(times, x, zero, np.zeros(problem.m)).get((), 0.0))
    x[i] = Interval.of(np.float64(level))
    rebate = Interval.of(barriers.prescribed[0].value.entries(times, x).get((), 0.0))
    terminal = Interval.of(problem.functions.terminal.entries(np.float64(problem.T), x).get((), 0.0))
    growth = math.exp(min(problem.T * max(radius.linearisation.greatest_rate, 0.0), MOST_EXPONENT))
    sizes = [rebate.magnitude, terminal.magnitude, np.fmax.reduce(np.abs(radius.y))]
    return float(np.nansum([*sizes, problem.T * source.magnitude])) * growth


def _is_undefined(dynamics: Dynamics, law: Law, i: int, edge: float) -> bool:
    """Return whether the model is 0 / 0 on the edge."""
    functions, T = dynamics.problem.functions, np.float64(dynamics.problem.T)
    x = dynamics.coordinates.declared(law.centre[-1].copy())
    x[i] = edge
    y, z = functions.terminal(T, x), np.ones(dynamics.problem.m)
    parts = (y, functions.drift(T, x), functions.diffusion(T, x), functions.driver(T, x, np.float64(1.0), z))
    return any(np.isnan(part).any() for part in parts)


def _jumps_at(dynamics: Dynamics, law: Law, i: int, edge: float, outward: int) -> bool:
    """Return whether the terminal value jumps at the edge."""
    if not dynamics.problem.structure.data_jump:
        return False
    x = np.repeat(dynamics.coordinates.declared(law.centre[-1].copy())[:, None], 3, axis=1)
    x[i] = edge - outward * (law.deviation[i] or 1.0) * np.array([0.0, _BESIDE_BARRIER, _BESIDE_EDGE])
    on, beside, further = dynamics.problem.functions.terminal(np.float64(dynamics.problem.T), x)
    return bool(abs(beside - on) > abs(further - beside))


def _has_root(dynamics: Dynamics, law: Law, i: int, edge: float, outward: int) -> bool:
    """Return whether the drift or the driver rises like a root of the distance from the edge.

    A term sigma z does so for a square-root process. In the last cell, of length h, differences then err by
    sqrt(h), and X spends a share h^(Feller's ratio) of its time there.
    """
    problem, T = dynamics.problem, np.float64(dynamics.problem.T)
    x = np.repeat(dynamics.coordinates.declared(law.centre[-1].copy())[:, None], 3, axis=1)
    gap = (law.deviation[i] or 1.0) * _BESIDE_EDGE
    x[i] = edge - outward * gap * np.arange(3.0)
    drift = problem.functions.drift(T, x)
    variance = np.square(problem.functions.diffusion(T, x)[i]).sum(axis=0)
    if abs(drift[i, 0]) * 2 * gap > _REPELS * variance[1]:
        return False
    y = np.float64(np.nan_to_num(problem.functions.terminal(T, x)[0]) or 1.0)
    gradient = (
        y / np.where(law.deviation > 0, law.deviation, 1.0) * dynamics.coordinates.derivatives(x[:, 1])[0]
    )
    for slope in (gradient, -gradient):
        z = problem.control(T, x, np.outer(slope, np.ones(3)))
        on, near, far = slope @ drift + problem.functions.driver(T, x, y, z)
        if _ROUNDING * abs(on) < abs(far - near) < _LIKE_A_ROOT * abs(near - on):
            return True
    return False


def _cannot_cross(dynamics: Dynamics, law: Law, i: int, edge: float, outward: int) -> bool:
    """Return whether, on the edge, the state has no noise and its drift does not point outwards."""
    T = dynamics.problem.T
    x = dynamics.coordinates.declared(np.concatenate(law.bulk()).T)
    x[i] = edge if edge else -outward * _NEXT_TO_ZERO  # where a 0 / 0 has its limit
    drift, diffusion = dynamics.coefficients(np.tile(law.knots, 2), x)
    by_noise = [np.abs(entry) * math.sqrt(T) for (row, _), entry in diffusion.items() if row == i]
    small = _NO_MOVE * (law.deviation[i] + abs(law.centre[0, i] - edge))
    return all(np.all(move <= small) for move in (*by_noise, outward * drift[i] * T))
