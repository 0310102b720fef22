"""A loan whose penalty lapses at a date, and an accumulator with a driver that is kinked at Y = 0."""

import math
from collections.abc import Callable
from types import SimpleNamespace

import numba
import numpy as np
import sympy as sp
from scipy.interpolate import CubicSpline

from benchmarks.family import Draw, Random, family, spread, t, x, y
from benchmarks.reserved.posing import LEFT, Keywords, P, lognormal, size
from benchmarks.reserved.stiff_contracts import contract_draw, short_rate

Array = np.ndarray


def _generator(nodes: Array, drift: Array, variance: Array) -> Array:
    """The rates of moving to the node below and to the one above. An end moves only by an inward drift."""
    gaps = np.diff(nodes)
    below, above, inner = gaps[:-1], gaps[1:], drift[1:-1]
    # Negative rates would break the projection in _march.
    noise = np.maximum(variance[1:-1], np.maximum(inner * above, -inner * below))
    rates = np.zeros((2, len(nodes)))
    rates[0, 1:-1] = (noise - inner * above) / (below * (below + above))
    rates[1, 1:-1] = (noise + inner * below) / (above * (below + above))
    rates[1, 0], rates[0, -1] = max(drift[0], 0) / gaps[0], max(-drift[-1], 0) / gaps[-1]
    return rates


@numba.njit
def _march(u: Array, moves: Array, discounts: Array, income: Array, steps: Array, ceilings: Array) -> Array:
    """Two-step backward differences. `discounts` has a row for negative values and one for positive.

    Projecting during substitution is exact, since the ceiling binds only on the first nodes.
    """
    count = len(u)
    older, carried, rest = u.copy(), np.zeros(count + 1), np.zeros(count + 1)
    for k, step in enumerate(steps):
        ratio = step / steps[k - 1] if k else 0.0
        weight = step * (1 + ratio) / (1 + 2 * ratio)
        for i in range(count - 1, -1, -1):
            change = u[i] - older[i]
            # The driver is continuous, so an extrapolated sign keeps the order.
            discount = discounts[1 if u[i] + ratio * change > 0 else 0, i]
            down, up = weight * moves[0, i], weight * moves[1, i]
            pivot = 1 + weight * discount + down + up * (1 - carried[i + 1])
            known = u[i] + ratio**2 / (1 + 2 * ratio) * change + weight * income[i]
            carried[i], rest[i] = down / pivot, (known + up * rest[i + 1]) / pivot
        last = 0.0
        for i in range(count):
            last = min(rest[i] + carried[i] * last, ceilings[k])
            older[i] = last
        u, older = older, u
    return u


def _converged(level: Callable[[int], Array]) -> tuple[Array, Array]:
    """Extrapolates three levels of second order. A contact between nodes makes their errors erratic, so the
    uncertainty is twice the correction.
    """
    coarse, middle, fine = level(2), level(4), level(8)
    return fine + (fine - middle) / 3, 2 * np.maximum(abs(fine - middle) / 3, abs(middle - coarse) / 12)


def _mortgage() -> Keywords:
    balance = P.payment * (1 - sp.exp(-P.coupon * LEFT)) / P.coupon
    return {
        "T": P.H,
        "drift": P.kappa * (P.theta - x),
        "diffusion": P.vol * sp.sqrt(x),
        "driver": P.payment - x * y,
        "terminal": 0,
        "upper_obstacle": balance * (1 + P.cost + sp.Piecewise((P.penalty, t < P.lapse), (0, True))),
        "parameters": {P.H: 1},
    }


def _mortgage_level(p: SimpleNamespace, start: float, fineness: int) -> Array:
    # Even in the root of the rate near zero, so that the one-sided end is of second order.
    scale = p.vol**2 * -math.expm1(-p.kappa * p.H) / (2 * p.kappa)
    top = math.sqrt(max(start, p.theta)) + 5 * math.sqrt(scale)
    centre, width = math.sqrt(start), math.sqrt(scale) / 2
    angles = np.linspace(-math.asinh(centre / width), math.asinh((top - centre) / width), 800 * fineness + 1)
    nodes = (centre + width * np.sinh(angles)) ** 2
    moves = _generator(nodes, p.kappa * (p.theta - nodes), p.vol**2 * nodes)
    u, income = np.zeros_like(nodes), np.full_like(nodes, p.payment)
    # The steps crowd at both ends of a period: the boundary moves fastest after its restart, and Z0 is read
    # at the other.
    shares = (1 - np.cos(np.linspace(0, math.pi, 300 * fineness + 1))) / 2
    for first, length, fee in ((0, p.H - p.lapse, p.cost), (p.H - p.lapse, p.lapse, p.cost + p.penalty)):
        left = first + length * shares
        ceilings = (1 + fee) * p.payment * -np.expm1(-p.coupon * left[1:]) / p.coupon
        u = _march(u, moves, np.array([nodes, nodes]), income, np.diff(left), ceilings)
    curve = CubicSpline(nodes, u)
    return np.array([curve(start), curve(start, 1) * p.vol * centre])


@family(_mortgage, tightest=1e-6)
def mortgage_whose_penalty_lapses(random: Random) -> Draw:
    """The borrower may repay an amortising balance. The ceiling drops when the penalty lapses, so the region
    of prepayment retreats through the degenerate edge and then reappears.
    """
    p, start = short_rate(random)
    p.H, p.payment = spread(random, 2, 40), size(random)
    p.lapse, p.cost = p.H * spread(random, 0.01, 0.5), spread(random, 1e-4, 0.02)
    p.penalty = spread(random, 1e-3, 0.05)
    # Near the yield to the horizon, where the right to prepay matters.
    mean = p.theta + (start - p.theta) * -math.expm1(-p.kappa * p.H) / (p.kappa * p.H)
    p.coupon = mean * spread(random, 0.8, 1.6)
    return contract_draw(random, p, start, *_converged(lambda fineness: _mortgage_level(p, start, fineness)))


def _accumulator() -> Keywords:
    purchases = P.shares * (sp.Max(x - P.K, 0) - P.gearing * sp.Max(P.K - x, 0))
    return lognormal(P.growth) | {
        "T": P.H,
        "driver": purchases - P.r * y - P.theirs * sp.Max(y, 0) - P.ours * sp.Min(y, 0),
        "terminal": 0,
        "barriers": {x: (None, P.B)},
        "parameters": {P.B: 2},
    }


def _accumulator_level(p: SimpleNamespace, start: float, fineness: int) -> Array:
    # The state is log(B / x), and the strike is on a node.
    deviation, drift = p.vol * math.sqrt(p.H), p.vol**2 / 2 - p.growth
    here, strike, width = math.log(p.B / start), math.log(p.B / p.K), deviation / 5
    reach = math.asinh((max(here, strike) + 8 * deviation + max(drift, 0) * p.H) / width)
    angle = math.asinh(strike / width)
    gap = angle / math.ceil(500 * angle / reach)
    nodes = width * np.sinh(np.arange(math.ceil(reach / gap) * fineness + 1) * gap / fineness)
    moves = _generator(nodes, np.full_like(nodes, drift), np.full_like(nodes, p.vol**2))
    gain = p.B * np.exp(-nodes) - p.K
    income = p.shares * np.where(gain > 0, gain, p.gearing * gain)
    moves[:, 0], income[0] = 0, 0
    discounts = np.outer([p.r + p.ours, p.r + p.theirs], np.ones_like(nodes))
    steps = np.diff(p.H * np.linspace(0, 1, 300 * fineness + 1) ** 2)
    u = _march(np.zeros_like(nodes), moves, discounts, income, steps, np.full_like(steps, math.inf))
    curve = CubicSpline(nodes, u)
    return np.array([curve(here), -p.vol * curve(here, 1)])


@family(_accumulator, tightest=1e-5, loosest=1e-2)
def accumulator_between_risky_parties(random: Random) -> Draw:
    """Shares are bought at a discount until a knock-out, and more of them below the strike. Each side's
    credit spread discounts what it owes, so the driver's kink lies on the moving zero of Y. The underlying
    runs from a pegged currency with a large carry to a distressed stock.
    """
    p = SimpleNamespace(H=spread(random, 1 / 12, 5), vol=spread(random, 5e-3, 1), r=spread(random, 2e-3, 0.1))
    deviation, start = p.vol * math.sqrt(p.H), spread(random, 0.01, 1e4)
    carry = min(spread(random, 5e-3, 0.2), 8 * deviation / p.H)
    p.growth = carry if random.random() < 0.5 else -carry
    p.B = start * math.exp(min(deviation, 0.4) * spread(random, 0.01, 1.5))
    p.K = start * math.exp(-min(deviation, 0.4) * spread(random, 0.2, 2))
    p.shares, p.gearing = size(random), random.uniform(1, 3)
    p.theirs, p.ours = spread(random, 2e-3, 3), spread(random, 2e-3, 3)
    return contract_draw(
        random, p, start, *_converged(lambda fineness: _accumulator_level(p, start, fineness))
    )
