"""A survey of the model on far finer nodes than any level's, for its kinks and what a level steps over.

Two things show a feature that a level misses. Against a smooth weight the trapezoidal rule converges faster
than any power once the data are resolved, so a gap between a level's weighted mean and a fine mesh's is its
weight. And interval branch and bound finds values that the nodes around them give no hint of, however narrow.
"""

import math

import numpy as np

from symbsde.grid.fused.level.lines import TerminalOrEventData
from symbsde.grid.fused.level.mesh import Mesh
from symbsde.grid.fused.plan.plan import FusedPlan
from symbsde.grid.fused.survey.narrow import narrow_features, nodes_of
from symbsde.interface.functions import Array
from symbsde.solve.narrow.features import SAFETY, NarrowFeature
from symbsde.solve.values import Values

_FINE_CELLS = 768  # along each axis of the fine mesh
_PLAIN_CELLS = 32  # are enough for a plain terminal value, whose kinks lie on planes
_GOLDEN = 0.6180339887  # the fine mesh has this share of a cell more, so that no level shares its nodes
_TOO_CLOSE = 0.4  # once a level has this share of the fine mesh's nodes,
_FINER = 6  # the fine mesh is replaced by one that is this many times finer than the level
_ORDINARY = 6  # a feature counts as narrow if it slips between the nodes at this resolution
_TAPERED_WITHIN = 7  # deviations: at an end that is further, the weight is negligible without a taper
_STENCIL = 4  # cells: refinement shows the error of a front that is no wider
_TIPS_MATTER_UP_TO = 3  # states: in more, the error of a cone's tip falls faster than the scheme's


def _first_cells(moment: int) -> tuple[Array, Array]:
    """Return a quadrature rule for a moment of (a function less its cubic), over an end's first two cells.

    The rule is its points, in cells from the end, and their weights. The cubic passes through nodes 1 to 4.
    """
    nodes, edges = np.arange(1.0, 5.0), 2 * np.linspace(0.0, 1.0, 65) ** 2
    places = (edges[1:] + edges[:-1]) / 2
    weights = places**moment * np.diff(edges)
    by_nodes = weights @ np.vander(places, 4) @ np.linalg.inv(np.vander(nodes))
    return np.concatenate([places, nodes]), np.concatenate([weights, -by_nodes])


_BESIDE, _MASS = _first_cells(0)
_, _FIRST_MOMENT = _first_cells(1)  # on the same points


class FineSurvey:
    """Samples the terminal value finely, along each axis through the centre of the law at T."""

    def __init__(self, terminal: TerminalOrEventData, plan: FusedPlan) -> None:
        self._terminal = terminal
        self._problem = terminal.problem
        self._plan = plan
        self._centre = plan.centre[-1]
        self._kinked = bool(terminal.switch_axes)
        self._fine_means: list[float]
        self._plain = terminal.problem.structure.plain_terminal
        self._sample_finely(_PLAIN_CELLS if self._plain else _FINE_CELLS)
        self.narrow = narrow_features(self._problem, plan)

    def nearest_kinks(self) -> dict[int, float]:
        """Return, by axis, the s of the terminal value's most central kink that is normal to that axis."""
        axes, nearest = self._terminal.switch_axes, {}
        for axis, line in enumerate(self._lines):
            first, step = float(self._fine.axis(axis)[0]), self._fine.spacing[axis]
            roots = zip(line.roots["position"].tolist(), line.roots["switch"].tolist(), strict=True)
            if kinks := [first + position * step for position, switch in roots if axes[switch] == {axis}]:
                nearest[axis] = min(kinks, key=lambda kink: abs(kink - self._centre[axis]))
        return nearest

    def narrow_features(self) -> list[NarrowFeature]:
        """Return the heaviest of the features that slip between the nodes of an ordinary level."""
        if not self.narrow:
            return []
        mesh = Mesh(self._plan, (self._plan.scale / _ORDINARY).tolist(), self._centre.tolist())
        return self.narrow.heaviest(nodes_of(mesh))

    def unresolved(self, mesh: Mesh, start: Values) -> float:
        """Return the effect on Y0 of what slips between a level's nodes. `start` is its result, by s."""
        gaps = []
        if self._kinked:
            gaps += [self._beside_barriers(mesh), self._beside_edges(mesh)]
        if not self._plain:
            if max(mesh.shape) > _TOO_CLOSE * max(self._fine.shape):
                self._sample_finely(_FINER * max(mesh.shape))
            self._fine_means = self._fine_means or [self._mean(self._fine, axis) for axis in range(mesh.d)]
            gaps += [abs(self._mean(mesh, axis) - fine) for axis, fine in enumerate(self._fine_means)]
            # Smoothing catches a narrow strip that no node samples, but not a switch that only touches zero.
            smoothed = any(line.roots.size for line in self._lines)
            if mesh.d > 1 and not smoothed and not self._problem.structure.spikeless_terminal:
                gaps.append(self._aliased(mesh))
        total = SAFETY * sum(gap for gap in gaps if not math.isnan(gap))
        if self.narrow:
            by_states = self._plan.map.declared(self._plan.start, self._problem.x0, start)
            total += float(self.narrow.weight_missed(nodes_of(mesh), by_states))
        return total

    def front_width(self, mesh: Mesh, cap: float, noise: Array) -> Array:
        """Return, by axis, how far a cap on z may displace a jump of the terminal value.

        The driver steepens a jump into a front, which the cap holds to a width of jump * sigma / cap.
        `noise` is sigma, by axis.
        """
        lines = [self._terminal.through_centre(mesh, axis).values[0] for axis in range(mesh.d)]
        jumps = np.array([np.fmax.reduce(np.abs(np.diff(line))) for line in lines])
        width: Array = np.maximum(jumps * noise / cap - _STENCIL * np.array(mesh.spacing), 0.0) / 2
        return width

    def _beside_barriers(self, mesh: Mesh) -> float:
        """Return the error of a kink within the first cells beside a barrier or a wall.

        Those cells are not smoothed, so every level errs alike. The terminal value's departure from the cubic
        through the nodes is weighted by the density of the surviving paths, which is less than distance /
        deviation^2; or beside a wall, by 1 / deviation.
        """
        plan, T, total = self._plan, np.float64(self._problem.T), 0.0
        for axis, sides in enumerate(plan.boundaries):
            for end, inward, boundary in zip(plan.ends[axis].tolist(), (1, -1), sides, strict=True):
                if boundary.has_data:
                    step = mesh.spacing[axis]
                    values = self._problem.functions.terminal(
                        T, self._states(axis, end + inward * step * _BESIDE, T)
                    )
                    weights, power = (_FIRST_MOMENT, 2) if boundary.sets_value else (_MASS, 1)
                    total += abs(values @ weights) * (step / plan.deviation[axis]) ** power
        return total

    def _beside_edges(self, mesh: Mesh) -> float:
        """Return the error of interpolating the terminal value, if the start is in an edge's first cell.

        A law that spreads over decades may leave both the start and a kink inside that cell.
        """
        plan, T, total = self._plan, np.float64(self._problem.T), 0.0
        for axis, sides in enumerate(plan.boundaries):
            for end, inward, boundary in zip(plan.ends[axis].tolist(), (1, -1), sides, strict=True):
                share = abs(plan.start[axis] - end) / mesh.spacing[axis]
                if boundary.crowds_nodes and share < 1:
                    cells = np.array([0.0, 1.0, 2.0, 3.0, share])
                    x = self._states(axis, end + inward * mesh.spacing[axis] * cells, T)
                    x[axis, -1] = self._problem.x0[axis]
                    *at_nodes, at_start = self._problem.functions.terminal(T, x)
                    total += abs(at_start - np.polyval(np.polyfit(cells[:4], at_nodes, 3), share))
        return total

    def _sample_finely(self, cells: int) -> None:
        """Make a fine mesh with so many cells along each axis, and find the kinks on it."""
        spacing = [(high - low) / (cells + _GOLDEN) for low, high in self._plan.ends.tolist()]
        self._fine = Mesh(self._plan, spacing, self._centre.tolist())
        self._lines = [
            self._terminal.through_centre(self._fine, axis) for axis in range(self._fine.d) if self._kinked
        ]
        self._fine_means = []

    def _states(self, axis: int, along: Array, t: float) -> Array:
        s = np.repeat(self._centre[:, None], len(along), axis=1)
        s[axis] = along
        return np.array(self._plan.map.states(t, s))

    def _weight(self, axis: int, s: Array) -> Array:
        """Return weights that roughly follow the law at T, and are smooth enough for the trapezoidal rule."""
        plan = self._plan
        (low, high), centre = plan.ends[axis].tolist(), float(self._centre[axis])
        deviation = min(float(plan.deviation[axis]), high - low)
        weight = np.exp(np.square(s - centre) * (-0.5 / deviation**2))
        for end, radius in zip((low, high), plan.radius.deviations[:, axis].tolist(), strict=True):
            if axis in plan.heavy_tails and radius * deviation > abs(end - centre) > 2 * deviation:
                # A tail is thinner than a Gaussian in s: the end is `radius` deviations out in truth.
                # A high power leaves the weight alone until near there.
                weight *= np.exp(-0.5 * radius**2 * np.maximum((s - centre) / (end - centre), 0.0) ** 16)
            if abs(end - centre) < _TAPERED_WITHIN * deviation:  # it vanishes there to eighth order
                taper = np.tanh(np.square(s - end) * min(deviation, (high - low) / 5) ** -2)
                weight *= np.square(np.square(taper))
        shares: Array = weight / weight.sum()
        return shares

    def _mean(self, mesh: Mesh, axis: int) -> float:
        """Return the weighted mean of the terminal value on one line of a mesh, smoothed as a level's is."""
        problem, s, T = self._problem, mesh.axis(axis), np.float64(self._problem.T)
        if self._kinked:
            values = (
                self._lines[axis] if mesh is self._fine else self._terminal.through_centre(mesh, axis)
            ).values[0]
        else:
            values = problem.functions.terminal(T, self._states(axis, s, T))
        return float(values @ self._weight(axis, s))

    def _aliased(self, mesh: Mesh) -> float:
        """Return half the gap between the terminal value's means over the nodes and over the cells' centres.

        The tip of a cone, as in a distance, is on no line and has no switch. It leaves an error of order
        d + 1, whose sign depends on its place in its cell.
        """
        if mesh.d > _TIPS_MATTER_UP_TO:
            return 0.0
        T, means = np.float64(self._problem.T), []
        nodes = nodes_of(mesh)
        for lines in (nodes, [(line[1:] + line[:-1]) / 2 for line in nodes]):
            x = np.array(np.broadcast_arrays(*self._plan.map.states(T, np.ix_(*lines))))
            mean = self._problem.functions.terminal(T, x)
            for axis in reversed(range(mesh.d)):
                mean = mean @ self._weight(axis, lines[axis])
            means.append(float(mean))
        return abs(means[1] - means[0]) / 2
