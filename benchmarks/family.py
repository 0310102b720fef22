"""A family of random problems, each with an answer that is known by other means."""

import functools
import importlib
import math
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import sympy as sp

import symbsde

t, x, y = sp.symbols("t x y")
Random = np.random.Generator


@dataclass(frozen=True)
class Draw:
    params: dict[str, Any]
    x0: Any
    T: float
    y0: Any  # for a system, an array
    uncertainty: float = 1e-11  # of y0 itself, relative
    z0: Any = None
    z_uncertainty: float = 0.0  # of each entry of z0, absolute
    options: dict[str, Any] = field(default_factory=dict)  # of solve, such as atol


@dataclass(frozen=True)
class Family:
    """`declare` gives keywords of BSDE. Unless it says otherwise, the symbols are t, x and y, the start is 1,
    and every other symbol is a parameter with a default of 0.5.
    """

    name: str
    declare: Callable[[], dict[str, Any]]
    draw: Callable[[Random], Draw]
    tightest: float  # the range of rtol that the family is asked for
    loosest: float = 1e-3

    @functools.cached_property
    def solver(self) -> ModuleType:
        keywords = {"t": t, "x": x, "y": y, "T": 1} | self.declare()
        states, used = list(sp.flatten([keywords["x"]])), _symbols_in(keywords)
        controls = _symbols_in([keywords.get(key) for key in ("y", "z", "gradient", "hessian")])
        for jump in keywords.get("jumps", ()):
            controls |= _symbols_in([jump.mark, jump.change, list(jump.integrals or ())])
        parameters = dict.fromkeys(sorted(used - {t, y, *states, *controls}, key=str), 0.5)
        parameters |= keywords.pop("parameters", {})
        defaults = {"name": self.name, "x0": [1] * len(states), "parameters": parameters}
        return symbsde.compile(symbsde.BSDE(**defaults | keywords))


def _symbols_in(value: Any) -> set[sp.Symbol]:
    if isinstance(value, symbsde.Event | symbsde.Jump):
        value = vars(value)
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple | np.ndarray):
        return set().union(*map(_symbols_in, value))
    return set(value.free_symbols) if isinstance(value, sp.Basic | sp.MatrixBase) else set()


def family(
    declare: Callable[[], dict[str, Any]], tightest: float = 1e-7, loosest: float = 1e-3
) -> Callable[[Callable[[Random], Draw]], Family]:
    """Turns a function that draws a problem into the Family of that name."""
    return lambda draw: Family(draw.__name__, declare, draw, tightest, loosest)


def families_in(name: str) -> list[Family]:
    """Those of a module of benchmarks, or of every module of a package."""
    module = importlib.import_module(f"benchmarks.{name}")
    parts = [f"{name}.{part.name}" for part in pkgutil.iter_modules(getattr(module, "__path__", []))]
    lists = (value if isinstance(value, list) else [value] for value in vars(module).values())
    own = [value for values in lists for value in values if isinstance(value, Family)]
    return own + [found for part in parts for found in families_in(part)]


def spread(random: Random, low: float, high: float) -> float:
    """Uniform in the logarithm."""
    return math.exp(random.uniform(math.log(low), math.log(high)))
