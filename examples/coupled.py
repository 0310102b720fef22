"""A forward-backward system in which Y sets the noise of X, from Bender and Zhang (2008).

Its solution is u = exp(-r (T - t)) sin x.
"""

import sympy as sp

import symbsde

t, x, y, r, s, T = sp.symbols("t x y r s T")
model = symbsde.BSDE(
    name="coupled",
    t=t,
    x=x,
    y=y,
    drift=0,
    diffusion=s * y,
    driver=-r * y + s**2 / 2 * sp.exp(-3 * r * (T - t)) * sp.sin(x) ** 3,
    terminal=sp.sin(x),
    x0=1,
    T=T,
    parameters={r: 0.1, s: 0.4, T: 1},
)
