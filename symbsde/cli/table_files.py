"""Read a curve or a surface from CSV or a workbook, for --set. Headings say which numbers are which."""

import collections
import itertools
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from symbsde.errors import OptionError
from symbsde.interface.functions import Array
from symbsde.interface.model import Model
from symbsde.interface.table import MAX_VALUES, Table
from symbsde.labels import ROW_LABEL
from symbsde.sheets.numerals import is_number, is_percentage, is_quantity, split_unit
from symbsde.sheets.reading import Sheet, is_called, open_sheet
from symbsde.solve.parameters import parameter_values
from symbsde.solve.table_axes import Likeness, TableAxes

_DISCOUNT = re.compile(r"(?<![a-z])(dfs?|discount([ _]factors?)?|disc)$", re.I)


def read_table_file(path: Path, model: Model, name: str, note: Callable[[str], None]) -> Table:
    """Of the same kind and dimension as the default. `note` is told whatever was skipped or assumed."""
    setup = model.code.setup(parameter_values(model, None))
    axes = TableAxes(model, name, setup.x0, setup.T)
    with open_sheet(path, lambda cell: max(_likeness(axes, cell)) > Likeness.USUAL_WORD, note, name) as sheet:
        width = max(map(len, [sheet.heading, *sheet.sample.values()]))
        numeric = [k for k in range(width) if sheet.holds(is_quantity, k)]
        if len(numeric) < 2:
            raise OptionError("it has no rows of numbers; give knots as numbers, not dates, and their values")
        if not any(sheet.heading[numeric[0] + 1 :]):  # a title, directly above the numbers
            sheet.above[sheet.line], sheet.heading = sheet.heading, []
        for row in (sheet.heading, *sheet.sample.values()):
            row += [""] * (width - len(row))
        matrix = _read_matrix(sheet, axes, numeric) if axes.count == 2 else None
        return matrix or _read_columns(sheet, axes, _choose_columns(sheet, axes, numeric, model), model)


def _likeness(axes: TableAxes, heading: str) -> list[Likeness]:
    """How well it names each role that a column can have: the table's arguments, and last its values."""
    if is_called(heading, axes.name):
        return [Likeness.NONE] * axes.count + [Likeness.OWN_NAME]
    return [*(axes.likeness(heading, axis) for axis in range(axes.count)), Likeness.NONE]


def _read_matrix(sheet: Sheet, axes: TableAxes, numeric: list[int]) -> Table | None:
    """Knots down the side and along the top, with text or nothing in the corner. Else None."""
    side = next((k for k in numeric if sheet.holds(is_number, k)), 0)  # after any labels such as 3M
    body, rows = [k for k in numeric if k > side], {sheet.line: sheet.heading} | sheet.sample
    mostly_numbers = (n for n, row in rows.items() if 2 * sum(is_quantity(row[k]) for k in body) > len(body))
    line = next(mostly_numbers, max(rows))
    top, corner = rows[line], rows[line][side].strip()
    has_column_for_each = line > sheet.line and sum(map(axes.names_any, sheet.heading)) > 1
    if has_column_for_each or is_quantity(corner) or line == max(rows):
        return None
    sheet.head_at(line)
    sheet.heading, names_values = top, is_called(corner, axes.name)
    # The corner may name the values, or the side, or the side and the top: "t \ S".
    headings = ["", ""] if names_values else [*re.split(r"\s*[\\/|]\s*", corner), ""][:2]
    along = [sheet.numerals.read(top[k], line, str(k + 1)) for k in body]
    down, *values = _read_numbers(sheet, [side], body, corner, axes.name, names_values)
    are_shares = sheet.holds(is_percentage, side), any(is_percentage(top[k]) for k in body)
    return axes.arranged(Table([down, along], np.transpose(values), axes.kind), headings, are_shares, True)


def _choose_columns(sheet: Sheet, axes: TableAxes, numeric: list[int], model: Model) -> list[int]:
    """One for each role. What no heading names goes by order, if there are no numbers to spare."""
    heading, is_surface = sheet.heading, axes.count == 2
    named = [_named_column(sheet, axes, role, len(numeric)) for role in range(axes.count + 1)]
    rest = [k for k in numeric if k not in named]
    if len(rest) > named.count(None) and named[-1] is not None:  # other tables may share these knots
        rest = [k for k in rest if split_unit(heading[k])[0] not in model.tables]
    if len(rest) > named.count(None) and None not in named[:-1]:  # so "id" only labels the rows
        rest = [k for k in rest if not ROW_LABEL.fullmatch(heading[k])]
    if (is_surface and not any(heading)) or (None in named and len(rest) != named.count(None)):
        matrix = ", or give a matrix with knots along a heading whose first cell is blank or text"
        raise OptionError(
            f"it has {len(numeric)} columns of numbers, and does not say which to read; head them "
            f"{[*map(axes.wanted, range(axes.count)), axes.name]}{matrix if is_surface else ''}. Knots are "
            "plain numbers, not dates. If commas are decimal marks, separate with semicolons"
        )
    return [rest.pop(0) if k is None else k for k in named]


def _named_column(sheet: Sheet, axes: TableAxes, role: int, numeric: int) -> int | None:
    """The one whose heading names this role best, and better than it names any other."""
    ranks = {}
    for k, cell in enumerate(sheet.heading):
        others = _likeness(axes, cell)
        if (likeness := others.pop(role)) > max(others):
            ranks[k] = likeness, sheet.holds(is_number, k)  # so 0.5 is preferred to 6M
    best = {k: sheet.heading[k] for k in ranks if ranks[k] == max(ranks.values())}
    if len(best) > 1 and numeric > axes.count + 1:
        raise OptionError(f"the columns {[*best.values()]} may each be the one to read; keep one of them")
    return next(iter(best), None)


def _read_columns(sheet: Sheet, axes: TableAxes, columns: list[int], model: Model) -> Table:
    """A column for each argument, and last one of values."""
    (*headings, title), name = [sheet.heading[k] for k in columns], axes.name
    is_discount = _DISCOUNT.search(split_unit(title)[0]) and not _DISCOUNT.search(name)
    if not is_called(title, name) and (is_discount or any(is_called(title, other) for other in model.tables)):
        raise OptionError(f"the values are under {title!r}, which is not {name!r}; check and rename them")
    *knots, values = _read_numbers(sheet, columns[:-1], columns[-1:], title, name)
    for axis, heading in enumerate(headings):
        if split_unit(heading)[1] != 1 and heading not in axes.own_names[axis]:
            raise OptionError(f"it is not clear of what {heading!r} is a share; give the knots themselves")
        counts = any(sheet.heading) and ROW_LABEL.fullmatch(heading) and (np.diff(knots[axis]) == 1).all()
        if not axes.likeness(heading, axis) and (counts or axes.names_any(heading)):
            cause = "may only count the rows" if counts else f"is not an argument of {name!r}"
            raise OptionError(f"the column {heading!r} {cause}; head the knots {axes.wanted(axis)!r}")
    table = _grid(knots, values, axes.kind) if axes.count == 2 else Table(knots[0], values, axes.kind)
    return axes.arranged(table, headings, [sheet.holds(is_percentage, k) for k in columns])


def _read_numbers(
    sheet: Sheet, knots: list[int], values: list[int], title: str, name: str, has_unit: bool = True
) -> list[Array]:
    """The `values` are in any unit that their `title` has. A table called spread_bp is in that unit too."""
    unit = split_unit(title)[1] if has_unit else 1
    if unit == 1:
        sheet.refuse_a_stray_unit(values, "" if title == name else title)
    divisor = 1 if unit == 1 else unit / split_unit(name)[1]
    columns = sheet.read({k: (str(k + 1), 1 if k in knots else divisor) for k in knots + values}, MAX_VALUES)
    return [np.frombuffer(columns[k]) for k in knots + values]


def _grid(columns: list[Array], values: Array, kind: str) -> Table:
    """A surface, from a row for each pair of knots."""
    knots, counts = list(map(np.unique, columns)), collections.Counter(zip(*columns, strict=True))
    for pair in itertools.product(*knots):  # scattered quotes have very many, but soon lack one
        if counts[pair] != 1:
            where = f"({pair[0]:g}, {pair[1]:g})"
            raise OptionError(f"it has {counts[pair]} values at {where}; give one for every pair of knots")
    return Table(knots, values[np.lexsort(columns[::-1])].reshape(len(knots[0]), -1), kind)
