"""Problems of many states that are far from linear and Gaussian, each with an answer found by other means."""

import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from scipy import integrate, sparse, special

import symbsde
from benchmarks import formulas
from benchmarks.tuned_wide.gentle import hjb_value, squares, symbols

y = sp.Symbol("y")


class Known(NamedTuple):
    solver: ModuleType
    y0: float
    uncertainty: float = 1e-9  # absolute
    z0: Sequence[float] | None = None


def compiled(d: int, **keywords: Any) -> ModuleType:
    """By default d Brownian motions from 0, for a year."""
    x, z = symbols(d)
    usual = {
        "name": "many",
        "x": x,
        "y": y,
        "z": z,
        "drift": [0] * d,
        "diffusion": sp.eye(d),
        "x0": [0] * d,
        "T": 1,
    }
    return symbsde.compile(symbsde.BSDE(**usual | {"driver": 0} | keywords))


def stocks(d: int, growth: float, vol: float, spot: float) -> dict[str, Any]:
    x, _ = symbols(d)
    return {"drift": [growth * state for state in x], "diffusion": vol * sp.diag(*x), "x0": [spot] * d}


def vasicek_bond(d: int) -> Known:
    """The short rate is a sum of correlated factors, whose integral is normal."""
    (x, _), speeds, T = symbols(d), np.geomspace(0.1, 8, d), 5
    sigma = 0.02 * np.linalg.cholesky(0.6 ** np.abs(np.subtract.outer(range(d), range(d))))

    def loading(time: float) -> np.ndarray:
        return -np.expm1(-speeds * time) / speeds

    variance = integrate.quad(lambda time: np.square(loading(time) @ sigma).sum(), 0, T, epsabs=1e-13)[0]
    price = math.exp(-0.04 * T + 0.02 * loading(T).mean() + variance / 2)
    drift = [speed * (0.04 / d - state) for speed, state in zip(speeds.tolist(), x, strict=True)]
    solver = compiled(
        d, drift=drift, diffusion=sp.Matrix(sigma), driver=-sum(x) * y, terminal=1, x0=[0.02 / d] * d, T=T
    )
    return Known(solver, price, z0=-price * loading(T) @ sigma)


def cir_bond(d: int) -> Known:
    """The short rate is the mean of independent square-root factors."""
    x, _ = symbols(d)
    factors = np.linspace([0.2, 0.9, 0.3], [1, 0.3, 1], d).tolist()
    bonds = np.array(
        [
            [formulas.cir_bond(start / d, k, level / d, vol / d**0.5, 1) for start in (0, 1)]
            for k, level, vol in factors
        ]
    )
    price = float(bonds[:, 1].prod())
    solver = compiled(
        d,
        drift=[k * (level - state) for (k, level, _), state in zip(factors, x, strict=True)],
        diffusion=sp.diag(*(vol * sp.sqrt(state) for (*_, vol), state in zip(factors, x, strict=True))),
        driver=-sum(x) / d * y,
        terminal=1,
        x0=[1] * d,
    )
    return Known(solver, price, z0=price * np.log(bonds[:, 1] / bonds[:, 0]) * np.array(factors)[:, 2])


def heston_basket(assets: int) -> Known:
    """A call on the geometric mean of independent Heston assets, by Lewis's (2000) integral."""
    (x, _), (speed, level, eta, rho, rate) = symbols(2 * assets), (2, 0.04, 0.3, -0.7, 0.03)
    spots, variances = x[:assets], x[assets:]

    def moment(power: complex) -> complex:
        """Of the mean at T, over its start."""
        power /= assets
        b = speed - rho * eta * power
        root = np.sqrt(b * b + eta**2 * power * (1 - power))
        ratio, decay = (b - root) / (b + root), np.exp(-root)
        by_level = speed * (b - root - 2 * np.log((1 - ratio * decay) / (1 - ratio)))
        by_start = (b - root) * (1 - decay) / (1 - ratio * decay)
        return np.exp(assets * (power * rate + level * (by_level + by_start) / eta**2))

    capped = (
        integrate.quad(lambda u: moment(0.5 + 1j * u).real / (u * u + 0.25), 0, 400, limit=400)[0] / math.pi
    )
    roots = sp.diag(*map(sp.sqrt, variances))
    solver = compiled(
        2 * assets,
        drift=[rate * spot for spot in spots] + [speed * (level - v) for v in variances],
        diffusion=sp.Matrix.vstack(
            (sp.diag(*spots) * roots).row_join(0 * roots),
            eta * (rho * roots).row_join((1 - rho**2) ** 0.5 * roots),
        ),
        driver=-rate * y,
        terminal=sp.Max(sp.exp(sum(map(sp.log, spots)) / assets) - 100, 0),
        x0=[100] * assets + [level] * assets,
    )
    return Known(solver, 100 * math.exp(-rate) * float(moment(1).real - capped), 1e-7)


def radial(
    d: int,
    reaction: Callable[[np.ndarray, np.ndarray], np.ndarray],
    terminal: Callable[[np.ndarray], np.ndarray],
    T: float,
) -> float:
    """u(0) for u_t + laplacian(u) + reaction(u, u_r) = 0, by finite volumes in r. `terminal` takes r^2."""
    cells = 3000
    edges = np.linspace(0, math.sqrt(2 * T) * (math.sqrt(d) + 8), cells + 1)
    centres, step, shrink = (edges[1:] + edges[:-1]) / 2, edges[1], edges[:-1] / edges[1:]
    outwards = d / (edges[1:] * (1 - shrink**d) * step)
    inwards, outwards[-1] = outwards * shrink ** (d - 1), 0.0
    laplacian = sparse.diags_array(
        [inwards[1:], -inwards - outwards, outwards[:-1]], offsets=[-1, 0, 1]
    ).tocsc()

    def change(_: float, u: np.ndarray) -> np.ndarray:
        padded = np.pad(u, 1, "edge")
        return laplacian @ u + reaction(u, (padded[2:] - padded[:-2]) / (2 * step))

    found = integrate.solve_ivp(
        change, (0, T), terminal(centres**2), "BDF", [T], rtol=1e-9, atol=1e-12, jac_sparsity=laplacian != 0
    )
    return float(found.y[0, -1])


def hjb(d: int, strength: float = 1, discount: float = 0) -> Known:
    """Han, Jentzen and E (2018). A discount spoils Cole and Hopf's transform."""
    x, z = symbols(d)
    driver, terminal = -strength * squares(z) / 2 - discount * y, sp.log((1 + squares(x)) / 2)
    solver = compiled(d, diffusion=sp.sqrt(2) * sp.eye(d), driver=driver, terminal=terminal)
    if not discount:
        return Known(solver, hjb_value(d, -strength, math.sqrt(2), 1), z0=[0] * d)
    value = radial(
        d, lambda u, slope: -strength * slope**2 - discount * u, lambda r2: np.log((1 + r2) / 2), 1
    )
    return Known(solver, value, 1e-5, [0] * d)


def allen_cahn(d: int) -> Known:
    """Han, Jentzen and E (2018)."""
    terminal = 1 / (2 + 0.4 * squares(symbols(d)[0]))
    solver = compiled(d, diffusion=sp.sqrt(2) * sp.eye(d), driver=y - y**3, terminal=terminal, T=0.3)
    return Known(solver, radial(d, lambda u, _: u - u**3, lambda r2: 1 / (2 + 0.4 * r2), 0.3), 1e-6, [0] * d)


def default_risk() -> Known:
    """Han, Jentzen and E (2018), who give three digits."""
    hazard = sp.Min(0.2, sp.Max(0.02, 0.2 - 0.009 * (y - 50)))
    terminal = sp.Min(*symbols(100)[0], evaluate=False)
    return Known(
        compiled(100, **stocks(100, 0.02, 0.2, 100), driver=-(hazard / 3 + 0.02) * y, terminal=terminal),
        57.3,
        0.1,
    )


def waves(d: int, separable: bool) -> Known:
    """After Chassagneux and Richou (2016). exp(15 sin(s)^2) is a Bessel series in cos(2 k s)."""
    (x, z), k = symbols(d), np.arange(40)
    w = np.linspace(-9, 9, 2_000_001)
    state, weights = np.exp(w - 0.5), np.exp(-(w**2) / 2) * (w[1] - w[0]) / math.sqrt(2 * math.pi)
    moments = np.array([np.exp(2j * n * state) @ weights for n in k])
    series = np.exp(7.5) * special.iv(k, 7.5) * (-1.0) ** k * np.where(k, 2, 1)
    value = d * math.log(series @ moments.real) if separable else math.log(series @ (moments**d).real)
    terminal = 3 * sum(sp.sin(state) ** 2 for state in x) if separable else 3 * sp.sin(sum(x)) ** 2
    return Known(
        compiled(d, **stocks(d, 0, 1, 1), driver=5 * squares(z) / 2, terminal=terminal), value / 5, 1e-7
    )


def regulator(d: int, strength: float = 10) -> Known:
    """Linear and quadratic, by Riccati's equation. Only every second noise is steered, so nothing reduces."""
    (x, z), costs, vols = symbols(d), np.linspace(0.5, 2, d), np.linspace(0.5, 1, d)
    drift, steered = (
        0.5 * np.eye(d, k=1) - np.eye(d) - 0.3 * np.eye(d, k=-1),
        np.diag(vols**2 * (np.arange(d) % 2 == 0)),
    )

    def change(_: float, entries: np.ndarray) -> np.ndarray:
        P = entries[1:].reshape(d, d)
        return np.append(
            vols**2 @ np.diag(P), drift.T @ P + P @ drift + np.diag(costs) - 2 * strength * P @ steered @ P
        )

    found = integrate.solve_ivp(change, (0, 1), np.append(0.0, np.eye(d)), rtol=1e-11, atol=1e-13).y[:, -1]
    running = sum(cost * state**2 for cost, state in zip(costs.tolist(), x, strict=True))
    solver = compiled(
        d,
        drift=list(sp.Matrix(drift) * sp.Matrix(x)),
        diffusion=sp.diag(*vols.tolist()),
        driver=running - strength * squares(z[::2]) / 2,
        terminal=squares(x),
        x0=[1] * d,
    )
    return Known(solver, float(found.sum()), z0=2 * vols * found[1:].reshape(d, d).sum(axis=1))


def bermudan_max_call() -> Known:
    """Within the bounds of Broadie and Cao (2008), and of Becker, Cheridito and Jentzen (2019)."""
    best, dates = sp.Max(*(state - 100 for state in symbols(5)[0]), 0), [k / 3 for k in range(1, 10)]
    solver = compiled(
        5,
        **stocks(5, -0.05, 0.2, 100),
        driver=-0.05 * y,
        terminal=best,
        obstacle=best,
        exercise_times=dates,
        T=3,
    )
    return Known(solver, 26.151, 0.013)


def american_product_put(d: int) -> Known:
    """Hure, Pham and Warin (2020). The product is one log-normal state, priced on a binomial tree."""

    def tree(steps: int) -> float:
        up, growth = math.exp(0.2 * math.sqrt(d / steps)), math.exp(0.05 * d / steps)
        chance, values = (growth - 1 / up) / (up - 1 / up), np.zeros(steps + 2)
        for k in range(steps, -1, -1):
            held = math.exp(-0.05 / steps) * (chance * values[1:] + (1 - chance) * values[:-1])
            values = np.maximum(held, 1 - up ** np.arange(-k, k + 1.0, 2))
        return float(values[0])

    put = sp.Max(1 - sp.Mul(*symbols(d)[0]), 0)
    solver = compiled(d, **stocks(d, 0.05, 0.2, 1), driver=-0.05 * y, terminal=put, obstacle=put)
    return Known(solver, (tree(8000) + tree(8001)) / 2, 2e-5)
