"""Consumption under square-root rates: a driver that grows in y, and tilts the law."""

import math

import numpy as np
import sympy as sp

from benchmarks.family import Random, spread, y
from benchmarks.posing_wide import (
    Array,
    Estimate,
    Posed,
    Values,
    row,
    spreads,
    wide,
)
from benchmarks.reserved.posing import Keywords, P
from benchmarks.reserved_wide.shared import flow, squared

FACTORS = 5


def _consumption() -> Keywords:
    x, z = row("x", FACTORS), row("z", FACTORS)
    demands = (
        price * sp.sqrt(s) * y + hedge for price, s, hedge in zip(row("price", FACTORS), x, z, strict=True)
    )
    gain = sp.Add(*x) * y + squared(demands) / (2 * P.aversion * y)
    return {
        "x": x,
        "z": z,
        "drift": [
            k * (m - s) for k, m, s in zip(row("speed", FACTORS), row("mean", FACTORS), x, strict=True)
        ],
        "diffusion": sp.diag(
            *(nu * sp.sqrt(s) for nu, s in zip(row("nu", FACTORS), x, strict=True))
        ).tolist(),
        "driver": P.aversion * y ** (1 - 1 / P.aversion) - P.impatience * y + (1 - P.aversion) * gain,
        "terminal": P.bequest**P.aversion,
    }


def _consumption_value(p: Values, start: Array) -> list[Estimate]:
    """The market is complete, so Y^(1 / aversion), the ratio of wealth to consumption, is an annuity of
    moments of the state-price density. Each moment is the exponential of an affine function.
    """
    q = 1 - 1 / p.aversion
    speed, discount = p.speed + q * p.nu * p.price, q + q * (1 - q) * p.price**2 / 2
    point = np.append(1, start)

    def moment(exponent: Array) -> Array:  # and its gradient
        return math.exp(exponent @ point) * np.append(1, exponent[1:])

    def rate(state: Array) -> Array:
        b = state[0, 1:]
        level = p.speed * p.mean @ b - p.impatience / p.aversion
        return np.stack([np.append(level, (p.nu * b) ** 2 / 2 - speed * b - discount), moment(state[0])])

    exponent, annuity = flow(rate, np.zeros((2, FACTORS + 1)), p.H)
    ratio = annuity + p.bequest * moment(exponent)
    value = ratio[0] ** p.aversion
    return [(value, p.aversion * value * ratio[1:] / ratio[0] * p.nu * np.sqrt(start))]


@wide(_consumption, _consumption_value)
def consumption_under_square_root_rates(random: Random) -> Posed:
    """Power utility of consumption and a bequest, which Y scales. Bonds span the five factors of the rate."""
    speed, mean = spreads(random, 0.05, 1.5, FACTORS), spreads(random, 0.003, 0.015, FACTORS)
    p = Values(
        H=spread(random, 1, 30),
        aversion=spread(random, 1.5, 6),
        impatience=random.uniform(0.01, 0.06),
        bequest=spread(random, 1, 20),
        speed=speed,
        mean=mean,
        nu=np.sqrt(2 * speed * mean) * random.uniform(0.3, 1.2, FACTORS),
        price=-random.uniform(0, 0.2, FACTORS) / np.sqrt(mean),
    )
    return p, mean * spreads(random, 0.3, 2.5, FACTORS)
