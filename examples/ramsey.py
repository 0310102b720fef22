"""Ramsey's growth model with risky capital, over an infinite horizon.

Capital k yields A k^share and wears out. Consuming at the rate c is worth -1 / c, so the best c is
1 / sqrt(u_k). It is written with z = s k u_k, which the drift may use, so that `simulate` follows the
optimal paths. The first guess consumes the output for ever.
"""

import sympy as sp

import symbsde

k, y, z, A, share, wear, s, impatience = sp.symbols("k y z A share wear s impatience")
output, consumption = A * k**share, sp.sqrt(s * k / z)
model = symbsde.BSDE(
    name="ramsey",
    x=k,
    y=y,
    z=z,
    drift=output - wear * k - consumption,
    diffusion=s * k,
    driver=-1 / consumption - impatience * y,
    terminal=-1 / (impatience * output),
    domain={k: (0, None)},
    x0=1.5 ** (1 / 0.7),  # where k would rest, without noise
    T=sp.oo,
    parameters={A: 0.5, share: 0.3, wear: 0.05, s: 0.01, impatience: 0.05},
)
