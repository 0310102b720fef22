import math
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import sympy as sp

import symbsde
from benchmarks.formulas import normal

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
t, x, y, z, v, z1, z2, K, s, r, a, B = sp.symbols("t x y z v z1 z2 K s r a B")

MODEL_FILE = """import sympy as sp
from symbsde import BSDE
x, a = sp.symbols("x a"); shared = dict(x=x, drift=0, diffusion=1, x0=0, T=1, parameters={{a: 1}})
model = BSDE(name="tiny", terminal=a * x**2 + {constant}, **shared)
"""


def model(**keywords):
    """By default a Brownian motion from 0, for a year."""
    defaults = {
        "name": "model",
        "t": t,
        "x": x,
        "y": y,
        "drift": 0,
        "diffusion": 1,
        "terminal": x,
        "x0": 0,
        "T": 1,
    }
    return symbsde.BSDE(**defaults | keywords)


def solver(**keywords):
    return symbsde.compile(model(**keywords))


def code_of(module):
    return module._solver.model.code


def option(payoff, rate=0.05, vol=0.2, **keywords):
    return solver(
        **{"drift": rate * x, "diffusion": vol * x, "driver": -rate * y, "x0": 100} | keywords,
        terminal=payoff,
    )


def positive(expression):
    return sp.Max(expression, 0)


def assert_true_error(solution, exact, rtol, uncertainty=0.0):
    assert np.all(abs(solution.y0 - exact) <= solution.error + uncertainty)
    assert np.all(solution.error <= rtol * (abs(solution.y0) + 0.01))


def order(sizes, errors):
    return -np.polyfit(np.log(sizes), np.log(np.abs(errors)), 1)[0]


def call_greeks(spot, strike, rate, vol, T):
    """Black and Scholes's closed forms."""
    deviation = vol * np.sqrt(T)
    d1 = (np.log(spot / strike) + rate * T) / deviation + deviation / 2
    density, bond = np.exp(-(d1**2) / 2) / math.sqrt(2 * math.pi), np.exp(-rate * T) * normal(d1 - deviation)
    return {
        "price": spot * normal(d1) - strike * bond,
        "delta": normal(d1),
        "gamma": density / (spot * deviation),
        "vega": spot * density * np.sqrt(T),
        "strike": -bond,
        "rho": strike * T * bond,
    }


def start_python(*arguments, cwd=ROOT, **environment):
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | {name: str(value) for name, value in environment.items()},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def output_of(process):
    out, err = process.communicate(timeout=300)
    assert process.returncode == 0, err
    return out


def python(*arguments, **keywords):
    return output_of(start_python(*arguments, **keywords))
