"""A coupon bond that its issuer may call, under Hull and White's model fitted to today's curve.

The short rate is x + shift(t), where x reverts to 0. That shift makes every discount bond's price that of the
instantaneous forward rates `forward`, so `sensitivities=["forward"]` gives the key-rate deltas.
"""

import sympy as sp

from symbsde import BSDE, Event, Table

t, x, y, speed, vol = sp.symbols("t x y speed vol")
forward, coupon, price = sp.symbols("forward coupon price", cls=sp.Function)
shift = forward(t) + (vol * (1 - sp.exp(-speed * t)) / speed) ** 2 / 2

model = BSDE(
    name="callable_bond",
    t=t,
    x=x,
    y=y,
    drift=-speed * x,
    diffusion=vol,
    driver=-(x + shift) * y,
    terminal=100,
    # On a date that has both, the coupon is paid first, whether or not the bond is then called.
    events=[Event(coupon, y=y + coupon(t)), Event(price, y=sp.Min(y, price(t)))],
    x0=0,
    T=10,
    parameters={
        speed: 0.05,
        vol: 0.01,
        forward: Table([0, 1, 2, 5, 10], [0.03, 0.034, 0.037, 0.041, 0.043]),
        coupon: Table(range(1, 11), [4.5] * 10),
        price: Table(range(3, 10), [102, 101.5, 101, 100.5, 100, 100, 100]),
    },
)
