"""An American option on a stock that pays cash dividends, on a local-volatility surface.

The curve, the surface and the dividends are data, so another day's need no compiling:

    symbsde solve examples/dividends.py --set vol=examples/local_vol.csv --sensitivity vol
"""

import sympy as sp

from symbsde import BSDE, Event, Table

t, S, y, K, side = sp.symbols("t S y K side")
rate, vol, cash = sp.symbols("rate vol cash", cls=sp.Function)
payoff = sp.Max(side * (S - K), 0)  # a call for side = 1, and a put for -1

model = BSDE(
    name="dividends",
    t=t,
    x=S,
    y=y,
    drift=rate(t) * S,
    diffusion=vol(t, S) * S,
    driver=-rate(t) * y,
    terminal=payoff,
    obstacle=payoff,
    events=[Event(cash, x={S: sp.Max(S - cash(t), 0)})],
    x0=100,
    T=1,
    parameters={
        K: 100,
        side: -1,
        rate: Table([0, 0.5], [0.04, 0.05], kind="step"),  # forward rates
        vol: Table(([0], [100]), [[0.25]]),
        cash: Table([0.25, 0.75], [2, 2]),  # on their ex-dates
    },
)
