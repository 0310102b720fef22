"""An American put under Merton's log-normal jumps, with the parameters of d'Halluin, Forsyth and
Labahn (2004).
"""

import sympy as sp

from symbsde import BSDE, Jump

S, y, e, r, vol, K, rate, mean, size = sp.symbols("S y e r vol K rate mean size")
density = sp.exp(-((e - mean) ** 2) / (2 * size**2)) / (size * sp.sqrt(2 * sp.pi))
compensator = rate * (sp.exp(mean + size**2 / 2) - 1)  # so that the stock still grows at r
put = sp.Max(K - S, 0)

model = BSDE(
    name="american_jumps",
    x=S,
    y=y,
    drift=(r - compensator) * S,
    diffusion=vol * S,
    jumps=[Jump(rate, {S: S * sp.exp(e)}, mark=e, density=density)],
    driver=-r * y,
    terminal=put,
    obstacle=put,
    x0=100,
    T=0.25,
    parameters={r: 0.05, vol: 0.15, K: 100, rate: 0.1, mean: -0.9, size: 0.45},
)
