"""An American put whose hedger lends at r and borrows at R.

The seller of a put holds cash and so earns r. With `side` = -1 the driver is the buyer's, whose hedge is
bought with borrowed money: the two prices are the ends of the range free of arbitrage.
"""

import sympy as sp

from symbsde import BSDE

S, y, z, r, R, vol, K, side = sp.symbols("S y z r R vol K side")
payoff = sp.Max(K - S, 0)

model = BSDE(
    name="american_put",
    x=S,
    y=y,
    z=z,
    drift=r * S,
    diffusion=vol * S,
    driver=-r * y + side * (R - r) * sp.Max(side * (z / vol - y), 0),
    terminal=payoff,
    obstacle=payoff,
    x0=36,
    T=1,
    parameters={r: 0.06, R: 0.09, vol: 0.2, K: 40, side: 1},
)
