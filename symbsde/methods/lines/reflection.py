"""Obstacles that hold at all times, as the *multiplier*: the rate at which they push u."""

import numpy as np

from symbsde.methods.lines.contract import Contract
from symbsde.methods.lines.mesh import Mesh

_PENALTY = 1e4  # times a node's own rate: what it leaves, the multiplier takes up


class Reflection:
    """This has none. A step calls `choose`, then `push` and `unsettled` about each solve, and `finish`."""

    def __init__(self, mesh: Mesh, contract: Contract) -> None:
        self._mesh, self._contract, self.multiplier = mesh, contract, np.zeros(mesh.u.shape)

    def choose(self, t: float, own: float) -> None:
        """The nodes that rest on an obstacle."""

    def push(self) -> None:
        """Add to the mesh's source and damping."""

    def unsettled(self, t: float, own: float) -> float:
        """Choose again, and say how far u is from agreeing with that, relatively."""
        return 0.0

    def finish(self, t: float, own: float) -> None:
        """Leave u within them."""


class _SplitOff(Reflection):
    """Ikonen and Toivanen's (2004): a step has the last multiplier, which is then corrected node by node."""

    def push(self) -> None:
        self._mesh.source += self.multiplier

    def finish(self, t: float, own: float) -> None:
        mesh = self._mesh
        unpushed = mesh.u - self.multiplier * mesh.free / own
        mesh.u[...] = self._contract.held(t, unpushed)
        self.multiplier = own * (mesh.u - unpushed)


class _ActiveSet(_SplitOff):
    """On a line, a penalty holds some nodes on the obstacle, and they are chosen again until they stand."""

    def choose(self, t: float, own: float) -> None:
        mesh = self._mesh
        unpushed = mesh.u - self.multiplier * mesh.free / own
        self._target = self._contract.held(t, unpushed)
        self._sides = np.sign(self._target - unpushed)
        self._penalty = (self._sides != 0) * _PENALTY * (own + mesh.exchange_rates())

    def push(self) -> None:
        mesh = self._mesh
        self.multiplier *= self._sides != 0
        mesh.source += self.multiplier + self._penalty * (self._target - mesh.u)
        mesh.damping += self._penalty

    def unsettled(self, t: float, own: float) -> float:
        mesh, sides = self._mesh, self._sides
        self.multiplier += self._penalty * (self._target - mesh.u)
        pull = np.minimum(sides * self.multiplier, 0.0)
        self.multiplier *= pull == 0  # a node that had to be pulled is let go
        self.choose(t, own)
        # A source on one node moves it by source / sqrt(own * exchange): it spreads over that many cells.
        moves = np.abs(self._target - mesh.u) - pull / np.sqrt(own * (own + mesh.exchange_rates()))
        return float((moves / (np.abs(mesh.u) + mesh.least_size[:, None])).max())


def reflection_of(mesh: Mesh, contract: Contract) -> Reflection:
    kind = Reflection if not contract.is_reflected else _ActiveSet if mesh.problem.d == 1 else _SplitOff
    return kind(mesh, contract)
