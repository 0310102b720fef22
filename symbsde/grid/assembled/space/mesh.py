"""One level's nodes, with u on them and all that the compiled loops need."""

import copy
import functools
import math
from collections.abc import Sequence

import numpy as np

from symbsde.grid.assembled import records
from symbsde.grid.assembled.data import magnitude
from symbsde.grid.assembled.plan.boundaries import BOUNDARIES
from symbsde.grid.assembled.plan.layout import Layout, limits
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.space import five_points, ghosts, lines, monotone
from symbsde.grid.assembled.space.axis import Axis
from symbsde.grid.assembled.space.faces import face_nodes, faces_of
from symbsde.grid.assembled.space.sites import ConstraintSites
from symbsde.grid.assembled.terms import Terms, form_of, with_margin
from symbsde.interface.functions import Array
from symbsde.jit.intrinsics import VECTOR
from symbsde.jit.records import array_of
from symbsde.solve.features.jumps import Jumps
from symbsde.solve.features.knock_in import KnockIn
from symbsde.solve.problem import Problem

_BESIDE_AN_EDGE = 1e-9  # of the way to the start
_BY_COMPONENT = ("u", "last", "older", "free", "solved", "source", "damping", "right", "change", "correction")


def bytes_of_a_node(problem: Problem) -> float:
    """With room for numpy's temporaries."""
    return 8.0 * (problem.model.n * (30 + 14 * problem.d) + 16 * problem.d)


class Mesh:
    """`u` and the like are (component, node), and `x` is (axis, node). `shaped` gives each axis an index.

    The arrays are views of those in `equations`, which records.py describes. `likely` marks the nodes that X
    may well reach, and `nearest` is the index of the node that is nearest to the start.
    """

    def __init__(
        self,
        plan: AssembledPlan,
        problem: Problem,
        layouts: Sequence[Layout],
        resolution: int,
        together: bool,
    ) -> None:
        """`problem` is the plan's, or one whose parameters differ a little."""
        self.problem, self.operator, self.resolution = problem, plan.operator, resolution
        self.form, n, d = form_of(problem), problem.model.n, problem.d
        self.axes = [
            Axis(
                layout,
                resolution,
                limits(problem, i),
                functools.partial(_growth, problem, i),
                plan.keeps_overshoots,
            )
            for i, layout in enumerate(layouts)
        ]
        self.stencils = [axis.stencils(plan.operator.is_monotone) for axis in self.axes]
        self.shape = tuple(len(axis.x) for axis in self.axes)
        self.strides = [math.prod(self.shape[i + 1 :]) for i in range(d)]
        self.count = count = math.prod(self.shape)
        self.x = np.array(np.meshgrid(*(axis.x for axis in self.axes), indexing="ij")).reshape(d, -1)
        self.originals = ghosts.originals_of(self.axes)
        self.x = self.with_ghosts(self.x)
        self.is_beyond = self.where([axis.is_beyond for axis in self.axes], np.logical_or)
        self.live = tuple(axis.live for axis in self.axes)
        # A surface also has a log-normal state's 0, if X lives on there.
        self.kept = tuple(slice(axis.live.start * axis.is_beyond[0], axis.live.stop) for axis in self.axes)
        self._find_likely_nodes(plan)

        margin = 2 * self.strides[0]
        self.terms = terms = Terms(problem, count, margin)
        terms.states[...] = self._off_singular_edges()
        if not plan.operator.is_monotone:  # the lines never ask for the derivatives by the jumps' means
            terms.record.outputs -= len(self.form.by_means)
        rows = {name: with_margin(n, terms.nodes, margin) for name in _BY_COMPONENT}
        self.u, self.last, self.older, self.free, self.solved, self.source, self.damping, self.right = (
            rows[name][:, :count] for name in _BY_COMPONENT[:8]
        )
        bands = np.zeros((n, d, records.BANDS, terms.nodes))
        added = np.zeros((n, d, terms.nodes if plan.operator.is_monotone else 0))
        self.bands, self.added, self.least_size = bands[..., :count], added[..., :count], np.ones(n)
        self.faces, on_walls = faces_of(problem, plan.operator, self.axes, self.x, self.is_beyond)
        self.on_walls = on_walls
        self._faces = array_of(self.faces) if self.faces else None
        self._linearise = monotone.linearise if plan.operator.is_monotone else lines.linearise
        if plan.order == 4:
            self._linearise = five_points.linearise
        self.ghosts = None
        if self.originals is not None:
            self.ghosts = ghosts.ghosts_of(self.axes, self.originals, self._linearise, n if together else 1)
            self.ghosts.has_added, self._linearise = plan.operator.is_monotone, ghosts.linearise
        self.equations = records.Equations(
            n=n,
            count=count,
            linearise=self._linearise.address,
            points=terms.record,
            lines=array_of([self._line(i) for i in range(d)]),
            face_count=len(self.faces),
            faces=self._faces,
            constraints=self._constraints(rows["free"], on_walls),
            bands=bands,
            couplings=len(self.form.couplings) * together,
            coupled=np.array([*self.form.couplings, (0, 0, 0)]),
            blocks=_room_for_blocks(n, max(self.shape)) if together else None,
            least_size=self.least_size,
            added=added if added.size else None,
            least_speed=self._least_speed(plan),
            ghosts=self.ghosts,
            **rows,
        )

    def _find_likely_nodes(self, plan: AssembledPlan) -> None:
        offsets = [c.offset(axis.x) for c, axis in zip(plan.coordinates, self.axes, strict=True)]
        images = [
            c.nearest_to(w, own) for c, w, own in zip(plan.coordinates, offsets, plan.likely, strict=True)
        ]
        within = [(w >= low) & (w <= high) for w, (low, high) in zip(images, plan.likely, strict=True)]
        self.likely = self.where(within) & ~self.is_beyond
        self.nearest = [
            axis.live.start + int(np.abs(w[axis.live]).argmin())
            for w, axis in zip(offsets, self.axes, strict=True)
        ]
        self.start_node = int(np.ravel_multi_index(self.nearest, self.shape))
        self.likely[self.start_node] = True

    def _line(self, i: int) -> records.Line:
        size, stride, own = self.shape[i], self.strides[i], self.stencils[i]
        weights = {
            name: np.repeat(getattr(own, name), stride, axis=1)
            for name in ("first", "second", "fourth", "cells", "inner")
        }
        return records.Line(
            size=size, stride=stride, period=size * stride, repeats=self.count // (size * stride), **weights
        )

    def _least_speed(self, plan: AssembledPlan) -> Array | None:
        if not plan.operator.is_monotone:
            return None
        speeds = np.zeros((self.problem.d, self.terms.nodes))
        for i, speed in enumerate(plan.least_speed):
            speeds[i, : self.count] = speed * plan.coordinates[i].dx_dw(self.x[i])
        return speeds

    def _constraints(self, free: Array, on_walls: Array) -> records.Constraints:
        is_stopped, may_be_free = self.is_beyond.copy(), ~self.is_beyond
        noiseless = {
            (face.axis, face.inward > 0) for face in self.faces if face.kind == records.NOISELESS_BARRIER
        }
        for i, axis in enumerate(self.axes):
            for (node, kind), is_lower in zip(axis.ends, (True, False), strict=True):
                if BOUNDARIES[kind].fixes_u:
                    is_stopped[self.face(i, node)] = True
                    may_be_free[self.face(i, node)] &= (i, is_lower) in noiseless
        self.free[...], self.stopped = ~is_stopped, np.flatnonzero(is_stopped)
        fixed, is_beyond = self.stopped, self.is_beyond
        if knock_in := self.problem.feature(KnockIn):  # which stops no node for all components
            fixed = np.flatnonzero(knock_in.touches(self.x))
            is_beyond = (knock_in.barriers.confine(self.x) != self.x).any(axis=0)
            self.free[np.ix_(knock_in.knocked, fixed)] = 0.0
        sites = ConstraintSites(
            self.problem,
            self.x,
            self.terms.block,
            free,
            fixed,
            ~is_beyond[fixed],
            may_be_free[fixed],
            on_walls,
        )
        self.set_by, self.set_changes = sites.set_by, sites.set_changes
        self.exercise_values = sites.exercise_values
        self.multiplier, self.sides, self.obstacles = sites.multiplier, sites.sides, sites.obstacles
        return sites.record

    def linearise(self, t: float) -> None:
        """Set the terms, the rate of change in `right`, and the bands, for u as it is."""
        self.terms.block.time = t
        self._linearise(self.equations)

    def twin(self, terms: Terms, constraints: records.Constraints) -> "Mesh":
        """Return a mesh for another equation on the same nodes. Its caller says which of them are free."""
        twin, count = copy.copy(self), self.count
        rows = {name: with_margin(len(self.u), terms.nodes, terms.margin) for name in _BY_COMPONENT}
        rows["bands"] = np.zeros((*self.bands.shape[:-1], terms.nodes))
        if self.added.size:
            rows["added"] = np.zeros((*self.added.shape[:-1], terms.nodes))
        vars(twin).update({name: own[..., :count] for name, own in rows.items() if name in vars(self)})
        twin.terms, twin.least_size = terms, self.least_size.copy()
        twin.faces = [face for face in self.faces if face.kind != records.NOISELESS_BARRIER]
        twin._faces = array_of(twin.faces) if twin.faces else None
        twin.equations = self.equations.replace(
            points=terms.record, constraints=constraints, least_size=twin.least_size,
            face_count=len(twin.faces), faces=twin._faces, **rows,
        )  # fmt: skip
        return twin

    def is_at_a_barrier(self) -> Array:
        """Return by (component, node) whether u is fixed by a barrier, as opposed to by exercise."""
        return (self.free == 0) & (True if self.set_by is None else self.set_by < 0)

    def with_ghosts(self, values: Array) -> Array:
        """Return values by node, with those of any ghost nodes taken from their originals."""
        return values if self.originals is None else values.take(self.originals, axis=-1)

    def is_unconstrained(self) -> Array:
        """Return by (component, node) whether u is neither fixed nor on an obstacle."""
        found: Array = (self.free > 0) & (self.multiplier == 0)
        if self.obstacles is not None:
            found &= (self.obstacles[0] < self.u) & (self.u < self.obstacles[1])
        return found

    @functools.cached_property
    def widest_cells(self) -> Array:
        """(axis, node): the wider of the two cells beside each node."""
        gaps = [np.pad(np.diff(axis.x), 1) for axis in self.axes]
        return self.by_node([np.maximum(own[1:], own[:-1]) for own in gaps])

    @property
    def has_noiseless_barriers(self) -> bool:
        return any(face.kind == records.NOISELESS_BARRIER for face in self.faces)

    @property
    def unreached_barriers(self) -> set[tuple[int, bool]]:
        """The (axis, whether it is the lower one) of those that X has reached by jumps alone."""
        faces = [self._faces[k] for k in range(len(self.faces))] if self._faces else []
        return {
            (face.axis, face.inward > 0)
            for face in faces
            if face.kind == records.NOISELESS_BARRIER and not face.is_reached
        }

    def shaped(self, values: Array) -> Array:
        """Return a view with an index for each axis, in place of the last."""
        return values.reshape(*values.shape[:-1], *self.shape)

    def where(self, by_axis: Sequence[Array], joined: np.ufunc = np.logical_and) -> Array:
        """Return a condition by node, from a condition along each axis."""
        return np.asarray(functools.reduce(joined.outer, by_axis)).ravel()

    def by_node(self, by_axis: Sequence[Array]) -> Array:
        """Return (axis, node), from one value for each node of each axis."""
        return np.reshape(np.meshgrid(*by_axis, indexing="ij"), self.x.shape)

    def face(self, i: int, node: int) -> Array:
        return face_nodes(self.shape, self.is_beyond, i, node)

    def around_the_start(self, nodes: int) -> tuple[slice, ...]:
        """Return the live nodes within so many of the one that is nearest to the start."""
        return tuple(
            slice(max(k - nodes, axis.live.start), min(k + nodes + 1, axis.live.stop))
            for k, axis in zip(self.nearest, self.axes, strict=True)
        )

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
            y, controls = np.ones(problem.model.shape), np.ones(problem.model.controls)
            total = sum(
                value for part in parts for value in part.entries(t, x[:, nodes], y, controls).values()
            )
            nodes = nodes[~np.isfinite(total + 0.0 * nodes)]
            x[:, nodes] += on_edge[:, nodes] * _BESIDE_AN_EDGE * (problem.x0[:, None] - x[:, nodes])
        return x


def _room_for_blocks(n: int, longest: int) -> records.Blocks:
    """Return room for time/blocks.py, on lines of up to so many nodes."""
    side = -(-n // VECTOR) * VECTOR
    return records.Blocks(
        side=side,
        window=np.zeros(side * records.BANDS * side),
        firsts=np.zeros(n, int),
        ends=np.zeros(n, int),
        solved=np.zeros(longest * n * 2 * side),
        lengths=np.zeros(longest * n, int),
        v=np.zeros(longest * side),
    )


def _growth(problem: Problem, i: int, along: Array) -> Array:
    x = np.repeat(problem.x0[:, None], len(along), axis=1)
    x[i] = along
    return magnitude(problem, x)
