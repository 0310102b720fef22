"""Two correlated assets and a driver quadratic in Z: section 6.1 of Fujii and Takahashi (2018).

The Cole-Hopf transform gives Y0 = log(E exp(a * terminal)) / a.
"""

import sympy as sp

from symbsde import BSDE

x1, x2, y, z1, z2, a, s, rho = sp.symbols("x1 x2 y z1 z2 a s rho")

market = {
    "x": [x1, x2],
    "y": y,
    "z": [z1, z2],
    "drift": [0.05 * x1, 0.05 * x2],
    "diffusion": [[s * x1, 0], [rho * s * x2, sp.sqrt(1 - rho**2) * s * x2]],
    "driver": a * (z1**2 + z2**2) / 2,
    "x0": [1, 1],
    "T": 1,
    "parameters": {a: 1, s: 0.5, rho: 0.3},
}

smooth = BSDE(name="quadratic_smooth", terminal=3 * (sp.sin(x1) ** 2 + sp.sin(x2) ** 2), **market)
kinked = BSDE(name="quadratic_kinked", terminal=sp.Min(sp.Max(x1, 1), 3) + sp.Max(2 - x2, 0), **market)
