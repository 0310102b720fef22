"""The points of a sweep: a product of ranges, or the rows of a table."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from symbsde.errors import OptionError, unknown_name
from symbsde.interface.model import Model
from symbsde.solve.arguments import finite_number

MAX_POINTS = 10_000_000
Point = tuple[float, ...]


@dataclass(frozen=True)
class Design:
    """`values` has a list for each name. Rows take one from each in step; a product, all combinations."""

    names: tuple[str, ...]
    values: tuple[tuple[float, ...], ...]
    is_product: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.values if self.is_product else self.values[:1]))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def points(self) -> Iterator[Point]:
        return itertools.product(*self.values) if self.is_product else zip(*self.values, strict=True)


def target_of(model: Model, name: str) -> tuple[str, int]:
    """("parameter", 0), ("T", 0) or ("x0", axis). A parameter wins if it has one of the other names."""
    targets = {"T": ("T", 0), **({"x0": ("x0", 0)} if model.d == 1 else {})}
    for i, state in enumerate(model.states):
        targets |= {f"x0.{state}": ("x0", i)}
    targets |= dict.fromkeys(model.defaults, ("parameter", 0))
    if name == "x0" and name not in targets:
        raise OptionError(f"x0 has {model.d} entries; name one of them, as in 'x0.{model.states[0]}'")
    if name not in targets:
        raise OptionError(unknown_name("parameter", name, targets))
    return targets[name]


def read_design(model: Model, given: Any) -> Design:
    """A mapping is a product; a sequence of mappings, or a data frame, is a table."""
    if hasattr(given, "columns") and hasattr(given, "to_dict"):
        given = given.to_dict("records")
    is_product = isinstance(given, Mapping)
    if not is_product:
        if not isinstance(given, Sequence) or not all(isinstance(row, Mapping) for row in given):
            raise OptionError(
                f"a sweep takes a dict of lists, or a list of dicts, not {type(given).__name__}"
            )
        for number, row in enumerate(given):
            if row.keys() != given[0].keys():
                raise OptionError(
                    f"row {number} has {list(row)}, but row 0 has {list(given[0])}; give the same names"
                )
        given = {key: [row[key] for row in given] for key in (given[0] if given else ())}
    names = tuple(getattr(key, "name", key) for key in given)
    targets = [(name, *target_of(model, name)) for name in names]
    if len({(name if kind == "parameter" else None, kind, axis) for name, kind, axis in targets}) < len(
        names
    ):
        raise OptionError(f"the names {list(names)} vary one thing twice; keep one of them")
    design = Design(
        names,
        tuple(_column(name, values) for name, values in zip(names, given.values(), strict=True)),
        is_product,
    )
    if not names or not 0 < design.size <= MAX_POINTS:
        raise OptionError(
            f"the sweep has {design.size if names else 0:,} points; give from 1 to {MAX_POINTS:,}"
        )
    return design


def _column(name: str, values: Any) -> tuple[float, ...]:
    if isinstance(values, range) and len(values) > MAX_POINTS:
        raise OptionError(f"{name!r} has {len(values):,} values; a sweep takes at most {MAX_POINTS:,} points")
    entries = values if isinstance(values, list | tuple | range) else np.atleast_1d(values).tolist()
    return tuple(finite_number(value, f"a value of {name!r}") for value in entries)
