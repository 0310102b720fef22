"""Lists, matrices and frames, as users give them, in the shapes that a declaration needs."""

from typing import Any

import numpy as np
import sympy as sp

from symbsde.errors import ModelError
from symbsde.labels import in_order, refuse_units
from symbsde.model.arrays import explicit, is_variable
from symbsde.model.spec import Vector


def is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple | range | sp.Tuple)


def nested(value: Any, name: str) -> Any:
    if not isinstance(value, sp.Basic | list | tuple):
        refuse_units(value, name, ModelError)
    value = value.to_numpy() if hasattr(value, "columns") else explicit(value)
    value = value.tolist() if hasattr(value, "tolist") else value
    if not is_sequence(value):
        return value
    return [nested(entry, name) for entry in value]


def rows_in_order(diffusion: Any, states: list[str]) -> Any:
    if hasattr(diffusion, "columns") and diffusion.index.dtype.kind not in "iu":
        diffusion = {label: list(row) for label, row in diffusion.iterrows()}
    return in_order(diffusion, states, "diffusion", ModelError)


def flat(value: Any, name: str) -> list[Any]:
    entries = nested(value, name)
    if not isinstance(entries, list):
        return [entries]
    if not any(isinstance(entry, list) for entry in entries):
        return entries
    if len(entries) == 1:
        return flat(entries[0], name)
    if all(isinstance(entry, list) and len(entry) == 1 for entry in entries):
        return [entry[0] for entry in entries]
    raise ModelError(f"{name} must be a flat sequence, a row or a column, but it is a matrix")


def diffusion_rows(value: Any, d: int, m: int | None) -> list[list[Any]]:
    rows = nested(value, "diffusion")
    if not isinstance(rows, list):
        rows = [[rows]]
    elif not any(isinstance(row, list) for row in rows):
        if d > 1 and m != 1:
            raise ModelError(
                f"diffusion is a flat sequence, which is ambiguous for {d} states; "
                "give a d x m matrix, such as sympy.diag(...) for independent noises"
            )
        rows = [rows] if d == 1 else [[entry] for entry in rows]
    if not rows or not all(isinstance(row, list) and row and len(row) == len(rows[0]) for row in rows):
        raise ModelError("diffusion has empty rows or rows of different lengths; give a d x m matrix")
    if len(rows) != d or m not in (None, len(rows[0])):
        raise ModelError(
            f"diffusion has shape {len(rows)} x {len(rows[0])}, but needs {d} x {m or 'm'}: "
            "a row for each state in x and a column for each symbol in z"
        )
    return rows


def symbols_in(value: Any, name: str) -> Vector:
    entries = flat(value, name)
    if not entries or not all(is_variable(entry) for entry in entries):
        raise ModelError(f"{name} must be a sympy Symbol or a sequence of them, got {value!r}")
    return tuple(entries)


def by_component(value: Any, name: str, n: int) -> list[Any]:
    entries = nested(value, name)
    if not isinstance(entries, list) or len(entries) != n:
        given = f"has length {len(entries)}" if isinstance(entries, list) else "is not a list"
        raise ModelError(f"{name} {given}, but y has {n} components; give one for each")
    return entries


def gradient_symbols(value: Any, d: int) -> Vector:
    symbols = symbols_in(value, "gradient")
    if len(symbols) != d:
        raise ModelError(f"gradient has {len(symbols)} symbols, but x has {d} states; give one for each")
    return symbols


def hessian_symbols(value: Any, d: int) -> tuple[Vector, ...]:
    rows = nested(value, "hessian")
    rows = tuple(symbols_in(row, "hessian") for row in (rows if isinstance(rows, list) else [rows]))
    if [len(row) for row in rows] != [d] * d:
        raise ModelError(f"hessian must be a {d} x {d} matrix of symbols, one row for each state")
    for i, j in np.ndindex(d, d):
        if rows[i][j] != rows[j][i]:
            raise ModelError(
                f"hessian is not symmetric: it has {rows[i][j]} and {rows[j][i]}; use one for both"
            )
    return rows
