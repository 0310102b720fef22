"""Obstacles that hold at all times, as the *multiplier*: the rate at which they push u."""

import numpy as np

from symbsde.methods.lines.contract import Contract
from symbsde.methods.lines.mesh import Mesh

_PENALTY = 1e4  # times a node's own rate: what it leaves, the multiplier takes up
_MOST_CHOICES = 12  # in a step; then the contact stays as it is, and `finish` does the rest


class Reflection:
    """Where there are none. A step calls `choose`, then `push` and `stands` about each solve, and `finish`."""

    def __init__(self, mesh: Mesh, contract: Contract) -> None:
        self._mesh, self._contract, self.multiplier = mesh, contract, np.zeros(mesh.u.shape)

    def choose(self, t: float, own: float) -> None:
        """The nodes that rest on an obstacle."""

    def push(self) -> None:
        """Add to the mesh's source and damping."""

    def stands(self, t: float, own: float, tolerance: float, iteration: int) -> bool:
        return True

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
    """On a line, a penalty holds the chosen nodes on the obstacle, and they are chosen again until
    they stand.
    """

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

    def stands(self, t: float, own: float, tolerance: float, iteration: int) -> bool:
        mesh = self._mesh
        self.multiplier += self._penalty * (self._target - mesh.u)
        pull, size = self.multiplier.copy(), np.abs(mesh.u) + mesh.least_size[:, None]
        self.multiplier *= self._sides * self.multiplier > 0  # a node that had to be pulled is let go
        if iteration >= _MOST_CHOICES:
            return True
        sides = self._sides
        self.choose(t, own)
        released = (sides != 0) & (self._sides == 0) & (np.abs(pull) > tolerance * own * size)
        return not released.any() and bool((np.abs(self._target - mesh.u) <= tolerance * size).all())


def reflection_of(mesh: Mesh, contract: Contract) -> Reflection:
    kind = Reflection if not contract.is_reflected else _ActiveSet if mesh.problem.d == 1 else _SplitOff
    return kind(mesh, contract)
