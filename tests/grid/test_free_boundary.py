"""Whether a free boundary stands still, as read from the gap between u and its obstacle."""

import numpy as np
import pytest

from symbsde.grid.error.free_boundary import Contact

NODES = np.arange(30.0)


def contact(boundary, first=0):
    """A gap whose second derivative jumps by 2 at the boundary, on the nodes from `first` on."""
    gap = np.maximum(NODES - boundary, 0.0)[first:] ** 2
    return Contact([slice(first, len(NODES))], gap, gap == 0)


@pytest.fixture(autouse=True)
def as_in_a_solve():
    with np.errstate(all="ignore"):
        yield


def test_the_jump_of_the_second_derivative_is_read_beside_the_boundary():
    jumps = contact(12.0).curvature_jumps()
    assert jumps.max() == pytest.approx(2) and np.flatnonzero(jumps).tolist() == [12, 13]


def test_stillness_falls_from_one_to_nothing_as_the_boundary_moves_by_a_cell():
    found = [contact(12.1).stillness(contact(12.1 + move, first=4)).max() for move in (0, 0.3, 0.8, 1.5, 5)]
    assert found[0] == 1 and 1 > found[1] > found[2] > 0 and found[3:] == [0, 0]


def test_each_component_has_its_own_stillness():
    def both(*boundaries):
        gap = np.maximum(NODES - np.array(boundaries)[:, None], 0.0) ** 2
        return Contact([slice(0, len(NODES))], gap, gap == 0)

    assert both(12.1, 12.1).stillness(both(20.1, 12.1)).max(axis=1).tolist() == [0, 1]
