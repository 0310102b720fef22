"""One level's nodes, with u on them and all that the kernels need."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from symbsde.interface.functions import Array
from symbsde.jit.records import array_of
from symbsde.methods.lines import blocks, records
from symbsde.methods.lines.axis import Axis
from symbsde.methods.lines.data import magnitude
from symbsde.methods.lines.layout import Kind, Layout, limits
from symbsde.methods.lines.terms import Terms, with_margin
from symbsde.solve.features.jumps import Jumps
from symbsde.solve.problem import Problem

_BESIDE_AN_EDGE = 1e-9  # of the way to the start
_BY_COMPONENT = ("u", "last", "older", "free", "source", "damping", "right", "change")


def bytes_of_a_node(problem: Problem) -> float:
    """With room for numpy's temporaries."""
    return 8.0 * (problem.model.n * (24 + 12 * problem.d) + 16 * problem.d)


class Mesh:
    """`u` and the like are (component, node), and `x` is (axis, node).
    `shaped` gives each axis its own index.
    """

    def __init__(self, problem: Problem, layouts: Sequence[Layout], resolution: int, together: bool) -> None:
        self.problem, self.resolution, n, d = problem, resolution, problem.model.n, problem.d
        code = problem.model.code.lines
        assert code
        self.code = code
        self.axes = [
            Axis(layout, resolution, limits(problem, i), functools.partial(_growth, problem, i))
            for i, layout in enumerate(layouts)
        ]
        self.shape = tuple(len(axis.x) for axis in self.axes)
        count, strides = math.prod(self.shape), [math.prod(self.shape[i + 1 :]) for i in range(d)]
        self.terms = terms = Terms(problem, count, 2 * strides[0])
        self.x = np.array(np.meshgrid(*(axis.x for axis in self.axes), indexing="ij")).reshape(d, -1)
        terms.states[...] = self._off_singular_edges()
        rows = {name: with_margin(n, terms.nodes, 2 * strides[0]) for name in _BY_COMPONENT}
        self.u, self.last, self.older, self.free, self.source, self.damping, self.right = (
            rows[name][:, :count] for name in _BY_COMPONENT[:7]
        )
        self.stencils = [axis.stencils() for axis in self.axes]
        lines = [
            records.Line(
                size=size,
                stride=stride,
                period=size * stride,
                repeats=count // (size * stride),
                **{name: np.repeat(part, stride, axis=1) for name, part in own._asdict().items()},
            )
            for size, stride, own in zip(self.shape, strides, self.stencils, strict=True)
        ]
        has_walls = any(kind is Kind.WALL for axis in self.axes for _, kind in axis.ends)
        flux = np.zeros((n, d, terms.nodes if has_walls else 1))
        bands = np.zeros((n, d, records.BANDS, terms.nodes))
        self.flux, self.least_size = flux[..., :count], np.ones(n)
        self.equations = records.Equations(
            n=n, count=count, points=terms.record, lines=array_of(lines), walls=has_walls,
            flux=flux, bands=bands,
            couplings=len(code.couplings) * together, coupled=np.array([*code.couplings, (0, 0, 0)]),
            blocks=blocks.room(n, max(self.shape) if together else 1), least_size=self.least_size, **rows,
        )  # fmt: skip
        self.is_beyond = self.where([axis.is_beyond for axis in self.axes], np.logical_or)
        self.live = tuple(axis.live for axis in self.axes)
        # A surface also has a state's 0, if X lives on there.
        self.kept = tuple(
            slice(0 if not axis.is_beyond[0] else axis.live.start, axis.live.stop) for axis in self.axes
        )

    def shaped(self, values: Array) -> Array:
        """A view."""
        return values.reshape(*values.shape[:-1], *self.shape)

    def where(self, by_axis: Sequence[Array], joined: np.ufunc = np.logical_and) -> Array:
        """By node, from a condition along each axis."""
        return np.asarray(functools.reduce(joined.outer, by_axis)).ravel()

    def exchange_rates(self) -> Array:
        """How fast each node follows its neighbours."""
        by_noise, by_drift = self._inverse_cells
        return np.fmax(
            (self.terms.diffusion * by_noise + np.abs(self.terms.drift) * by_drift).sum(axis=1), 0.0
        )

    @functools.cached_property
    def _inverse_cells(self) -> list[Array]:
        by_axis = (
            [-own.second[1] for own in self.stencils],
            [np.abs(own.first[[1, 3]]).sum(axis=0) for own in self.stencils],
        )
        return [np.reshape(np.meshgrid(*rows, indexing="ij"), self.x.shape) for rows in by_axis]

    def face(self, i: int, node: int) -> Array:
        """The numbers of the nodes that have this one on axis i, and are beyond no barrier."""
        numbers = np.arange(self.x.shape[1]).reshape(self.shape).take(node, axis=i).ravel()
        return numbers[~self.is_beyond[numbers]]

    def _off_singular_edges(self) -> Array:
        """Where a coefficient is 0 / 0 or infinite on an edge, F is read just inside."""
        problem, x, t = self.problem, self.x.copy(), np.float64(self.problem.T / 2)
        on_edge = (x == problem.low[:, None]) | (x == problem.high[:, None])
        nodes = np.flatnonzero(on_edge.any(axis=0))
        if len(nodes):
            jumps, functions = problem.feature(Jumps), problem.functions
            parts = [
                functions.drift,
                functions.diffusion,
                *(kind.code.rate for kind in (jumps.kinds if jumps else ())),
            ]
            total = sum(value for part in parts for value in part.entries(t, x[:, nodes]).values())
            nodes = nodes[~np.isfinite(total + 0.0 * nodes)]
            x[:, nodes] += on_edge[:, nodes] * _BESIDE_AN_EDGE * (problem.x0[:, None] - x[:, nodes])
        return x


def _growth(problem: Problem, i: int, along: Array) -> Array:
    x = np.repeat(problem.x0[:, None], len(along), axis=1)
    x[i] = along
    return magnitude(problem, x)
