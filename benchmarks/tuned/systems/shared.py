"""Symbols and numerical pieces that the systems and the jumps have in common."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp
from numpy.polynomial import chebyshev
from scipy.linalg import expm

from benchmarks.family import Random, spread

Keywords = dict[str, Any]
Params = dict[str, Any]
Array = np.ndarray
Answer = tuple[Array, Array]  # y0 and z0


class _Symbols:
    def __getattr__(self, name: str) -> sp.Symbol:
        return sp.Symbol(name)


P = _Symbols()


def symbols(stem: str, count: int) -> list[sp.Symbol]:
    return [sp.Symbol(f"{stem}_{i}") for i in range(count)]


def named(stem: str, values: Any) -> Params:
    return {f"{stem}_{i}": float(value) for i, value in enumerate(values)}


def vector(p: Params, stem: str, count: int) -> Array:
    return np.array([p[f"{stem}_{i}"] for i in range(count)])


def signed(random: Random, low: float, high: float) -> float:
    return spread(random, low, high) * float(random.choice([-1, 1]))


def spreads(random: Random, low: float, high: float, count: int) -> Array:
    return np.array([spread(random, low, high) for _ in range(count)])


def switches(ys: list[sp.Symbol], gain: Callable[[sp.Expr], sp.Expr] = lambda gap: gap) -> list[sp.Expr]:
    """Each component's term for a chain that goes from i to j at the rate q_i_j."""
    return [
        sum(sp.Symbol(f"q_{i}_{j}") * gain(other - own) for j, other in enumerate(ys) if j != i)
        for i, own in enumerate(ys)
    ]


def switch_rates(random: Random, n: int, typical: float) -> Params:
    return {f"q_{i}_{j}": typical * spread(random, 0.1, 10) for i in range(n) for j in range(n) if i != j}


def chain(p: Params, n: int) -> Array:
    rates = np.array([[p.get(f"q_{i}_{j}", 0.0) for j in range(n)] for i in range(n)])
    return rates - np.diag(rates.sum(axis=1))


def diagonals(rows: Array) -> Array:
    return rows[:, :, None] * np.eye(rows.shape[1])


def call_by_transform(moment: Callable[[Array], Array], log_ratio: float, low: float, high: float) -> Answer:
    """E[(S_T / K - 1)+] and its derivative by log_ratio = log(S / K), from moment(w) = E[(S_T / S)^w].

    The deviation of log S_T lies between low and high. The trapezoidal rule converges geometrically, at
    a rate set by the distance of the contour from the pole at 1.
    """
    distance = 1 / high
    step = distance / 8
    w = 1 + distance + 1j * np.arange(0, 9 / low, step)
    weights = step / math.pi * np.exp(w * log_ratio) / (w * (w - 1))
    weights[0] /= 2
    moments = moment(w)
    return (weights @ moments).real, ((weights * w) @ moments).real


def on_unit_interval(
    coefficients: tuple[Array, Array, Array], ends: tuple[Array, Array, Array], initial: Array, at: float
) -> tuple[Array, Array, float]:
    """u and u_x at time 1, and a bound on the error of both, for u_t = a u_xx + b u_x + C u on (0, 1).

    `coefficients` is (a, b, C). `ends` is (left, robin, right): u(0) = left and u_x(1) + robin u(1) = right,
    or u(1) = right if robin is empty. A constant start keeps collocation spectral in spite of the corners.
    """
    (a, b, coupling), (left, robin, right), n = coefficients, ends, len(initial)

    def collocate(size: int) -> Array:
        basis = np.linalg.inv(chebyshev.chebvander(-np.cos(np.linspace(0, math.pi, size)), size - 1))
        nodes = (1 - np.cos(np.linspace(0, math.pi, size))) / 2
        slope = 2 * chebyshev.chebvander(2 * nodes - 1, size - 2) @ chebyshev.chebder(basis)
        one, unit = np.eye(size), np.eye(n)
        operator = np.kron(np.diag(a), slope @ slope) + np.kron(np.diag(b), slope) + np.kron(coupling, one)
        far = np.kron(unit, slope[-1]) + np.kron(robin, one[-1]) if robin.size else np.kron(unit, one[-1])
        conditions = np.vstack([np.kron(unit, one[0]), far])
        inner = np.tile((nodes > 0) & (nodes < 1), n)
        edge = np.linalg.solve(
            conditions[:, ~inner], np.column_stack([-conditions[:, inner], np.concatenate([left, right])])
        )
        lift = np.zeros((n * size, edge.shape[1]))  # from the inner values and a 1 to all values
        lift[inner, :-1], lift[~inner] = np.eye(inner.sum()), edge
        flow = expm(np.vstack([operator[inner] @ lift, np.zeros(edge.shape[1])]))
        values = (lift @ flow @ np.append(np.repeat(initial, size - 2), 1)).reshape(n, size)
        point = chebyshev.chebvander(2 * at - 1, size - 1)[0] @ basis
        return np.array([values @ point, values @ (point @ slope)])

    coarse, fine = collocate(48), collocate(64)
    if np.abs(fine - coarse).max() > 1e-9 * np.abs(fine).max():  # fast switching makes thin layers
        coarse, fine = collocate(84), collocate(100)
    return fine[0], fine[1], float(3 * np.abs(fine - coarse).max() + 2e-10 * np.abs(fine).max())
