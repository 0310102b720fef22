import numpy as np
import pytest
import sympy as sp
from helpers import code_of, solver, x

from symbsde.interface.intervals import Interval

FUNCTIONS = [
    x**2 - 3 * x**3,
    sp.sin(5 * x) * sp.cos(x),
    sp.exp(-(x**2)) / (2 + sp.tanh(x)),
    sp.sqrt(sp.Abs(x)) + sp.log(1 + x**2),
    sp.Max(x, 1 - x) - sp.Min(x**2, 1),
    sp.Piecewise((sp.cosh(x), x > 0.5), (sp.atan(x) + sp.erf(x), True)),
]


@pytest.mark.parametrize("terminal", FUNCTIONS, ids=str)
def test_a_generated_function_bounds_its_range_ever_more_closely(terminal):
    function = symbolic_terminal(terminal)
    low = np.random.default_rng(0).uniform(-3, 3, 200)
    for width, widest in ((2.0, np.inf), (1e-6, 1e-2)):
        (bound,) = function.entries(np.float64(1), [Interval(low, low + width)]).values()
        values = np.vectorize(sp.lambdify(x, terminal, "math"), otypes=[float])(
            low + np.linspace(0, width, 50)[:, None]
        )
        assert (bound.low - 1e-12 <= values).all() and (values <= bound.high + 1e-12).all()
        assert (bound.high - bound.low < widest).all()


def symbolic_terminal(terminal):
    return code_of(solver(terminal=terminal)).functions.terminal
