"""The error of u and of its derivatives at points that are read from extrapolated levels.

    error = the last change of the extrapolated levels + what interpolation may miss

Everything here is in the coordinates s of the slices.
"""

import numpy as np

from symbsde.grid.surface.roughness import Roughness
from symbsde.grid.surface.slices import Extrapolated
from symbsde.interface.functions import Array
from symbsde.solve.values import Values

# An error of first order is 3 times its last change, if the last level is finer by only 4/3.
_OVER_THE_CHANGE = 3.0
_ACROSS_A_CELL = 4.0  # an error e in u that arises within a cell h has a slope of up to so many times e / h
# Until a kink or a jump has diffused over so many cells, and for so many slices, it is unresolved: all levels
# err alike, and may agree by chance.
_RESOLVED_CELLS = 2.0
_RESOLVED_SLICES = 3.0
_AT_SECOND_ORDER = 2.0  # a scheme of second order needs this many times more of both than one of fourth order
# An unresolved error is judged by the roughness alone. A jump J at the last node of a stencil, as on a
# barrier, has the least roughness, J / 64. The error beside it can be J.
_UNRESOLVED_OVER_ROUGHNESS = 64.0
# The change between levels oscillates in space. Where it passes through zero, its amplitude is its slope
# times a length. That length is this share of the distance diffused, but within these numbers of cells.
_LENGTH_SHARE = 1 / 3
_LEAST_CELLS = 0.5
_MOST_CELLS = 2.0
# A jump J of u'', as at a free boundary, has a roughness of at least J h^2 / 64 on cells of width h. A point
# beside it may be read on the wrong side, and so err by J.
_JUMP_OVER_ROUGHNESS = 64.0
# Where u is smooth, interpolation misses at most a sawtooth's curvature, pi^2 / 2 roughnesses over h^2.
_SMOOTH_OVER_ROUGHNESS = 5.0


def reading_errors(
    found: Extrapolated, roughness: Roughness, time_left: Array, diffused: Array, scheme_order: float,
    order: int, curvature_may_jump: bool,
) -> Values:  # fmt: skip
    """Return the errors of the value and of its derivatives up to `order`.

    `time_left` is the time to the next stop. `diffused` is the standard deviation of s over that time, as
    (axis, point). The `roughness` is overwritten.
    """
    (_, change, correction), (in_space, in_time, cells, gaps) = found, roughness
    needed = _AT_SECOND_ORDER if scheme_order <= 2 else 1.0
    is_unresolved = diffused < needed * _RESOLVED_CELLS * cells
    # A kink or a jump that has diffused over less than a cell has all its curvature within that distance.
    width = np.where(diffused > 0, np.minimum(diffused, cells), cells)
    factor = np.where(is_unresolved | curvature_may_jump, _JUMP_OVER_ROUGHNESS, _SMOOTH_OVER_ROUGHNESS)
    in_curvature = factor * in_space / width**2
    in_space[is_unresolved] *= _UNRESOLVED_OVER_ROUGHNESS
    in_time[np.sqrt(time_left) < needed * _RESOLVED_SLICES * gaps] *= _UNRESOLVED_OVER_ROUGHNESS
    length = np.clip(_LENGTH_SHARE * diffused, _LEAST_CELLS * cells, _MOST_CELLS * cells)
    # An extrapolation leaves the next term of a series, whose ratio is a cell over the distance diffused, or
    # its like in time. That bounds the error from below where two extrapolations happen to agree.
    ratio_in_space = np.where(diffused > 0, cells / diffused, 0.0).max(axis=0)
    ratio = np.fmax(ratio_in_space, gaps / np.sqrt(time_left)).clip(max=1.0)

    def of_levels(changed: Array, its_slope: Array, corrected: Array) -> Array:
        amplitude = np.abs(changed) + (length * np.abs(its_slope)).sum(axis=-2)
        return np.asarray(np.maximum(_OVER_THE_CHANGE * amplitude, ratio * np.abs(corrected)))

    errors = Values(
        of_levels(change.value, change.gradient, correction.value) + in_space.sum(axis=0) + in_time
    )
    if order:
        of_slopes = of_levels(change.gradient, change.hessian, correction.gradient)
        errors.gradient = of_slopes + _ACROSS_A_CELL * in_space / cells + in_time / length
    if order > 1:
        # No third derivative is read. But where the change of the Hessian passes through zero, that of the
        # gradient is at its greatest; and the gradient's error over a length holds both.
        over_a_length = np.maximum(of_slopes[:, None] / length, of_slopes / length[:, None])
        # Across an oblique line, a mixed derivative errs by the geometric mean of the errors along the axes.
        roots = np.sqrt(in_curvature + in_time / length**2)
        errors.hessian = (
            np.maximum(over_a_length, ratio * np.abs(correction.hessian)) + roots[:, None] * roots
        )
    return errors
