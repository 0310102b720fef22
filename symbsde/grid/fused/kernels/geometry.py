"""From grid coordinates to states (see interface.structure.MapForm). numpy and the kernels both run this."""

from typing import Annotated, Any

import numpy as np

from symbsde.interface.kernels import Point
from symbsde.interface.structure import MAX_GRID_DIMENSION
from symbsde.jit.records import Floats, Pointer, Record
from symbsde.jit.source import helper

BY_PARAMETER = -1  # in place of an axis to differentiate along
PIECE = 6  # coefficients of each polynomial of a grading


class MapAxis(Record):
    """The map from s to x along one axis."""

    origin: float
    width: float  # zero unless the axis is stretched
    velocity: float
    shear: Annotated[Floats, MAX_GRID_DIMENSION]  # this axis's row, left of the diagonal
    logarithmic: int
    shift: float  # then x = shift + exp(w)
    low: float  # x is held within these. A closed end's node lies just outside, and so gets exactly its value
    high: float
    # A grading, which takes s to w in place of all the above: polynomials in the share of their own piece.
    pieces: Floats  # (piece, coefficient), the highest power first
    piece_count: int  # 0 if there is none
    first_piece: float  # the s at which it begins
    piece_length: float


class Motion(Record):
    """How a parameter moves an axis: its `shift` if it is logarithmic, and w by slide + swell * w."""

    shift: float
    slide: float
    swell: float


@helper
def grade(axis: MapAxis, s: float) -> float:
    """Return s with any grading applied, as the functions below take it. For numpy, see Grading.position."""
    if not axis.piece_count:
        return s
    place = (s - axis.first_piece) / axis.piece_length
    piece, w = min(max(int(place), 0), axis.piece_count - 1), 0.0
    for k in range(PIECE):
        w = w * (place - piece) + axis.pieces[PIECE * piece + k]
    return w


@helper
def state_at(axes: Pointer[MapAxis], i: int, time: float, s: Floats) -> Any:
    """Return state i at this time and these coordinates s."""
    axis = axes[i]
    if axis.width > 0.0:
        w = axis.origin + axis.width * np.sinh(s[i]) + axis.velocity * time
    else:
        w = s[i] + axis.velocity * time
        for j in range(i):
            if axis.shear[j] != 0.0:
                w = w + axis.shear[j] * s[j]
    x = axis.shift + np.exp(w) if axis.logarithmic else w
    return np.minimum(np.maximum(x, axis.low), axis.high)


@helper
def move_states(
    change: Point,
    point: Point,
    axes: Pointer[MapAxis],
    d: int,
    s: Floats,
    along: int,
    motion: Pointer[Motion],
) -> None:
    """Put in change.x the derivative of point.x, by s[along] or BY_PARAMETER."""
    for i in range(d):
        axis, w, dx_dw = axes[i], point.x[i], 1.0
        if axis.logarithmic:
            dx_dw = point.x[i] - axis.shift
            w = np.log(max(dx_dw, 1e-300))
        if along == BY_PARAMETER:
            change.x[i] = motion[i].shift + dx_dw * (motion[i].slide + motion[i].swell * w)
        elif along == i:
            change.x[i] = dx_dw * (axis.width * np.cosh(s[i]) if axis.width > 0.0 else 1.0)
        else:
            change.x[i] = dx_dw * axis.shear[along]
