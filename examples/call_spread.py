"""One call at 95 less `short` calls at 105, under two rates: section 6.2 of Fujii and Takahashi (2018).

The hedger borrows in some states and lends in others, so there is no closed form.
With short = 1 and T = 1 this is the paper's bull spread.
"""

import sympy as sp

from symbsde import BSDE

x, y, z, r, R, mu, s, short = sp.symbols("x y z r R mu s short")

model = BSDE(
    name="call_spread",
    x=x,
    y=y,
    z=z,
    drift=mu * x,
    diffusion=s * x,
    driver=-r * y - (mu - r) / s * z + (R - r) * sp.Max(z / s - y, 0),
    terminal=sp.Max(x - 95, 0) - short * sp.Max(x - 105, 0),
    x0=100,
    T=0.25,
    parameters={r: 0.01, R: 0.06, mu: 0.05, s: 0.2, short: 2},
)
