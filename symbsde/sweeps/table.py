"""Read a sweep's points from a book: a row for each, among columns that are not the model's."""

import itertools
import math
from array import array
from collections.abc import Callable
from pathlib import Path

import numpy as np

from symbsde.errors import OptionError
from symbsde.interface.model import Model
from symbsde.sheets.numerals import Numerals, is_quantity, parse, refuse_a_stray_unit, split_unit
from symbsde.sheets.reading import LOOKED_AT, Sheet, read_sheet, refuse_a_total
from symbsde.solve.parameters import parameter_values
from symbsde.sweeps.cells import Cells
from symbsde.sweeps.design import MAX_POINTS, Column, Design
from symbsde.sweeps.targets import Headings, targets

_LARGEST_FRACTION = 2.0  # a default above 200% is a price, or is itself a number of percent


def read_table(path: Path, model: Model, note: Callable[[str], None]) -> Design:
    """`note` is told whatever was skipped or assumed."""
    headings = Headings(model)

    def name_and_divisor(cell: str) -> tuple[str, float]:
        name, divisor = split_unit(cell)
        return (name, divisor) if headings.meaning(name) and not headings.meaning(cell) else (cell, 1)

    sheet = read_sheet(path, lambda cell: bool(headings.meaning(name_and_divisor(cell)[0])), note)
    if not sheet.heading:
        raise OptionError(f"{sheet.source} has no heading; put a row of names above the numbers")
    for line, row in sheet.above:
        for name, value in itertools.pairwise(filter(str.strip, row)):
            if headings.meaning(name.strip(":= ")) and parse(value) is not None:
                raise OptionError(
                    f"{sheet.source}, line {line}: there are values above the heading; "
                    "delete them and use --set"
                )
    if not (sample := list(itertools.islice(sheet.rows, LOOKED_AT))):
        raise OptionError(f"{sheet.source} has no points; give a row of numbers for each, below the heading")
    width = max(k for k, cell in enumerate(sheet.heading) if cell) + 1
    names, divisors = zip(*map(name_and_divisor, sheet.heading[:width]), strict=True)
    if max(divisors) == 1:
        titles = (cell for _, row in sheet.above for cell in row)
        refuse_a_stray_unit(sheet.source, titles, (cell for _, row in sample for cell in row))
    try:
        meanings = headings.read(
            names, lambda k: any(is_quantity(cell) for _, row in sample for cell in row[k : k + 1])
        )
    except OptionError as error:
        raise OptionError(f"{sheet.source}, line {sheet.line}: {error}") from None
    for heading, meaning, divisor in zip(sheet.heading, meanings, divisors, strict=False):
        if meaning and divisor != 1 and abs(default := _default(model, meaning)) > _LARGEST_FRACTION:
            raise OptionError(
                f"{sheet.source}, line {sheet.line}: it is not clear of what {heading!r} is a share, since "
                f"{meaning!r} is {default:g} by default; give the numbers themselves, under {meaning!r}"
            )
    sheet = sheet._replace(rows=itertools.chain(sample, sheet.rows))
    return Design(_columns(sheet, meanings, divisors), False)


def _default(model: Model, name: str) -> float:
    target = targets(model)[name]
    if isinstance(target, str):
        return 0.0 if name in model.tables else float(model.defaults[name])
    setup = model.code.setup(parameter_values(model, None))
    return float(setup.x0[target] if isinstance(target, int) else setup.T)


def _columns(sheet: Sheet, meanings: list[str | None], divisors: tuple[float, ...]) -> list[Column]:
    names, width, commas_separate = sheet.heading, len(meanings), sheet.delimiter == ","
    numerals = Numerals(sheet.source, commas_separate)
    numbers = {k: array("d") for k, meaning in enumerate(meanings) if meaning}
    carried = {k: Cells() for k in range(width) if k not in numbers}
    totals = dict.fromkeys(numbers, 0.0)  # of the rows above
    labelled: set[int] = set()  # the carried columns that have anything in them
    for count, (line, row) in enumerate(sheet.rows):
        # A decimal comma would push a number's end into the next column, and a blank remark past the last.
        if any(map(str.strip, row[width:])) or (commas_separate and carried and len(row) > len(names)):
            raise OptionError(
                f"{sheet.source}, line {line}: there is a value under no heading; name its column, "
                "quote text that has commas, and if commas are decimal marks, separate with semicolons"
            )
        if count == MAX_POINTS:
            raise OptionError(f"{sheet.source} has more than {MAX_POINTS:,} points; split it")
        row += [""] * (width - len(row))
        labels = [row[k] for k in carried]
        refuse_a_total(sheet.source, line, labels, may_be_a_name=True)
        point = {k: numerals.read(row[k], line, repr(names[k]), divisors[k]) for k in numbers}
        sums = [value != 0 and math.isclose(value, totals[k]) for k, value in point.items()]
        if count > 1 and any(sums):
            refuse_a_total(sheet.source, line, labels)
        if count > 1 and all(sums) and labelled and not any(row[k].strip() for k in labelled):
            raise OptionError(
                f"{sheet.source}, line {line}: this row has no label, and is the sum of those above; "
                "delete it, or label it if it is a point"
            )
        for k, value in point.items():
            numbers[k].append(value)
            totals[k] += value
        for k, cells in carried.items():
            cells.append(row[k])
        labelled.update(k for k in carried if row[k].strip())
    numerals.refuse_doubts()
    for cells in carried.values() if sheet.delimiter else ():
        cells.find_numbers(commas_separate)
    return [
        Column(name, np.frombuffer(numbers[k]), heading=names[k])
        if name
        else Column(names[k], carried[k], False)
        for k, name in enumerate(meanings)
        if names[k] or k in labelled
    ]
