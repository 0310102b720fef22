"""A Hamilton-Jacobi-Bellman equation in a hundred dimensions (Han, Jentzen and E 2018)."""

import sympy as sp

from symbsde import BSDE

d = 100
x, z = sp.symbols(f"x1:{d + 1}"), sp.symbols(f"z1:{d + 1}")

model = BSDE(
    name="hjb",
    x=x,
    z=z,
    drift=[0] * d,
    diffusion=sp.sqrt(2) * sp.eye(d),
    driver=-sum(control**2 for control in z) / 2,
    terminal=sp.log((1 + sum(state**2 for state in x)) / 2),
    x0=[0] * d,
    T=1,
)
