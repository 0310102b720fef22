"""Real-only functions that stand in for sympy's.

sympy's Max, Abs and Piecewise use complex calculus, split ties wrongly and are slow when wide, and
its erfc and exp rewrite themselves into forms that cancel or overflow. These do none of that.
"""

from collections.abc import Callable, Sequence
from typing import Any

import sympy as sp


class RealFunction(sp.Function):
    @staticmethod
    def standard(*args: sp.Expr) -> sp.Expr:
        """The same value in sympy's own functions."""
        raise NotImplementedError

    @classmethod
    def eval(cls, *args: sp.Expr) -> sp.Expr | None:
        if all(arg.is_number for arg in args):
            value = cls.standard(*args).doit()
            return value if value.is_Number else value.evalf(17)
        return None

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        text: str = printer._print(self.standard(*self.args))
        return text if exp is None else rf"\left({text}\right)^{{{exp}}}"


class Where(RealFunction):
    """Where(g, a, b) is a where g > 0, and b elsewhere."""

    @staticmethod
    def standard(*args: sp.Expr) -> sp.Expr:
        return sp.Piecewise((args[1], args[0] > 0), (args[2], True))

    @classmethod
    def eval(cls, *args: sp.Expr) -> sp.Expr | None:
        switch, above, otherwise = args
        if above == otherwise:
            return above
        if switch.is_number and switch.is_comparable:
            return above if switch > 0 else otherwise
        return None


class Seamless(Where):
    """A choice that makes no kink or jump of its own."""


class Joined(Where):
    """A choice that jumps, within a formula that is known to have only a kink there."""


class Remainder(RealFunction):
    """Remainder(a, length) lies between 0 and the length. Its jumps must be those of a Where around it."""

    @staticmethod
    def standard(*args: sp.Expr) -> sp.Expr:
        return sp.Mod(*args, evaluate=False)


class Sinc(RealFunction):
    @staticmethod
    def standard(*args: sp.Expr) -> sp.Expr:
        return sp.sinc(*args)

    def in_pieces(self) -> sp.Expr:
        """sin(g) / g and its derivatives cancel near 0. Up to 1/2, this series is exact to 1e-19."""
        (g,) = self.args
        series = sp.Add(*((-1) ** k * g ** (2 * k) / sp.factorial(2 * k + 1) for k in range(8)))
        return Seamless(g**2 - sp.Rational(1, 4), sp.sin(g) / g, series)


class Larger(RealFunction):
    @staticmethod
    def standard(*args: sp.Expr) -> sp.Expr:
        return sp.Max(*args, evaluate=False)


class Smaller(RealFunction):
    @staticmethod
    def standard(*args: sp.Expr) -> sp.Expr:
        return sp.Min(*args, evaluate=False)


class Magnitude(RealFunction):
    @staticmethod
    def standard(*args: sp.Expr) -> sp.Expr:
        return sp.Abs(*args, evaluate=False)


class Erfc(RealFunction):
    @staticmethod
    def standard(*args: sp.Expr) -> sp.Expr:
        return sp.erfc(*args, evaluate=False)


class Logistic(RealFunction):
    @staticmethod
    def standard(*args: sp.Expr) -> sp.Expr:
        return 1 / (1 + sp.exp(-args[0]))


class Softplus(RealFunction):
    @staticmethod
    def standard(*args: sp.Expr) -> sp.Expr:
        return sp.log(1 + sp.exp(args[0]))


class Expm1(RealFunction):
    @staticmethod
    def standard(*args: sp.Expr) -> sp.Expr:
        return sp.exp(args[0]) - 1


SMOOTH = (
    sp.exp, sp.log, sp.sin, sp.cos, sp.tan, sp.asin, sp.acos, sp.atan,
    sp.sinh, sp.cosh, sp.tanh, sp.asinh, sp.acosh, sp.atanh, sp.erf,
)  # fmt: skip

# The words of a stored declaration. Released files use them, so none may be removed or changed.
VOCABULARY: dict[str, Any] = {
    **{function.__name__: function for function in SMOOTH},
    "where": Where,
    "max": Larger,
    "min": Smaller,
    "abs": Magnitude,
    "erfc": Erfc,
    "logistic": Logistic,
    "softplus": Softplus,
    "expm1": Expm1,
    "sinc": Sinc,
    "seamless": Seamless,
}


def sign(argument: sp.Expr) -> sp.Expr:
    return Where(argument, 1, Where(-argument, -1, 0))


def balanced(pair: Callable[[sp.Expr, sp.Expr], sp.Expr], operands: Sequence[sp.Expr]) -> sp.Expr:
    """Reduce by a tree of pairs, which keeps a wide Max shallow."""
    if len(operands) == 1:
        return operands[0]
    half = len(operands) // 2
    return pair(balanced(pair, operands[:half]), balanced(pair, operands[half:]))
