"""Read back the declaration that a generated module carries as plain data. Nothing is evaluated."""

import ast
from collections.abc import Mapping
from typing import Any

import sympy as sp

from symbsde.errors import ModelError
from symbsde.interface.table import Table
from symbsde.model.functions import VOCABULARY
from symbsde.model.graph import interned, room_to_recurse
from symbsde.model.names import safe_identifiers
from symbsde.model.spec import EventSpec, JumpSpec, Spec
from symbsde.model.special import special
from symbsde.model.tables import lookup


@room_to_recurse()
def restore(declaration: Mapping[str, Any]) -> Spec:
    try:
        return _restore(declaration)
    except (KeyError, TypeError, SyntaxError, AttributeError) as error:
        raise ModelError(
            f"the module's DECLARATION is damaged ({error!r}); compile the model again"
        ) from None


def _restore(data: Mapping[str, Any]) -> Spec:
    is_system, jumps = isinstance(data["y"], list), data.get("jumps", ())
    ys = data["y"] if is_system else [data["y"]]
    stored = [data["t"], *data["x"], *ys, *data["z"], *data["parameters"], *data.get("gradient", ())]
    stored += [entry for i, row in enumerate(data.get("hessian", ())) for entry in row[i % len(row) :]]
    stored += [symbol for jump in jumps for symbol in jump["integrals"]]
    stored += dict.fromkeys(jump["mark"] for jump in jumps if jump["mark"])
    stored += dict.fromkeys(symbol for jump in jumps for symbol in jump["change"])
    labels = [data["labels"].get(name, name) for name in stored]
    symbols = dict(zip(stored, map(sp.Symbol, safe_identifiers(labels)), strict=True))
    known = dict(symbols)

    def read(value: Any) -> Any:
        if isinstance(value, str):
            return _expression(ast.parse(value, mode="eval").body, known)
        if isinstance(value, dict):
            return {symbols[name]: read(entry) for name, entry in value.items()}
        return None if value is None else tuple(map(read, value))

    def of_y(value: Any) -> Any:
        if value is None or not is_system:
            return read(value)
        return sp.Tuple(*(read(y if entry is None else entry) for y, entry in zip(ys, value, strict=True)))

    for name, text in data.get("shared", {}).items():
        known[name] = interned(read(text))
    noises = range(len(data["z"]) // len(ys))
    return Spec(
        name=data["name"],
        labels=dict(zip(symbols.values(), labels, strict=True)),
        parameters={
            symbols[name]: Table(**value) if isinstance(value, dict) else value
            for name, value in data["parameters"].items()
        },
        diffusion=tuple(read([row.get(j, "0") for j in noises]) for row in data["diffusion"]),
        domain=read(data.get("domain", {})),
        barriers=read(data.get("barriers", {})),
        reflecting=read(data.get("reflecting", {})),
        periodic=read(data.get("periodic", {})),
        flux=of_y(data.get("flux", ["0"] * len(ys) if is_system else "0")),
        exercise_times=read(data.get("exercise_times")),
        jumps=tuple(JumpSpec(*(read(jump[key]) for key in JumpSpec._fields)) for jump in jumps),
        gradient=read(data.get("gradient", ())),
        hessian=read(data.get("hessian", ())),
        stationary=data.get("stationary", False),
        events=tuple(
            EventSpec(read(event["times"]), read(event["schedule"]), read(event["x"]), of_y(event["y"]))
            for event in data.get("events", ())
        ),
        **{key: read(data[key]) for key in ("t", "x", "z", "drift", "x0", "T")},
        **{key: of_y(data[key]) for key in ("y", "driver", "terminal", "rebate")},
        **{key: of_y(data.get(key)) for key in ("obstacle", "upper_obstacle")},
        **{key: of_y(data.get(key)) for key in ("on_exercise", "on_upper_exercise")},
    )


def _expression(node: ast.expr, symbols: Mapping[str, sp.Symbol]) -> sp.Expr:
    def read(child: ast.expr) -> sp.Expr:
        return _expression(child, symbols)

    match node:
        case ast.Constant(value=int() | float() as number):
            return sp.sympify(number)
        case ast.Name(id=name):
            return sp.pi if name == "pi" else symbols[name]
        case ast.UnaryOp(op=ast.USub()):
            return -read(node.operand)
        case ast.Subscript(ast.Name(id=name), arguments):
            return lookup(symbols[name], *map(read, getattr(arguments, "elts", [arguments])))
        case ast.Call(func=ast.Name(id=name)):
            return (sp.sqrt if name == "sqrt" else VOCABULARY[name])(*map(read, node.args))
        case ast.Call(func=ast.Attribute(value=ast.Name(id="special"), attr=word)):
            return special(word)(*map(read, node.args))
        case ast.Subscript(ast.Call(ast.Attribute(attr=word), args), ast.Constant(int() as part)):
            return special(word, part)(*map(read, args))
        case ast.BinOp(op=ast.Pow()):
            return read(node.left) ** read(node.right)
        case ast.BinOp(op=ast.Mult() | ast.Div()):
            # All at once: sympy would spread a number over a sum that is the only other factor.
            factors = []
            while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Div):
                factors.append(read(node.right) ** (1 if isinstance(node.op, ast.Mult) else -1))
                node = node.left
            if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
                return sp.Mul(-1, read(node.operand), *factors)
            return sp.Mul(read(node), *factors)
        case ast.BinOp(op=ast.Add() | ast.Sub()):
            terms = []
            while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
                terms.append(read(node.right) * (1 if isinstance(node.op, ast.Add) else -1))
                node = node.left
            return sp.Add(read(node), *terms)
    raise SyntaxError(f"unexpected {ast.unparse(node)}")
