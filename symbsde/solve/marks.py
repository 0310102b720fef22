"""The law of a jump's mark, as panels on which its density is smooth, and quadrature rules on them."""

import functools
from typing import Any, NamedTuple

import numpy as np

from symbsde.errors import ModelError
from symbsde.interface.functions import Array
from symbsde.interface.jumps import JumpCode
from symbsde.solve.hidden_features import search, zeros

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_POWERS = 2.0 ** np.arange(-200.0, 201.0)
_FIRST_EDGES = np.concatenate([-_POWERS[::-1], [0.0], _POWERS])  # so that no scale is assumed
_NEAR = _FIRST_EDGES[(np.abs(_FIRST_EDGES) > 1e-12) & (np.abs(_FIRST_EDGES) < 1e15)]
_ABOUT_A_PEAK = np.outer([-1, 1], 0.25 ** np.arange(2, 20))  # relatively: edges at every width
_EXACT = 1e-15  # the mass by which a panel may differ from its halves
# A payoff may make much of a tail, so that is followed to this share, down to this mass and relative width.
_IN_A_TAIL, _FAINTEST, _THINNEST = 1e-4, 1e-70, 1e-2
_MOST_HALVINGS, _MOST_PANELS = 50, 100_000
MASS_TOLERANCE = 1e-6  # what it may lack of 1. The error counts that


class Rule(NamedTuple):
    marks: Array
    weights: Array


class Marks:
    """`left` and `right` are the ends of the panels that have any mass, in order."""

    def __init__(self, jump: JumpCode, name: str) -> None:
        self._jump, self._name = jump, name
        self.breaks = np.empty(0)  # the marks at which it, the map or an integrand has a kink or a jump
        if jump.switches.shape[0]:
            self.breaks = zeros(self._switches, _cut(np.union1d(_NEAR, [0.0]), 16))[0]
        edges = np.union1d(_FIRST_EDGES, self.breaks)
        self._subdivide(edges)
        if not abs(self.mass - 1) < 1e3 * _EXACT:  # a narrow peak may lie between the nodes
            marks, (density,), _ = search(lambda e: [self._density(e)], _cut(_NEAR, 2))
            peaks = marks[1:-1][(density[1:-1] > density[:-2]) & (density[1:-1] > density[2:])]
            self._subdivide(np.unique([*edges, *marks, *np.outer(peaks, 1 + _ABOUT_A_PEAK).flat]))
        if not abs(self.mass - 1) <= MASS_TOLERANCE:
            raise ModelError(
                f"the density of {name} integrates to {self.mass:.8g}, not 1; divide it by that, and write "
                "it as a Piecewise that is 0 outside its support"
            )

    def _density(self, marks: Any) -> Any:
        return self._jump.density.entries(None, None, None, [marks]).get((), 0.0)

    def _switches(self, marks: Array) -> Array:
        return self._jump.switches(None, marks[None], None, [marks])

    def rule_on(self, left: Array, right: Array) -> Rule:
        """Gauss and Legendre's, as (panel, node). Where the density is not a number, as 0 * inf, it is 0."""
        half = (right - left)[:, None] / 2
        marks = left[:, None] + half * (1 + _NODES)
        weights = half * _WEIGHTS * self._density(marks)
        if (negative := weights < -_EXACT).any():
            raise ModelError(
                f"the density of {self._name} is negative at {marks[negative][0]:.6g}; write it as a "
                "Piecewise that is 0 outside its support"
            )
        return Rule(marks, np.where((weights > 0) & (weights < np.inf), weights, 0.0))

    def _subdivide(self, edges: Array) -> None:
        left, right, done = edges[:-1], edges[1:], []
        mass = self.rule_on(left, right).weights.sum(axis=1)
        for remaining in range(_MOST_HALVINGS, -1, -1):
            middle = (left + right) / 2
            left, right = np.stack([left, middle], axis=1).ravel(), np.stack([middle, right], axis=1).ravel()
            halves = self.rule_on(left, right).weights.sum(axis=1)
            change = np.abs(halves[::2] + halves[1::2] - mass)
            is_wide = right[1::2] - left[::2] > _THINNEST * np.abs(middle)
            rough = (change > _EXACT * np.fmax(mass, 1.0)) | (
                (change > _IN_A_TAIL * mass + _FAINTEST) & is_wide
            )
            rough = np.repeat(rough & (remaining > 0) & (len(left) < _MOST_PANELS), 2)
            done.append(np.array([left, right, halves])[:, ~rough & (halves > 0)])
            left, right, mass = left[rough], right[rough], halves[rough]
            if not len(left):
                break
        panels = np.hstack(done)
        self.left, self.right, self.masses = panels[:, np.argsort(panels[0])]
        self.mass = float(self.masses.sum())

    def drawn(self, uniform: Array) -> Array:
        """By the inverse of the distribution function."""
        return np.asarray(np.interp(uniform, *self._distribution))

    @functools.cached_property
    def _distribution(self) -> tuple[Array, Array]:
        kept = self.masses > _EXACT
        edges = np.linspace(self.left[kept], self.right[kept], 33, axis=1)
        masses = self.rule_on(edges[:, :-1].ravel(), edges[:, 1:].ravel()).weights.sum(axis=1)
        rises = np.pad(masses.reshape(len(edges), -1), ((0, 0), (1, 0)))
        return np.cumsum(rises) / rises.sum(), edges.ravel()


def _cut(edges: Array, pieces: int) -> Array:
    return np.append(np.linspace(edges[:-1], edges[1:], pieces, endpoint=False, axis=1), edges[-1])


def two_points(fine: Rule, bins: Array) -> Rule:
    """Gauss's rule of two points for each bin of a finer rule: it keeps the bin's first three moments."""
    mass = np.bincount(bins, fine.weights)

    def mean_of(values: Array) -> Array:
        return np.bincount(bins, fine.weights * values) / mass

    centre = mean_of(fine.marks)
    spread = np.sqrt(mean_of((fine.marks - centre[bins]) ** 2))
    skew = np.nan_to_num(mean_of(((fine.marks - centre[bins]) / spread[bins]) ** 3), posinf=0, neginf=0) / 2
    above = np.where(skew > 0, np.hypot(skew, 1.0) + skew, 1 / (np.hypot(skew, 1.0) - skew))
    marks, shares = centre + spread * [-1 / above, above], np.array([above**2, above**0]) / (1 + above**2)
    return Rule(marks[:, mass > 0].T.ravel(), (mass * shares)[:, mass > 0].T.ravel())
