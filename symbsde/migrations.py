"""All that is needed to open what earlier formats stored. tests/stored has frozen samples of each.

A generated module of an earlier format needs nothing here: loader.py rebuilds it from its DECLARATION.

A sweep of format 1 or 2 had no checkpoint, and its output is taken in once, if no other program has saved
it since and this release agrees with its rows. The `run` column there is a digest of Python's text
for the declaration and the options, which is reproduced here from today's declaration.
If emit/declaration.py comes to print a model otherwise, keep the earlier spelling here.
"""

import functools
import hashlib
import itertools
import math
import os
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from symbsde.errors import OptionError
from symbsde.interface.table import Table
from symbsde.results.export import claim_name
from symbsde.sheets.numerals import Number, parse
from symbsde.sheets.reading import open_sheet
from symbsde.sheets.saving import as_text
from symbsde.storage import digest
from symbsde.sweeps.design import Design, Point
from symbsde.sweeps.job import Job, Result
from symbsde.sweeps.output import result_columns
from symbsde.sweeps.targets import HORIZON, targets
from symbsde.writing import is_stream

_Row = tuple[list[str], dict[str, list[str]]]  # the cells of a point, and those of each field of its Result
_Step = tuple[Any, Any]  # a row's point, after that of the row above it or None
_CHECKING_SECONDS = 30.0  # of solves: a thousand rows or so, and little beside a sweep that is worth resuming
_LARGEST_UNSHARED = 3_000_000  # nodes: format 1 could not have compiled more
_OPTIONS_IN_DIGEST = ("T", "atol", "method", "rtol", "sensitivities", "x0")
_TABLE_VALUES_SHOWN = 12
_SPREADSHEET_DIGITS = 15  # the most that a spreadsheet saves in CSV. Python writes up to 17
_UNROUNDED_DIGITS = 12  # a computed number has fewer by a chance of 1 in 10,000


def results_in_output(
    path: Path, job: Job, design: Design, note: Callable[[str], None]
) -> Iterable[tuple[Point, Result]]:
    """Those that can be trusted, of an output that has no checkpoint. Another sweep's file is refused."""
    found: dict[Point, Result] = {}
    steps: set[_Step] = set()
    for file in _earlier_files(path):
        rows = list(_rows_in(file, job))
        if not rows or _was_saved_again(file):
            continue
        points = [tuple(map(parse, cells)) for cells, _ in rows]
        steps.update(itertools.pairwise([None, *points]))
        for cells, results in rows:
            if _is_as_written(cells, results):
                numbers: dict[str, Any] = {field: tuple(map(float, row)) for field, row in results.items()}
                result = Result(**numbers)
                if found.setdefault(tuple(map(float, cells)), result) != result:
                    return []  # two points were rounded into one, and so others may have moved too
    return _checked(path, job, found, _in_their_places(steps, design), note).items() if found else []


def _in_their_places(steps: set[_Step], design: Design) -> set[Any]:
    """The points that follow the same point in the file as in the design. One that was retyped does not."""
    points = (point for _, point in design.points(np.arange(design.size)))
    return {step[1] for step in itertools.pairwise(itertools.chain([None], points)) if step in steps}


def _checked(
    path: Path, job: Job, found: dict[Point, Result], in_place: set[Any], note: Callable[[str], None]
) -> dict[Point, Result]:
    """A row's digest does not cover its point, so only a solve shows that the result is that point's.

    Rows are solved again for a limited time. After that, those that are `in_place` are kept on trust.
    """
    kept, seconds = dict[Point, Result](), 0.0
    for point in sorted(found, key=lambda point: point not in in_place):
        if seconds <= _CHECKING_SECONDS:
            (now,) = job([point])
            seconds += now.seconds
            if not _agree(now, found[point]):
                where = ", ".join(f"{name}={value:g}" for name, value in zip(job.names, point, strict=True))
                note(
                    f"{path}: the result at {where} is not that point's now, so the row may have been "
                    "retyped; every point is solved again"
                )
                return {}
        elif point not in in_place:
            note(f"{path}: {len(found) - len(kept):,} rows are not in this sweep's order, and are not used")
            break
        kept[point] = found[point]
    return kept


def is_of_an_earlier_format(path: Path, job: Job) -> bool:
    return any(any(_rows_in(file, job)) for file in _earlier_files(path))


def _earlier_files(path: Path) -> list[Path]:
    # A workbook could not be appended to, so an unfinished one had its rows in a file beside it.
    files = path, path.with_name(f"{path.name}.partial.csv")
    return [file for file in files if os.path.isfile(file) and not is_stream(file) and file.stat().st_size]


def _was_saved_again(path: Path) -> bool:
    """By a program other than symbsde. A point may then have been typed over, which its row cannot show.

    symbsde ended the lines of a CSV file with CR LF. It streamed a workbook's sheet, which therefore lacks
    the `dimension` element that spreadsheets, pandas and openpyxl's ordinary mode all write.
    """
    if not zipfile.is_zipfile(path):
        with path.open("rb") as file:
            return not file.readline().endswith(b"\r\n")
    with zipfile.ZipFile(path) as book:
        sheets = [part for part in book.namelist() if part.startswith("xl/worksheets/")]
        return any(b"dimension ref=" in book.read(sheet) for sheet in sheets)


def _agree(now: Result, earlier: Result) -> bool:
    """Within the errors. This release also answers some models otherwise than the earlier ones."""
    if now.failure:
        return False
    # The earlier sensitivities have no errors of their own, so today's stand for both.
    gaps = np.subtract([*now.y0, *now.sensitivities], [*earlier.y0, *earlier.sensitivities])
    allowed = [*np.add(now.error, earlier.error), *np.multiply(2, now.sensitivity_errors)]
    return bool((np.abs(gaps) <= allowed).all())


def _rows_in(path: Path, job: Job) -> Iterator[_Row]:
    foreign = OptionError(
        f"{path} holds something other than this sweep (another model, options or names, or an edited "
        "heading), so it is left alone; choose another file with -o, or delete it"
    )
    try:
        # A killed sweep may end within quotes.
        with open_sheet(path, ("failure", "run").__contains__, lambda _: None, strict=False) as sheet:
            rows = list(sheet.rows()) if "run" in sheet.heading else []
    except OptionError:
        raise foreign from None
    columns = result_columns(job)
    del columns["sensitivity_errors"]  # which were not kept
    taken = [*(name for names in columns.values() for name in names), "failure", "run"]
    own, varied = set(map(as_text, taken)), [as_text(claim_name(name, taken)) for name in job.names]
    others = {name.rstrip("_") for name in set(sheet.heading) - own - set(varied)}
    varies_more = others & {as_text(name).rstrip("_") for name in targets(job.model)}
    if varies_more or not {*own, *varied} <= set(sheet.heading):
        raise foreign
    in_format_2 = _digest_in_format_2(job.model.declaration, job)
    in_format_1 = functools.cache(lambda: _digest_in_format_2(_unshared(job.model.declaration), job))
    is_ours = is_anothers = False
    for _, row in rows:
        cells = dict.fromkeys(sheet.heading, "") | dict(zip(sheet.heading, row, strict=False))
        if cells["run"] == job.digest:  # today's output, which is never read back
            is_ours = True
        elif re.fullmatch("r[0-9a-f]{10}", cells["run"]):
            is_known = cells["run"] == in_format_2 or cells["run"] == in_format_1()
            is_ours, is_anothers = is_ours or is_known, is_anothers or not is_known
            found = {field: [cells[as_text(name)] for name in names] for field, names in columns.items()}
            if is_known:
                yield [cells[name] for name in varied], found
    if is_anothers and not is_ours:
        raise foreign


def _is_as_written(point: list[str], results: Mapping[str, list[str]]) -> bool:
    """Whether nothing in a row was rounded, cleared or typed over. If in doubt, its point is solved again."""
    cells = [cell for field in results.values() for cell in field]
    for cell in (*point, *cells):
        value = parse(cell)
        if value is None or not math.isfinite(value) or not (isinstance(cell, Number) or cell == repr(value)):
            return False
    digits = {cell: len(re.sub(r"e.*|\D", "", cell).lstrip("0")) for cell in cells}
    exact = [cell for cell in cells if float(cell) % 1 == 0 and cell not in results["y0"] + results["error"]]
    # A spreadsheet rounds the cells of a CSV file to what it shows, which may be the point's alone.
    is_unsaved = isinstance(point[0], Number) or max(digits.values()) > _SPREADSHEET_DIGITS
    return is_unsaved and all(digits[cell] >= _UNROUNDED_DIGITS or cell in exact for cell in cells)


def _digest_in_format_2(declaration: Mapping[str, Any], job: Job) -> str:
    params = ", ".join(f"({name!r}, {_text_in_format_2(job.params[name])})" for name in sorted(job.params))
    options = [(name, job.options[name]) for name in _OPTIONS_IN_DIGEST if name in job.options]
    text = f"({declaration!r}, [{params}], {options!r})"
    return "r" + digest(text + "one T" * _parted_in_format_1(job))[:10]


def _text_in_format_2(value: float | Table) -> str:
    if not isinstance(value, Table):
        return repr(value)
    axes, values = value.knots if value.values.ndim == 2 else [value.knots], value.values
    if values.size <= _TABLE_VALUES_SHOWN:
        knots = [along.tolist() for along in axes]
        return f"Table({knots if len(knots) == 2 else knots[0]}, {values.tolist()}, kind={value.kind!r})"
    content = b"".join(
        (part + 0.0).astype("<f8").tobytes() for part in (np.array(values.shape), *axes, values)
    )
    shape = " x ".join(map(str, values.shape))
    return f"<Table of {shape} values, {value.kind}, {hashlib.sha256(content).hexdigest()[:16]}>"


def _parted_in_format_1(job: Job) -> bool:
    """Whether that moved the horizon or a start without the parameter that it is. Its rows are then wrong."""
    model, known = job.model, targets(job.model)
    given = {*job.names, *job.params}
    for place, position in model.code.structure.aliases.items():
        name, identifier = list(model.defaults)[position], list(model.declaration["parameters"])[position]
        target, option = (place, "x0") if isinstance(place, int) else (HORIZON, "T")
        declared = model.declaration["x0"][place] if isinstance(place, int) else model.declaration["T"]
        moved = job.options.get(option) is not None or any(known[other] == target for other in given - {name})
        if moved or (name in given and declared != identifier):
            return True
    return False


def _unshared(stored: Mapping[str, Any]) -> Mapping[str, Any]:
    """The declaration as format 1 wrote it, with each shared part written out wherever it is used."""
    if "shared" not in stored:
        return stored
    from symbsde.emit.declaration import declaration
    from symbsde.model.graph import room_to_recurse, written_size
    from symbsde.model.stored import restore

    with room_to_recurse():
        spec = restore(stored)
        is_too_large = max(map(written_size, spec.expressions())) > _LARGEST_UNSHARED
        return stored if is_too_large else declaration(spec, shares=False)
