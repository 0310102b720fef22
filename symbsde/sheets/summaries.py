"""Rows that only sum up others, in a file or a data frame. They are known by label and numbers together."""

import functools
import re
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from symbsde.errors import OptionError
from symbsde.sheets.numerals import is_number

_TOTAL = r"((grand|sub-?)?totals?|sum|summe|gesamt|(gesamt)?ergebnis)"
_PLAINLY_A_TOTAL = re.compile(rf"(^|\s){_TOTAL}:?$", re.I)  # as a spreadsheet writes it: "Acme Total"
_MARKS = {  # These may label a trade too, and so the numbers decide. "Total SA" is always the company.
    "total": re.compile(rf"\b{_TOTAL}\b(?! (s\.?[ae]|energies)\b)", re.I),
    "mean": re.compile(r"\b(all|average|avg|mean|median|mittelwert|durchschnitt)\b", re.I),
    "sum": re.compile("^$"),
}
_WEIGHTED = re.compile(r"^all$|weighted|median", re.I)  # pandas' margin "All" weighs groups by their sizes
_MOST_ROUNDING = 0.03  # relative: 1.3 may stand for a mean of 1.333, but 2 does not for 1.5


def refuse_summaries(numbers: Iterable[Any], others: Sequence[Any], place: Callable[[int], str]) -> None:
    """`numbers` are the columns that are to be used. The words in the `others` label the rows."""
    values = functools.cache(lambda: np.nan_to_num(np.column_stack(list(numbers))))
    starts = dict.fromkeys(_MARKS, 0)  # a summary is of two rows or more, since the last with such a label
    for k, row in enumerate(zip(*others, strict=True)):
        words = [cell.strip() for cell in row if isinstance(cell, str) and not is_number(cell)]
        for label in list(filter(None, words)) or [""]:
            if _PLAINLY_A_TOTAL.search(label):
                raise OptionError(f"{place(k)}: {label!r} marks a row of totals; delete or reword it")
            for kind in (kind for kind, mark in _MARKS.items() if mark.search(label)):
                if k - starts[kind] > 1 and _sums_up(kind, label, values()[starts[kind] : k], values()[k]):
                    cause = f"{label!r} marks this row as" if label else "this row has no label, and is"
                    raise OptionError(f"{place(k)}: {cause} the {kind} of those above; delete or relabel it")
                starts[kind] = k + 1


def _sums_up(kind: str, label: str, above: Any, row: Any) -> bool:
    is_sum = np.isclose(row, above.sum(axis=0), atol=0)
    if kind != "mean":  # where the label says "total" one sum is enough, since others may be averaged
        return bool((is_sum & (row != 0)).any() and (kind == "total" or is_sum.all()))
    # A spreadsheet saves a mean as it shows it, rounded to its last decimal.
    last_decimal = np.array([10.0 ** int(Decimal(f"{value:.12g}").as_tuple().exponent) for value in row])
    agrees = np.isclose(row, above.mean(axis=0), atol=np.minimum(last_decimal / 2, _MOST_ROUNDING * abs(row)))
    if _WEIGHTED.search(label):
        agrees |= is_sum | ((above.min(axis=0) <= row) & (row <= above.max(axis=0)))
    return bool(agrees.all() and (above != row).any())
