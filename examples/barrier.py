"""A down-and-out call that pays a rebate when the barrier is hit, from Haug's tables (2007)."""

import sympy as sp

from symbsde import BSDE

S, y, r, q, vol, K, B, rebate = sp.symbols("S y r q vol K B rebate")

model = BSDE(
    name="down_and_out",
    x=S,
    y=y,
    drift=(r - q) * S,
    diffusion=vol * S,
    driver=-r * y,
    terminal=sp.Max(S - K, 0),
    barriers={S: (B, None)},
    rebate=rebate,
    x0=100,
    T=0.5,
    parameters={r: 0.08, q: 0.04, vol: 0.25, K: 100, B: 95, rebate: 3},
)
