"""Two plain schemes for one log-normal state, which share nothing with symbsde, for dated contracts."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy.linalg import solve_banded

Array = np.ndarray
_PANEL = np.polynomial.legendre.leggauss(8)


def by_quadrature(
    spot: float, rate: float, vol: float, dates: Sequence[float], levels: Sequence[float],
    before: Callable[[int, Array, Array], Array],
) -> float:  # fmt: skip
    """`before(k, S, y)` is the value just before date k, which is smooth in S between `levels`.

    Each period is one Gaussian integral, on Gauss and Legendre's panels that end at the levels.
    """
    gaps, reach = np.diff([0, *dates]), (9 + vol * math.sqrt(dates[-1])) * vol * math.sqrt(dates[-1])
    edges = np.union1d(
        np.log(spot) + np.arange(-reach, reach + rate * dates[-1], 1.5 * vol * math.sqrt(gaps.min())),
        np.log(levels),
    )
    half = np.diff(edges)[:, None] / 2
    w, masses, kernels = (edges[:-1, None] + half * (1 + _PANEL[0])).ravel(), (half * _PANEL[1]).ravel(), {}

    def kernel(start: Array, gap: float) -> Array:
        scores = (w - start[:, None] - (rate - vol**2 / 2) * gap) / (vol * math.sqrt(gap))
        return np.exp(-(scores**2) / 2 - rate * gap) * masses / (vol * math.sqrt(2 * math.pi * gap))

    value = np.zeros(len(w))
    for k in range(len(dates) - 1, 0, -1):
        if (gap := round(gaps[k], 13)) not in kernels:
            kernels[gap] = kernel(w, gap)
        value = kernels[gap] @ before(k, np.exp(w), value)
    return float((kernel(np.log([spot]), gaps[0]) @ before(0, np.exp(w), value))[0])


def by_crank_nicolson(
    spot: int, top: int, rate: Callable[[float], float], vol: Callable[[float, Array], Array],
    payoff: Callable[[Array], Array], dates: Mapping[float, Callable[[Array, Array], Array] | None],
    fine: int = 8,
) -> tuple[float, float]:  # fmt: skip
    """The value and its uncertainty, on nodes that include every whole S up to `top`, extrapolated.

    The last of `dates` is T. Each may have a function from (S, u after it) to u before it.
    """

    def solve(count: int) -> float:
        S, n = np.arange(top * count + 1) / count, np.arange(top * count + 1.0)
        u, stops = payoff(S), sorted([0.0, *dates])
        for early, late in reversed(list(itertools.pairwise(stops))):
            u = event(S, u) if (event := dates[late]) else u
            times = late - (late - early) * np.linspace(0, 1, 12 * count + 1) ** 2
            for k, (after, now) in enumerate(itertools.pairwise(times)):
                middle, share = (after + now) / 2, 1.0 if k < 3 else 0.5  # the first steps damp a kink
                a, b = (vol(middle, S) * n) ** 2 / 2, rate(middle) * n / 2
                below, own, above = a - b, -2 * a - rate(middle), a + b
                below[-1], own[-1] = -2 * b[-1], 2 * b[-1] - rate(middle)  # u is straight at the top
                rates = own * u + np.append(0, below[1:] * u[:-1]) + np.append(above[:-1] * u[1:], 0)
                bands = -share * (after - now) * np.array([np.roll(above, 1), own, np.roll(below, -1)])
                bands[1] += 1
                u = u + solve_banded((1, 1), bands, (after - now) * rates, check_finite=False)
        return float(u[spot * count])

    coarse, middle, last = (solve(fine // share) for share in (4, 2, 1))
    return last + (last - middle) / 3, abs(4 * last - 5 * middle + coarse) / 3
