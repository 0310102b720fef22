"""An autocallable note on one stock, for a notional of 100.

On each observation date it is redeemed, with its coupons so far, if the stock is at the trigger or above. If
it never is, the holder gets 100 back unless the stock ends below the protection, and then bears its whole
fall.
"""

import sympy as sp

from symbsde import BSDE, Event, Table

t, S, y, r, vol, protection = sp.symbols("t S y r vol protection")
redemption, trigger = sp.symbols("redemption trigger", cls=sp.Function)

model = BSDE(
    name="autocallable",
    t=t,
    x=S,
    y=y,
    drift=r * S,
    diffusion=vol * S,
    driver=-r * y,
    terminal=sp.Piecewise((100, protection <= S), (S, True)),
    events=[Event(redemption, y=sp.Piecewise((redemption(t), trigger(t) <= S), (y, True)))],
    x0=100,
    T=3,
    parameters={
        r: 0.03,
        vol: 0.25,
        protection: 65,
        redemption: Table([1, 2, 3], [108, 116, 124]),  # its knots are the observation dates
        trigger: Table([1, 3], [100, 90]),  # it steps down by 5 a year
    },
)
