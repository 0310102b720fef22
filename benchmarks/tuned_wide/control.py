"""Control problems, whose drivers are quadratic or kinked in z."""

import math

import numpy as np
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.special import ndtr

from benchmarks.family import Random, spread, y
from benchmarks.posing_wide import (
    GRID,
    Array,
    Estimate,
    Line,
    Posed,
    Values,
    amount,
    bell,
    geometric_mean,
    horizon_and_vol,
    row,
    spreads,
    wide,
)
from benchmarks.reserved.posing import Keywords, P

CELLS, MASSES, RANGES, STOCKS = 100, 20, 12, 80
ACTUATED = np.arange(MASSES) % 3 == 0


def _riccati(
    drift: Array, sigma: Array, gains: Array, running: Array, final: Array, H: float, rtol: float
) -> tuple[Array, float] | None:
    """M and c in u = x'Mx / 2 + c, or None if M explodes.

    The driver is (running . x^2 - gains . z^2) / 2, and the terminal value final . x^2 / 2.
    """
    count, size = len(drift), (final + H * running).max()

    def rates(_: float, flat: Array) -> Array:
        matrix = flat[:-1].reshape(count, count)
        moved, noisy = matrix @ drift, matrix @ sigma
        change = moved + moved.T + np.diag(running) - noisy * gains @ noisy.T
        return np.append(change, (noisy * sigma).sum() / 2)

    def headroom(_: float, flat: Array) -> float:
        return 1e4 * size - np.abs(flat[:-1]).max()

    headroom.terminal = True  # type: ignore[attr-defined]
    atol = rtol * size * np.append(np.ones(count**2), H * sigma.max() ** 2) / 100
    first = np.append(np.diag(final), 0)
    found = solve_ivp(rates, (0, H), first, "DOP853", [H], events=headroom, rtol=rtol, atol=atol)
    return None if found.status else (found.y[:-1, 0].reshape(count, count), found.y[-1, 0])


def _regulator(system: tuple[Array, ...], H: float, start: Array) -> list[Estimate]:
    found = [_riccati(*system, H, rtol) for rtol in (1e-7, 1e-9)]
    return [(start @ matrix @ start / 2 + c, start @ matrix @ system[1]) for matrix, c in found]


def _second_differences(count: int) -> Array:
    """Both ends are held at zero."""
    return np.eye(count, k=1, dtype=int) + np.eye(count, k=-1, dtype=int) - 2 * np.eye(count, dtype=int)


def _declare_rod() -> Keywords:
    heat, controls = np.array(row("x", CELLS)), row("z", CELLS)
    cost = sum(row("weight", CELLS) * heat**2) / 2
    flows = sp.Matrix(_second_differences(CELLS)) * sp.Matrix(heat)
    return {
        "x": list(heat),
        "z": controls,
        "drift": [P.conduction * flow - P.leak * x for flow, x in zip(flows, heat, strict=True)],
        "diffusion": (P.vol * sp.eye(CELLS)).tolist(),
        "driver": P.running * cost - P.gain * sum(z**2 for z in controls) / 2,
        "terminal": cost,
    }


def _rod(p: Values, start: Array) -> list[Estimate]:
    drift = p.conduction * _second_differences(CELLS) - p.leak * np.eye(CELLS)
    system = drift, p.vol * np.eye(CELLS), np.full(CELLS, p.gain), p.running * p.weight, p.weight
    return _regulator(system, p.H, start)


@wide(_declare_rod, _rod)
def controlled_heat_equation(random: Random) -> Posed:
    """Control and noise enter every cell alike, so the Cole-Hopf transform applies."""
    H, vol, places = spread(random, 0.1, 10), spread(random, 0.05, 3), np.arange(1, CELLS + 1) / (CELLS + 1)
    p = Values(H=H, vol=vol, conduction=spread(random, 0.1, 6) / H, leak=random.uniform(-0.3, 1) / H)
    focus = bell((places - random.uniform(0.2, 0.8)) / spread(random, 0.05, 0.5))
    p.weight, p.running = amount(random) * (0.05 + focus) / CELLS, spread(random, 0.1, 5) / H
    p.gain = spread(random, 0.02, 3) / (vol**2 * H * p.weight.max() * (1 + p.running * H))
    profile = np.sin(math.pi * np.outer(places, [1, 2, 3, 7])) @ random.standard_normal(4)
    return p, vol * math.sqrt(H) * spread(random, 0.1, 1.5) * profile


def _declare_chain() -> Keywords:
    places, speeds, controls = (row(name, MASSES) for name in ("q", "v", "z"))
    pulls = sp.Matrix(_second_differences(MASSES)) * sp.Matrix(places)
    cost = P.weight * (P.stiffness * sum(q**2 for q in places) + sum(v**2 for v in speeds)) / 2
    steered = sum(z**2 for z, actuated in zip(controls, ACTUATED, strict=True) if actuated)
    return {
        "x": places + speeds,
        "z": controls,
        "drift": speeds + [P.stiffness * pull - P.damping * v for pull, v in zip(pulls, speeds, strict=True)],
        "diffusion": sp.zeros(MASSES).col_join(sp.diag(*row("vol", MASSES))).tolist(),
        "driver": P.running * cost + (P.aversion * sum(z**2 for z in controls) - P.gain * steered) / 2,
        "terminal": cost,
    }


def _chain_system(p: Values, gains: Array) -> tuple[Array, ...]:
    none, one = np.zeros((MASSES, MASSES)), np.eye(MASSES)
    drift = np.block([[none, one], [p.stiffness * _second_differences(MASSES), -p.damping * one]])
    final = p.weight * np.repeat([p.stiffness, 1], MASSES)
    return drift, np.r_[none, np.diag(p.vol)], gains, p.running * final, final


def _chain(p: Values, start: Array) -> list[Estimate]:
    return _regulator(_chain_system(p, p.gain * ACTUATED - p.aversion), p.H, start)


@wide(_declare_chain, _chain)
def risk_sensitive_spring_chain(random: Random) -> Posed:
    """Noise drives only the speeds and control only every third, so no Cole-Hopf transform applies."""
    H, vol = spread(random, 0.3, 10), spread(random, 0.05, 2)
    p = Values(H=H, vol=vol * spreads(random, 0.6, 1.5, MASSES), weight=amount(random) / MASSES)
    p.stiffness, p.damping = (spread(random, 0.5, 4) / H) ** 2, spread(random, 0.1, 3) / H
    p.running = spread(random, 0.2, 5) / H
    unit = 1 / (vol**2 * H * p.weight * (1 + p.running * H))
    p.gain, p.aversion = unit * spread(random, 0.2, 5), unit * spread(random, 0.02, 0.4)
    # Twice the aversion must still give a finite cost, which keeps the draw well clear of breakdown.
    while _riccati(*_chain_system(p, np.full(MASSES, -2 * p.aversion)), H, 1e-4) is None:
        p.aversion /= 2
    sizes = vol * math.sqrt(H) * spread(random, 0.2, 1.5) * np.repeat([p.stiffness**-0.5 / 2, 1], MASSES)
    return p, sizes * random.standard_normal(2 * MASSES)


def _declare_ranges() -> Keywords:
    rates, controls, band, doubt = (row(name, RANGES) for name in ("x", "z", "band", "doubt"))
    kept = [sp.Piecewise((1, sp.Abs(x) < band[i]), (P.kept, True)) for i, x in enumerate(rates)]
    return {
        "x": rates,
        "z": controls,
        "drift": [0] * RANGES,
        "diffusion": sp.diag(*row("vol", RANGES)).tolist(),
        "driver": -P.r * y + sum(doubt[i] * sp.Abs(z) for i, z in enumerate(controls)),
        "terminal": P.notional * sp.Mul(*kept),
    }


def _ranges(p: Values, start: Array) -> list[Estimate]:
    """u is a product. Each factor falls with |x|, so the extreme drift makes |x| a reflected motion."""
    deviation, push = p.vol * math.sqrt(p.H), -p.doubt * math.sqrt(p.H)
    band, centre = p.band / deviation, np.abs(start) / deviation + push
    mirror = np.exp(2 * push * band)
    factors = p.kept + (1 - p.kept) * (ndtr(band - centre) - mirror * ndtr(-band - centre))
    slopes = (1 - p.kept) * np.sign(start) * (mirror * bell(band + centre) - bell(band - centre))
    value = p.notional * math.exp(-p.r * p.H) * factors.prod()
    return [(value, value * slopes / factors / math.sqrt(p.H))]


@wide(_declare_ranges, _ranges)
def range_note_under_ambiguity(random: Random) -> Posed:
    """The ask or the bid, with each drift known only within an interval, of a note cut for each breach."""
    H, vol = spread(random, 0.1, 5), spread(random, 0.005, 0.5) * spreads(random, 0.5, 2, RANGES)
    p = Values(H=H, vol=vol, r=random.uniform(0, 0.08), notional=amount(random))
    p.kept = 0 if random.random() < 0.25 else random.uniform(0.5, 0.95)
    p.band = vol * math.sqrt(H) * (random.uniform(1, 2, RANGES) + (0 if p.kept else 0.8))
    p.doubt = (
        random.choice([-1, 1]) * spread(random, 0.03, 0.5) / math.sqrt(H) * spreads(random, 0.5, 1, RANGES)
    )
    return p, p.band * random.uniform(-0.6, 0.6, RANGES)


def _declare_two_rates() -> Keywords:
    prices, controls, vol = (row(name, STOCKS) for name in ("S", "z", "vol"))
    beta, index = row("beta", STOCKS - 1), geometric_mean(prices)
    sigma = sp.diag(*np.multiply(vol, prices))
    held = controls[0] / vol[0]
    for i in range(1, STOCKS):
        sigma[i, 0] = beta[i - 1] * vol[0] * prices[i]
        held += (1 - beta[i - 1]) * controls[i] / vol[i]
    return {
        "x": prices,
        "z": controls,
        "drift": [P.mu * price for price in prices],
        "diffusion": sigma.tolist(),
        "driver": -P.r * y - (P.mu - P.r) * held + (P.R - P.r) * sp.Max(held - y, 0),
        "terminal": sp.Max(index - P.K, 0) - P.sold * sp.Max(index - P.cap, 0),
    }


def _two_rates(p: Values, start: Array) -> list[Estimate]:
    """The money held in stocks is the slope of u in the log index, which therefore has its own equation."""
    loadings = np.r_[p.vol[0] * (1 + p.beta.sum()), p.vol[1:]] / STOCKS
    drag = (p.vol @ p.vol + p.vol[0] ** 2 * p.beta @ p.beta) / (2 * STOCKS)
    vol, centre = math.hypot(*loadings), np.log(start).mean()
    deviation = vol * math.sqrt(p.H)
    reach = 6.5 * deviation + (p.R + drag) * p.H
    line = Line(
        vol,
        centre - reach,
        centre + reach,
        lambda _, u, slope: (p.r - drag) * slope - p.r * u + (p.R - p.r) * np.maximum(slope - u, 0),
        lambda s: np.maximum(np.exp(s) - p.K, 0) - p.sold * np.maximum(np.exp(s) - p.cap, 0),
    )
    return line.estimates(centre, p.H, deviation / 64, loadings)


@wide(_declare_two_rates, _two_rates, GRID)
def index_spread_with_two_rates(random: Random) -> Posed:
    """The hedger of a call spread borrows at more than the lending rate. The first stock is the market."""
    H, vol = horizon_and_vol(random, 0.6)
    p = Values(H=H, vol=vol * np.r_[1, spreads(random, 0.5, 1.5, STOCKS - 1)], r=random.uniform(0, 0.05))
    p.beta, p.mu = random.uniform(0.5, 1.4, STOCKS - 1), p.r + vol * random.uniform(0, 0.4)
    p.R = p.r + min(spread(random, 0.005, 0.1), 0.6 * vol / math.sqrt(H))
    start, deviation = amount(random) * spreads(random, 0.5, 2, STOCKS), vol * math.sqrt(H)
    p.K = math.exp(np.log(start).mean() + (p.r - vol**2) * H + deviation * random.uniform(-1.2, 0.8))
    p.cap = p.K * math.exp(deviation * random.uniform(0.8, 2))
    p.sold = 1 if random.random() < 0.5 else random.uniform(1, 1.4)
    return p, start
