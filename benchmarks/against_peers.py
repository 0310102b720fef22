"""Time to a given true error, beside Devito, py-pde and QuantLib: one thread each, warm, in one run.

A peer is told the true value and pays only for its last grid, or its last two when extrapolated.
Its grid is the first of a sequence that meets the error with the next one meeting it too, in
whichever of a few shapes is cheapest. symbsde pays for the whole of solve(rtol=error).
"""

import argparse
import functools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType

import numpy as np
import sympy as sp

import symbsde
from benchmarks import peers
from benchmarks.formulas import black_scholes, gaussian_mean, heston_call
from benchmarks.references import by_crank_nicolson
from benchmarks.solvers import quadratic_smooth, sabr
from benchmarks.timing import best_of_each, best_seconds, hardware, milliseconds, table
from generated import american_put, heston, two_rates

Peer = Callable[[int], peers.Solve]
_SIZES = [base << doublings for doublings in range(2, 13) for base in (2, 3)]
_PATIENCE = 3.0  # seconds for one of a peer's grids


@dataclass(frozen=True)
class Contest:
    name: str
    solver: ModuleType
    exact: float
    error: float
    peer: str
    shapes: list[Peer]
    orders: tuple[int, ...] = (2,)  # of the peer's error in its size, for Richardson's step
    trail: list[tuple[float, float]] = field(default_factory=list)  # the peer's (seconds, error)


def _shapes(peer: Callable[..., peers.Solve], *shapes: tuple, **fixed: object) -> list[Peer]:
    return [lambda size, shape=shape: peer(size, *shape, **fixed) for shape in shapes]


_CALL = _shapes(
    peers.quantlib_option, (1 / 2,), (1 / 4,), (1 / 8,), spot=100, strike=106, vol=0.3, american=False
)
_PUT = _shapes(
    peers.quantlib_option, (1,), (4,), (16,), (1 / 200, 2), spot=36, strike=40, vol=0.2, american=True
)
_HESTON = _shapes(peers.quantlib_heston, (1 / 2, 1 / 2), (1 / 4, 1 / 4), (1 / 4, 1 / 2))
_BARRIER = _shapes(peers.quantlib_heston_barrier, (1 / 2, 1 / 2), (1 / 4, 1 / 4), (1 / 4, 1 / 2))
_SABR = _shapes(peers.quantlib_sabr, (1 / 5, 1 / 5), (1 / 4, 1 / 4), (1 / 8, 1 / 4))
_SABR.append(
    lambda size: peers.quantlib_sabr(size * 25 // 32, 1 / 5, 1 / 5)
)  # 50, 100, 200 nodes suit it best


def _heston_barrier() -> tuple[ModuleType, float]:
    """With no drift and no correlation, reflection gives it from two calls (Carr, Ellis and Gupta 1998)."""
    S, v = sp.symbols("S v")
    model = symbsde.BSDE(
        name="heston_barrier", x=[S, v], drift=[0, 2.5 * (0.04 - v)], diffusion=sp.sqrt(v) * sp.diag(S, 0.66),
        terminal=sp.Max(S - 100, 0), barriers={S: (90, None)}, x0=[100, 0.04], T=1,
    )  # fmt: skip
    plain, mirrored = (heston_call(spot, 100, 0.0, 0.04, 2.5, 0.04, 0.66, 0.0, 1) for spot in (100, 81))
    return symbsde.compile(model), plain - mirrored / 0.9


def _stock(name: str, rate: float, vol: sp.Expr, payoff: sp.Expr, T: float, **more: object) -> ModuleType:
    t, S, y = sp.symbols("t S y")
    usual = {"t": t, "x": S, "y": y, "drift": rate * S, "diffusion": vol * S, "driver": -rate * y, "x0": 100}
    return symbsde.compile(symbsde.BSDE(name=name, terminal=payoff, T=T, **usual, **more))


def _dividend_call() -> tuple[ModuleType, float]:
    """It is exercised, if ever, just before the dividend, and so is one integral of Black and Scholes's."""
    S, deviation = sp.Symbol("S"), 0.3 * math.sqrt(0.4)

    def value(n: float) -> float:
        spot = 100 * math.exp(0.02 - deviation**2 / 2 + deviation * n)
        return max(black_scholes(spot - 5, 100, 0.05, 0.3, 0.6), spot - 100)

    call, events = sp.Max(S - 100, 0), [symbsde.Event([0.4], x={S: sp.Max(S - 5, 0)})]
    solver = _stock("dividend_call", 0.05, 0.3, call, 1, obstacle=call, events=events)
    return solver, math.exp(-0.02) * gaussian_mean(value, np.linspace(-4, 6, 21))


_SMILE = symbsde.Table(
    ([0.25, 1], [60, 90, 100, 120, 160]), [[0.45, 0.28, 0.22, 0.18, 0.25], [0.35, 0.25, 0.22, 0.2, 0.22]]
)


def _local_vol_put() -> tuple[ModuleType, float]:
    (t, S), vol, dates = sp.symbols("t S"), sp.Function("vol"), dict.fromkeys([0.25, 1, 2])
    exact, _ = by_crank_nicolson(
        100, 600, lambda _: 0.04, _SMILE, lambda S: np.maximum(100 - S, 0), dates, 16
    )
    return _stock("local_vol_put", 0.04, vol(t, S), sp.Max(100 - S, 0), 2, parameters={vol: _SMILE}), exact


def _bates(name: str, rate: float, mean: float, size: float) -> Contest:
    (S, v, y, e), root = sp.symbols("S v y e"), sp.sqrt(sp.Symbol("v"))
    density = sp.exp(-((e - mean) ** 2) / (2 * size**2)) / (size * sp.sqrt(2 * sp.pi))
    growth, jumps = 0.03 - rate * math.expm1(mean + size**2 / 2), (rate, mean, size)
    model = symbsde.BSDE(
        name="bates", x=[S, v], y=y, drift=[growth * S, 2 * (0.04 - v)],
        diffusion=root * sp.Matrix([[S, 0], [-0.125, 0.25 * math.sqrt(0.75)]]), driver=-0.03 * y,
        jumps=[symbsde.Jump(rate, {S: S * sp.exp(e)}, e, density)],
        terminal=sp.Max(100 - S, 0), x0=[100, 0.04], T=1,
    )  # fmt: skip
    shapes = _shapes(peers.quantlib_bates, (1 / 4, 1 / 4), (1 / 8, 1 / 8), (1 / 8, 1 / 4), jumps=jumps)
    return Contest(
        name, symbsde.compile(model), peers.quantlib_bates_by_fourier(jumps), 1e-4, "QuantLib", shapes
    )


_DIVIDENDS = _shapes(peers.quantlib_dividends, (1 / 4,), (1,), (4,))
_LOCAL_VOL = _shapes(peers.quantlib_local_vol, (1 / 8,), (1 / 4,), (1 / 2,), smile=_SMILE)

# The true values: Cole-Hopf by quadrature, Black-Scholes at the borrowing rate, Kim's equation, and BENCHOP.
CONTESTS = [
    Contest("quadratic, 2-d", quadratic_smooth, 4.28204244488, 1e-5, "Devito", [peers.devito_quadratic]),
    Contest("call, two rates", two_rates, 11.999903601728, 1e-6, "QuantLib", _CALL),
    Contest("American put", american_put, 4.4866744, 1e-5, "QuantLib", _PUT, orders=(1, 2)),
    Contest("Heston", heston, 7.379832496149447, 3e-5, "QuantLib", _HESTON),
    Contest("Heston, down and out", *_heston_barrier(), 3e-5, "QuantLib", _BARRIER),
    Contest("SABR", sabr, 0.166240814653231, 3e-5, "QuantLib", _SABR),
    Contest("American call, a dividend", *_dividend_call(), 1e-5, "QuantLib", _DIVIDENDS, orders=(1, 2)),
    Contest("local volatility", *_local_vol_put(), 1e-5, "QuantLib", _LOCAL_VOL),
    _bates("Bates, large jumps", 0.2, -0.5, 0.4),
    _bates("Bates, small jumps", 1.0, -0.05, 0.15),
]


def _first_good(contest: Contest, values: dict[int, float]) -> int | None:
    good = [abs(value / contest.exact - 1) <= contest.error for value in values.values()]
    return next((size for size, now, then in zip(values, good, good[1:], strict=False) if now and then), None)


def _candidates(contest: Contest, peer: Peer) -> tuple[list, list]:
    """The plain and the extrapolated ways to meet the error with this shape, each as a list of solves."""
    solves, values, trail = {}, {}, []
    for size in _SIZES:
        solves[size] = peer(size)
        solves[size]()
        started = time.perf_counter()
        values[size] = solves[size]()
        trail.append((time.perf_counter() - started, abs(values[size] / contest.exact - 1)))
        if _first_good(contest, values) or trail[-1][0] > _PATIENCE:
            break
    plain, extrapolated = _first_good(contest, values), []
    if not contest.trail or (plain and trail[-2] < contest.trail[-2]):
        contest.trail[:] = trail
    for order in contest.orders:
        better = {n: v + (v - values[n // 2]) / (2**order - 1) for n, v in values.items() if n // 2 in values}
        if size := _first_good(contest, better):
            extrapolated.append([solves[size // 2], solves[size]])
    return [[solves[plain]]] if plain else [], extrapolated


def _cheapest(ways: list[list[peers.Solve]]) -> Callable[[], object]:
    works = [lambda way=way: [solve() for solve in way] for way in ways]
    return min(works, key=lambda work: best_seconds(work, 0.2, 1))


def _row(name: str, contest: Contest, ours: Callable[[], object], solves: int = 1) -> list[object]:
    found = [_candidates(contest, peer) for peer in contest.shapes]
    ways = {
        kind: [way for both in found for way in both[k]] for k, kind in enumerate(("plain", "extrapolated"))
    }
    seconds = best_of_each({"ours": ours} | {kind: _cheapest(ways[kind]) for kind in ways if ways[kind]})
    seconds["ours"] /= solves
    times = [milliseconds(seconds[kind]) if kind in seconds else "not reached" for kind in ("ours", *ways)]
    ratios = [f"{seconds[kind] / seconds['ours']:.3g}x" if kind in seconds else "" for kind in ways]
    return [name, f"{contest.error:.0e}", contest.peer, *times, *ratios]


def contest_row(contest: Contest) -> list[object]:
    ours = functools.partial(contest.solver.solve, rtol=contest.error, threads=1)
    assert abs(ours().y0 / contest.exact - 1) <= contest.error
    return _row(contest.name, contest, ours)


def batch_row() -> list[object]:
    """Each of 1,000 plain calls by `sweep`, on all cores, beside the peer's one call."""
    S, y, K, vol = sp.symbols("S y K vol")
    model = symbsde.BSDE(
        name="calls", x=S, y=y, drift=0.06 * S, diffusion=vol * S, driver=-0.06 * y,
        terminal=sp.Max(S - K, 0), x0=100, T=1, parameters={K: 106, vol: 0.3},
    )  # fmt: skip
    vary = {"K": np.linspace(90, 120, 40), "vol": np.linspace(0.2, 0.4, 25)}
    ours = functools.partial(symbsde.sweep, symbsde.compile(model), vary, rtol=1e-6)
    return _row("each of 1,000 calls by sweep", CONTESTS[1], ours, 1000)


def step_rows() -> list[list[object]]:
    """The paper's 2-d step on about the same number of nodes."""
    ours = functools.partial(quadratic_smooth.solve, method="paper", steps=1000, threads=1)
    updates = {
        "symbsde": ours().node_updates,
        "Devito": 149**2 * 1000,
        "py-pde": 151**2 * peers.stable_steps(75),
    }
    works = {"symbsde": ours, "Devito": peers.devito_quadratic(75, 1000), "py-pde": peers.pypde_quadratic(75)}
    rates = {name: 1e9 * seconds / updates[name] for name, seconds in best_of_each(works, 9).items()}
    return [[name, f"{rate:.2f} ns", f"{rate / rates['symbsde']:.2f}x"] for name, rate in rates.items()]


def draw(path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(19, 7), layout="constrained")
    for axes, contest in zip(figure.subplots(2, 5).flat, CONTESTS, strict=True):
        points = []
        for rtol in np.logspace(-2, math.log10(contest.error) - 1, 9):
            work = functools.partial(contest.solver.solve, rtol=rtol, threads=1)
            found = work()
            points.append(
                (best_seconds(work, 0.1), abs(found.y0 / contest.exact - 1), found.error / contest.exact)
            )
        seconds, true, claimed = zip(*points, strict=True)
        axes.loglog(seconds, true, "o-", label="symbsde, true error")
        axes.loglog(seconds, claimed, "_:", color="C0", label="symbsde, its estimate")
        axes.loglog(*zip(*contest.trail, strict=True), "s-", label=f"{contest.peer}, last grid only")
        axes.set(title=contest.name, xlabel="seconds", ylabel="relative error")
        axes.legend(frameon=False)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, help="where to save the work-precision plot")
    arguments = parser.parse_args()
    print(hardware(), end="\n\n")
    heading = [
        "problem",
        "error",
        "peer",
        "symbsde",
        "peer, plain",
        "peer, extrapolated",
        "over plain",
        "over extrapolated",
    ]
    table(heading, [*map(contest_row, CONTESTS), batch_row()])
    table(["the paper's 2-d step", "a node", "over symbsde"], step_rows())
    if arguments.plot:
        draw(arguments.plot)


if __name__ == "__main__":
    main()
