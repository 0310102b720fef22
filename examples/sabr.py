"""A call on a forward under the SABR model, with parameters of BENCHOP-SLV (von Sydow et al. 2019)."""

import sympy as sp

from symbsde import BSDE

F, vol, beta, nu, rho, K = sp.symbols("F vol beta nu rho K")

model = BSDE(
    name="sabr",
    x=[F, vol],
    drift=[0, 0],
    diffusion=vol * sp.Matrix([[F**beta, 0], [rho * nu, sp.sqrt(1 - rho**2) * nu]]),
    terminal=sp.Max(F - K, 0),
    x0=[0.5, 0.5],
    T=2,
    parameters={beta: 0.5, nu: 0.4, rho: 0, K: 0.5759549550844545},
)
