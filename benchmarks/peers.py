"""The benchmark problems in Devito, py-pde and QuantLib. Each function sets up a grid of a given size.

What it returns does the solve, and is all that is timed.
"""

import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np

Solve = Callable[[], float]
_VOL, _RHO, _DRIFT, _REACH = 0.5, 0.3, 0.05 - 0.125, 5.2


def _quadratic_grid(size: int) -> tuple[np.ndarray, int]:
    """Logarithms in a frame that moves with the drift, and the fewest steps that are stable."""
    axis = np.linspace(-_REACH * _VOL, _REACH * _VOL, 2 * size + 1)
    return axis, stable_steps(size)


def stable_steps(size: int) -> int:
    """A square of the size, so that errors scale exactly for Richardson's step."""
    return math.ceil(size**2 / 12)


def _quadratic_terminal(axis: np.ndarray) -> np.ndarray:
    part = 3 * np.sin(np.exp(axis + _DRIFT)) ** 2
    return part[:, None] + part


def devito_quadratic(size: int, steps: int | None = None) -> Solve:
    """Second-order central differences and Euler steps, which is the paper's scheme."""
    os.environ.setdefault("DEVITO_LOGGING", "ERROR")
    os.environ.setdefault("DEVITO_LANGUAGE", "C")
    from devito import Eq, Grid, Operator, TimeFunction

    axis, stable = _quadratic_grid(size)
    grid = Grid(shape=(len(axis),) * 2, extent=(axis[-1] - axis[0],) * 2, dtype=np.float64)
    u = TimeFunction(name="u", grid=grid, space_order=2)
    (x, y), h, dx = grid.dimensions, 1 / stable, float(axis[1] - axis[0])

    def at(i: int, j: int) -> object:
        return u.subs({x: x + i * x.spacing, y: y + j * y.spacing})

    ux, uy = (at(1, 0) - at(-1, 0)) * (0.5 / dx), (at(0, 1) - at(0, -1)) * (0.5 / dx)
    laplacian = (at(1, 0) + at(-1, 0) + at(0, 1) + at(0, -1) - 4 * u) * dx**-2
    cross = (at(1, 1) + at(-1, -1) - at(1, -1) - at(-1, 1)) * (0.25 / dx**2)
    rate = laplacian + 2 * _RHO * cross + ux * ux + 2 * _RHO * ux * uy + uy * uy
    operator = Operator(Eq(u.forward, u + h * _VOL**2 / 2 * rate, subdomain=grid.interior))
    count = steps or stable

    def solve() -> float:
        u.data[:] = _quadratic_terminal(axis)
        operator.apply(time_M=count - 1)
        return float(u.data[count % 2, size, size])

    return solve


def pypde_quadratic(size: int) -> Solve:
    import pde

    axis, steps = _quadratic_grid(size)
    edge = axis[-1] + (axis[1] - axis[0]) / 2
    grid = pde.CartesianGrid([[-edge, edge]] * 2, len(axis))
    mixed = "d_dx(d_dy(u)) + d_dx(u) * d_dy(u)"
    rate = f"{_VOL**2 / 2} * (laplace(u) + gradient_squared(u) + {2 * _RHO} * ({mixed}))"
    field = pde.ScalarField(grid, _quadratic_terminal(axis))
    stepper = pde.solvers.EulerSolver(pde.PDE({"u": rate}), backend="numba", adaptive=False).make_stepper(
        field, 1 / steps
    )

    def solve() -> float:
        field.data[:] = _quadratic_terminal(axis)
        stepper(field, 0.0, 1.0)
        return float(field.data[size, size])

    return solve


def _quantlib(rate: float, spot: float) -> tuple:
    import QuantLib as ql

    today, days = ql.Date(4, 1, 2021), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(today, level, days)) for level in (rate, 0.0)]
    return ql, today, ql.QuoteHandle(ql.SimpleQuote(spot)), *curves


def _priced(option: object, engine: Callable[[], object]) -> Solve:
    def solve() -> float:
        option.setPricingEngine(engine())
        return option.NPV()

    return solve


def quantlib_option(
    size: int,
    steps_per_node: float,
    power: int = 1,
    *,
    spot: float,
    strike: float,
    vol: float,
    american: bool,
) -> Solve:
    """A European call or an American put, for a year at 6%, on steps_per_node * size^power steps."""
    ql, today, quote, rates, dividends = _quantlib(0.06, spot)
    vols = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(today, ql.NullCalendar(), vol, ql.Actual365Fixed())
    )
    process = ql.BlackScholesMertonProcess(quote, dividends, rates, vols)
    exercise = ql.AmericanExercise(today, today + 365) if american else ql.EuropeanExercise(today + 365)
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put if american else ql.Option.Call, strike), exercise
    )
    steps = math.ceil(size**power * steps_per_node)
    return _priced(option, lambda: ql.FdBlackScholesVanillaEngine(process, steps, size))


def quantlib_heston(size: int, steps_per_node: float, variances_per_node: float) -> Solve:
    ql, today, quote, rates, dividends = _quantlib(0.03, 100.0)
    model = ql.HestonModel(ql.HestonProcess(rates, dividends, quote, 0.0225, 2.0, 0.0225, 0.25, -0.5))
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, 100.0), ql.EuropeanExercise(today + 365))
    steps, variances = round(size * steps_per_node), round(size * variances_per_node)
    return _priced(option, lambda: ql.FdHestonVanillaEngine(model, steps, size, variances))


def quantlib_heston_barrier(size: int, steps_per_node: float, variances_per_node: float) -> Solve:
    """A call at 100 that is knocked out at 90, with no rate and no correlation."""
    ql, today, quote, rates, dividends = _quantlib(0.0, 100.0)
    model = ql.HestonModel(ql.HestonProcess(rates, dividends, quote, 0.04, 2.5, 0.04, 0.66, 0.0))
    payoff, exercise = ql.PlainVanillaPayoff(ql.Option.Call, 100.0), ql.EuropeanExercise(today + 365)
    option = ql.BarrierOption(ql.Barrier.DownOut, 90.0, 0.0, payoff, exercise)
    steps, variances = round(size * steps_per_node), round(size * variances_per_node)
    return _priced(option, lambda: ql.FdHestonBarrierEngine(model, steps, size, variances))


def quantlib_sabr(size: int, steps_per_node: float, vols_per_node: float) -> Solve:
    ql, today, _, rates, _ = _quantlib(0.0, 0.5)
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, 0.5759549550844545)
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + 730))
    steps, vols = round(size * steps_per_node), max(round(size * vols_per_node), 4)
    return _priced(option, lambda: ql.FdSabrVanillaEngine(0.5, 0.5, 0.5, 0.4, 0.0, rates, steps, size, vols))


def quantlib_dividends(size: int, steps_per_node: float) -> Solve:
    """An American call at 100, at 5% and a volatility of 30%, with 5 paid after 146 days of a year."""
    ql, today, quote, rates, dividends = _quantlib(0.05, 100.0)
    vols = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(today, ql.NullCalendar(), 0.3, ql.Actual365Fixed())
    )
    process, paid = (
        ql.BlackScholesMertonProcess(quote, dividends, rates, vols),
        ql.DividendVector([today + 146], [5.0]),
    )
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Call, 100.0), ql.AmericanExercise(today, today + 365)
    )
    steps = math.ceil(size * steps_per_node)
    return _priced(option, lambda: ql.FdBlackScholesVanillaEngine(process, paid, steps, size))


def quantlib_local_vol(size: int, steps_per_node: float, *, smile: Any) -> Solve:
    """A put at 100, at 4%, for two years, on a Table of (t, S)."""
    ql, today, quote, rates, dividends = _quantlib(0.04, 100.0)
    (times, levels), days = smile.knots, ql.Actual365Fixed()
    # Outside its times it continues the last slope in S, so the flat wings are spelt out.
    levels = [levels[0] / 2, *levels, 2 * levels[-1]]
    values = [[smile(t, level) for t in times] for level in levels]
    surface = ql.FixedLocalVolSurface(today, times.tolist(), levels, ql.Matrix(values), days)
    surface.enableExtrapolation()
    usual = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(today, ql.NullCalendar(), 0.25, days)
    )  # for its mesh
    process = ql.GeneralizedBlackScholesProcess(
        quote, dividends, rates, usual, ql.LocalVolTermStructureHandle(surface)
    )
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 100.0), ql.EuropeanExercise(today + 730))
    steps, scheme = math.ceil(size * steps_per_node), ql.FdmSchemeDesc.Douglas()
    return _priced(option, lambda: ql.FdBlackScholesVanillaEngine(process, steps, size, 0, scheme, True))


def _bates(jumps: tuple[float, float, float]) -> tuple:
    ql, today, quote, rates, dividends = _quantlib(0.03, 100.0)
    model = ql.BatesModel(ql.BatesProcess(rates, dividends, quote, 0.04, 2.0, 0.04, 0.25, -0.5, *jumps))
    return (
        ql,
        model,
        ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 100.0), ql.EuropeanExercise(today + 365)),
    )


def quantlib_bates(size: int, steps_per_node: float, variances_per_node: float, *, jumps: Any) -> Solve:
    ql, model, option = _bates(jumps)
    steps, variances = max(round(size * steps_per_node), 2), max(round(size * variances_per_node), 5)
    return _priced(option, lambda: ql.FdBatesVanillaEngine(model, steps, size, variances))


def quantlib_bates_by_fourier(jumps: tuple[float, float, float]) -> float:
    ql, model, option = _bates(jumps)
    return _priced(option, lambda: ql.BatesEngine(model, 192))()
