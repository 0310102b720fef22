"""Room in the domain for a large payment that only a rare chain of jumps leads to.

The usual reach covers the longest likely jump, and some deviations of the jumps' sum. But the sum of a few
rare jumps has a far heavier tail than a normal law's, and a payment may be large enough to matter there. So
the tail is bounded on a lattice, by Panjer's recursion for a compound Poisson law with every move rounded
outwards, and is set against interval bounds on the data.
"""

import itertools
from typing import Any

import numpy as np

from symbsde.grid.assembled.data import as_declared, magnitude
from symbsde.grid.assembled.plan.coordinate import Coordinate
from symbsde.grid.assembled.plan.landings import Landings
from symbsde.grid.assembled.plan.law import Moments
from symbsde.grid.assembled.plan.payments import best_payment
from symbsde.interface.functions import Array
from symbsde.interface.intervals import Interval
from symbsde.solve.problem import Problem

_FARTHEST = 16.0  # the lattice goes this many times as far as the usual reach
_CELLS = 256  # of the lattice, so that the usual reach has 16; the recursion costs their square
# Data that are at most this many times larger than those within the usual reach need no room here, since
# widening the domain shows them.
_LARGE = 1e3
_STEEPER = 2  # times the median rise of the data's logarithm over a cell: a steeper rise is not steady growth


def with_chains_of_jumps(
    problem: Problem,
    coordinates: list[Coordinate],
    landings: list[Landings],
    law: Moments,
    ends: Array,
    share: float,
) -> Array:
    """Return the `ends`, by (axis, side), moved out past data that add more than this share of u's size."""
    rare = [
        (landing, count)
        for landing, count, often in zip(landings, law.jumps, law.frequent, strict=True)
        if not often
    ]
    ends = ends.copy()
    for i in {i for landing, _ in rare for i in landing.kind.code.moved if i not in landing.resets}:
        for side, outward in enumerate((-1, 1)):
            c, reach = coordinates[i], abs(ends[i, side])
            edges = np.linspace(0.0, min(_FARTHEST * reach, c.farthest), _CELLS + 1)
            sizes = _greatest_data(problem, i, c.state(outward * edges))
            usual = sizes[edges[:-1] < reach].max()
            is_large = sizes > _LARGE * usual
            if not is_large.any():
                continue
            # The noise alone may take X as far as `reach`, and the jumps must do the rest.
            tail = _tail_of_the_sum(
                [(outward * own.moves[i, 0], count * own.rule.weights) for own, count in rare], edges
            )
            chance = np.interp(edges[:-1] - reach, edges[:-1], tail)
            at_the_start = float(magnitude(problem, problem.x0[:, None])[0])
            matters = is_large & (chance * sizes > share * max(usual, at_the_start))
            if matters.any() and _stands_out(sizes)[matters].any():
                ends[i, side] = outward * (edges[1:][matters & _stands_out(sizes)].max() + reach)
    return ends


def _stands_out(sizes: Array) -> Array:
    """Return the cells in which the data have just become much larger.

    Data that grow steadily are weighed in the marks' importance, and extrapolated beyond the domain.
    """
    rises = np.diff(np.log(sizes + 1e-300), prepend=np.log(sizes[0] + 1e-300))
    return np.asarray(rises > np.median(rises).clip(0.0) * _STEEPER + 1 / _CELLS * np.log(_LARGE))


def _greatest_data(problem: Problem, i: int, edges: Array) -> Array:
    """Bound the size of what the contract pays on each cell along axis i, summed over the components."""
    edges, x = edges.clip(problem.low[i], problem.high[i]), list[Any](problem.x0)
    x[i] = Interval(np.minimum(edges[:-1], edges[1:]), np.maximum(edges[:-1], edges[1:]))
    y, total = as_declared(problem, np.zeros(problem.model.n)), np.zeros(len(edges) - 1)
    for k, side in itertools.product(range(problem.model.n), (1, -1)):
        bound = Interval.of(best_payment(problem, x, y, k, side, problem.T)).high
        total += np.maximum(np.nan_to_num(bound, posinf=0.0), 0.0)
    return total


def _tail_of_the_sum(kinds: list[tuple[Array, Array]], edges: Array) -> Array:
    """Return the chance that the outward moves add up to each cell or more, within the lattice.

    A kind is its moves, with the expected number of each. Let m_j be the expected number of moves of j cells.
    Panjer's recursion gives the chance p_k that they add up to k cells:

        p_0 = exp(-(m_1 + m_2 + ...)),    p_k = (1 m_1 p_(k-1) + 2 m_2 p_(k-2) + ... + k m_k p_0) / k.

    It only adds positive numbers, so it keeps tiny chances that a Fourier transform would lose in rounding.
    """
    expected = np.zeros(_CELLS)
    for moves, counts in kinds:
        expected += np.bincount(np.ceil(moves / edges[1]).clip(0, _CELLS - 1).astype(int), counts, _CELLS)
    chances, weighted = np.zeros(_CELLS), np.arange(_CELLS) * expected
    chances[0] = np.exp(-expected[1:].sum())
    for cell in range(1, _CELLS):
        chances[cell] = weighted[1 : cell + 1] @ chances[cell - 1 :: -1] / cell
    return np.cumsum(chances[::-1])[::-1]
