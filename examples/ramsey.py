"""Ramsey's growth model with risky capital, over an infinite horizon.

Capital k yields A k^share and wears out. Consuming at the rate c is worth -1 / c, so the best c is
1 / sqrt(u_k), and that utility less c u_k is -2 sqrt(u_k). The first guess consumes the output for ever.
"""

import sympy as sp

import symbsde

k, y, slope, A, share, wear, s, impatience = sp.symbols("k y slope A share wear s impatience")
output = A * k**share
model = symbsde.BSDE(
    name="ramsey",
    x=k,
    y=y,
    gradient=slope,
    drift=output - wear * k,
    diffusion=s * k,
    driver=-2 * sp.sqrt(slope) - impatience * y,
    terminal=-1 / (impatience * output),
    x0=1.5 ** (1 / 0.7),  # where k would rest, without noise
    T=sp.oo,
    parameters={A: 0.5, share: 0.3, wear: 0.05, s: 0.01, impatience: 0.05},
)
