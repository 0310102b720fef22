"""The usual sequence of resolutions. A resolution is the number of nodes to a standard deviation."""

FIRST_ESTIMATE = 6  # that of the fourth level, which gives a study its first estimate


def finer(resolution: int) -> int:
    """Return the next of 2, 3, 4, 6, 8, 12, 16, ..."""
    return resolution * 4 // 3 if resolution % 3 == 0 else resolution * 3 // 2


def at_least(needed: float, resolution: int) -> int:
    """Return the first resolution of the sequence, from `resolution` on, that is at least `needed`."""
    return resolution if resolution >= needed else at_least(needed, finer(resolution))
