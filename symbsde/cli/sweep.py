"""symbsde sweep"""

import contextlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from symbsde.cli import common
from symbsde.errors import OptionError, SymbsdeError, import_extra

if TYPE_CHECKING:
    from symbsde.sweeps.design import Design
    from symbsde.sweeps.job import Job


def sweep(
    file: common.File,
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", metavar="FILE", help="The results, as .csv or .xlsx. Run again to resume."
        ),
    ],
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=LOW:HIGH:COUNT", help="Or NAME=A,B,C. A parameter, T, x0 or x0.STATE. Repeatable."
        ),
    ] = None,
    table: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Points as rows under a heading of names, in CSV or .xlsx."),
    ] = None,
    model: common.ModelName = None,
    settings: common.Settings = None,
    rtol: common.Rtol = 1e-4,
    atol: common.Atol = None,
    method: common.Method = "auto",
    max_seconds: common.MaxSeconds = 60,
    sensitivities: common.Sensitivities = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Use this Dask scheduler's workers.")
    ] = None,
) -> None:
    """Solve a model at many points, saving the results as it goes."""
    from symbsde.sweeps.design import assumptions, read_design
    from symbsde.sweeps.job import make_job
    from symbsde.sweeps.table import read_table

    if bool(vary) == bool(table):
        raise OptionError("give the points either with --vary or with --table")
    if table and os.path.isfile(table) and os.path.isfile(output) and table.samefile(output):
        raise OptionError(f"{output} is the table itself, so it is left alone; choose another file with -o")
    ranges, solver = _ranges(vary or []), common.load_solver(file, model)
    solved = solver._solver.model
    design = read_table(table, solved, common.note) if table else read_design(solved, ranges)
    options = common.read_settings(solver, settings)
    params = options.pop("params")
    options |= {
        "rtol": rtol,
        "atol": atol,
        "method": method,
        "max_seconds": max_seconds,
        "sensitivities": sensitivities,
    }
    job = make_job(solved, design, params, options)
    for remark in assumptions(design):
        common.note(remark)
    _run(job, design, output, scheduler)


def _run(job: "Job", design: "Design", path: Path, scheduler: str | None) -> None:
    from symbsde.migrations import is_of_an_earlier_format, results_in_output
    from symbsde.sweeps import dispatch
    from symbsde.sweeps.journal import Journal
    from symbsde.sweeps.output import Output

    output = Output(path, job, design, common.note)
    for name in job.overridden():
        # An output of format 1 may have been made so, and is then recognised only with that --set.
        if not is_of_an_earlier_format(path, job):
            raise OptionError(f"{name!r} is both given by --set and varied; keep one of them")
        common.note(f"{name!r} is varied, so its --set is not used; leave it out from now on")
    for name, column in output.renamed.items():
        common.note(f"{name!r} names a result, so the values that were varied are under {column!r}")
    with _client(scheduler) as executor, contextlib.closing(Journal(output, job, design)) as journal:
        journal.resume(lambda: results_in_output(path, job, design, common.note))
        if done := journal.already_solved:
            common.note(f"{done:,} of {design.size:,} points are already in {journal.checkpoint.path}")
        if journal.others:
            common.note(f"{path} also keeps {len(journal.others):,} points of earlier ranges, after these")
        results = dispatch.run(job, design.points(journal.pending), len(journal.pending), executor, None)
        with journal.writing(), contextlib.closing(results):
            for number, result in results:
                journal.record(number, result)
        failed, reason = journal.failures()
    if failed:
        raise SymbsdeError(
            f"{failed:,} of {design.size:,} points failed; {path} has the others, and each reason. "
            f"The first: {reason}"
        )
    common.note(f"wrote {design.size:,} points to {path}")


def _ranges(specifications: list[str]) -> dict[str, list[float]]:
    from symbsde.solve.arguments import whole_number
    from symbsde.sweeps.design import MAX_POINTS, check_size

    ranges: dict[str, Iterable[float]] = {}
    size = 1
    for text in specifications:
        name, value = common.split_assignment(text, "--vary")
        parts = [common.numbers(part, f"--vary {name}") for part in value.split(":")]
        if name in ranges:
            raise OptionError(f"--vary names {name!r} twice; keep one")
        if len(parts) == 1:
            ranges[name], count = parts[0], len(parts[0])
        elif list(map(len, parts)) == [1, 1, 1]:
            count = whole_number(parts[2][0], f"the count in --vary {name}", MAX_POINTS)
            ranges[name] = _evenly_spaced(parts[0][0], parts[1][0], count)
        else:
            raise OptionError(f"--vary {text!r} is neither NAME=LOW:HIGH:COUNT nor NAME=A,B,C")
        size *= count
    check_size(size)  # before any range is written out
    return {name: list(values) for name, values in ranges.items()}


def _evenly_spaced(low: float, high: float, count: int) -> Iterator[float]:
    """Rounded, so that 0.1:0.4:4 holds 0.3 and not its neighbour."""
    for k in range(count):
        yield float(f"{low + (high - low) * k / max(count - 1, 1):.15g}")


def _client(address: str | None) -> Any:
    if address is None:
        return contextlib.nullcontext()
    try:
        return import_extra("distributed", "dask").Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise OptionError(f"no Dask scheduler answers at {address!r} ({error}); check the address") from None
