"""Merton's portfolio, for an investor who will also be paid a pension at T.

With an amount a in the stock, u earns a (mu - r) u_x + a^2 s^2 u_xx / 2. The best a is
-(mu - r) u_x / (s^2 u_xx), and the driver is what it earns, less what the declared diffusion already has.
Run this file to draw that policy. In closed form it is (mu - r) / (s^2 aversion) times the wealth plus the
discounted pension.
"""

import numpy as np
import sympy as sp

import symbsde

wealth, slope, bend, pension = sp.symbols("wealth slope bend pension")
r, mu, s, aversion, reference = sp.symbols("r mu s aversion reference")
MARKET = {r: 0.03, mu: 0.08, s: 0.25, aversion: 3, pension: 0.5, reference: 0.2}
model = symbsde.BSDE(
    name="merton",
    x=wealth,
    gradient=slope,
    hessian=bend,
    drift=r * wealth,
    diffusion=reference * wealth,
    driver=-(((mu - r) / s) ** 2) * slope**2 / (2 * bend) - (reference * wealth) ** 2 * bend / 2,
    terminal=(wealth + pension) ** (1 - aversion) / (1 - aversion),
    x0=2,
    T=2,
    parameters=MARKET,
)


def in_the_stock(solution: symbsde.Solution, t: float, x: np.ndarray) -> np.ndarray:
    """Z is the slope times the declared diffusion."""
    slopes = solution.z(t, x)[:, 0] / (MARKET[reference] * x)
    return -(MARKET[mu] - MARKET[r]) / MARKET[s] ** 2 * slopes / np.gradient(slopes, x, edge_order=2)


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    found, x = symbsde.compile(model).solve(rtol=1e-6, region=[(1, 4)]), np.linspace(1, 4, 200)
    for t in (0.0, 1.0, 1.9):
        plt.plot(x, in_the_stock(found, t, x) / x, label=f"t = {t}")
    plt.gca().set(xlabel="wealth", ylabel="share in the stock")
    plt.legend()
    plt.show()
