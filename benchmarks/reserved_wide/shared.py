"""What the families of this package have in common."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import sympy as sp
from scipy.integrate import solve_ivp

from benchmarks.family import Random
from benchmarks.posing_wide import Array, Estimate, one_factor, row

COARSENESS = (2.25, 1.5, 1.0)  # the spacings that `extrapolated` expects, over the finest


def squared(entries: Iterable[Any]) -> sp.Expr:
    return sp.Add(*(entry**2 for entry in entries))


def dot(first: Sequence[Any], second: Sequence[Any]) -> sp.Expr:
    return sp.Add(*(a * b for a, b in zip(first, second, strict=True)))


def stock_diffusion(prices: Sequence[sp.Symbol]) -> list[list[Any]]:
    """Log-normal, with the volatilities `common` and `own`."""
    common, own = (
        [a * b for a, b in zip(row(name, len(prices)), prices, strict=True)] for name in ("common", "own")
    )
    return one_factor(common, own)


def split(random: Random, vols: Array, low: float, high: float) -> dict[str, Array]:
    """Divides volatilities into `common` and `own`, for correlations of about `low` to `high`."""
    share = random.uniform(low, high) * random.uniform(0.8, 1.2, len(vols))
    return {"common": vols * np.sqrt(share), "own": vols * np.sqrt(1 - share)}


def one_factor_z(slopes: Array, common: Any, own: Array) -> Array:
    """Z under `one_factor`, from the gradient in the coordinates that have those volatilities."""
    return np.append(np.sum(slopes * common), slopes * own)


def extrapolated(levels: Sequence[Estimate]) -> list[Estimate]:
    """Removes the square of the spacing from each pair of levels at `COARSENESS`."""
    pairs = zip(levels[:-1], levels[1:], strict=True)
    return [(y + (y - rough_y) / 1.25, z + (z - rough_z) / 1.25) for (rough_y, rough_z), (y, z) in pairs]


def flow(rate: Callable[[Any], Any], start: Any, H: float, rtol: float = 1e-12) -> Any:
    """Where an autonomous equation takes an array of any shape."""
    found = solve_ivp(
        lambda _, flat: rate(flat.reshape(start.shape)).ravel(),
        (0, H),
        start.ravel(),
        method="DOP853",
        t_eval=[H],
        first_step=H * 1e-6,
        rtol=rtol,
        atol=rtol / 100,
    )
    if not found.success:
        raise ArithmeticError(found.message)
    return found.y[:, -1].reshape(start.shape)
