"""Arithmetic on rows."""

from symbsde.interface.paths import LANES
from symbsde.jit.intrinsics import at
from symbsde.jit.records import Floats
from symbsde.jit.source import helper
from symbsde.methods.paths.kernels.records import Sparse


@helper
def row(rows: Floats, number: int) -> Floats:
    return at(rows, number * LANES)


@helper
def clear(out: Floats, rows: int) -> None:
    for k in range(rows * LANES):
        out[k] = 0.0


@helper
def add_multiple(out: Floats, weight: float, a: Floats) -> None:
    for lane in range(LANES):
        out[lane] += weight * a[lane]


@helper
def add_product(out: Floats, a: Floats, b: Floats) -> None:
    for lane in range(LANES):
        out[lane] += a[lane] * b[lane]


@helper
def copy(out: Floats, out_stride: int, source: Floats, source_stride: int, rows: int) -> None:
    for k in range(rows):
        target, origin = at(out, k * out_stride), at(source, k * source_stride)
        for lane in range(LANES):
            target[lane] = origin[lane]


@helper
def multiply(out: Floats, matrix: Sparse, rows: Floats) -> None:
    """Four entries at a time, which saves a dense matrix three quarters of its stores."""
    columns, entries = matrix.columns, matrix.entries
    clear(out, matrix.rows)
    for i in range(matrix.rows):
        target, k, end = row(out, i), matrix.starts[i], matrix.starts[i + 1]
        while k + 4 <= end:
            a, b = row(rows, columns[k]), row(rows, columns[k + 1])
            c, d = row(rows, columns[k + 2]), row(rows, columns[k + 3])
            p, q, r, s = entries[k], entries[k + 1], entries[k + 2], entries[k + 3]
            for lane in range(LANES):
                target[lane] += p * a[lane] + q * b[lane] + r * c[lane] + s * d[lane]
            k += 4
        for rest in range(k, end):
            add_multiple(target, entries[rest], row(rows, columns[rest]))
