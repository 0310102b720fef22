"""From a place on the grid to the inputs of a generated datum kernel."""

import math

from symbsde.runtime.kernels.build import Floats, helper
from symbsde.runtime.kernels.pointers import at

# The columns of Mesh.axes; the axis's row of the shear comes last.
START, SPACING, ORIGIN, WIDTH, VELOCITY, LOG, LOW, HIGH, SHEAR = range(9)
FIRST_STATE = 3  # a datum's inputs are t, y, exercised, the states and the parameters


@helper
def place(
    point: Floats, direction: Floats, index: Floats, axes: Floats, d: int, motion: Floats, along: int
) -> None:
    """Put the declared states at `index` in `point`, and their rates of change in `direction`.

    The change is one node along the axis `along`. If that is negative it is a parameter's, and
    `motion` has for each axis the derivatives of its lower end, its slide and its swell.
    """
    for i in range(d):
        axis = at(axes, i * (SHEAR + d))
        rate = 0.0
        if axis[WIDTH] > 0.0:
            s = axis[START] + index[i] * axis[SPACING]
            w = axis[ORIGIN] + axis[WIDTH] * math.sinh(s)
            if along == i:
                rate = axis[WIDTH] * math.cosh(s) * axis[SPACING]
        else:
            w = axis[VELOCITY] * point[0]
            for j in range(i + 1):
                other = at(axes, j * (SHEAR + d))
                w += axis[SHEAR + j] * (other[START] + index[j] * other[SPACING])
                if along == j:
                    rate = axis[SHEAR + j] * other[SPACING]
        shift = 0.0
        if along < 0:
            shift, rate = motion[3 * i], motion[3 * i + 1] + w * motion[3 * i + 2]
        if axis[LOG] > 0.0:
            distance = math.exp(w)
            point[FIRST_STATE + i] = axis[LOW] + distance
            direction[FIRST_STATE + i] = shift + distance * rate
        else:
            point[FIRST_STATE + i] = min(max(w, axis[LOW]), axis[HIGH])
            direction[FIRST_STATE + i] = rate
