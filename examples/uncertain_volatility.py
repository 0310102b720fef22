"""A butterfly whose volatility is known only to lie in a band: the buyer's price.

Pooley, Forsyth and Vetzal (2003) give 2.2977. The declared diffusion is the band's lower end, and the driver
adds the rest wherever gamma is negative.
"""

import sympy as sp

import symbsde

S, y, gamma, r, least, most, K, width = sp.symbols("S y gamma r least most K width")
model = symbsde.BSDE(
    name="uncertain_volatility",
    x=S,
    y=y,
    hessian=gamma,
    drift=r * S,
    diffusion=least * S,
    driver=(most**2 - least**2) / 2 * S**2 * sp.Min(gamma, 0) - r * y,
    terminal=sp.Max(width - abs(S - K), 0),
    x0=100,
    T=0.25,
    parameters={r: 0.1, least: 0.15, most: 0.25, K: 100, width: 10},
)
