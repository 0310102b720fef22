"""A convertible bond that is called once the stock reaches a trigger (after Tsiveriotis and Fernandes 1998).

Only the part that will be paid in cash bears the issuer's credit spread, so that part is a second component.
"""

import sympy as sp

from symbsde import BSDE, Event

S, bond, cash, r, vol, spread, coupon, trigger = sp.symbols("S bond cash r vol spread coupon trigger")

model = BSDE(
    name="convertible",
    x=S,
    y=[bond, cash],
    drift=r * S,
    diffusion=vol * S,
    driver=[-r * bond - spread * cash, -(r + spread) * cash],
    terminal=[sp.Max(S, 100), sp.Piecewise((100, S < 100), (0, True))],
    events=[Event([1, 2, 3, 4], y=[bond + coupon, cash + coupon])],
    barriers={S: (None, trigger)},
    rebate=[S, 0],  # the holder converts
    x0=100,
    T=5,
    parameters={r: 0.05, vol: 0.2, spread: 0.02, coupon: 3, trigger: 130},
)
