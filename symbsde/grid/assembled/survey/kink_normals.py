"""The kinks of the data on a level's nodes, and how much of the diffusion acts across them.

Differences with a negative weight overshoot beside a kink. Diffusion across the kink soon smooths it, and the
overshoot then falls with the spacing. Without that diffusion the overshoot is renewed at every step, a driver
that is nonlinear in the Hessian rectifies it, and the levels agree on a wrong value.

A function's gradient jumps along the normal of its kink. So the normals are read from the data's values,
which also finds the kinks of a table, and a smooth bend that is narrower than a cell.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from symbsde.grid.assembled.data import by_component
from symbsde.grid.assembled.space.mesh import Mesh
from symbsde.interface.functions import Array
from symbsde.solve.features.events import Events

_BUMP = 1e-3  # of a cell, for the central differences that give the data's gradient
_STANDS_OUT = 2.0  # a kink turns the gradient this many times as much as the cells two away do together
_ROUNDING = 1e-9  # of the data, over a cell: a smaller turn is rounding in those differences


class Kinks(NamedTuple):
    nodes: tuple[Array, ...]  # by axis, the index of the node just before each kink
    normals: Array  # (axis, kink), of any length

    def share_across(self, diffusion: Array) -> Array:
        """Return at each kink the share of the diffusion A that acts across it: n'An / sum(n_i^2 A_ii).

        n is the kink's normal, and A is (axis, axis, node...). The share is 1 for independent states, and 1 -
        rho for the difference of two that are alike and have the correlation rho.
        """
        n, own = self.normals, np.array([[entry[self.nodes] for entry in row] for row in diffusion])
        across, uncorrelated = np.einsum("ik,ijk,jk->k", n, own, n), np.einsum("ik,iik->k", n**2, own)
        return np.divide(across, uncorrelated, out=np.ones(len(across)), where=uncorrelated > 0)


def kinks_of_the_data(mesh: Mesh, t: float, k: int) -> Iterator[Kinks]:
    """Yield the kinks of component k's terminal value and events, and of its obstacles and source at t."""
    problem, now = mesh.problem, np.float64(t)
    y, controls = np.zeros(problem.model.shape), np.zeros(problem.model.controls)
    functions: list[Callable[[Array], Array]] = [
        functools.partial(problem.functions.terminal, np.float64(problem.T)),
        functools.partial(problem.functions.driver, now, y=y, z=controls),
        *(functools.partial(obstacle, now, y=y) for obstacle in problem.obstacles),
    ]
    events = problem.feature(Events)
    functions += [
        functools.partial(effect.value, date, y=y) for date, effect in (events.some(2) if events else ())
    ]
    for function in functions:
        yield from _kinks(mesh, lambda x, function=function: by_component(problem, function(x), x)[k])  # type: ignore[misc]


def _kinks(mesh: Mesh, function: Callable[[Array], Array]) -> Iterator[Kinks]:
    """Yield, for each axis, the kinks of the function that the lines along that axis cross.

    A cell's *turn* is the change of the gradient across it, over its length. A cell holds a kink if its turn
    stands out from those two cells away. The next cells are passed over, since a kink on a node turns both of
    its cells.
    """
    cells, states, slopes = mesh.shaped(mesh.widest_cells), mesh.shaped(mesh.x), []
    for i, cell in enumerate(cells):
        move = np.zeros(cells.shape)
        move[i] = _BUMP * cell
        slopes.append((function(states + move) - function(states - move)) / (2 * move[i]))
    gradient, least = np.array(slopes), _ROUNDING * np.abs(function(states))
    for i, x in enumerate(axis.x for axis in mesh.axes):
        turns = np.diff(np.moveaxis(gradient, 1 + i, -1)) / np.diff(x)
        before, own, after = turns[..., :-4], turns[..., 2:-2], turns[..., 4:]
        widths = np.moveaxis(cells, 1 + i, -1)[..., 2:-3]
        size, beside = (
            (part * widths).sum(axis=0) * widths[i] for part in (np.abs(own), np.abs(before) + np.abs(after))
        )
        is_kink = size > _STANDS_OUT * beside + np.moveaxis(least, i, -1)[..., 2:-3]
        *others, along = np.nonzero(is_kink)
        # The mean of those two turns is the smooth part of the data, and what is left is the normal.
        yield Kinks((*others[:i], along + 2, *others[i:]), (own - (before + after) / 2)[:, is_kink])
