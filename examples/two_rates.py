"""A call hedged by someone who lends at r and borrows at R: section 6.2 of Fujii and Takahashi (2018)."""

import sympy as sp

from symbsde import BSDE

x, y, z, r, R, mu, s, K = sp.symbols("x y z r R mu s K")

model = BSDE(
    name="two_rates",
    x=x,
    y=y,
    z=z,
    drift=mu * x,
    diffusion=s * x,
    driver=-r * y - (mu - r) / s * z + (R - r) * sp.Max(z / s - y, 0),
    terminal=sp.Max(x - K, 0),
    x0=100,
    T=1,
    parameters={r: 0.01, R: 0.06, mu: 0.06, s: 0.3, K: 106},
)
