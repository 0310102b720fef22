"""SciPy's special functions. Kernels cannot call them, so their arguments must be fixed for a whole solve."""

import functools
import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from symbsde.model.functions import Where

_NOT_UFUNCS = ("lambertw", "polygamma", "zeta", "round")


class Special(sp.Function):
    """scipy.special.<word>(*args), or the entry `part` of that if it returns several."""

    word: ClassVar[str]
    part: ClassVar[int | None]

    @classmethod
    def eval(cls, *args: sp.Expr) -> sp.Expr | None:
        if not all(arg.is_number for arg in args):
            return None
        from scipy import special

        with np.errstate(all="ignore"):
            value = getattr(special, cls.word)(*map(float, args))
        value = complex(value if cls.part is None else value[cls.part])
        return sp.Float(value.real) if math.isfinite(value.real) and not value.imag else sp.nan

    @classmethod
    def form(cls) -> str:
        return f"special.{cls.word}({{all}})" + ("" if cls.part is None else f"[{cls.part}]")


@functools.cache
def special(word: str, part: int | None = None) -> type[Special]:
    return type(word if part is None else f"{word}{part}", (Special,), {"word": word, "part": part})


def _own(word: str, part: int | None = None) -> Callable[..., sp.Expr]:
    return lambda *args: special(word, part)(*args)


def _floor(a: sp.Expr) -> sp.Expr:
    nearest = special("round")(a)
    return Where(nearest - a, nearest - 1, nearest)


_SAME_NAME = (
    "gamma",
    "digamma",
    "polygamma",
    "beta",
    "erfi",
    "erfinv",
    "erfcinv",
    "zeta",
    "loggamma",
)
_RENAMED = {
    "binomial": "binom", "RisingFactorial": "poch", "besselj": "jv", "bessely": "yv",
    "besseli": "iv", "besselk": "kv", "Ei": "expi", "elliptic_k": "ellipk",
    "elliptic_f": "ellipkinc", "legendre": "eval_legendre",
    "laguerre": "eval_laguerre", "assoc_laguerre": "eval_genlaguerre",
    "chebyshevt": "eval_chebyt", "chebyshevu": "eval_chebyu", "gegenbauer": "eval_gegenbauer",
    "jacobi": "eval_jacobi",
}  # fmt: skip
_PARTS = {
    "airy": ("airyai", "airyaiprime", "airybi", "airybiprime"),
    "fresnel": ("fresnels", "fresnelc"),
    "sici": ("Si",),
    "shichi": ("Shi",),
}
# By sympy's name, the same function in SciPy's terms.
_TRANSLATIONS: dict[str, Callable[..., sp.Expr]] = {
    **{name: _own(name) for name in _SAME_NAME},
    **{name: _own(word) for name, word in _RENAMED.items()},
    **{name: _own(word, k) for word, names in _PARTS.items() for k, name in enumerate(names)},
    "lowergamma": lambda s, x: special("gammainc")(s, x) * special("gamma")(s),
    "uppergamma": lambda s, x: special("gammaincc")(s, x) * special("gamma")(s),
    "betainc_regularized": lambda a, b, p, q: special("betainc")(a, b, q) - special("betainc")(a, b, p),
    "betainc": lambda a, b, *ends: _TRANSLATIONS["betainc_regularized"](a, b, *ends) * special("beta")(a, b),
    "expint": lambda n, x: sp.exp(-x) * special("hyperu")(1, 2 - n, x),  # expn would round n
    "elliptic_e": lambda *args: special("ellipe" if len(args) == 1 else "ellipeinc")(*args),
    "jn": lambda n, x: sp.sqrt(sp.pi / (2 * x)) * special("jv")(n + sp.S.Half, x),
    "yn": lambda n, x: sp.sqrt(sp.pi / (2 * x)) * special("yv")(n + sp.S.Half, x),
    "factorial": lambda a: special("gamma")(a + 1),  # SciPy's is 0 below 0
    # Below 0 these are complex, and SciPy drops the imaginary part. The logarithm makes that NaN.
    "Ci": lambda x: special("sici", 1)(Where(x, x, sp.log(x))),
    "Chi": lambda x: special("shichi", 1)(Where(x, x, sp.log(x))),
    "li": lambda x: special("expi")(sp.log(x)),
    "LambertW": _own("lambertw"),
    "floor": _floor,
    "ceiling": lambda a: -_floor(-a),
    "Mod": lambda a, b: a - b * _floor(a / b),
}
_HYPERGEOMETRIC = {(0, 1): "hyp0f1", (1, 1): "hyp1f1", (2, 1): "hyp2f1"}


def translation(node: sp.Basic) -> tuple[Callable[..., sp.Expr], tuple[sp.Expr, ...]] | None:
    """A function and its arguments, if SciPy has it. sympy.Function("ndtr") names one of SciPy's directly."""
    name = node.func.__name__
    if isinstance(node, AppliedUndef):
        from scipy import special as library

        function = getattr(library, name, None)
        fits = isinstance(function, np.ufunc) and f"{'d' * len(node.args)}->d" in function.types
        return (special(name), node.args) if fits or name in _NOT_UFUNCS else None
    if isinstance(node, sp.hyper) and (word := _HYPERGEOMETRIC.get((len(node.ap), len(node.bq)))):
        return special(word), (*node.ap, *node.bq, node.argument)
    return (_TRANSLATIONS[name], node.args) if name in _TRANSLATIONS else None
