"""The equations, linearised along a level's solution: how fast they are, and whether all is well."""

import itertools

import numpy as np

from symbsde.errors import ModelError
from symbsde.interface.functions import Array
from symbsde.methods.lines.layout import Kind
from symbsde.methods.lines.mesh import Mesh
from symbsde.methods.lines.plan import Plan, Rates
from symbsde.solve.budget import GiveUp

_ROUNDING = 1e-9  # of the greatest diffusion, by which the driver's may fail to cancel the declared one
_NO_MOVE = 1e-6  # of the greatest noise or speed: what an edge may have, and count as none
_SAMPLED = 6  # nodes, at which the coupling's eigenvalues are found
_ARRIVING = 0.5  # of its distance: a front moves at the mean of the speeds on its two sides
_THINNEST_FRONT = 2.0  # the change of the cell Peclet number across a cell, which three points can follow
_DIES_OUT, _FORGOTTEN = (
    3.0,
    30.0,
)  # a mode that decays by so many e-folds in a radian, or in T, is not followed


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
        self.has_a_front = False
        self.unresolved: set[int] = set()  # the axes along which, at the start, the drift outweighs the noise

    def look(self, t: float, is_pilot: bool) -> None:
        """The mesh's terms must be those of its u."""
        mesh, terms, T = self._mesh, self._mesh.terms, self._mesh.problem.T
        for i, stencils in enumerate(mesh.stencils):
            cell = stencils.cells[:, max(self.nearest[i] - 1, 0) : self.nearest[i] + 2].max()
            drift, noise = terms.drift[:, i, self._start], terms.diffusion[:, i, self._start]
            if (np.abs(drift) * cell >= 2 * noise).any():
                self.unresolved.add(i)
        steered = self._steered(t) if mesh.code.steers else None
        self.has_a_front |= steered is not None and t < T and self._has_a_front(steered)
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
        if steered is not None:
            self._speeds.append((t, self._speeds_of(steered)))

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
            -values.real < np.minimum(_DIES_OUT * np.abs(values.imag), _FORGOTTEN / mesh.problem.T)
        )
        return float(max(values.real.max() - 1e-12 * np.abs(values).max(), lasting.max(), 0.0))

    def _steered(self, t: float) -> Array:
        """(component, axis, node): how far the drift is from that of u = 0."""
        terms = self._mesh.terms
        drift, jets = terms.drift.copy(), terms.jets.copy()
        terms.jets[...] = 0.0
        terms.evaluate(t)
        extra: Array = (
            np.nan_to_num(drift - np.nan_to_num(terms.drift, posinf=0.0, neginf=0.0), posinf=0.0, neginf=0.0)
            * self._mesh.free[:, None]
        )
        terms.jets[...] = jets
        terms.evaluate(t)
        return extra

    def _speeds_of(self, steered: Array) -> Array:
        """By axis, in offsets: the greatest where X is likely to be, or that can fetch a far kink."""
        mesh, found = self._mesh, []
        for i, c in enumerate(self._plan.coordinates):
            speeds = np.nan_to_num(steered[:, i] / c.dx_dw(mesh.x[i]), posinf=0.0, neginf=0.0)
            w = c.offset(mesh.x[i])
            kinks = c.offset([c.start, *mesh.axes[i].layout.places_of(Kind.KINK)])
            is_within = np.abs(w - w.clip(kinks.min(), kinks.max())) <= self._plan.scales[i]
            arrives = is_within & (speeds * np.sign(w) * mesh.problem.T > _ARRIVING * np.abs(w))
            found.append(np.abs(speeds)[self.likely | arrives].max())
        return np.array(found)

    def _has_a_front(self, steered: Array) -> bool:
        """One that is thinner than a cell travels at a wrong speed, alike on every level."""
        mesh = self._mesh
        for i, axis in enumerate(mesh.axes):
            drift, noise, free = (
                mesh.shaped(part).swapaxes(1 + i, -1)
                for part in (steered[:, i], mesh.terms.diffusion[:, i], mesh.free * self.likely)
            )
            peclet = np.abs(np.diff(drift)) * np.diff(axis.x) / (noise[..., 1:] + noise[..., :-1])
            if (peclet * free[..., 1:] * free[..., :-1] > _THINNEST_FRONT).any():
                if i not in mesh.code.noisy:
                    raise GiveUp(
                        f"the solution steers {mesh.problem.model.states[i]!r}, which has no noise to keep "
                        "a front from breaking; give it some"
                    )
                return True
        return False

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
