"""A call in a market that switches between a calm and a wild regime, each with its own volatility.

X is declared with the calm one. The wild component's driver adds the rest, through its own Hessian.
"""

import sympy as sp

from symbsde import BSDE

S, calm, wild, calm_gamma, wild_gamma = sp.symbols("S calm wild calm_gamma wild_gamma")
r, low, high, onset, relief, K = sp.symbols("r low high onset relief K")
call = sp.Max(S - K, 0)

model = BSDE(
    name="regimes",
    x=S,
    y=[calm, wild],
    hessian=[calm_gamma, wild_gamma],
    drift=r * S,
    diffusion=low * S,
    driver=[
        -r * calm + onset * (wild - calm),
        -r * wild + relief * (calm - wild) + (high**2 - low**2) / 2 * S**2 * wild_gamma,
    ],
    terminal=[call, call],
    x0=100,
    T=1,
    parameters={r: 0.04, low: 0.15, high: 0.4, onset: 0.5, relief: 2, K: 100},
)
