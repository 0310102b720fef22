"""The monotone method's time on three published problems, beside a plain call's in the same run."""

import functools
import math

import sympy as sp

import symbsde
from benchmarks.timing import best_of_each, hardware, milliseconds, table
from generated import american_put, two_rates, uncertain_volatility


def _spread() -> symbsde.BSDE:
    """Guyon and Henry-Labordere's: each volatility is 10% or 20%, and the correlation -0.5."""
    x1, x2, h11, h12, h22 = sp.symbols("x1 x2 h11 h12 h22")
    choices = [
        ((a**2 - 0.01) * x1**2 * h11 + (b**2 - 0.01) * x2**2 * h22 - a * b * x1 * x2 * h12) / 2
        for a in (0.1, 0.2)
        for b in (0.1, 0.2)
    ]
    return symbsde.BSDE(
        name="uncertain_spread",
        x=[x1, x2],
        hessian=[[h11, h12], [h12, h22]],
        drift=[0, 0],
        diffusion=sp.diag(0.1 * x1, 0.1 * x2),
        driver=sp.Max(*choices),
        terminal=sp.Max(x2 - 0.9 * x1, 0) - sp.Max(x2 - 1.1 * x1, 0),
        x0=[100, 100],
        T=1,
    )


def main() -> None:
    works = {
        "call under two rates, 1e-6": functools.partial(two_rates.solve, rtol=1e-6),
        "uncertain-volatility butterfly, 1e-5": functools.partial(uncertain_volatility.solve, rtol=1e-5),
        "perpetual put, 1e-7": functools.partial(american_put.solve, T=math.inf, rtol=1e-7),
        "spread with two uncertain volatilities, 1e-3": functools.partial(
            symbsde.compile(_spread()).solve, rtol=1e-3
        ),
    }
    seconds = best_of_each(works, 3)
    call = next(iter(seconds.values()))
    print(hardware(), end="\n\n")
    table(
        ["problem", "time", "over the call"],
        [[name, milliseconds(own), f"{own / call:.0f}x"] for name, own in seconds.items()],
    )


if __name__ == "__main__":
    main()
