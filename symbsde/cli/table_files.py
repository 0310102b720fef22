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
from symbsde.sheets.numerals import Numerals, is_quantity, refuse_a_stray_unit, split_unit
from symbsde.sheets.reading import LOOKED_AT, read_sheet, refuse_a_total
from symbsde.solve.parameters import parameter_values
from symbsde.solve.table_axes import Likeness, TableAxes

_ROW_LABEL = re.compile(r"|#|id|index|row|no\.?|unnamed: 0", re.I)
_CLEARLY_NEARER = 0.5  # the ratio of distances at which unnamed knots are taken to be the other way round
_SHORT_UNIT = re.compile(r"(?<![a-z])(day|week|month)s?\b", re.I)


def read_table_file(path: Path, model: Model, name: str, note: Callable[[str], None]) -> Table:
    """Of the same kind and dimension as the default. `note` is told whatever was skipped or assumed."""
    file = _TableFile(path, model, name, note)
    knots, values = file.read()
    try:
        return Table(knots if len(knots) == 2 else knots[0], values, model.defaults[name].kind)
    except OptionError as error:
        raise OptionError(f"{file.source}: {error}") from None


class _TableFile:
    def __init__(self, path: Path, model: Model, name: str, note: Callable[[str], None]) -> None:
        self._model, self._name, self._axes = model, name, TableAxes(model, name)
        self._setup = model.code.setup(parameter_values(model, None))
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
        """A column for each argument, and one of values. What the heading does not name goes by order."""
        heading, count = self._heading, self._axes.count
        wanted = [*(names[0] if names else "t" for names in self._axes.own_names), self._name]
        named = [self._named_column(axis) for axis in range(count + 1)]
        rest = [k for k in self._numeric if k not in named]
        if len(rest) > named.count(None):  # rows may have labels, and other tables may share the knots
            others = self._model.tables if named[-1] is not None else []
            rest = [k for k in rest if split_unit(heading[k])[0] not in others]
            rest = [k for k in rest if None in named[:-1] or not _ROW_LABEL.fullmatch(heading[k])]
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
        *columns, last = [rest.pop(0) if k is None else k for k in named]
        knots = [self._column(k, self._knots_divisor(heading[k], axis)) for axis, k in enumerate(columns)]
        for axis, k in enumerate(columns):
            counts = any(heading) and _ROW_LABEL.fullmatch(heading[k]) and (np.diff(knots[axis]) == 1).all()
            if named[axis] is None and (counts or self._axes.names_any(heading[k])):
                cause = "may only count the rows" if counts else f"is not an argument of {self._name!r}"
                raise OptionError(
                    f"{self.source}: the column {heading[k]!r} {cause}; if it has the knots, "
                    f"head it {wanted[axis]!r}"
                )
        values = self._values([last], heading[last])[:, 0]
        return self._checked(knots, [heading[k] for k in columns]), values

    def _named_column(self, axis: int) -> int | None:
        """The one whose heading best names this argument; after the last argument, the values."""
        axes, ranks = self._axes, {}
        for k, cell in enumerate(self._heading):
            if self._is_values(cell):
                likeness = [*[Likeness.NONE] * axes.count, Likeness.OWN_NAME]
            else:
                likeness = [*(axes.likeness(cell, other) for other in range(axes.count)), Likeness.NONE]
            if likeness[axis] > max(likeness[:axis] + likeness[axis + 1 :]):
                ranks[k] = likeness[axis], k in self._numeric
        best = [k for k in ranks if ranks[k] == max(ranks.values())]
        if len(best) > 1 and len(self._numeric) > axes.count + 1:
            raise OptionError(
                f"{self.source}: the columns {[self._heading[k] for k in best]} may each be the one to read; "
                "keep one of them"
            )
        return best[0] if best else None

    def _matrix(self) -> tuple[list[Array], Array] | None:
        """Knots down the side and along the top, whose row lacks just one number. None for another layout."""
        rows, (side, *body) = [(self._line, self._heading), *self._rows], self._numeric
        top = next(
            (i for i, (_, row) in enumerate(rows) if 2 * sum(is_quantity(row[k]) for k in body) > len(body)),
            None,
        )
        if (
            top is None
            or is_quantity(rows[top][1][side])
            or (top and sum(map(self._axes.names_any, self._heading)) > 1)
        ):
            return None
        if top == len(rows) - 1:
            return None
        (line, knots), self._rows = rows[top], rows[top + 1 :]
        self._titles += [cell for _, row in rows[:top] for cell in row]
        # The corner may name the values, or the side, or the side and the top: "t \ S".
        corner = knots[side]
        labels = [*re.split(r"\s*[\\/|]\s*", corner), ""][:2]
        if not self._is_values(corner):
            self._titles, corner = [*self._titles, corner], ""
        along = np.array([self._numerals.read(knots[k], line, str(k + 1)) for k in body])
        down, values = self._column(side, 1), self._values(body, corner)
        if self._axes.are_swapped(*labels):
            return self._checked([along, down], labels[::-1]), values.T
        return self._checked([down, along], labels), values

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
        if (divisor := split_unit(heading)[1]) == 1:
            refuse_a_stray_unit(self.source, self._titles, (row[k] for _, row in self._rows for k in columns))
        else:
            divisor /= split_unit(self._name)[1]  # a table called spread_bp is itself in basis points
        values = np.stack([self._column(k, divisor) for k in columns], axis=1)
        self._numerals.refuse_doubts()
        return values

    def _checked(self, knots: list[Array], headings: list[str]) -> list[Array]:
        """Refuse knots that are dates, in a unit that the model may not have, or the other argument's."""
        for along, heading, is_time in zip(knots, headings, self._axes.is_time, strict=True):
            if is_time and _SHORT_UNIT.search(heading) and heading != self._model.time:
                raise OptionError(
                    f"{self.source}: the knots are under {heading!r}, and the model's unit of time is not "
                    f"known; give them in that unit, under {self._model.time!r}"
                )
            refuse_dates(along, f"{self.source}: the knot", OptionError, self._setup.T if is_time else np.inf)
        if len(knots) == 2 and self._axes.are_swapped(*headings) is None:
            as_read, swapped = (sum(map(self._distance, order, range(2))) for order in (knots, knots[::-1]))
            if swapped < _CLEARLY_NEARER * as_read:
                first, second = (" or ".join(own) or "?" for own in self._axes.own_names)
                raise OptionError(
                    f"{self.source}: {self._name!r} takes {first} and then {second}, but the knots look the "
                    f"other way round; name them in the heading, or in the corner as '{second} \\ {first}'"
                )
        return knots

    def _distance(self, knots: Array, axis: int) -> float:
        """Times should begin near 0. Other knots should reach the default's, or the start of their state."""
        if self._axes.is_time[axis]:
            return abs(float(knots.min()))
        starts = [self._setup.x0[i] for i in self._axes.states[axis]]
        expected = [*self._model.defaults[self._name].knots[axis], *starts]
        return float(max(0, knots.min() - max(expected), min(expected) - knots.max()))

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
