"""A call under Heston's stochastic volatility, with the parameters of BENCHOP (von Sydow et al. 2015)."""

import sympy as sp

from symbsde import BSDE

S, v, y, r, kappa, theta, eta, rho, K = sp.symbols("S v y r kappa theta eta rho K")

model = BSDE(
    name="heston",
    x=[S, v],
    y=y,
    drift=[r * S, kappa * (theta - v)],
    diffusion=sp.sqrt(v) * sp.Matrix([[S, 0], [rho * eta, sp.sqrt(1 - rho**2) * eta]]),
    driver=-r * y,
    terminal=sp.Max(S - K, 0),
    x0=[100, 0.0225],
    T=1,
    parameters={r: 0.03, kappa: 2, theta: 0.0225, eta: 0.25, rho: -0.5, K: 100},
)
