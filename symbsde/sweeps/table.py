"""Read a sweep's points from a book: a row for each, among columns that are not the model's."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from symbsde.errors import OptionError
from symbsde.interface.model import Model
from symbsde.sheets.numerals import is_quantity, split_unit
from symbsde.sheets.reading import open_sheet
from symbsde.sheets.saving import with_numbers
from symbsde.solve.parameters import parameter_values
from symbsde.sweeps.design import MAX_POINTS, Column, Design
from symbsde.sweeps.targets import Headings, targets

_LARGEST_FRACTION = 2.0  # a default above 200% is a price, or is itself a number of percent


def read_table(path: Path, model: Model, note: Callable[[str], None]) -> Design:
    """`note` is told whatever was skipped or assumed."""
    headings = Headings(model)

    def name_and_divisor(cell: str) -> tuple[str, float]:
        name, divisor = split_unit(cell)
        return (name, divisor) if headings.meaning(name) and not headings.meaning(cell) else (cell, 1)

    with open_sheet(path, lambda cell: bool(headings.meaning(name_and_divisor(cell)[0])), note) as sheet:
        if not (sheet.heading and sheet.sample):
            lack = "no heading" if sheet.sample else "no points"
            raise OptionError(f"it has {lack}; give a row of names, and then a row of numbers for each point")
        names, divisors = zip(*map(name_and_divisor, sheet.heading), strict=True)
        meanings = headings.read(names, lambda k: sheet.holds(is_quantity, k))
        varied = {k: (repr(sheet.heading[k]), divisors[k]) for k, name in enumerate(meanings) if name}
        if max(divisors) == 1:
            sheet.refuse_a_stray_unit(varied)
        columns = []
        for k, cells in enumerate(sheet.read(varied, MAX_POINTS)):
            if name := meanings[k]:
                _refuse_a_share(model, sheet.heading[k], name, divisors[k])
                columns.append(Column(name, np.frombuffer(cells), heading=sheet.heading[k]))
            elif names[k] or any(map(str.strip, cells)):
                columns.append(Column(names[k], with_numbers(cells, sheet.delimiter), False))
    return Design(columns, False)


def _refuse_a_share(model: Model, heading: str, name: str, divisor: float) -> None:
    target, setup = targets(model)[name], model.code.setup(parameter_values(model, None))
    default = setup.x0[target] if isinstance(target, int) else model.defaults.get(name, setup.T)
    if divisor != 1 and name not in model.tables and abs(default) > _LARGEST_FRACTION:
        raise OptionError(
            f"it is not clear of what {heading!r} is a share, since {name!r} is {default:g} by default; "
            f"give the numbers themselves, under {name!r}"
        )
