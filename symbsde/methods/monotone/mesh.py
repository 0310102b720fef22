"""One level's nodes, with u on them and all that the kernels need."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from symbsde.errors import ModelError
from symbsde.interface.functions import Array
from symbsde.interface.paths import LANES, Block
from symbsde.methods.monotone import kernels
from symbsde.methods.monotone.layout import Kind, Layout
from symbsde.solve.features.barriers import Barriers
from symbsde.solve.features.obstacles import Obstacles
from symbsde.solve.problem import Problem

_BESIDE = 1e-11  # of a state's size: a jump's two sides are read this far from it
_SAMPLES = {1: 16, 2: 6, 3: 3}  # along each axis of a cell, where kinks lie between the nodes
_MOST_GROWTH = 3.0  # of the logarithm of u's slope over a scale, beyond an open end
_FAR_OUT = 0.2  # of an axis's nodes, at each end
_FLAT = 1e-12  # of the data: a smaller rise is rounding
ROWS = 14  # of numbers for each node, besides four for each axis and the terms


class Mesh:
    """`u` and all else that is by node have the mesh's shape, without ghosts."""

    def __init__(self, problem: Problem, layouts: Sequence[Layout], resolution: int) -> None:
        self.problem, self.layouts, self.resolution, d = problem, layouts, resolution, problem.d
        self.axes, self.anchors = zip(*(layout.nodes(resolution) for layout in layouts), strict=True)
        self.shape, self._padded = tuple(map(len, self.axes)), tuple(len(x) + 2 for x in self.axes)
        self._with_ghosts = [_with_ghosts(x, layout) for x, layout in zip(self.axes, layouts, strict=True)]
        self._size = size = -(-math.prod(self._padded) // LANES) * LANES
        self.strides = [math.prod(self._padded[i + 1 :]) for i in range(d)]
        self.states = np.array(np.meshgrid(*self.axes, indexing="ij"))
        margin, jet = sum(self.strides), 1 + d + d * (d + 1) // 2
        self.flat: dict[str, Array] = {name: np.zeros((rows, size)) for name, rows in (
            ("floor", 1), ("ceiling", 1), ("terms", 1 + jet), ("added", d), ("rate", 1), ("bands", 3),
            ("last", 1), ("older", 1), ("least_speed", d), ("room", 3),
        )}  # fmt: skip
        self.flat["u"] = np.zeros(size + 2 * margin)[margin : margin + size].reshape(1, -1)
        self.flat["resting"] = np.zeros((1, size), np.int64)
        gaps = [np.diff(x, prepend=2 * x[0] - x[1], append=2 * x[-1] - x[-2]) for x in self._with_ghosts]
        self.flat["below"], self.flat["above"] = (
            self._rows([gap[part] for gap in gaps]) for part in (slice(-1), slice(1, None))
        )
        self.u, self.terms, self.added = self.view("u")[0], self.view("terms"), self.view("added")
        self.floor, self.ceiling = self.view("floor")[0], self.view("ceiling")[0]
        self.ghost_nodes, self.ghost_ratios = self._ghosts()
        code, self.block = problem.model.code.equation, Block(parameters=problem.parameter_array)
        assert code
        self.makes_fronts = code.makes_fronts
        states = self._rows([np.pad(x, 1, mode="edge") for x in self.axes])
        self.equation = kernels.Equation(
            d=d, nodes=size, model=code.terms.address, block=self.block,
            states=np.ascontiguousarray(states.reshape(d, -1, LANES).transpose(1, 0, 2)),
            ghosts=len(self.ghost_ratios), ghost_nodes=self.ghost_nodes, ghost_ratios=self.ghost_ratios,
            jet=np.zeros(jet * LANES), block_terms=np.zeros((1 + jet) * LANES), **self.flat,
        )  # fmt: skip
        for i, stride in enumerate(self.strides):
            self.equation.strides[i] = stride
        self._obstacles = problem.feature(Obstacles)
        self.is_stopped = problem.stops(self.states)
        self.set_bounds(problem.T)
        if self._obstacles:
            self._obstacles.check(self.states.reshape(d, -1))

    def view(self, name: str) -> Array:
        """(row, node...)."""
        rows = self.flat[name][:, : math.prod(self._padded)].reshape(-1, *self._padded)
        return rows[:, *[slice(1, -1)] * len(self.shape)]

    def _rows(self, by_axis: list[Array]) -> Array:
        rows = np.array(np.meshgrid(*by_axis, indexing="ij")).reshape(len(by_axis), -1)
        return np.concatenate([rows, np.repeat(rows[:, -1:], self._size - rows.shape[1], axis=1)], axis=1)

    def place(self, node: int) -> Array:
        """Of a node as the kernels number them."""
        index = np.unravel_index(node, self._padded)
        return np.array([x[k] for x, k in zip(self._with_ghosts, index, strict=True)])

    def _ghosts(self) -> tuple[Array, Array]:
        """Beyond an open end, u's slope changes as the terminal value's does; or vanishes, if that is flat.

        That is exact for a power or an exponential, and so keeps u concave where F needs it to be.
        """
        numbers, nodes, ratios = np.arange(math.prod(self._padded)).reshape(self._padded), [], []
        for i, (layout, x) in enumerate(zip(self.layouts, self._with_ghosts, strict=True)):
            for three, anchor in (([0, 1, 2], layout.anchors[0]), ([-1, -2, -3], layout.anchors[-1])):
                face = np.moveaxis(numbers.take(three, axis=i), i, -1).reshape(-1, 3)
                slopes = self._slope_ratios(i, three[0]) if anchor.kind is Kind.OPEN else np.ones(len(face))
                nodes.append(face)
                ratios.append(slopes * (x[three[0]] - x[three[1]]) / (x[three[1]] - x[three[2]]))
        return np.concatenate(nodes), np.concatenate(ratios)

    def _slope_ratios(self, i: int, end: int) -> Array:
        """By line along axis i, at its first (0) or last (-1) ghost. Data that turn far out count as flat."""
        inwards = self._with_ghosts[i][:: 1 + 2 * end]
        x, grading = inwards[: max(int(_FAR_OUT * len(inwards)), 3)], self.layouts[i].grading
        lines = [x if k == i else np.pad(own, 1, mode="edge") for k, own in enumerate(self.axes)]
        data = self.problem.at_maturity(np.ix_(*lines)) + np.zeros([len(line) for line in lines])
        data = np.moveaxis(data, i, -1).reshape(-1, len(x))
        slopes = np.where(
            np.abs(np.diff(data)) > _FLAT * np.abs(data[:, 1:]), np.diff(data) / np.diff(x), 0.0
        )
        steady = (slopes[:, 0] * slopes[:, 1] > 0) & (slopes * slopes[:, :1] >= 0).all(axis=1)
        most = np.exp(_MOST_GROWTH * np.ptp(grading.offset(x[:2])) / grading.scale)
        return np.where(steady, np.minimum(slopes[:, 0] / slopes[:, 1], most), 0.0)

    def bounds(self, t: float, with_obstacles: bool) -> tuple[Any, Any]:
        low, high = (
            self._obstacles.bounds(t, self.states)
            if self._obstacles and with_obstacles
            else (-np.inf, np.inf)
        )
        if barriers := self.problem.feature(Barriers):
            rebate = barriers.prescribed[0].value(np.float64(t), self.states)
            low, high = (np.where(self.is_stopped, rebate, bound) for bound in (low, high))
        return low, high

    def set_bounds(self, t: float) -> None:
        self.floor[...], self.ceiling[...] = self.bounds(t, self.problem.has_standing_obstacles)

    def terminal_value(self, kinks_on_nodes: bool) -> Array:
        """A node on a jump takes its cell's mean; and so does every node, if kinks lie between them.

        A wider average would overshoot, which a nonlinear F never forgets.
        """
        problem, rules = self.problem, []
        for layout, x, gaps in zip(self.layouts, self.axes, map(np.diff, self._with_ghosts), strict=True):
            inside = np.pad(np.ones(len(x) - 2), 1)
            if kinks_on_nodes:
                nudge = _BESIDE * inside * (np.abs(x) + layout.grading.scale * layout.grading.dx_dw(x))
                share = gaps[:-1] / (gaps[:-1] + gaps[1:])
                rules.append(
                    [(x - nudge, share), (x + nudge, 1 - share)]
                    if Kind.KINK in dict(layout.anchors).values()
                    else [(x, np.ones(len(x)))]
                )
            else:
                count, width = _SAMPLES[problem.d], inside * np.minimum(gaps[:-1], gaps[1:])
                rules.append(
                    [
                        (x + width * ((k + 0.5) / count - 0.5), np.full(len(x), 1 / count))
                        for k in range(count)
                    ]
                )
        total = np.zeros(self.shape)
        for sample in itertools.product(*rules):
            points, weights = (np.ix_(*part) for part in zip(*sample, strict=True))
            total += math.prod(weights) * problem.at_maturity(points)
        if not np.isfinite(total).all():
            place = problem.model.describe(self.states[:, ~np.isfinite(total)][:, 0])
            raise ModelError(
                f"terminal is not a finite number near {place}, which X may reach; check the parameters, "
                "and declare where each state lives with domain"
            )
        return total


def _with_ghosts(x: Array, layout: Layout) -> Array:
    """An open end's continues the nodes in w; a closed end's only sets a distance."""
    grading, ghosts = layout.grading, []
    for anchor, (last, inner) in ((layout.anchors[0], x[:2]), (layout.anchors[-1], x[:-3:-1])):
        is_open = anchor.kind is Kind.OPEN
        ghosts.append(
            grading.state(2 * grading.offset(last) - grading.offset(inner)) if is_open else 2 * last - inner
        )
    return np.concatenate([ghosts[:1], x, ghosts[1:]])
