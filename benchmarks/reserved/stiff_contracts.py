"""A stiff contract that can end early: a target note."""

import math
from types import SimpleNamespace

import numpy as np
import sympy as sp

from benchmarks.family import Draw, Random, family, spread, x, y
from benchmarks.reserved.posing import Keywords, P, size, v

Array = np.ndarray


def contract_draw(
    random: Random, p: SimpleNamespace, x0: float | list[float], found: Array, doubt: Array
) -> Draw:
    """`found` and `doubt` each hold Y0 and then Z0."""
    floor = 1e-10 * abs(found[0])
    return Draw(
        vars(p),
        x0,
        p.H,
        float(found[0]),
        uncertainty=float((doubt[0] + floor) / abs(found[0])),
        z0=[float(found[1])],
        z_uncertainty=float(doubt[1] + floor),
        options={"atol": 0} if random.random() < 1 / 3 else {},
    )


def short_rate(random: Random) -> tuple[SimpleNamespace, float]:
    """A square-root rate and its start. Feller's ratio runs from sticking at zero to nearly no noise."""
    kappa, theta, feller = spread(random, 0.03, 5), spread(random, 5e-3, 0.15), spread(random, 0.1, 100)
    p = SimpleNamespace(kappa=kappa, theta=theta, vol=math.sqrt(2 * kappa * theta / feller))
    return p, theta * spread(random, 0.1, 3)


def _target_note() -> Keywords:
    return {
        "T": P.H,
        "x": [v, x],
        "drift": [P.kappa * (P.theta - v), P.gearing * v],
        "diffusion": [[P.vol * sp.sqrt(v)], [0]],
        "driver": v * (P.gearing * P.face - y),
        "terminal": P.face * (1 + P.guarantee * (P.target - x)),
        "barriers": {x: (None, P.target)},
        "rebate": P.face,
        "parameters": {P.target: 2},
    }


def _target_note_value(p: SimpleNamespace, rate: float, paid: float, period: float) -> Array:
    """With A the integral of the rate, the note ends at A = room, and its discounted flows depend on A at
    the horizon alone. Their transform in `room` is inverted by a Fourier series of `period` rooms.
    """
    room = (p.target - paid) / p.gearing
    count = 2**10
    while True:
        s = (30 + 2j * math.pi * np.arange(count)) / (period * room)
        root = np.sqrt(p.kappa**2 + 2 * p.vol**2 * (s + 1))
        decay = np.exp(-root * p.H)
        below = (root + p.kappa + (root - p.kappa) * decay) / (2 * root)
        loading = (s + 1) * (1 - decay) / (root * below)
        level = p.kappa * p.theta / p.vol**2 * ((p.kappa - root) * p.H - 2 * np.log(below))
        shape = (1 - p.gearing) / (s * (s + 1)) + p.guarantee * p.gearing / s**2
        terms = np.exp(s * room + level - loading * rate) * shape * 2 / (period * room)
        terms[0] /= 2
        if np.abs(terms[count // 2 :]).sum() < 1e-15:
            break
        count *= 2
    redeemed = p.gearing + (1 - p.gearing) * math.exp(-room)
    slope = -(loading * terms).real.sum()
    return p.face * np.array([redeemed + terms.real.sum(), slope * p.vol * math.sqrt(rate)])


@family(_target_note, tightest=1e-5)
def geared_floater_with_a_target(random: Random) -> Draw:
    """It redeems at par once its coupons add up to a target, so the barrier is on a state without noise.
    Part of any shortfall is made good at maturity.
    """
    p, rate = short_rate(random)
    p.H, p.face = spread(random, 0.5, 20), size(random)
    p.gearing, p.guarantee = spread(random, 0.3, 4), random.uniform(0, 1)
    mean = p.theta * p.H + (rate - p.theta) * -math.expm1(-p.kappa * p.H) / p.kappa
    # Roughly the relative deviation of the coupons, so that redemption is in doubt.
    scatter = min(p.vol * p.H / math.sqrt(mean * (3 + (p.kappa * p.H) ** 2)), 1)
    room = p.gearing * mean * math.exp(random.uniform(-2, 2) * scatter)
    paid = room * spread(random, 0.01, 5)
    p.target = paid + room
    found, other = (_target_note_value(p, rate, paid, period) for period in (5, 4))
    return contract_draw(random, p, [rate, paid], found, abs(found - other))
