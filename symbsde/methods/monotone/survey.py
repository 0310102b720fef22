"""The equation, linearised along a level's solution: where X goes, and whether all is well there."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from symbsde.errors import ModelError
from symbsde.interface.functions import Array
from symbsde.methods.monotone.kernels import BY_GRADIENT, BY_VALUE, diagonal_rows
from symbsde.methods.monotone.kink_normals import kinks_of_the_data
from symbsde.methods.monotone.layout import Kind
from symbsde.methods.monotone.mesh import Mesh
from symbsde.methods.monotone.smear import Flow, flow_of

_ROUNDING = 1e-9  # of the greatest diffusion, by which the driver's may fail to cancel the declared one
_NO_MOVE = 1e-6  # of the greatest noise or speed: what an edge may have, and count as none
_FAINT = 1e-2  # of the greatest diffusion: with less, a kink may stay sharp
_A_REGION = 0.1  # of the likely nodes: more than the few on which a smooth coefficient may vanish
JUDGES_FROM = 8  # the resolution: a coarser level may be far from the solution
# The share of the diffusion that must act across a kink. It then spreads over a sixth of a deviation, or two
# cells of the first level that gives an estimate. Exchange options go wrong below a fifth of this.
_SMOOTHS_A_KINK = 0.025


class Section(NamedTuple):
    """At one time, along each axis through the start, in w."""

    t: float
    variance: list[Array]
    drift: list[Array]


class Law(NamedTuple):
    """Of X under the linearised equation, by axis and in offsets of w."""

    spread: Array
    path: Array  # (axis, side): how far its centre travels


class Survey:
    """`likely` says which nodes X may well reach."""

    def __init__(self, mesh: Mesh, likely: Array, is_pilot: bool) -> None:
        self._mesh, self._is_pilot, d = mesh, is_pilot, mesh.problem.d
        self.likely = likely & ~mesh.is_stopped
        self._diagonal = diagonal_rows(d)
        self._nearest = [
            int(np.abs(x - start).argmin()) for x, start in zip(mesh.axes, mesh.problem.x0, strict=True)
        ]
        self.sections: list[Section] = []
        self.flows: list[Flow] = []
        self.slopes: list[tuple[float, float]] = []  # by time, u's steepest, if the model makes fronts
        self.upwinded = self.degenerate = self.has_noise = False
        self.wide_angles = False  # whether the mixed derivatives give some neighbour a negative weight
        self.keeps_a_kink = False  # whether, besides, almost no diffusion acts across some kink of the data
        self.ranges = np.tile([np.inf, -np.inf], (1 + d, 1))  # of u and of each slope, in a pilot
        self.loses_noise = False  # whether a coupled X has some in one region, and none in another
        self.masked = 0.0  # the greatest share of a diffusion that is real, where some is added
        self.growth = 0.0  # the greatest dF/du

    def look(self, t: float) -> None:
        """The mesh's terms must be those of its u."""
        mesh = self._mesh
        free = self.likely & (mesh.floor < mesh.u) & (mesh.u < mesh.ceiling)
        if self._is_pilot:
            self.sections.append(self._section(t))
            for ends, seen in zip(self.ranges, [mesh.u[self.likely], *self._slopes()], strict=True):
                ends[:] = seen.min(initial=ends[0]), seen.max(initial=ends[1])
            self.growth = max(self.growth, mesh.terms[BY_VALUE][free].max(initial=0.0))
        self.flows.append(flow_of(mesh, t))
        if mesh.makes_fronts:
            self.slopes.append((t, max(np.abs(slopes).max(initial=0.0) for slopes in self._slopes())))
            self.has_noise |= bool(mesh.terms[self._diagonal][:, free].any())
        if mesh.problem.structure.coupled:
            silent = mesh.terms[self._diagonal][:, free] == 0
            self.loses_noise |= bool(
                ((silent.sum(axis=1) > _A_REGION * free.sum()) & ~silent.all(axis=1)).any()
            )
        if (added := mesh.added[:, free]).any():
            own = mesh.terms[self._diagonal][:, free][added > 0]
            self.upwinded, self.masked = True, max(self.masked, float((own / (own + added[added > 0])).max()))
        if mesh.resolution >= JUDGES_FROM and free.any():
            self._check_parabolic(t, free)
            self._check_edges(t)

    def noiseless_at_the_start(self) -> Array:
        """By axis: whether the diffusion there is none, or less than what is added to it."""
        mesh, node = self._mesh, tuple(self._nearest)
        is_faint = [
            mesh.terms[row][node] <= added[node]
            for row, added in zip(self._diagonal, mesh.added, strict=True)
        ]
        return np.array(is_faint) & (not mesh.is_stopped[node])

    def _slopes(self) -> list[Array]:
        """By axis, over the cells where X is likely to be."""
        return [
            (np.diff(self._mesh.u.swapaxes(i, -1)) / np.diff(x))[self.likely.swapaxes(i, -1)[..., 1:]]
            for i, x in enumerate(self._mesh.axes)
        ]

    def _section(self, t: float) -> Section:
        mesh, found = self._mesh, Section(t, [], [])
        for i, (layout, x) in enumerate(zip(mesh.layouts, mesh.axes, strict=True)):
            line = (*self._nearest[:i], slice(None), *self._nearest[i + 1 :])
            dx_dw = layout.grading.dx_dw(x)
            found.variance.append(2 * mesh.terms[self._diagonal[i]][line].clip(0.0) / dx_dw**2)
            found.drift.append(
                mesh.terms[BY_GRADIENT + i][line] / dx_dw
                - (layout.grading.low is not None) * found.variance[i] / 2
            )
        return found

    def _check_parabolic(self, t: float, free: Array) -> None:
        """In units of each node's cell, dF/dH must have no negative principal minor."""
        mesh, d = self._mesh, self._mesh.problem.d
        cells = mesh.view("above")[:, free]
        own = mesh.terms[self._diagonal][:, free] / cells**2
        slack = _ROUNDING * np.abs(own).max()
        wrong = (own < -slack).any(axis=0)
        self.degenerate |= bool(
            (own.min(axis=1) < _FAINT * own.max(axis=1) * (cells.min(axis=1) / cells.max(axis=1)) ** 2).any()
        )
        correlations, weights = [], own.copy()  # the second: of the neighbours along each axis
        for i, j in itertools.combinations(range(d), 2):
            signed = mesh.terms[self._diagonal[i] + j - i][free] / (2 * cells[i] * cells[j])
            correlations.append(signed / (np.sqrt(np.abs(own[i] * own[j])) + slack + 1e-300))
            wrong |= np.abs(correlations[-1]) > 1
            weights[[i, j]] -= np.abs(signed)
        if d == 3:
            wrong |= 1 + 2 * np.prod(correlations, axis=0) - np.square(correlations).sum(axis=0) < -_ROUNDING
        if wrong.any():
            places = mesh.states[:, free][:, wrong]
            place = places[:, np.abs(places.T - mesh.problem.x0).sum(axis=1).argmin()]
            raise ModelError(
                "the equation is not parabolic at "
                f"{mesh.problem.model.describe(place, None if mesh.problem.stationary else t)}, where the "
                "solution goes: it falls as the Hessian rises, so the variance is negative; check the "
                "driver's signs, or bound the Hessian in it with Max or Min"
            )
        self.wide_angles |= bool((weights < -slack).any())
        if self.wide_angles and mesh.problem.model.has_hessian and not self.keeps_a_kink:
            # By Gershgorin's theorem, no direction has a smaller share of the diffusion than this.
            least_share = 1 - np.abs(correlations).sum(axis=0).max()
            self.keeps_a_kink = bool(least_share < _SMOOTHS_A_KINK) and self._has_a_lasting_kink(t, free)

    def _has_a_lasting_kink(self, t: float, free: Array) -> bool:
        mesh, d = self._mesh, self._mesh.problem.d
        if t == mesh.problem.T and not mesh.problem.stationary:
            return False  # a node beside a kink has no curvature yet, so rounding chooses its diffusion
        upper = np.zeros((d, d, *mesh.shape))
        upper[np.triu_indices(d)] = mesh.terms[BY_GRADIENT + d :]
        diffusion = (upper + upper.swapaxes(0, 1)) / 2
        return any(
            (kinks.share_across(diffusion)[free[kinks.nodes]] < _SMOOTHS_A_KINK).any()
            for kinks in kinks_of_the_data(mesh, t)
        )

    def _check_edges(self, t: float) -> None:
        mesh = self._mesh
        for i, layout in enumerate(mesh.layouts):
            for end, outward in ((0, -1), (-1, 1)):
                if layout.anchors[end].kind is Kind.EDGE:
                    noise, drift = (
                        np.moveaxis(mesh.terms[row], i, 0) for row in (self._diagonal[i], BY_GRADIENT + i)
                    )
                    leaves = (noise[end] > _NO_MOVE * noise.max()) | (
                        outward * drift[end] > _NO_MOVE * np.abs(drift).max()
                    )
                    rests = np.moveaxis((mesh.u <= mesh.floor) | (mesh.u >= mesh.ceiling), i, 0)[end]
                    if (leaves & ~rests & np.moveaxis(self.likely, i, 0)[end]).any():
                        raise ModelError(
                            f"{mesh.problem.model.states[i]!r} can leave its domain at "
                            f"{layout.anchors[end].x:g}: there its diffusion must vanish and its drift must "
                            "not point outwards, with what the driver adds to them. Check the parameters, "
                            "or stop it with barriers"
                        )

    def law(self, sections: list[Section]) -> Law:
        """Follow its centre forwards through these, and its variance with the most noise within a scale."""
        mesh, d = self._mesh, self._mesh.problem.d
        found = Law(np.zeros(d), np.zeros((d, 2)))
        for i, (layout, x) in enumerate(zip(mesh.layouts, mesh.axes, strict=True)):
            w, centre, variance = layout.grading.offset(x), 0.0, 0.0
            for now, later in itertools.pairwise(sorted(sections, key=lambda section: section.t)):
                h, drift, scale = later.t - now.t, now.drift[i], layout.grading.scale
                below, own, above = np.interp([centre - scale, centre, centre + scale], w, drift).tolist()
                reversion = max((below - above) / (2 * scale), 1e-9 / h)
                noise = now.variance[i][np.abs(w - centre) <= max(scale, np.abs(w - centre).min())].max()
                centre = min(max(centre - own * math.expm1(-reversion * h) / reversion, w[0]), w[-1])
                lost = math.expm1(-2 * reversion * h)
                variance += lost * (variance - noise / (2 * reversion))
                found.spread[i] = max(found.spread[i], math.sqrt(variance))
                found.path[i] = min(found.path[i, 0], centre), max(found.path[i, 1], centre)
        return found
