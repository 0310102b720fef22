"""Time, memory and error against the dimension, on the problems of Han, Jentzen and E (2018)."""

import math
import resource
import time
from types import ModuleType

import numpy as np
import sympy as sp
from scipy import integrate, sparse

import symbsde
from benchmarks.timing import table
from benchmarks.wide import hjb_value, squares, symbols

Known = tuple[ModuleType, float | None, float]  # the solver, the true value, and that value's uncertainty
y = sp.Symbol("y")


def _brownian(name: str, d: int, driver: sp.Expr, terminal: sp.Expr, T: float) -> ModuleType:
    x, z = symbols(d)
    model = symbsde.BSDE(
        name=name, x=x, y=y, z=z, drift=[0] * d, diffusion=sp.sqrt(2) * sp.eye(d), driver=driver,
        terminal=terminal, x0=[0] * d, T=T,
    )  # fmt: skip
    return symbsde.compile(model)


def hjb(d: int) -> Known:
    x, z = symbols(d)
    return (
        _brownian("hjb", d, -squares(z) / 2, sp.log((1 + squares(x)) / 2), 1),
        hjb_value(d, -1, math.sqrt(2), 1),
        1e-9,
    )


def _radial_allen_cahn(d: int, T: float, cells: int = 3000) -> float:
    """By finite volumes in |x|, which the solver under test does not know to use."""
    edges = np.linspace(0, math.sqrt(2 * T) * (math.sqrt(d) + 8), cells + 1)
    centres, step, shrink = (edges[1:] + edges[:-1]) / 2, edges[1], edges[:-1] / edges[1:]
    outwards = d / (edges[1:] * (1 - shrink**d) * step)
    inwards, outwards[-1] = outwards * shrink ** (d - 1), 0.0
    laplacian = sparse.diags_array(
        [inwards[1:], -inwards - outwards, outwards[:-1]], offsets=[-1, 0, 1]
    ).tocsc()
    found = integrate.solve_ivp(
        lambda _, u: laplacian @ u + u - u**3, (0, T), 1 / (2 + 0.4 * centres**2), "BDF", [T],
        rtol=1e-9, atol=1e-12, jac=lambda _, u: laplacian + sparse.diags_array(1 - 3 * u**2),
    )  # fmt: skip
    return float(found.y[0, -1])


def allen_cahn(d: int) -> Known:
    module = _brownian("allen_cahn", d, y - y**3, 1 / (2 + 0.4 * squares(symbols(d)[0])), 0.3)
    return module, _radial_allen_cahn(d, 0.3), 1e-6


def default_risk(d: int) -> Known:
    """A value is published only for d = 100."""
    x, hazard = symbols(d)[0], sp.Min(0.2, sp.Max(0.02, 0.2 - 0.009 * (y - 50)))
    model = symbsde.BSDE(
        name="default_risk", x=x, y=y, drift=[0.02 * state for state in x], diffusion=0.2 * sp.diag(*x),
        driver=-(hazard / 3 + 0.02) * y, terminal=sp.Min(*x, evaluate=False), x0=[100] * d, T=1,
    )  # fmt: skip
    return symbsde.compile(model), 57.3 if d == 100 else None, 0.1


def main() -> None:
    hjb(5)[0].solve(rtol=1e-1)  # load SciPy and the kernels
    rows = []
    for problem in (hjb, allen_cahn, default_risk):
        for d in (5, 10, 20, 50, 100):
            module, exact, _ = problem(d)
            started, met = time.perf_counter(), ""
            try:
                found = module.solve(rtol=1e-3)
            except symbsde.ToleranceError as error:
                found, met = error.solution, ", refused"
            cells = [f"{time.perf_counter() - started:.2g} s{met}", "", "", ""]
            if found:
                true = "" if exact is None else f"{abs(found.y0 / exact - 1):.0e}"
                cells[1:] = found.method, f"{found.error / found.y0:.0e}", true
            rows.append([problem.__name__, d, *cells])
    table(["problem", "d", "time", "method", "estimate", "true error"], rows)
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GiB")


if __name__ == "__main__":
    main()
