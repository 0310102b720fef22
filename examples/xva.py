"""A forward with credit and funding adjustments, closed out at its adjusted value (Burgard and Kjaer 2011).

While the contract is an asset it bears the counterparty's expected loss (CVA) and a funding spread (FVA);
while it is a liability it gains from our own default (DVA). Zero spreads give the clean price.
"""

import sympy as sp

from symbsde import BSDE

S, y, r, vol, K, cva, dva, fva = sp.symbols("S y r vol K cva dva fva")

model = BSDE(
    name="xva",
    x=S,
    y=y,
    drift=r * S,
    diffusion=vol * S,
    driver=-r * y - (cva + fva) * sp.Max(y, 0) - dva * sp.Min(y, 0),
    terminal=S - K,
    x0=100,
    T=5,
    parameters={r: 0.03, vol: 0.25, K: 115, cva: 0.03, dva: 0.012, fva: 0.01},
)
