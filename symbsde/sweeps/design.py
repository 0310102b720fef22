"""The points of a sweep: a product of ranges, or the rows of a table."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from symbsde.errors import OptionError
from symbsde.interface.functions import Array
from symbsde.interface.model import Model
from symbsde.labels import name_of, refuse_units
from symbsde.sheets.numerals import is_quantity
from symbsde.sheets.summaries import refuse_summaries
from symbsde.solve.arguments import finite_number
from symbsde.sweeps.targets import Headings, target_of

MAX_POINTS = 10_000_000
Point = tuple[float, ...]


class Column(NamedTuple):
    """The values of one thing that is varied; or anything else in a table, which is carried to the output."""

    name: str
    values: Any
    varied: bool = True
    heading: str = ""  # as the table spells it


def check_size(size: int) -> None:
    if not 0 < size <= MAX_POINTS:
        raise OptionError(f"the sweep has {size:,} points; give from 1 to {MAX_POINTS:,}")


class Design:
    """Rows take one value from each column in step; a product takes all combinations."""

    def __init__(self, columns: Sequence[Column], is_product: bool) -> None:
        self.columns, self.is_product = columns, is_product
        self.names = tuple(column.name for column in columns if column.varied)
        self.values: list[Array] = [column.values for column in columns if column.varied]
        self.carried = [column for column in columns if not column.varied]
        self.shape = tuple(map(len, self.values if is_product else self.values[:1]))
        self.size = math.prod(self.shape) if self.names else 0
        check_size(self.size)

    def at(self, numbers: Array) -> Array:
        """(point, name)."""
        indices = np.unravel_index(numbers, self.shape) if self.is_product else [numbers] * len(self.values)
        return np.stack([values[index] for values, index in zip(self.values, indices, strict=True)], axis=1)

    def points(self, numbers: Array) -> Iterator[tuple[int, Point]]:
        for part in np.array_split(numbers, len(numbers) // 4096 + 1):
            yield from zip(part.tolist(), map(tuple, self.at(part).tolist()), strict=True)

    def distinct(self, numbers: Array) -> Array:
        """Less any row that repeats an earlier one, as those of a book often do."""
        if self.is_product:
            return numbers
        return numbers[np.sort(np.unique(self.at(numbers), axis=0, return_index=True)[1])]


def assumptions(design: Design) -> Iterator[str]:
    """What the user should know of how a table was read."""
    if folded := [f"{c.heading!r} as {c.name!r}" for c in design.columns if c.heading not in ("", c.name)]:
        yield f"these columns are read under the model's spelling: {', '.join(folded)}"
    if names := [repr(column.name) if column.name else "one without a name" for column in design.carried]:
        yield f"these columns are not the model's, and are only carried to the output: {', '.join(names)}"


def read_design(model: Model, given: Any) -> Design:
    """A mapping is a product; a sequence of mappings, or a data frame, is a table."""
    if isinstance(given, Mapping):
        names = [name_of(key) for key in given]
        if len({target_of(model, name) for name in names}) < len(names):
            raise OptionError(f"the names {names} vary one thing twice; keep one of them")
        check_size(
            math.prod(len(values) if isinstance(values, range | list) else 1 for values in given.values())
        )
        for name, values in zip(names, given.values(), strict=True):
            if hasattr(values, "iloc"):  # a frame's column still has the labels of its rows
                _refuse_summaries(values, [(name, values)], [])
        return Design([Column(n, _numbers(n, v)) for n, v in zip(names, given.values(), strict=True)], True)
    headings, columns = Headings(model), _columns(given)
    if hasattr(given, "iloc"):  # set_index("K") does not make K a remark
        for level in given.index.names:
            if (
                isinstance(level, str)
                and level not in map(name_of, given.columns)
                and (headings.meaning(level) or headings.resembles(level))
            ):
                columns.append((level, given.index.get_level_values(level)))
    if not columns:
        return Design([], False)
    names = [str(name_of(key)) for key, _ in columns]
    meanings = headings.read(names, lambda k: any(is_quantity(str(cell)) for cell in columns[k][1][:100]))
    cells = list(zip(names, meanings, (values for _, values in columns), strict=True))
    varied = [(name, values) for name, meaning, values in cells if meaning]
    _refuse_summaries(given, varied, [values for _, meaning, values in cells if not meaning])
    return Design(
        [
            Column(meaning, _numbers(name, values), heading=name) if meaning else Column(name, values, False)
            for name, meaning, values in cells
        ],
        False,
    )


def _refuse_summaries(table: Any, varied: list[tuple[str, Any]], carried: list[Any]) -> None:
    """An index labels rows too, as in `frame.loc["Total"] = frame.sum()`."""
    levels = range(table.index.nlevels if hasattr(table, "iloc") else 0)
    columns = [*carried, *(table.index.get_level_values(level) for level in levels)]
    texts = [column for column in columns if isinstance(column, list) or column.dtype.kind in "OUT"]
    refuse_summaries((_numbers(name, values) for name, values in varied), texts, "row {}".format)


def _columns(table: Any) -> list[tuple[Any, Any]]:
    if hasattr(table, "iloc") and table.ndim == 2:
        return [(key, column.to_numpy()) for key, column in table.items()]
    if hasattr(table, "columns") and hasattr(table, "to_dict"):  # another library's frame
        return [(key, np.asarray(table[key])) for key in table.columns]
    if not isinstance(table, Sequence) or not all(isinstance(row, Mapping) for row in table):
        raise OptionError(
            f"a sweep takes a dict of lists, a list of dicts or a data frame, not {type(table).__name__}"
        )
    for number, row in enumerate(table):
        if row.keys() != table[0].keys():
            raise OptionError(
                f"row {number} has {list(row)}, but row 0 has {list(table[0])}; give the same names"
            )
    return [(key, [row[key] for row in table]) for key in (table[0] if table else ())]


def _numbers(name: str, values: Any) -> Array:
    what = f"a value of {name!r}"
    if not isinstance(values, list | tuple | range):
        refuse_units(values, what, OptionError)
        values = np.atleast_1d(values)
        if values.ndim == 1 and values.dtype.kind in "fiu" and np.isfinite(values).all():
            return values.astype(float)
        values = values.tolist()
    return np.array([finite_number(value, what) for value in values], dtype=float)
