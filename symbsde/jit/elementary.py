"""exp, log, sin and cos as branch-free polynomials, for vectorised loops that take them at each pass.

A call to the C library would make the whole inner loop scalar, and numba has no vector library.
Each is within a few units in the last place; sin and cos are so for arguments up to about 1e9.
"""

import math
import types
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

_inlined = numba.njit(forceinline=True, error_model="numpy", fastmath={"contract"})
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest whole number in the low bits
# In parts short enough for their multiples to be exact.
_LOG_2 = (0.6931471803691238, 1.9082149292705877e-10)
_HALF_PI = (1.570796251296997, 7.549789415861596e-08, 5.390302529957765e-15, 3.2820035428735005e-22)
_EXP = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_ATANH = tuple(2 / k for k in range(21, 0, -2))
_SIN = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1))


def _reinterpreter(source: Any, target: Any) -> Any:
    def typed(typing: Any, value: Any) -> Any:
        return target(source), lambda context, builder, _, values: builder.bitcast(
            values[0], context.get_value_type(target)
        )

    return intrinsic(typed)


_bits, _from_bits = _reinterpreter(numba.float64, numba.int64), _reinterpreter(numba.int64, numba.float64)


@_inlined
def _horner(coefficients: tuple[float, ...], x: float) -> float:
    total = coefficients[0]
    for k in range(1, len(coefficients)):
        total = total * x + coefficients[k]
    return total


@_inlined
def exp(x: float) -> float:
    held = -750.0 if x < -750.0 else 750.0 if x > 750.0 else x
    shifted = held * (1 / math.log(2.0)) + _ROUNDER
    n, whole = shifted - _ROUNDER, _bits(shifted) - _bits(_ROUNDER)
    value = _horner(_EXP, held - n * _LOG_2[0] - n * _LOG_2[1])
    # In two factors, so that the result may overflow and underflow as it should.
    return value * _from_bits(((whole >> 1) + 1023) << 52) * _from_bits((whole - (whole >> 1) + 1023) << 52)


@_inlined
def log(x: float) -> float:
    tiny = x < 1e-300
    bits = _bits(x * 2.0**100 if tiny else x)
    whole = (bits - _bits(math.sqrt(0.5))) >> 52
    fraction, n = _from_bits(bits - (whole << 52)), whole - 100.0 * tiny
    ratio = (fraction - 1.0) / (fraction + 1.0)
    value = n * _LOG_2[0] + (ratio * _horner(_ATANH, ratio * ratio) + n * _LOG_2[1])
    return value if 0.0 < x < math.inf else -math.inf if x == 0.0 else x if x > 0.0 else math.nan


@_inlined
def _wave(x: float, quarter: float) -> float:
    """sin(x + quarter * pi / 2)."""
    shifted = x * (1 / math.pi) + 0.5 * quarter + _ROUNDER
    n = 2.0 * (shifted - _ROUNDER) - quarter
    rest = x - n * _HALF_PI[0] - n * _HALF_PI[1] - n * _HALF_PI[2] - n * _HALF_PI[3]
    rest = -2.0 if rest < -2.0 else 2.0 if rest > 2.0 else rest
    return _from_bits(_bits(rest * _horner(_SIN, rest * rest)) ^ (_bits(shifted) << 63))


@_inlined
def sin(x: float) -> float:
    return _wave(x, 0.0)


@_inlined
def cos(x: float) -> float:
    return _wave(x, 1.0)


def numpy_with_polynomials(names: tuple[str, ...]) -> types.ModuleType:
    """A stand-in for numpy that has these in place of its own, and any other of `names`."""
    stand_in = types.ModuleType("np")
    stand_in.__dict__.update({name: getattr(np, name) for name in names if hasattr(np, name)})
    stand_in.__dict__.update(exp=exp, log=log, sin=sin, cos=cos)
    return stand_in
