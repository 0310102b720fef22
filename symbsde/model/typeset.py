"""A model as LaTeX."""

import re
from collections.abc import Iterable

import sympy as sp

from symbsde.model.graph import parts_to_name, room_to_recurse, substitute
from symbsde.model.spec import Spec

_LARGEST_SHOWN = 10
_GREEK_OR_PLAIN = re.compile(
    r"[^\W_]+(_[^\W_]+)*"
    r"|\\(alpha|beta|gamma|delta|epsilon|zeta|eta|theta|kappa|lambda|mu|nu|xi|rho|sigma|tau|phi|chi|psi|omega)"
    r"(_\{?\w+\}?)?"
)


class Typesetter:
    """Sets `expressions`, or others like them. `definitions` are lines for their shared parts."""

    def __init__(self, spec: Spec, expressions: Iterable[sp.Expr]) -> None:
        self._names = {symbol: _symbol(label) for symbol, label in spec.labels.items()}
        # Side by side, S and vol would read as one word.
        self._times = "dot" if any(r"\mathrm" in name for name in self._names.values()) else None
        self._shared: dict[sp.Expr, sp.Expr] = {}
        self.definitions: list[str] = []
        for k, part in enumerate(parts_to_name(expressions), 1):
            self.definitions.append(rf"\#_{{{k}}} &= {self(part)}")
            self._shared[part] = symbol = sp.Symbol(f"_{k}")
            self._names[symbol] = rf"\#_{{{k}}}"

    def __call__(self, expression: sp.Basic) -> str:
        named = substitute(expression, self._shared) if self._shared else expression
        return str(sp.latex(named, symbol_names=self._names, mul_symbol=self._times))


def _symbol(label: str) -> str:
    if entry := re.fullmatch(r"(\w+)\[([\d, ]+)\]", label):
        return f"{{{_symbol(entry[1])}}}_{{{entry[2]}}}"
    if _GREEK_OR_PLAIN.fullmatch(label) and label.count("{") == label.count("}"):
        return re.sub(r"^[^\W\d_]{2,}", r"\\mathrm{\g<0>}", str(sp.latex(sp.Symbol(label))))
    special = {"\\": r"\backslash ", "^": r"\wedge ", "~": r"\sim "} | {c: "\\" + c for c in "#$%&_{}"}
    return r"\mathrm{" + "".join(special.get(c, c if c.isprintable() else " ") for c in label) + "}"


@room_to_recurse()
def equations(spec: Spec) -> str:
    show = Typesetter(spec, spec.expressions())
    lines = [r"dX_t &= b\,dt + \sigma\,dW_t", r"Y_t &= \xi(X_T) + \int_t^T f\,ds - \int_t^T Z_s\,dW_s"]
    if spec.d <= _LARGEST_SHOWN:
        for name, entries in (
            ("X", spec.x),
            ("X_0", spec.x0),
            ("b", spec.drift),
            (r"\sigma", spec.diffusion),
        ):
            matrix = sp.ImmutableMatrix(entries)
            lines.append(f"{name} &= {show(matrix[0] if matrix.shape == (1, 1) else matrix)}")
    else:
        lines.append(rf"X &\in \mathbb{{R}}^{{{spec.d}}}")
    lines += [
        f"f &= {show(spec.driver)}",
        rf"\xi &= {show(spec.terminal)}",
        f"T &= {show(sp.oo if spec.stationary else spec.T)}",
    ]
    for name, entries in ((r"\nabla u", spec.gradient), (r"\nabla^2 u", spec.hessian)):
        lines += [f"{name} &= {show(sp.ImmutableMatrix(entries))}"] if entries else []
    when = "" if spec.exercise_times is None else rf"\quad\text{{at {len(spec.exercise_times)} times}}"
    for relation, bound in ((r"\ge", spec.obstacle), (r"\le", spec.upper_obstacle)):
        if bound is not None:
            lines.append(f"Y &{relation} {show(bound)}{when}")
    for side, holder, component, value in spec.exercise_rules:
        level = spec.entries_given(spec.obstacle if side > 0 else spec.upper_obstacle)[holder]
        lines.append(
            rf"{show(spec.unknowns[component])} &= {show(value)} "
            rf"\quad\text{{where }} {show(spec.unknowns[holder])} = {show(level)}{when}"
        )
    for state, ends in spec.barriers.items():
        levels = ", ".join(show(end) for end in ends if end is not None)
        once = rf"\quad\text{{once }} {show(state)} \text{{ hits }} {levels}"
        knocked = [(show(spec.unknowns[k]), value) for k, value in spec.entries_given(spec.rebate).items()]
        lines += [
            f"{y} &= {show(value)} {once}"
            for y, value in (knocked if spec.going_on else [("Y", spec.rebate)])
        ]
    for state, ends in spec.reflecting.items():
        levels = ", ".join(show(end) for end in ends if end is not None)
        lines.append(
            rf"-\partial_n u &= {show(spec.flux)} \quad\text{{inwards, where }} {show(state)} "
            rf"\text{{ is reflected at }} {levels}"
        )
    for state, (low, high) in spec.periodic.items():
        lines.append(rf"{show(state)} &\in \left[{show(low)}, {show(high)}\right) \quad\text{{on a circle}}")
    for event in spec.events:
        after = ", ".join(show(event.x.get(state, state)) for state in spec.x[:_LARGEST_SHOWN])
        dates = (
            rf"\text{{at the knots of }} {show(event.schedule)}"
            if event.schedule
            else rf"\text{{at {len(event.times)} times}}"
        )
        lines.append(rf"Y_{{t-}} &= {show(event.y)}, \quad {show(spec.y)} = u(t+, {after}) \quad{dates}")
    for jump in spec.jumps:
        after = ", ".join(show(jump.x.get(state, state)) for state in spec.x[:_LARGEST_SHOWN])
        law = rf", \quad {show(jump.mark)} \sim {show(jump.density)}" if jump.mark else ""
        lines.append(rf"X &\to ({after}) \quad\text{{at the rate }} {show(jump.rate)}{law}")
        lines += [
            rf"{show(symbol)} &= \text{{rate}} \cdot E\left[{show(integrand)}\right]"
            for symbol, integrand in jump.integrals.items()
        ]
    return "\\begin{aligned}\n" + " \\\\\n".join(lines + show.definitions) + "\n\\end{aligned}"
