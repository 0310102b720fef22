"""Print an expression as Python: for numpy arrays, for a numba kernel, or exactly, to store or to read."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Literal

import sympy as sp

from symbsde.derive.driver import Clip
from symbsde.derive.paper import Nearest
from symbsde.derive.stencils import Offset, Stencil
from symbsde.model import functions as real
from symbsde.model.special import Special
from symbsde.model.tables import AtPlaces, Knots, Lookup, Place, at_places

Dialect = Literal["array", "kernel", "stored", "prose"]  # prose is as stored, but cut short
_LONGEST_PROSE = 600  # characters
_SUM, _PRODUCT, _POWER, _ATOM = range(4)
# numba's time grows with the square of a kernel's branches. So past a few dozen, a choice is an index.
_BRANCH, _SELECTION, _MOST_BRANCHES = "({1} if {0} > 0.0 else {2})", "({2}, {1})[int({0} > 0.0)]", 40

_ARRAY = {
    **{f: f"np.{re.sub('^a', 'arc', f.__name__)}({{0}})" for f in real.SMOOTH},
    sp.erf: "special.erf({0})",
    real.Erfc: "special.erfc({0})",
    real.Where: "np.where({0} > 0.0, {1}, {2})",
    real.Seamless: "np.where({0} > 0.0, {1}, {2})",
    real.Joined: "np.where({0} > 0.0, {1}, {2})",
    real.Remainder: "np.mod({0}, {1})",
    real.Larger: "np.maximum({0}, {1})",  # unlike max, it keeps a NaN
    real.Smaller: "np.minimum({0}, {1})",
    real.Magnitude: "abs({0})",
    real.Logistic: "(1.0 / (1.0 + np.exp(-({0}))))",
    real.Softplus: "np.logaddexp(0.0, {0})",
    real.Expm1: "np.expm1({0})",
    Nearest: "np.rint({0})",
}
_STORED = {
    **{function: f"{word}({{all}})" for word, function in real.VOCABULARY.items()},
    Clip: "clip({0}, -{1}, {1})",
    Nearest: "round({0})",
    real.Joined: "where({all})",
    real.Remainder: "mod({all})",
}
_FORMS: dict[Dialect, Mapping[type, str]] = {
    "array": _ARRAY,
    "kernel": _ARRAY
    | {
        sp.erf: "math.erf({0})",
        real.Erfc: "math.erfc({0})",
        real.Where: _BRANCH,
        real.Seamless: _BRANCH,
        real.Joined: _BRANCH,
        Clip: "min(max({0}, -{1}), {1})",
    },
    "stored": _STORED,
    "prose": _STORED,
}


class Printer:
    def __init__(self, dialect: Dialect, renamed: Mapping[sp.Expr, str] | None = None) -> None:
        self._exact, self._on_arrays = dialect in ("stored", "prose"), dialect == "array"
        self._longest = _LONGEST_PROSE if dialect == "prose" else math.inf
        self._forms, self._branches = _FORMS[dialect], 0
        self._module = "" if self._exact else "np."
        self._printed = {symbol: (text, _ATOM) for symbol, text in (renamed or {}).items()}

    def __call__(self, expression: sp.Expr) -> str:
        return self._within(expression, _SUM)

    def name(self, parts: Iterable[sp.Expr]) -> dict[str, str]:
        """Their definitions, as _1, _2, ... Hereafter they go by those names, which no symbol has."""
        definitions = {}
        for k, part in enumerate(parts, 1):
            definitions[f"_{k}"] = self(part)
            self._printed[part] = f"_{k}", _ATOM
        return definitions

    def _within(self, node: sp.Expr, binding: int) -> str:
        if node not in self._printed:
            text, own = self._print(node)
            self._printed[node] = text if len(text) <= self._longest else f"{text[:_LONGEST_PROSE]} ...", own
        text, own = self._printed[node]
        return f"({text})" if own < binding else text

    def _print(self, node: sp.Expr) -> tuple[str, int]:
        if node.is_Symbol:
            return node.name, _ATOM
        if node == sp.pi:
            return self._module + "pi", _ATOM
        if node == sp.E:
            return f"{self._module}exp({self(sp.S.One)})", _ATOM
        if node.is_Atom:
            return self._number(node)
        if node.is_Add:
            return self._sum(node), _SUM
        if node.is_Mul or (node.is_Pow and node.exp.is_Number and node.exp < 0):
            return self._product(node)
        if node.is_Pow:
            return self._power(*node.args)
        if isinstance(node, Lookup | AtPlaces | Place | Knots):
            return self._of_a_table(node), _ATOM
        args = [self(arg) for arg in node.args]
        form = node.form() if isinstance(node, Special) else self._forms[node.func]
        if form == _BRANCH:
            self._branches += 1
            form = form if self._branches <= _MOST_BRANCHES else _SELECTION
        return form.format(*args, all=", ".join(args)), _ATOM

    def _of_a_table(self, node: sp.Expr) -> str:
        """Stored text has square brackets, which tell a table from a function of the same name."""
        table = self(node.args[0])
        if isinstance(node, Knots):
            return f"{table}.knots[0]"
        if isinstance(node, Place):
            _, axis, argument, differentiated = node.args
            if self._exact or self._on_arrays:
                return f"{table}.place({axis}, {self(argument)})"
            return f"table_place({table}, {axis}, {self(argument)}, {differentiated})"
        orders, arguments = f"{node.args[1]}, {node.args[2]}", ", ".join(map(self, node.args[3:]))
        if not (self._exact or self._on_arrays):
            if isinstance(node, Lookup):
                return self(at_places(node))
            return f"table_value({table}, {orders}, {arguments}{', 0.0' * (5 - len(node.args))})"
        if isinstance(node, AtPlaces):  # in a comment, where its places may have been given names
            arguments = ", ".join(
                self(part.args[2] if isinstance(part, Place) else part) for part in node.args[3:]
            )
        if orders != "0, 0":
            return f"{table}.derivative({orders}, {arguments})"
        return f"{table}[{arguments}]" if self._exact else f"{table}({arguments})"

    def _number(self, number: sp.Expr) -> tuple[str, int]:
        # Code gets floats only: integers wrap around in numba and refuse negative powers in numpy.
        text = str(number) if self._exact and number.is_Rational else repr(float(number))
        if number.is_Rational and len(str(number)) + 2 < len(text) and number.q > 1 and not self._exact:
            text = f"{number.p} / {number.q}"  # Python folds it to the same float
        text = text.replace("inf", "np.inf").replace("nan", "np.nan")
        return text, _SUM if text.startswith("-") else _PRODUCT if "/" in text else _ATOM

    def _sum(self, node: sp.Add) -> str:
        terms = sorted(
            (term.is_number, text.startswith("-"), _natural(text), text)
            for term in node.args
            if (text := self(term))
        )
        first, *rest = (text for *_, text in terms)
        return first + "".join(f" - {text[1:]}" if text.startswith("-") else f" + {text}" for text in rest)

    def _product(self, node: sp.Expr) -> tuple[str, int]:
        coefficient, rest = node.as_coeff_Mul()
        above, below = [], []
        for factor in sp.Mul.make_args(rest):
            if factor.is_Pow and factor.exp.is_Number and factor.exp < 0:
                below.append(
                    self._within(sp.Pow(factor.base, -factor.exp, evaluate=factor.exp == -1), _POWER)
                )
            else:
                above.append(self._within(factor, _POWER))
        above.sort(key=_natural)
        if abs(float(coefficient)) != 1 or not above:
            above.insert(0, self(abs(coefficient)))
        text = " / ".join([" * ".join(above), *sorted(below, key=_natural)])
        return ("-" + text, _SUM) if coefficient < 0 else (text, _PRODUCT)

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> tuple[str, int]:
        root, operand = f"{self._module}sqrt({self(base)})", self._within(base, _ATOM)
        if exponent == sp.S.Half:
            return root, _ATOM
        if exponent == 2 and self._on_arrays:
            # numpy's ** rounds a number's square and an array's differently, so R^2 - x^2 is not 0 at x = R.
            return f"np.square({self(base)})", _ATOM
        if exponent.is_Integer and exponent < 100:
            return f"{operand}**{exponent}", _POWER
        if exponent.is_Rational and exponent.q == 2 and exponent < 100 and not self._exact:
            return f"{root}**{exponent.p}", _POWER
        return f"{operand}**{self._within(exponent, _ATOM)}", _POWER


def _natural(text: str) -> tuple[bool, list[str]]:
    """A sort key that puts names before brackets, and x2 before x10."""
    return text.startswith("("), [
        part.zfill(9) if part.isdigit() else part for part in re.split(r"(\d+)", text[:200])
    ]


def print_stencil(stencil: Stencil, array: str, centre: str) -> str:
    def sample(offset: Offset) -> str:
        index = centre
        for axis, distance in enumerate(offset):
            stride = f"stride_{axis}" if abs(distance) == 1 else f"{abs(distance)} * stride_{axis}"
            if distance:
                index += (
                    f" {'+' if distance > 0 else '-'} {abs(distance) if axis == len(offset) - 1 else stride}"
                )
        return f"{array}[{index}]"

    text = ""
    for weight, samples in stencil.groups:
        group = "".join(f" {'+' if sign > 0 else '-'} {sample(offset)}" for sign, offset in samples)[3:]
        if len(samples) > 1 and len(stencil.groups) > 1:
            group = f"({group})"
        text += f" {'+' if weight > 0 else '-'} " + (
            group if abs(weight) == 1 else f"{abs(weight)}.0 * {group}"
        )
    return text[3:] if text.startswith(" +") else f"-{text[3:]}"
