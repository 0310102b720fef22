"""A model as LaTeX."""

import re

import sympy as sp

from symbsde.model.spec import Spec

_LARGEST_SHOWN = 10
_GREEK_OR_PLAIN = re.compile(
    r"[^\W_]+(_[^\W_]+)*"
    r"|\\(alpha|beta|gamma|delta|epsilon|zeta|eta|theta|kappa|lambda|mu|nu|xi|rho|sigma|tau|phi|chi|psi|omega)"
    r"(_\{?\w+\}?)?"
)


def latex(spec: Spec, expression: sp.Basic) -> str:
    names = {symbol: _symbol(label) for symbol, label in spec.labels.items()}
    return str(sp.latex(expression, symbol_names=names))


def _symbol(label: str) -> str:
    if _GREEK_OR_PLAIN.fullmatch(label) and label.count("{") == label.count("}"):
        return str(sp.latex(sp.Symbol(label)))
    special = {"\\": r"\backslash ", "^": r"\wedge ", "~": r"\sim "} | {c: "\\" + c for c in "#$%&_{}"}
    return r"\mathrm{" + "".join(special.get(c, c if c.isprintable() else " ") for c in label) + "}"


def equations(spec: Spec) -> str:
    def show(expression: sp.Basic) -> str:
        return latex(spec, expression)

    lines = [r"dX_t &= b\,dt + \sigma\,dW_t", r"Y_t &= \xi(X_T) + \int_t^T f\,ds - \int_t^T Z_s\,dW_s"]
    if spec.d <= _LARGEST_SHOWN:
        for name, entries in (
            ("X", spec.x),
            ("X_0", spec.x0),
            ("b", spec.drift),
            (r"\sigma", spec.diffusion),
        ):
            matrix = sp.Matrix(entries)
            lines.append(f"{name} &= {show(matrix[0] if matrix.shape == (1, 1) else matrix)}")
    else:
        lines.append(rf"X &\in \mathbb{{R}}^{{{spec.d}}}")
    lines += [f"f &= {show(spec.driver)}", rf"\xi &= {show(spec.terminal)}", f"T &= {show(spec.T)}"]
    when = "" if spec.exercise_times is None else rf"\quad\text{{at {len(spec.exercise_times)} times}}"
    for relation, bound in ((r"\ge", spec.obstacle), (r"\le", spec.upper_obstacle)):
        if bound is not None:
            lines.append(f"Y &{relation} {show(bound)}{when}")
    for state, ends in spec.barriers.items():
        levels = ", ".join(show(end) for end in ends if end is not None)
        lines.append(rf"Y &= {show(spec.rebate)} \quad\text{{once }} {show(state)} \text{{ hits }} {levels}")
    return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"
