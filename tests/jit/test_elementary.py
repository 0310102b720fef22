import math

import numpy as np
import pytest
import sympy as sp
from helpers import code_of, solver, y, z

from symbsde.jit import elementary
from symbsde.jit.build import compile_kernel

SPECIAL = [0.0, -0.0, 1.0, -1.0, 5e-324, 1e-310, 709.7, 709.8, -745.0, -746.0, math.inf, -math.inf, math.nan]


@pytest.mark.parametrize("name", ["exp", "log", "sin", "cos"])
def test_the_polynomials_match_the_c_library(name):
    random = np.random.default_rng(0)
    wide = random.choice([-1, 1], 3000) * 10 ** random.uniform(-9, 8, 3000)
    huge = [1e300, -1e300, 1.7e308] if name in ("exp", "log") else []
    points = np.concatenate([random.uniform(-4, 4, 3000), wide, np.arange(9) * math.pi / 2, SPECIAL, huge])
    with np.errstate(all="ignore"):
        exact = getattr(np, name)(points)
    found = [getattr(elementary, name)(point) for point in points]
    assert found == pytest.approx(exact, rel=1e-15, abs=1e-323, nan_ok=True)


def test_a_driver_that_uses_them_is_still_vectorised():
    module = solver(z=z, driver=sp.sin(y) * sp.cos(z) + sp.exp(-(y**2)) + sp.log(2 + z**2))
    assert (
        " x double>"
        in compile_kernel(code_of(module).grid.solution.kernel.function, vectorised=True).inspect_llvm()
    )
