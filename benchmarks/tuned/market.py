"""Tables, events, walls and moving barriers."""

import math
from typing import Any

import numpy as np
import sympy as sp
from scipy import integrate
from scipy.special import ndtr

from benchmarks import formulas as known
from benchmarks.family import Draw, Random, family, spread, t, x, y
from benchmarks.references import by_crank_nicolson, by_quadrature
from symbsde import Event, Table

K, B, D, H, a, b, c, k, r, s, z = sp.symbols("K B D H a b c k r s z")
curve, dates = sp.symbols("curve dates", cls=sp.Function)
CALL, PUT, ANY = sp.Max(x - K, 0), sp.Max(K - x, 0), Table([0.5], [0.5])
KINDS = ("linear", "step", "cubic")


def stock(payoff: sp.Expr, **more: Any) -> Any:
    return lambda: (
        {"drift": r * x, "diffusion": s * x, "driver": -r * y, "terminal": payoff, "x0": 100} | more
    )


def _market(random: Random) -> tuple[dict[str, Any], float]:
    return {
        "r": random.uniform(0, 0.08),
        "s": spread(random, 0.1, 0.5),
        "K": random.uniform(85, 115),
    }, spread(random, 0.2, 3)


def _times(random: Random, T: float, count: int) -> np.ndarray:
    """Uneven, and ending at T."""
    gaps = np.cumsum(random.choice([1, 1, 1, 3], count))
    return T * gaps / gaps[-1]


@family(
    stock(CALL, events=[Event(dates, y=sp.Piecewise((0, x <= B), (y, True)))], parameters={dates: ANY}), 1e-6
)
def watched_barrier(random: Random) -> Draw:
    p, T = _market(random)
    times = _times(random, T, round(spread(random, 2, 120)))
    p |= {"B": 100 * math.exp(-p["s"] * T**0.5 * random.uniform(0.02, 1.2)), "dates": Table(times, 0 * times)}

    def before(k: int, S: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (np.maximum(S - p["K"], 0) if k == len(times) - 1 else y) * (p["B"] < S)

    return Draw(p, 100, T, by_quadrature(100, p["r"], p["s"], times, [p["K"], p["B"]], before), 1e-9)


def _dividend(random: Random, american: bool) -> Draw:
    """Black and Scholes's call after the date. It is exercised, if ever, just before."""
    p, T = _market(random)
    when, cash = T * random.uniform(0.03, 0.97), spread(random, 0.5, 40)
    drift, deviation = (p["r"] - p["s"] ** 2 / 2) * when, p["s"] * math.sqrt(when)

    def value(n: float) -> float:
        S = 100 * math.exp(drift + deviation * n)
        held = known.black_scholes(S - cash, p["K"], p["r"], p["s"], T - when) if cash < S else 0.0
        return max(held, (S - p["K"]) * american)

    found = math.exp(-p["r"] * when) * known.gaussian_mean(value, np.linspace(-4, 6, 21))
    return Draw(p | {"dates": Table([when], [cash])}, 100, T, found, 1e-8)


_DIVIDENDS = {"events": [Event(dates, x={x: sp.Max(x - dates(t), 0)})], "parameters": {dates: ANY}}


@family(stock(CALL, **_DIVIDENDS), 1e-6)
def cash_dividend(random: Random) -> Draw:
    return _dividend(random, american=False)


@family(stock(CALL, obstacle=CALL, **_DIVIDENDS), 1e-5)
def american_call_on_a_dividend(random: Random) -> Draw:
    return _dividend(random, american=True)


@family(stock(PUT, **_DIVIDENDS), 1e-5)
def put_on_a_stock_that_dividends_may_ruin(random: Random) -> Draw:
    count, cash, rate, vol = (
        int(random.integers(2, 9)),
        int(random.integers(3, 12)),
        0.03,
        spread(random, 0.2, 0.4),
    )
    times = np.arange(1, count + 1) / 2

    def pays(S: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.interp(S - cash, S, u)

    value, doubt = by_crank_nicolson(
        100,
        900,
        lambda _: rate,
        lambda _, S: vol,
        lambda S: np.maximum(90 - S, 0),
        dict.fromkeys(times, pays),
        4,
    )
    return Draw(
        {"r": rate, "s": vol, "K": 90, "dates": Table(times, 0 * times + cash)},
        100,
        times[-1],
        value,
        1e-7 + doubt / value,
    )


@family(stock(PUT, diffusion=curve(t, x) * x, parameters={curve: Table(([0], [100]), [[0.2]])}), 1e-6)
def local_volatility(random: Random) -> Draw:
    strike, rate, T = int(random.integers(85, 116)), random.uniform(0, 0.08), spread(random, 0.25, 2)
    levels = np.sort(random.choice(np.arange(50, 180), round(spread(random, 2, 30)), replace=False))
    smile = spread(random, 0.12, 0.3) * (1 + random.uniform(0, 2) * np.log(levels / 110) ** 2)
    vols = smile * np.exp(spread(random, 0.01, 0.15) * random.standard_normal((2, len(levels))))

    def vol(time: float, S: np.ndarray) -> np.ndarray:
        return np.interp(S, levels, vols[0] + (vols[1] - vols[0]) * min(2 * time / T, 1))

    value, doubt = by_crank_nicolson(
        100, 700, lambda _: rate, vol, lambda S: np.maximum(strike - S, 0), {T / 2: None, T: None}
    )
    return Draw(
        {"r": rate, "K": strike, "curve": Table(([0, T / 2], levels), vols)},
        100,
        T,
        value,
        1e-8 + doubt / value,
    )


@family(
    lambda: {
        "z": z,
        "drift": 0,
        "diffusion": curve(t),
        "driver": a * z**2 / 2,
        "terminal": sp.Min(sp.Abs(x), 1),
        "parameters": {curve: ANY},
    },
    1e-6,
)
def entropic_risk_on_a_curve(random: Random) -> Draw:
    """Cole and Hopf's transform needs only the total variance."""
    T, count, strength, start = (
        spread(random, 0.2, 3),
        round(spread(random, 3, 300)),
        random.uniform(-3, 3),
        random.uniform(-1, 1),
    )
    knots = np.append(0, _times(random, T, count))
    table = Table(knots, 0.6 * np.exp(0.25 * random.standard_normal(count + 1)), KINDS[random.integers(3)])
    variance = sum(
        integrate.fixed_quad(lambda u: table(u) ** 2, *ends)[0]
        for ends in zip(knots, knots[1:], strict=False)
    )
    kinks = (np.array([-1, 0, 1]) - start) / variance**0.5
    mean = known.gaussian_mean(lambda n: math.exp(strength * min(abs(start + variance**0.5 * n), 1)), kinks)
    return Draw({"a": strength, "curve": table}, start, T, math.log(mean) / strength)


@family(stock(curve(x), parameters={curve: ANY}), 1e-6)
def payoff_from_a_table(random: Random) -> Draw:
    """A sum of calls, or of digitals."""
    p, T = _market(random)
    del p["K"]
    knots = np.sort(random.uniform(60, 150, round(spread(random, 2, 40))))
    values, deviation, forward = (
        random.uniform(1, 10, len(knots)),
        p["s"] * T**0.5,
        100 * math.exp(p["r"] * T),
    )
    if is_step := random.random() < 0.5:
        rest = np.diff(values) @ ndtr(np.log(forward / knots[1:]) / deviation - deviation / 2)
    else:
        turns = np.diff(np.diff(values) / np.diff(knots), prepend=0, append=0)
        rest = turns @ [known.black(forward, knot, deviation) for knot in knots]
    p["curve"] = Table(knots, values, "step" if is_step else "linear")
    return Draw(p, 100, T, math.exp(-p["r"] * T) * (values[0] + rest), 1e-10)


@family(stock(CALL, barriers={x: (B * sp.exp(k * t), None)}), 1e-6)
def exponential_barrier(random: Random) -> Draw:
    """S exp(-k t) meets a fixed one."""
    p, T = _market(random)
    p |= {
        "B": 100 * math.exp(-p["s"] * T**0.5 * random.uniform(0.05, 1.5)),
        "k": random.uniform(-0.2, 0.2) / T**0.5,
    }
    return Draw(
        p,
        100,
        T,
        known.knock_out_call(100, p["K"] * math.exp(-p["k"] * T), p["B"], p["r"] - p["k"], p["s"], T),
        1e-9,
    )


@family(stock(CALL, barriers={x: (curve(t), None)}, parameters={curve: Table([0], [50])}), 1e-6)
def barrier_in_steps(random: Random) -> Draw:
    """The survivors' density at the step is known by the method of images, and so is the value after it."""
    p, T = _market(random)
    when, (first, second) = (
        T * random.uniform(0.1, 0.9),
        100 * np.exp(-p["s"] * T**0.5 * random.uniform(0.1, 1.2, 2)),
    )
    drift, deviation, level = (p["r"] - p["s"] ** 2 / 2) * when, p["s"] * when**0.5, math.log(first / 100)

    def value(n: float) -> float:
        w = drift + deviation * n
        if (S := 100 * math.exp(w)) <= max(first, second):
            return 0.0
        survives = -math.expm1(2 * level * (w - level) / deviation**2)
        return survives * known.knock_out_call(S, p["K"], second, p["r"], p["s"], T - when)

    found = known.gaussian_mean(value, [(math.log(max(first, second) / 100) - drift) / deviation])
    return Draw(
        p | {"curve": Table([0, when], [first, second], "step")},
        100,
        T,
        math.exp(-p["r"] * when) * found,
        1e-8,
    )


def _between_walls(held: bool) -> dict[str, Any]:
    """A source and a flux make `exact` the solution. It rests on any obstacle left of a moving edge."""
    smooth, edge = 2 + sp.sin(k * x + t), x - c - t / (4 * H)
    exact, driver = smooth + edge**2 * int(held), a * z**2 / 2 - y**2 / 5

    def source(u: sp.Expr) -> sp.Expr:
        return -(u.diff(t) + b * u.diff(x) + s**2 * u.diff(x, 2) / 2 + driver.subs({y: u, z: s * u.diff(x)}))

    def flux(u: sp.Expr, inward: int) -> sp.Expr:
        return -inward * u.diff(x) + D * (u**2 - y**2)

    left = smooth if held else exact
    return {
        "z": z,
        "drift": b,
        "diffusion": s,
        "driver": driver + sp.Piecewise((source(exact), edge > 0), (source(left) - s**2, True))
        if held
        else driver + source(exact),
        "terminal": sp.Piecewise((exact, edge > 0), (left, True)),
        "reflecting": {x: (-1, 1)},
        "flux": sp.Piecewise((flux(left, 1), x < 0), (flux(exact, -1), True)),
        "obstacle": smooth if held else None,
        "T": H,
    }


def _at_walls(random: Random, held: bool) -> Draw:
    p = dict(zip("abkcsD", random.uniform([-1, -1, 0.5, -0.6, 0.4, 0], [1, 1, 2.5, 0, 1.2, 1]), strict=True))
    start = random.choice([1, random.uniform(0.1, 1)])
    p["H"], bend = spread(random, 0.2, 2), held * (start - p["c"])
    slope = p["k"] * math.cos(p["k"] * start) + 2 * bend
    p = p if held else {name: value for name, value in p.items() if name != "c"}
    return Draw(p, start, p["H"], 2 + math.sin(p["k"] * start) + bend**2, z0=[p["s"] * slope])


@family(lambda: _between_walls(False), 1e-6)
def nonlinear_flux(random: Random) -> Draw:
    return _at_walls(random, False)


@family(lambda: _between_walls(True), 1e-5)
def nonlinear_flux_and_an_obstacle(random: Random) -> Draw:
    return _at_walls(random, True)


@family(stock(1 - x, reflecting={x: (None, 1)}, flux=y, x0=1), 1e-6)
def lookback_put(random: Random) -> Draw:
    """x is the stock over its maximum so far, which is the unit (Goldman, Sosin and Gatto 1979)."""
    rate, vol, T, start = (
        random.uniform(0.01, 0.1),
        spread(random, 0.1, 0.6),
        spread(random, 0.1, 5),
        min(random.uniform(0.7, 1.1), 1),
    )
    deviation, power = vol * T**0.5, 2 * rate / vol**2
    d1, discount = (math.log(start) + rate * T) / deviation + deviation / 2, math.exp(-rate * T)
    beyond = start / power * (ndtr(d1) - discount * start**-power * ndtr(d1 - power * deviation))
    return Draw({"r": rate, "s": vol}, start, T, discount * ndtr(deviation - d1) - start * ndtr(-d1) + beyond)
