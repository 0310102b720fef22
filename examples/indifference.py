"""The buyer's indifference price of a put on an asset that cannot be traded (Musiela and Zariphopoulou 2004).

The buyer has exponential utility with risk aversion gamma, and hedges in a stock with Sharpe ratio `sharpe`
and correlation rho. Only the unhedged share 1 - rho^2 of the variance is charged for. Interest is zero.
"""

import sympy as sp

from symbsde import BSDE

P, z, mu, vol, rho, sharpe, gamma, K = sp.symbols("P z mu vol rho sharpe gamma K")

model = BSDE(
    name="indifference",
    x=P,
    z=z,
    drift=mu * P,
    diffusion=vol * P,
    driver=-rho * sharpe * z - gamma * (1 - rho**2) * z**2 / 2,
    terminal=sp.Max(K - P, 0),
    x0=100,
    T=1,
    parameters={mu: 0.05, vol: 0.3, rho: 0.8, sharpe: 0.3, gamma: 0.1, K: 100},
)
