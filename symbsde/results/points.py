"""Users' points, which have their components last, as the flat arrays that the solvers take."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from symbsde.errors import OptionError
from symbsde.interface.functions import Array
from symbsde.labels import points_in_order, refuse_units


def vectors(value: Any, size: int, name: str, labels: Sequence[str] = ()) -> Array:
    """With a last axis of `size`. For a size of one, every element is a point of its own."""
    array = numbers(points_in_order(value, labels, name, OptionError) if labels else value, name)
    if size == 1:
        return array[..., None]
    if array.shape[-1:] != (size,):
        raise OptionError(f"{name} has shape {array.shape}; its last axis must have length {size}")
    return array


def numbers(value: Any, name: str) -> Array:
    refuse_units(value, name, OptionError)
    try:
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise OptionError(f"{name} is {value!r}; give numbers") from None


def flatten(arrays: list[Array]) -> tuple[list[Array], tuple[int, ...]]:
    """Broadcast all but the last axes together; return each as (component, point), and the shape."""
    try:
        shape = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    except ValueError:
        shapes = " and ".join(str(array.shape[:-1]) for array in arrays)
        raise OptionError(f"the arguments hold {shapes} points, which do not broadcast together") from None
    return [np.broadcast_to(a, shape + a.shape[-1:]).reshape(-1, a.shape[-1]).T.copy() for a in arrays], shape


def flat_points(t: Any, x: Any, names: Sequence[str]) -> tuple[Array, Array, tuple[int, ...]]:
    (times, states), shape = flatten([vectors(t, 1, "t"), vectors(x, len(names), "x", names)])
    return times[0], states, shape


def points_first(values: Array, shape: tuple[int, ...]) -> Any:
    """From flat points on the last axis, as users get them."""
    return np.moveaxis(values, -1, 0).reshape(shape + values.shape[:-1])[()]
