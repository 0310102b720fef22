"""A forward with credit and funding adjustments, closed out at its risk-free value (Burgard and Kjaer 2011).

That value is a second component. While it is positive we bear the counterparty's expected loss on it (CVA)
and a funding spread (FVA); while it is negative we gain from our own default (DVA). Either default ends the
adjustment.
"""

import sympy as sp

from symbsde import BSDE

S, clean, adjusted, r, vol, K, hazard, cva, dva, fva = sp.symbols(
    "S clean adjusted r vol K hazard cva dva fva"
)
losses = (cva + fva) * sp.Max(clean, 0) + dva * sp.Min(clean, 0)

model = BSDE(
    name="xva_system",
    x=S,
    y=[clean, adjusted],
    drift=r * S,
    diffusion=vol * S,
    driver=[-r * clean, -r * adjusted + hazard * (clean - adjusted) - losses],
    terminal=[S - K, S - K],
    x0=100,
    T=5,
    parameters={r: 0.03, vol: 0.25, K: 115, hazard: 0.07, cva: 0.03, dva: 0.012, fva: 0.01},
)
