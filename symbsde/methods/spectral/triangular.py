"""Apply a triangular matrix along every axis of a downward-closed set of multi-indices."""

from symbsde.jit.kernel import numba_kernel
from symbsde.jit.records import Floats, Ints


@numba_kernel
def triangular_product(
    values: Floats, matrix: Floats, indices: Ints, neighbours: Ints,
    nodes: int, fields: int, d: int, order: int, upwards: int,
) -> None:  # fmt: skip
    """In place on (node, field). Nodes are sorted by degree, so each is done before those that it reads.

    `neighbours` (axis, node) is the next node up or down that axis, or -1; matrix[0, 0] is 1.
    """
    step = 1 if upwards else -1
    for axis in range(d):
        for position in range(nodes):
            node = position if upwards else nodes - 1 - position
            row, other = indices[axis * nodes + node], neighbours[axis * nodes + node]
            if row > 0:
                weight = matrix[row * order + row]
                for field in range(fields):
                    values[node * fields + field] *= weight
            column = row + step
            while other >= 0:
                weight = matrix[row * order + column]
                for field in range(fields):
                    values[node * fields + field] += weight * values[other * fields + field]
                other = neighbours[axis * nodes + other]
                column += step
