"""Find witnesses: points at which a function is far from what samples on either side of them suggest.

A fine lattice finds the features that are wider than its cells. Interval branch and bound, as in
solve/hidden_features.py, finds those that are narrower.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.solve.hidden_features import NEGLIGIBLE, SPLIT, Boxes, Cells, over_corners
from symbsde.solve.narrow.entries import EntryGroup, Points
from symbsde.solve.narrow.interpolation import unhinted_miss
from symbsde.solve.narrow.thinning import thinned

_WIDEST_CELL = 1 / 12  # of the lattice: about a standard deviation, which no level's cells reach
_NARROWEST_CELL = 1e-7  # of a cell of the lattice: branch and bound ends there
_MOST_CELLS = 1 << 12  # in a round. Along a ridge there are more, and a sample of them stands for all
_TRIED_CELLS = (2, 8, 32, 64)  # of the lattice's: from the finest that _on_the_lattice tests to the widest
_MOST_WITNESSES = 1 << 10
_NEGLIGIBLE_EFFECT = 1e-10  # of u's size: less makes no witness, and no further round


def find_witnesses(group: EntryGroup) -> Points:
    found = [_on_the_lattice(group), *_by_branch_and_bound(group)]
    points = Points(*(np.concatenate(part, axis=-1) for part in zip(*found, strict=True)))
    return points.subset(*thinned(points.heights * group.importance(points), _MOST_WITNESSES))


def _on_the_lattice(group: EntryGroup) -> Points:
    """Test each point of the lattice as the middle of a cell of 2, 4, 8, ... of the lattice's own cells."""
    heights = np.zeros(group.lattice_values.shape[1:])  # (1, point...)
    for axis in range(1 + group.first_axis, heights.ndim):
        # These are views with that axis in front, so `heights` is written through them.
        values, greatest = group.lattice_values.swapaxes(1, axis + 1), heights.swapaxes(0, axis)
        count, half_cell = len(greatest), 1
        while half_cell == 1 or 2 * half_cell <= _WIDEST_CELL * count:
            reach = 5 * half_cell  # the six nodes lie 1, 3 and 5 half cells to either side
            starts = range(0, 2 * reach + 1, 2 * half_cell)
            at_nodes = [values[:, start:][:, : count - 2 * reach] for start in starts]
            misses = unhinted_miss(values[:, reach:-reach], at_nodes, 0.5)
            if (misses > 0).any():
                tested = greatest[reach:-reach]
                np.maximum(tested, group.in_units_of_u(misses), out=tested)
            half_cell *= 2
    _, *indices = np.nonzero(heights > _NEGLIGIBLE_EFFECT * group.size_of_u)
    places = np.array([edges[k] for edges, k in zip(group.lattice, indices, strict=True)])
    sides = np.array([np.gradient(edges)[k] for edges, k in zip(group.lattice, indices, strict=True)])
    return Points(places, sides, sides.prod(axis=0), heights[0][*indices])


class _Ancestry(NamedTuple):
    """What each box of the search inherits from the cell of the lattice that it lies in."""

    least: Array  # (entry, box): the least value at that cell's corners
    greatest: Array  # and the greatest
    sides: Array  # (variable, box): that cell's
    multiples: Array  # the number of boxes that each stands for, since others were thinned out

    def subset(self, which: Array, factors: Array | float = 1.0) -> "_Ancestry":
        multiples = self.multiples[which] * factors
        return _Ancestry(self.least[:, which], self.greatest[:, which], self.sides[:, which], multiples)


def _by_branch_and_bound(group: EntryGroup) -> Iterator[Points]:
    """Split the cells that may hide something, round by round, and yield each round's witnesses."""
    variables = len(group.lattice)
    split = SPLIT[variables]
    # The search starts one round coarser than the lattice. The lattice's cells then have parents, by which
    # an overestimate of interval arithmetic is told from a feature.
    coarse = Boxes(group.evaluate, [edges[None, ::split] for edges in group.lattice])
    has_excess = (NEGLIGIBLE * group.sizes < coarse.excess.T).T.any(axis=0)
    if not has_excess.any():
        return
    boxes = coarse.split(np.nonzero(has_excess))
    cells: Cells = np.nonzero(boxes.suspects(group.sizes))
    ancestry = _Ancestry(
        boxes.least[:, *cells], boxes.greatest[:, *cells], boxes.corners(cells)[1], np.ones(len(cells[0]))
    )
    for _ in range(math.ceil(math.log(_NARROWEST_CELL) / -math.log(split))):
        effects = _hidden_effects(group, boxes, cells) * ancestry.multiples
        if not effects.sum() > _NEGLIGIBLE_EFFECT * group.size_of_u:
            return
        chosen, factors = thinned(effects, _MOST_CELLS // split**variables)
        boxes = boxes.split(tuple(index[chosen] for index in cells))
        ancestry = ancestry.subset(chosen, factors)
        is_suspect = boxes.suspects(group.sizes)
        yield from _in_resolved_cells(group, boxes, ~is_suspect, ancestry)
        cells = np.nonzero(is_suspect)
        ancestry = ancestry.subset(cells[0])


def _hidden_effects(group: EntryGroup, boxes: Boxes, cells: Cells) -> Array:
    """Bound what each cell may add to u, by at most u's size: a pole must not crowd out all other cells."""
    places, sides = boxes.corners(cells)
    heights = np.fmax.reduce(boxes.excess[:, *cells] * group.scales[:, None], initial=0.0)
    importance = group.importance(Points(places, sides, sides.prod(axis=0), heights))
    return np.asarray(np.fmin(heights * importance, group.size_of_u))


def _in_resolved_cells(
    group: EntryGroup, boxes: Boxes, is_resolved: Array, ancestry: _Ancestry
) -> Iterator[Points]:
    """Yield the witnesses among the cells that are split no further. Its lowest corner stands for each.

    A corner is a candidate if its value lies outside the range that the lattice saw around it.
    """
    values = over_corners(lambda upper, lower: lower, boxes.values)
    outside = np.fmax(values.T - ancestry.greatest.T, ancestry.least.T - values.T).T
    cells = np.nonzero(is_resolved & (outside > 0).any(axis=0))
    if len(cells[0]):
        places, sides = boxes.corners(cells)
        inherited = ancestry.subset(cells[0])
        points = Points(places, sides, sides.prod(axis=0) * inherited.multiples, np.zeros(0))
        # A feature that is brief in time escapes the lattice whatever its width, so wide cells are tried too.
        sides = inherited.sides[group.first_axis :]
        multiples = _TRIED_CELLS if group.first_axis else _TRIED_CELLS[:1]
        heights = np.max([group.missed_heights(points, k * sides).max(axis=0) for k in multiples], axis=0)
        yield points._replace(heights=heights).subset(heights > _NEGLIGIBLE_EFFECT * group.size_of_u)
