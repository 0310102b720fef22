"""Families of random problems in five or more dimensions. Most do not reduce to sum(x) or |x|."""

import functools
import math
from typing import Any

import numpy as np
import sympy as sp
from scipy import integrate, special, stats

from benchmarks import formulas as known
from benchmarks.family import Draw, Family, Random, spread
from benchmarks.tuned.gentle import K, a, b, c, k, manufactured, r, rho, s, t, y


def family(declare: Any, dimensions: tuple[int, ...], tightest: float = 1e-3) -> Any:
    """Turns a function that draws a problem into a list of families, one for each dimension."""
    return lambda draw: [
        Family(
            f"{draw.__name__}_{d}",
            functools.partial(declare, d),
            functools.partial(draw, d=d),
            tightest,
            1e-2,
        )
        for d in dimensions
    ]


def symbols(d: int) -> tuple[tuple[sp.Symbol, ...], tuple[sp.Symbol, ...]]:
    return sp.symbols(f"x1:{d + 1}"), sp.symbols(f"z1:{d + 1}")


def weights(d: int) -> list[float]:
    """Uneven, and fixed for a family."""
    return np.random.default_rng(d).uniform(0.4, 1.6, d).round(2).tolist()


def brownian(d: int, driver: Any, terminal: Any) -> dict[str, Any]:
    x, z = symbols(d)
    return {
        "x": x,
        "z": z,
        "drift": [0] * d,
        "diffusion": s * sp.eye(d),
        "driver": driver(z),
        "terminal": terminal(x),
    }


def squares(entries: Any) -> sp.Expr:
    return sp.Add(*(entry**2 for entry in entries))


def quadratic_driver(z: Any) -> sp.Expr:
    return a * squares(z) / 2


def hjb_model(d: int) -> dict[str, Any]:
    return brownian(d, quadratic_driver, lambda x: sp.log((1 + squares(x)) / 2))


def hjb_value(d: int, strength: float, vol: float, T: float) -> float:
    law = stats.chi2(d)
    mean = integrate.quad(
        lambda q: ((1 + vol**2 * T * q) / 2) ** strength * law.pdf(q), 0, law.isf(1e-16), points=[d]
    )[0]
    return math.log(mean) / strength


@family(hjb_model, (20,))
def hjb(random: Random, d: int) -> Draw:
    p, T = {"a": random.uniform(-1.5, 1), "s": random.uniform(0.5, 1.5)}, spread(random, 0.3, 1.5)
    return Draw(p, [0] * d, T, hjb_value(d, p["a"], p["s"], T), 1e-8)


def _waves(x: Any) -> sp.Expr:
    return (
        2 + sp.Add(*(sp.sin(w * state) for w, state in zip(weights(len(x)), x, strict=True))) / len(x) ** 0.5
    )


@family(lambda d: brownian(d, quadratic_driver, _waves), (5, 30))
def separable(random: Random, d: int) -> Draw:
    """Cole-Hopf, one axis at a time."""
    p, T = (
        {"a": random.choice([-1, 1]) * random.uniform(0.3, 2), "s": random.uniform(0.4, 1)},
        spread(random, 0.3, 1.5),
    )
    start, deviation = random.uniform(-1, 1, d), p["s"] * math.sqrt(T)
    means = [
        known.gaussian_mean(lambda n, w=w, x=x: math.exp(p["a"] * math.sin(w * (x + deviation * n)) / d**0.5))
        for w, x in zip(weights(d), start, strict=True)
    ]
    return Draw(p, start, T, 2 + float(np.log(means).sum()) / p["a"])


def _chain(x: Any) -> sp.Expr:
    return 1 + sp.Add(
        *(w * left * right for w, left, right in zip(weights(len(x)), x, x[1:], strict=False))
    ) / len(x)


@family(lambda d: brownian(d, quadratic_driver, _chain), (8, 40))
def chain(random: Random, d: int) -> Draw:
    """The exponential of a quadratic form has a closed mean."""
    p, T = (
        {"a": random.choice([-1, 1]) * random.uniform(0.3, 1.5), "s": random.uniform(0.5, 1)},
        spread(random, 0.3, 1.2),
    )
    form = np.diag(weights(d)[:-1], 1) / d
    form, start = p["a"] * (form + form.T), random.uniform(-1, 1, d)
    kept = np.eye(d) - p["s"] ** 2 * T * form
    return Draw(
        p,
        start,
        T,
        1 + (start @ form @ np.linalg.solve(kept, start) - np.linalg.slogdet(kept)[1]) / (2 * p["a"]),
    )


def _basket_model(d: int) -> dict[str, Any]:
    """Each asset has a noise of its own and shares one, so that m = d + 1."""
    x, z = symbols(d)[0], symbols(d + 1)[1]
    diffusion = sp.diag(*(s * w * state for w, state in zip(weights(d), x, strict=True))).row_join(
        rho * sp.Matrix(x)
    )
    payoff = sp.Max(sp.exp(sp.Add(*map(sp.log, x)) / d) - K, 0)
    driver = -r * y - b * z[-1]
    return {
        "x": x,
        "z": z,
        "drift": [r * state for state in x],
        "diffusion": diffusion,
        "driver": driver,
        "terminal": payoff,
    }


@family(_basket_model, (10, 50))
def geometric_call(random: Random, d: int) -> Draw:
    """With a price of risk b on the common noise."""
    p = dict(
        zip(("r", "s", "rho", "b"), random.uniform([0, 0.1, 0.05, -0.5], [0.06, 0.3, 0.25, 0.5]), strict=True)
    )
    T, own = spread(random, 0.3, 2), float(np.mean(np.square(weights(d)))) * p["s"] ** 2
    deviation = math.sqrt(T * (own / d + p["rho"] ** 2))
    forward = 100 * math.exp((p["r"] - p["b"] * p["rho"] - (own + p["rho"] ** 2) / 2) * T + deviation**2 / 2)
    p["K"] = forward * math.exp(random.uniform(-1, 0.7) * deviation)
    return Draw(p, [100] * d, T, math.exp(-p["r"] * T) * known.black(forward, p["K"], deviation))


@family(lambda d: brownian(d, quadratic_driver, lambda x: sp.Max(*x, evaluate=False)), (6, 25))
def best_of(random: Random, d: int) -> Draw:
    p, T = (
        {"a": random.choice([-1, 1]) * random.uniform(0.2, 1), "s": random.uniform(0.3, 1)},
        spread(random, 0.3, 1),
    )
    deviation = p["s"] * math.sqrt(T)
    mean = known.gaussian_mean(lambda n: d * special.ndtr(n) ** (d - 1) * math.exp(p["a"] * deviation * n))
    return Draw(p, [1] * d, T, 1 + math.log(mean) / p["a"])


def _coupled_model(d: int) -> dict[str, Any]:
    x, z = symbols(d)
    drift = [b * sp.sin(x[i - 1]) - r * x[i] for i in range(d)]
    diffusion = sp.diag(*(s * (1 + sp.cos(state + t) / 5) for state in x))
    exact = 2 + c * sp.sin(k * x[0] - x[2] + t) * sp.cos(x[1]) + sp.tanh(sum(x[3:]) / d**0.5) / 2
    return manufactured(x, z, drift, diffusion, quadratic_driver(z) - y**2 / 4, exact)


@family(_coupled_model, (5, 12))
def coupled(random: Random, d: int) -> Draw:
    p = dict(
        zip("abckrs", random.uniform([-1, -0.5, 0.3, 0.5, 0, 0.2], [1, 0.5, 1, 1.2, 1, 0.5]), strict=True)
    )
    x = random.uniform(-1, 1, d)
    value = 2 + p["c"] * math.sin(p["k"] * x[0] - x[2]) * math.cos(x[1]) + math.tanh(x[3:].sum() / d**0.5) / 2
    return Draw(p, x, spread(random, 0.3, 1), value)
