"""The errors that the differences between levels need not show, because every level may share them.

    error = max(mesh, each competing term) + each other term

A *competing* term bounds a part of the same error that the levels' differences estimate, and so only the
greatest counts. Each kind of operator lists its terms in its own error/terms.py.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from symbsde.interface.functions import Array
from symbsde.solve.method import greater_part

# The names, in Solution.error_parts, of the parts that every scheme has.
MESH = "mesh"
NARROW_FEATURES = "narrow features"
SAMPLED_KINKS = "sampled kinks"
FREE_BOUNDARY = "free boundary"
FAR_FIELD = "far field"
# Any other part is shown only if it is not 0.
ALWAYS_SHOWN = {MESH, NARROW_FEATURES, SAMPLED_KINKS, FREE_BOUNDARY, FAR_FIELD}

ByComponent = Sequence[float] | Array


class ErrorTerm(NamedTuple):
    """One source of error. Each of its fields after the first three is None if it has no such effect."""

    name: str
    of_y: ByComponent
    competes: bool = False
    # How much of it may arise within one cell of the start. The gradient may be off by that over the cell.
    in_a_cell: ByComponent | None = None
    # What it adds to the errors of the derivatives, besides what they inherit from Y0's.
    of_gradient: Sequence[Array] | Array | None = None
    of_hessian: Sequence[Array] | Array | None = None


def parts_of(mesh: float, terms: Sequence[ErrorTerm], k: int) -> dict[str, float]:
    """Return the parts that add up to the error of component k. One that is not a number is unbounded."""
    competing, adding = {MESH: mesh}, dict[str, float]()
    for term in terms:
        error = float(term.of_y[k])
        (competing if term.competes else adding)[term.name] = math.inf if math.isnan(error) else error
    return greater_part(competing) | adding
