"""The equations, linearised along a level's solution: how fast they are, and whether all is well."""

import itertools

import numpy as np

from symbsde.errors import ModelError
from symbsde.interface.functions import Array
from symbsde.methods.lines.layout import Kind
from symbsde.methods.lines.mesh import Mesh
from symbsde.methods.lines.plan import Plan, Rates

_ROUNDING = 1e-9  # of the greatest diffusion, by which the driver's may fail to cancel the declared one
_NO_MOVE = 1e-6  # of the greatest noise or speed: what an edge may have, and count as none
_SAMPLED = 6  # nodes, at which the coupling's eigenvalues are found
_DIES_OUT = 3.0  # a mode that decays by this many e-folds in a radian need not be followed


class Survey:
    def __init__(self, mesh: Mesh, plan: Plan) -> None:
        self._mesh, self._plan = mesh, plan
        offsets = [c.offset(axis.x) for c, axis in zip(plan.coordinates, mesh.axes, strict=True)]
        self.likely = (
            mesh.where(
                [(w >= low) & (w <= high) for w, (low, high) in zip(offsets, plan.likely, strict=True)]
            )
            & ~mesh.is_beyond
        )
        nearest = [
            axis.live.start + int(np.abs(w[axis.live]).argmin())
            for w, axis in zip(offsets, mesh.axes, strict=True)
        ]
        self._start, self.nearest = int(np.ravel_multi_index(nearest, mesh.shape)), nearest
        self.likely[self._start] = True
        self.rates, self._speeds = Rates(), list[tuple[float, Array]]()
        self.unresolved: set[int] = set()  # the axes along which, at the start, the drift outweighs the noise

    def look(self, t: float, is_pilot: bool) -> None:
        """The mesh's terms must be those of its u."""
        mesh, terms, T = self._mesh, self._mesh.terms, self._mesh.problem.T
        for i, stencils in enumerate(mesh.stencils):
            cell = stencils.cells[:, max(self.nearest[i] - 1, 0) : self.nearest[i] + 2].max()
            if (
                np.abs(terms.drift[:, i, self._start]) * cell >= 2 * terms.diffusion[:, i, self._start]
            ).any():
                self.unresolved.add(i)
        if not is_pilot:
            return
        self._check(t)
        own = np.nan_to_num(terms.by_value * mesh.free, posinf=0.0, neginf=0.0)
        found = Rates(
            T * self._coupling(),
            T * np.abs(own[:, self.likely]).max() * (not mesh.code.linear),
            T * self._growth(own),
        )
        self.rates = Rates(*np.fmax(self.rates, found).tolist())
        if not mesh.code.linear:
            self._speeds.append((t, self._steering(t)))

    def _coupling(self) -> float:
        """A term c Du_j costs as much as one of (c^2 / diffusion) u_j."""
        mesh, total = self._mesh, np.zeros(self._mesh.u.shape)
        for (k, other, entry), slope in zip(mesh.code.couplings, mesh.terms.couplings, strict=True):
            noise = np.minimum(mesh.terms.diffusion[k, entry - 1], mesh.terms.diffusion[other, entry - 1])
            total[k] += np.nan_to_num(slope**2 / noise if entry else np.abs(slope), posinf=1e30)
        return float((total * mesh.free).max())

    def _growth(self, own: Array) -> float:
        """The backward formula would damp an oscillation that it does not follow, alike on every level."""
        mesh, nodes = self._mesh, np.flatnonzero(self.likely)
        by_values = [
            (k, other, row)
            for (k, other, entry), row in zip(mesh.code.couplings, mesh.terms.couplings, strict=True)
            if not entry
        ]
        if not by_values:
            return float(own[:, nodes].max(initial=0.0))
        strongest = nodes[
            np.nan_to_num(
                [np.abs(sum(np.abs(row[nodes]) for *_, row in by_values)), own[:, nodes].max(axis=0)]
            ).argmax(axis=1)
        ]
        nodes = np.r_[nodes[np.linspace(0, len(nodes) - 1, _SAMPLED).astype(int)], strongest, self._start]
        matrices = own.T[nodes, None] * np.eye(len(own))
        for k, other, row in by_values:
            matrices[:, k, other] = np.nan_to_num(row[nodes] * mesh.free[k, nodes], posinf=0.0, neginf=0.0)
        values = np.linalg.eigvals(matrices)
        lasting = np.abs(values.imag) * (
            -values.real < np.minimum(_DIES_OUT * np.abs(values.imag), 30 / mesh.problem.T)
        )
        return float(max(values.real.max() - 1e-12 * np.abs(values).max(), lasting.max(), 0.0))

    def _steering(self, t: float) -> Array:
        """By axis, in offsets: how far the drift is from that of a flat u."""
        mesh, terms = self._mesh, self._mesh.terms
        drift, jets = terms.drift[..., self.likely], terms.jets.copy()
        terms.jets[:, 1:] = 0.0
        terms.evaluate(t)
        extra = np.nan_to_num(np.abs(drift - terms.drift[..., self.likely]), posinf=0.0).max(axis=0)
        terms.jets[...] = jets
        terms.evaluate(t)
        return np.array(
            [
                (own / c.dx_dw(x)).max()
                for own, c, x in zip(extra, self._plan.coordinates, mesh.x[:, self.likely], strict=True)
            ]
        )

    @property
    def steering(self) -> Array:
        """By axis: the travel at those speeds. Not the first look's, whose data may have a jump."""
        pairs = itertools.pairwise(self._speeds)
        return sum(
            ((later - earlier) * speeds for (later, _), (earlier, speeds) in pairs),
            np.zeros(self._mesh.problem.d),
        )

    def _check(self, t: float) -> None:
        mesh, terms, model = self._mesh, self._mesh.terms, self._mesh.problem.model
        for i, axis in enumerate(mesh.axes):
            noise, drift = terms.diffusion[:, i] * self.likely, terms.drift[:, i] * self.likely
            if (wrong := noise < -_ROUNDING * np.nanmax(np.abs(noise), axis=0)).any():
                raise ModelError(
                    f"the equation is not parabolic at "
                    f"{model.describe(mesh.x[:, wrong.any(axis=0).argmax()], t)}: with "
                    "what the driver adds, a variance is negative; check the signs of its Hessian"
                )
            for (node, kind), outward in zip(axis.ends, (-1, 1), strict=True):
                face = mesh.face(i, node) if kind is Kind.EDGE else np.empty(0, int)
                leaves = (noise[:, face] > _NO_MOVE * np.nanmax(noise)) | (
                    outward * drift[:, face] > _NO_MOVE * np.nanmax(np.abs(drift))
                )
                if leaves.any():
                    raise ModelError(
                        f"{model.states[i]!r} can leave its domain at {axis.x[node]:g}: there its diffusion "
                        "must vanish and its drift must not point outwards. Check the parameters, or stop "
                        "it with barriers"
                    )
