"""The Hessian of a formula that has no generated one: the terminal value, or u just before an event."""

import itertools
from collections.abc import Callable

import numpy as np

from symbsde.interface.functions import Array

_ROUNDING = 1e-15  # relative, of a formula's value


def second_differences(formula: Callable[[Array], Array], x: Array, bumps: Array) -> tuple[Array, Array]:
    """Return the Hessian at the points x, as (component..., axis, axis, point), and its error.

    `formula` is called once, on x followed by blocks of bumped copies of it. The central difference is taken
    with one bump and with two. The gap between them is three times the error if the formula is smooth, and
    of the size of the result if it kinks or jumps within a bump.
    """
    d, count = x.shape
    unit, signs = np.eye(d), np.array(list(itertools.product((1, -1), repeat=2)))
    # The four corners for each pair of axes, as (multiple, i, j, corner, axis).
    corners = signs[:, :1] * unit[:, None, None] + signs[:, 1:] * unit[None, :, None]
    offsets = np.vstack([np.zeros(d), np.array([corners, 2 * corners]).reshape(-1, d)])
    values = formula((x[:, None] + offsets.T[..., None] * bumps[:, None]).reshape(d, -1))[..., count:]
    values = values.reshape(*values.shape[:-1], 2, d, d, len(signs), count)
    areas = 4 * bumps[:, None] * bumps
    near, far = np.einsum("...mijcp,c->m...ijp", values, signs.prod(axis=1)) / areas
    rounding = _ROUNDING * np.abs(values).sum(axis=-2).max(axis=-4) / areas
    return near, np.abs(far / 4 - near) + rounding
