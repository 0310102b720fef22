"""Couplings that are no Markov chain, and so obey no comparison principle."""

import cmath
import math

import numpy as np
import sympy as sp
from scipy.special import erfc

from benchmarks.family import Draw, Random, family, spread, t, x
from benchmarks.tuned.systems.shared import Keywords, P, named, signed, spreads, symbols


def _turned() -> Keywords:
    ys, zs = symbols("y", 2), symbols("z", 2)
    return {
        "y": ys,
        "z": zs,
        "drift": P.b,
        "diffusion": P.vol,
        "driver": [-P.c * zs[1] - P.r * ys[0], P.c * zs[0] - P.r * ys[1]],
        "terminal": [sp.Max(x, 0), sp.Piecewise((P.cash, x > P.K), (0, True))],
    }


@family(_turned, 1e-6)
def call_and_digital_turned_into_each_other_by_z(random: Random) -> Draw:
    """y_0 + i y_1 has the imaginary drift i c vol, which amplifies some waves by up to exp(c² T / 2)."""
    H, s, c = spread(random, 0.02, 20), spread(random, 0.01, 100), signed(random, 0.1, 3)
    b, r, K = signed(random, 0.02, 1), spread(random, 0.01, 1), random.uniform(-1, 1)
    cash, start = spread(random, 0.1, 10), random.uniform(-1.5, 1.5)
    at = start + b + 1j * c
    above, above_K = (erfc(-d / math.sqrt(2)) / 2 for d in (at, at - K))
    bell, bell_K = (cmath.exp(-d * d / 2) / math.sqrt(2 * math.pi) for d in (at, at - K))
    w = s * math.exp(-r) * (at * above + bell + 1j * cash * above_K)
    z = s * math.exp(-r) * (above + 1j * cash * bell_K) / math.sqrt(H)
    p = {"b": b * s / H, "vol": s / math.sqrt(H), "c": c / math.sqrt(H), "r": r / H}
    p |= {"K": K * s, "cash": cash * s}
    y0 = np.array([w.real, w.imag])
    return Draw(p, start * s, H, y0, 1e-12 * abs(w) / min(abs(y0)), [[z.real], [z.imag]], 1e-12 * abs(z))


def _phase() -> Keywords:
    ys = symbols("y", 2)
    return {
        "y": ys,
        "drift": P.b,
        "diffusion": P.vol,
        "driver": [-P.omega * ys[1], P.omega * ys[0]],
        "terminal": [1, 0],
        "barriers": {x: (0, P.L)},
        "rebate": [1, 0],
        "x0": 0.25,
    }


@family(_phase, 1e-6)
def characteristic_function_of_an_exit_time(random: Random) -> Draw:
    """E exp(i omega min(exit, T)), by a sine series. A step may alias the up to 25 turns."""
    H, L, at = spread(random, 0.01, 100), spread(random, 0.01, 100), random.uniform(0.03, 0.97)
    a, omega, tilt = spread(random, 0.01, 1), signed(random, 0.5, 160), random.uniform(-3, 3)
    root, k = cmath.sqrt(tilt**2 - 1j * omega / a), math.pi * np.arange(1, 100)
    near, far = math.exp(-tilt * at), math.exp(tilt * (1 - at))
    decay = a * (k**2 + tilt**2) - 1j * omega
    start = 2 * k * (1 - np.cos(k) * math.exp(tilt)) * (1 / (k**2 + tilt**2) - a / decay)
    modes = near * start * np.exp(-decay)
    w = (near * cmath.sinh(root * (1 - at)) + far * cmath.sinh(root * at)) / cmath.sinh(root)
    w += modes @ np.sin(k * at)
    slope = root * (far * cmath.cosh(root * at) - near * cmath.cosh(root * (1 - at))) / cmath.sinh(root)
    z = math.sqrt(2 * a / H) * (slope + modes @ (k * np.cos(k * at)) - tilt * w)
    p = {"L": L, "vol": L * math.sqrt(2 * a / H), "b": 2 * a * tilt * L / H, "omega": omega / H}
    y0 = np.array([w.real, w.imag])
    return Draw(p, at * L, H, y0, 1e-13 / min(abs(y0)), [[z.real], [z.imag]], 1e-11 / math.sqrt(H))


def _habitat() -> tuple[sp.Matrix, sp.Matrix]:
    """The manufactured solution, a front and a patch, and the diffusion."""
    X, k = symbols("x", 3), symbols("k", 3)
    front = 1 + P.a * sp.tanh(k[0] * X[0] + k[1] * X[1] - P.w * t)
    patch = 1 + P.a * sp.cos(k[0] * X[0] + P.w * t) / (1 + (k[2] * X[2]) ** 2)
    mix = sp.Matrix([[1, 0, 0], [P.rho, 1, 0], [0, -P.rho, 1]])
    return sp.Matrix([front, patch]), sp.diag(*symbols("vol", 3)) * mix


def _predators() -> Keywords:
    X, ys, zs = symbols("x", 3), symbols("y", 2), [symbols(f"z_{i}", 3) for i in range(2)]
    (exact, noise), drift = _habitat(), sp.Matrix([0, -P.pull * X[1], -P.pull * X[2]])

    def reaction(u: sp.Matrix, z: sp.Matrix) -> sp.Matrix:
        eaten, chase = P.eat * u[0] * u[1] / (1 + u[0] ** 2), P.chase * sp.tanh(z[0, :].dot(z[1, :]) * P.H)
        return sp.Matrix([P.grow * u[0] * (1 - u[0]) - eaten, eaten - P.grow * u[1] + chase])

    slopes = exact.jacobian(X)
    spreading = sp.Matrix([(noise * noise.T * sp.hessian(u, X)).trace() / 2 for u in exact])
    source = exact.diff(t) + slopes * drift + spreading + reaction(exact, slopes * noise)
    return {
        "x": X,
        "y": ys,
        "z": zs,
        "drift": list(drift),
        "diffusion": noise,
        "driver": list(reaction(sp.Matrix(ys), sp.Matrix(zs)) - source),
        "terminal": list(exact),
    }


@family(_predators, 1e-3, 1e-2)
def predators_and_prey_in_three_states(random: Random) -> Draw:
    H, sizes = spread(random, 0.05, 20), spreads(random, 0.05, 20, 3)
    p = {
        "H": H,
        "a": random.uniform(0.2, 0.7),
        "rho": random.uniform(-0.7, 0.7),
        "w": signed(random, 0.2, 4) / H,
    }
    p |= {name: spread(random, 0.1, 3) / H for name in ("pull", "eat", "grow", "chase")}
    p |= named("vol", sizes / math.sqrt(H)) | named("k", spreads(random, 0.25, 1.2, 3) / sizes)
    start = sizes * random.uniform(-1.5, 1.5, 3)
    exact, noise = _habitat()
    values = {sp.Symbol(name): value for name, value in (p | named("x", start) | {"t": 0.0}).items()}
    y0, z0 = (np.array(m.xreplace(values), float) for m in (exact, exact.jacobian(symbols("x", 3)) * noise))
    return Draw(p, start.tolist(), H, y0.ravel(), 1e-13, z0, 1e-13 / math.sqrt(H))
