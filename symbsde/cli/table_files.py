"""Read a curve or a surface from CSV or a workbook, for --set. Headings say which numbers are which."""

import itertools
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from symbsde.errors import OptionError
from symbsde.interface.functions import Array
from symbsde.interface.model import Model
from symbsde.interface.table import MAX_VALUES, Table
from symbsde.labels import refuse_dates
from symbsde.sheets.numerals import (
    Numerals,
    Percentage,
    is_quantity,
    mentions_unit,
    parse,
    refuse_a_stray_unit,
    split_unit,
)
from symbsde.sheets.reading import LOOKED_AT, read_sheet, refuse_a_total
from symbsde.solve.parameters import parameter_values
from symbsde.solve.table_axes import Likeness, TableAxes

_ROW_LABEL = re.compile(r"|#|id|index|row|no\.?|unnamed: 0", re.I)
_DISCOUNT = re.compile(r"(?<![a-z])(dfs?|discount( factors?)?|disc)$", re.I)


def read_table_file(path: Path, model: Model, name: str, note: Callable[[str], None]) -> Table:
    """Of the same kind and dimension as the default. `note` is told whatever was skipped or assumed."""
    file = _TableFile(path, model, name, note)
    knots, values = file.read()
    try:
        return Table(knots if len(knots) == 2 else knots[0], values, model.defaults[name].kind)
    except OptionError as error:
        raise OptionError(f"{file.source}: {error}") from None


class _TableFile:
    """The cells of one file. `_numeric` lists the columns that have anything meant as a number."""

    def __init__(self, path: Path, model: Model, name: str, note: Callable[[str], None]) -> None:
        self._model, self._name = model, name
        self._setup = model.code.setup(parameter_values(model, None))
        self._axes = TableAxes(model, name, self._setup.x0)
        sheet = read_sheet(path, self._is_models, note, name)
        self.source, self._numerals = sheet.source, Numerals(sheet.source, sheet.delimiter == ",")
        rows = list(itertools.islice(sheet.rows, MAX_VALUES + LOOKED_AT))  # a Table refuses so many
        self._width = max([len(sheet.heading), *(len(row) for _, row in rows)])
        self._rows = [(line, row + [""] * (self._width - len(row))) for line, row in rows]
        self._line, self._heading = sheet.line, sheet.heading + [""] * (self._width - len(sheet.heading))
        self._titles = [cell for _, row in sheet.above for cell in row]
        self._numeric = [k for k in range(self._width) if any(is_quantity(row[k]) for _, row in self._rows)]
        for line, row in self._rows:  # which may begin with a matrix's corner, such as "total variance"
            refuse_a_total(self.source, line, row, may_be_a_name=line == self._rows[0][0])
        if len(self._numeric) < 2:
            raise OptionError(
                f"{self.source} has no rows of numbers for {name!r}; give each knot as a plain number, "
                "not a date, and then its value"
            )
        if not any(self._heading[self._numeric[0] + 1 :]):  # a title, directly above the numbers
            self._titles, self._heading = [*self._titles, *self._heading], [""] * self._width

    def _is_values(self, heading: str) -> bool:
        return split_unit(heading)[0].strip().casefold() == split_unit(self._name)[0].casefold()

    def _is_models(self, heading: str) -> bool:
        likeness = max(self._axes.likeness(heading, axis) for axis in range(self._axes.count))
        return self._is_values(heading) or likeness > Likeness.USUAL_WORD

    def read(self) -> tuple[list[Array], Array]:
        if self._axes.count == 1:
            return self._columns()
        return self._matrix() or self._grid(*self._columns())

    def _columns(self) -> tuple[list[Array], Array]:
        """A column for each argument, and one of values."""
        heading = self._heading
        *columns, last = self._choose_columns()
        knots = [self._column(k, self._knots_divisor(heading[k], axis)) for axis, k in enumerate(columns)]
        for axis, k in enumerate(columns):
            if self._axes.likeness(heading[k], axis):
                continue
            counts = any(heading) and _ROW_LABEL.fullmatch(heading[k]) and (np.diff(knots[axis]) == 1).all()
            if counts or self._axes.names_any(heading[k]):
                cause = "may only count the rows" if counts else f"is not an argument of {self._name!r}"
                raise OptionError(
                    f"{self.source}: the column {heading[k]!r} {cause}; if it has the knots, "
                    f"head it {self._axes.wanted(axis)!r}"
                )
        self._refuse_another_quantity(heading[last])
        values = self._values([last], heading[last])[:, 0]
        for axis, k in enumerate(columns):
            self._check_knots(knots[axis], axis, heading[k], [row[k] for _, row in self._rows])
        if len(columns) == 2 and self._axes.are_swapped(*(heading[k] for k in columns)) is None:
            self._check_order(knots)
        return knots, values

    def _choose_columns(self) -> list[int]:
        """That of each argument, and then that of the values. What no heading names goes by order."""
        heading, count = self._heading, self._axes.count
        wanted = [*map(self._axes.wanted, range(count)), self._name]
        named = [self._named_column(axis) for axis in range(count + 1)]
        rest = [k for k in self._numeric if k not in named]
        if len(rest) > named.count(None):
            if named[-1] is not None:  # other tables may share these knots
                rest = [k for k in rest if split_unit(heading[k])[0] not in self._model.tables]
            if None not in named[:-1]:  # the knots are found, so a column such as "id" only labels the rows
                rest = [k for k in rest if not _ROW_LABEL.fullmatch(heading[k])]
        if count == 2 and not any(heading):
            raise OptionError(
                f"{self.source}: a surface has one argument's knots along a heading whose first cell is "
                f"blank or text; or three columns, headed {wanted}. Knots are plain numbers, not dates"
            )
        if None in named and len(rest) != named.count(None):
            raise OptionError(
                f"{self.source} has {len(self._numeric)} columns of numbers, and does not say which to read; "
                f"head them {wanted}. Knots are plain numbers, not dates. If commas are decimal marks, "
                "separate with semicolons"
            )
        return [rest.pop(0) if k is None else k for k in named]

    def _named_column(self, axis: int) -> int | None:
        """The one whose heading best names this argument; after the last argument, the values."""
        axes, ranks = self._axes, {}
        for k, cell in enumerate(self._heading):
            if self._is_values(cell):
                likeness = [*[Likeness.NONE] * axes.count, Likeness.OWN_NAME]
            else:
                likeness = [*(axes.likeness(cell, other) for other in range(axes.count)), Likeness.NONE]
            if likeness[axis] > max(likeness[:axis] + likeness[axis + 1 :]):
                ranks[k] = likeness[axis], self._has_plain_numbers(k)  # so 0.5 is preferred to 6M
        best = [k for k in ranks if ranks[k] == max(ranks.values())]
        if len(best) > 1 and len(self._numeric) > axes.count + 1:
            raise OptionError(
                f"{self.source}: the columns {[self._heading[k] for k in best]} may each be the one to read; "
                "keep one of them"
            )
        return best[0] if best else None

    def _has_plain_numbers(self, k: int) -> bool:
        return any(parse(row[k]) is not None for _, row in self._rows)

    def _refuse_another_quantity(self, heading: str) -> None:
        """Refuse values that are headed as another of the model's tables, or as discount factors."""
        name = split_unit(heading)[0].strip().casefold()
        is_another = name in map(str.casefold, self._model.tables)
        is_discount = _DISCOUNT.search(name.replace("_", " ")) and not _DISCOUNT.search(self._name)
        if (is_another or is_discount) and not self._is_values(heading):
            raise OptionError(
                f"{self.source}: the values are under {heading!r}, which is not {self._name!r}; check that "
                f"this is the right file, and if so head them {self._name!r}"
            )

    def _matrix(self) -> tuple[list[Array], Array] | None:
        """Knots down the side and along the top, with text or nothing in the corner. Else None."""
        rows, (side, *body) = [(self._line, self._heading), *self._rows], self._numeric
        if len(body) > 1 and not self._has_plain_numbers(side):  # labels such as 3M, beside the knots
            side, *body = body if self._axes.names_any(self._heading[body[0]]) else self._numeric
        is_mostly_numbers = (2 * sum(is_quantity(row[k]) for k in body) > len(body) for _, row in rows)
        top = next(itertools.compress(itertools.count(), is_mostly_numbers), None)
        if top is None or top == len(rows) - 1 or is_quantity(rows[top][1][side]):
            return None
        if top > 0 and sum(map(self._axes.names_any, self._heading)) > 1:  # a column for each argument
            return None
        (line, top_row), self._rows = rows[top], rows[top + 1 :]
        self._titles += [cell for _, row in rows[:top] for cell in row]
        # The corner may name the values, or the side, or the side and the top: "t \ S".
        corner = top_row[side]
        labels = [*re.split(r"\s*[\\/|]\s*", corner), ""][:2]
        if self._is_values(corner):
            labels = ["", ""]
        else:
            self._titles, corner = [*self._titles, corner], ""
        along = np.array([self._numerals.read(top_row[k], line, str(k + 1)) for k in body])
        knots, values = [self._column(side, 1), along], self._values(body, corner)
        cells = [[row[side] for _, row in self._rows], [top_row[k] for k in body]]
        if self._axes.are_swapped(*labels):
            knots, cells, labels, values = knots[::-1], cells[::-1], labels[::-1], values.T
        # A single name in the corner may be meant for the top, and some write two as "top / side".
        times = itertools.compress(knots, self._axes.is_time)
        if not all(map(self._axes.names_any, labels)) or any(t.min() > self._setup.T for t in times):
            self._check_order(knots)
        for axis in range(2):
            self._check_knots(knots[axis], axis, labels[axis], cells[axis])
        return knots, values

    def _knots_divisor(self, heading: str, axis: int) -> float:
        name, divisor = split_unit(heading)
        if divisor == 1 or heading in self._axes.own_names[axis]:
            return 1
        if self._axes.likeness(name, axis) <= Likeness.USUAL_WORD:  # "strike (%)" is a share of the spot
            raise OptionError(
                f"{self.source}: it is not clear of what {heading!r} is a share; give the knots as the "
                f"numbers that {self._name!r} is applied to"
            )
        return divisor

    def _column(self, k: int, divisor: float) -> Array:
        return np.array([self._numerals.read(row[k], line, str(k + 1), divisor) for line, row in self._rows])

    def _values(self, columns: list[int], heading: str) -> Array:
        divisor = split_unit(heading)[1]
        if divisor == 1 and mentions_unit(heading) and heading != self._name:
            raise OptionError(
                f"{self.source}: the unit in {heading!r} is not understood; head the values "
                f"'{self._name} (%)' or '{self._name} (bp)', or if they are plain numbers {self._name!r}"
            )
        if divisor == 1:
            refuse_a_stray_unit(self.source, self._titles, (row[k] for _, row in self._rows for k in columns))
        else:
            divisor /= split_unit(self._name)[1]  # a table called spread_bp is itself in basis points
        values = np.stack([self._column(k, divisor) for k in columns], axis=1)
        self._numerals.refuse_doubts()
        return values

    def _check_knots(self, knots: Array, axis: int, heading: str, cells: list[str]) -> None:
        are_shares = all("%" in cell or isinstance(cell, Percentage) for cell in cells)
        horizon = self._setup.T if self._axes.is_time[axis] else np.inf
        try:
            self._axes.refuse_other_measures(knots, axis, heading, are_shares)
            refuse_dates(knots, "the knot", OptionError, horizon)
        except OptionError as error:
            raise OptionError(f"{self.source}: {error}") from None

    def _check_order(self, knots: list[Array]) -> None:
        if self._axes.look_swapped(knots):
            first, second = (" or ".join(own) or "?" for own in self._axes.own_names)
            raise OptionError(
                f"{self.source}: {self._name!r} takes {first} and then {second}, but the knots look the "
                f"other way round; name both in the heading, or in the corner with the side first: "
                f"'{first} \\ {second}' or '{second} \\ {first}'"
            )

    def _grid(self, columns: list[Array], values: Array) -> tuple[list[Array], Array]:
        (rows, i), (across, j) = (np.unique(knots, return_inverse=True) for knots in columns)
        # Scattered quotes have as many pairs of knots as their number squared, so only the first are counted.
        places, size = i * len(across) + j, len(rows) * len(across)
        counts = np.bincount(places[places <= len(values)], minlength=min(size, len(values) + 1))
        if (counts != 1).any():
            place = int(np.argmax(counts != 1))
            raise OptionError(
                f"{self.source} has {counts[place]} values at ({rows[place // len(across)]:g}, "
                f"{across[place % len(across)]:g}); give one for every pair of knots"
            )
        return [rows, across], values[np.argsort(places)].reshape(len(rows), -1)
