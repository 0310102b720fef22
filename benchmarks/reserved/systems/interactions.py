"""Games and reactions."""

import math

import numpy as np
import sympy as sp

from benchmarks.family import Draw, Random, family, spread, x
from benchmarks.reserved.systems.shared import Array, Keywords, P, Pair, Params, flow, settled, signed


def _arms() -> Keywords:
    """Each side steers its own stock at a quadratic cost, and wants it near a multiple of the other's."""
    first, second = P.z11 / P.vol1, P.z22 / P.vol2
    misses = [(x - P.envy1 * P.v - P.lead) ** 2 / 2, (P.v - P.envy2 * x) ** 2 / 2]
    return {
        "x": [x, P.v],
        "y": [P.y1, P.y2],
        "z": [[P.z11, P.z12], [P.z21, P.z22]],
        "drift": [-P.decay * x, -P.decay * P.v],
        "diffusion": [[P.vol1, 0], [0, P.vol2]],
        "driver": [
            misses[0] - P.ease1 * first**2 / 2 - P.ease2 * second * P.z12 / P.vol2,
            misses[1] - P.ease2 * second**2 / 2 - P.ease1 * first * P.z21 / P.vol1,
        ],
        "terminal": [P.last * miss for miss in misses],
    }


def _arms_answer(p: Params, x0: list[float], T: float) -> Draw:
    """Coupled Riccati equations for quadratic forms in (x, v, 1)."""
    aims = np.array([[1, -p["envy1"], -p["lead"]], [-p["envy2"], 1, 0]])
    costs = aims[:, :, None] * aims[:, None, :]
    vols, ease = np.array([p["vol1"], p["vol2"]]), [p["ease1"], p["ease2"]]

    def slope(_: float, flat: Array) -> Array:
        M, drift, change = flat.reshape(2, 3, 3), np.diag([-p["decay"], -p["decay"], 0]), costs.copy()
        for i in (0, 1):
            drift[i] -= ease[i] * M[i, i]
        for i in (0, 1):
            change[i] += M[i] @ drift + drift.T @ M[i] + ease[i] * np.outer(M[i, i], M[i, i])
            change[i, 2, 2] += vols**2 @ np.diag(M[i])[:2]
        return change.ravel()

    def at(rtol: float) -> Pair:
        point = np.array([*x0, 1])
        slopes = flow(slope, p["last"] * costs.ravel(), T, rtol).reshape(2, 3, 3) @ point
        return slopes @ point / 2, slopes[:, :2] * vols

    return settled(p, x0, T, at(1e-10), at(1e-12))


@family(_arms, 1e-4)
def feedback_nash_capacity_race(random: Random) -> Draw:
    T, s = spread(random, 0.1, 10), spread(random, 0.1, 10)
    p = {name: s * spread(random, 0.4, 2.5) / math.sqrt(T) for name in ("vol1", "vol2")}
    p |= {name: spread(random, 0.1, 40) / T**2 for name in ("ease1", "ease2")}
    p |= {name: random.uniform(-0.5, 0.95) for name in ("envy1", "envy2")}
    p |= {"decay": spread(random, 0.02, 3) / T, "lead": s * signed(random, 0.1, 3)}
    p["last"] = T * spread(random, 0.01, 1)
    return _arms_answer(p, (s * random.uniform(-2, 2, 2)).tolist(), T)


def _turing() -> Keywords:
    made = P.act**2 * P.feed
    ripple = P.seed * (sp.cos(sp.pi * x / P.L) + sp.cos(2 * sp.pi * x / P.L))
    return {
        "y": [P.act, P.feed],
        "hessian": [P.bend1, P.bend2],
        "drift": 0,
        "diffusion": P.vol,
        "driver": [
            P.pace * (P.a - P.act + made),
            P.pace * (P.b - made) + (P.ratio - 1) * P.vol**2 / 2 * P.bend2,
        ],
        "terminal": [(P.a + P.b) * (1 + ripple), P.b / (P.a + P.b) ** 2],
        "reflecting": {x: (0, P.L)},
        "parameters": {P.L: 2, P.ratio: 10, P.seed: 0.1},
    }


def _turing_answer(p: Params, x0: float, T: float) -> Draw:
    """Cosine collocation, integrated by a stiff method."""
    a, b, pace = p["a"], p["b"], p["pace"]

    def at(n: int, rtol: float) -> Pair:
        nodes, waves = (np.arange(n) + 0.5) * p["L"] / n, np.arange(n) * np.pi / p["L"]
        modes = np.cos(np.outer(nodes, waves))
        inverse = np.linalg.inv(modes)
        A = np.kron(np.diag([1, p["ratio"]]), -(p["vol"] ** 2) / 2 * modes * waves**2 @ inverse)

        def slope(_: float, u: Array) -> Array:
            made = u[:n] ** 2 * u[n:]
            return A @ u + pace * np.concatenate([a - u[:n] + made, b - made])

        def jacobian(_: float, u: Array) -> Array:
            own, other = np.diag(2 * u[:n] * u[n:]), np.diag(u[:n] ** 2)
            return A + pace * np.block([[own - np.eye(n), other], [-own, -other]])

        start = np.r_[(a + b) * (1 + p["seed"] * (modes[:, 1] + modes[:, 2])), np.full(n, b / (a + b) ** 2)]
        series = flow(slope, start, T, rtol, method="LSODA", jac=jacobian).reshape(2, n) @ inverse.T
        return series @ np.cos(waves * x0), -p["vol"] * series @ (waves * np.sin(waves * x0))

    return settled(p, x0, T, at(40, 1e-11), at(52, 1e-12), 1e-9)


@family(_turing, 1e-6)
def schnakenberg_stripes_from_a_faint_seed(random: Random) -> Draw:
    """Where the flat state is unstable, early errors grow with the pattern."""
    pace, L = spread(random, 0.1, 100), spread(random, 0.1, 10)
    p = {"pace": pace, "L": L, "vol": L * math.sqrt(2 * pace) / spread(random, 3, 12)}
    p |= {"a": random.uniform(0.08, 0.25), "b": random.uniform(0.7, 1.4)}
    p |= {"ratio": spread(random, 3, 50), "seed": signed(random, 1e-3, 0.2)}
    return _turing_answer(p, L * random.uniform(0, 1), spread(random, 0.5, 20) / pace)
