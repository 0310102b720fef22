"""Fit a local-volatility curve to the prices of American puts, by SciPy and the exact sensitivities.

python examples/calibration.py
"""

from types import ModuleType

import numpy as np
import sympy as sp

import symbsde

S, y, K = sp.symbols("S y K")
vol = sp.Function("vol")
KNOTS = [70, 85, 100, 115, 130]
QUOTES = {80: 1.90, 90: 3.74, 95: 5.22, 100: 7.19, 105: 9.73, 110: 12.87, 120: 20.70}  # by strike
put = sp.Max(K - S, 0)

model = symbsde.BSDE(
    name="calibration",
    x=S,
    y=y,
    drift=0.04 * S,
    diffusion=vol(S) * S,
    driver=-0.04 * y,
    terminal=put,
    obstacle=put,
    x0=100,
    T=1,
    parameters={K: 100, vol: symbsde.Table(KNOTS, [0.2] * len(KNOTS))},
)


def calibrate(solver: ModuleType, quotes: dict[int, float]) -> np.ndarray:
    """The volatilities at KNOTS. One solve gives an option's price and its whole row of the Jacobian."""
    from scipy.optimize import least_squares

    latest: list[symbsde.Solution] = []

    def misfits(vols: np.ndarray) -> list[float]:
        curve = symbsde.Table(KNOTS, vols)
        latest[:] = [solver.solve({"K": strike, "vol": curve}, sensitivities=["vol"]) for strike in quotes]
        return [found.y0 - price for found, price in zip(latest, quotes.values(), strict=True)]

    def jacobian(vols: np.ndarray) -> np.ndarray:  # asked for just after the misfits of the same vols
        return np.array([found.sensitivities["vol"] for found in latest])

    return least_squares(misfits, [0.2] * len(KNOTS), jacobian, bounds=(0.05, 1), xtol=1e-3).x


if __name__ == "__main__":
    for knot, level in zip(KNOTS, calibrate(symbsde.compile(model), QUOTES), strict=True):
        print(f"vol({knot}) = {level:.3f}")
