"""symbsde sweep"""

import contextlib
import os
from pathlib import Path
from typing import Annotated, Any

import typer

from symbsde.cli import common
from symbsde.errors import OptionError, SymbsdeError, import_extra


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
    from symbsde.sweeps import dispatch
    from symbsde.sweeps.design import assumptions, read_design
    from symbsde.sweeps.job import make_job
    from symbsde.sweeps.journal import Journal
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
    job = make_job(solved, design.names, params, options)
    journal = Journal(output, job, design, common.note, lambda: _digest_in_format_1(job))
    for name in job.overridden():
        if not journal.resumes:  # format 1 let it pass, and its digest holds the value
            raise OptionError(f"{name!r} is both given by --set and varied; keep one of them")
        common.note(f"{name!r} is varied, so its --set is not used")
    for remark in assumptions(design):
        common.note(remark)
    for name, column in journal.renamed.items():
        common.note(f"{name!r} names a result, so the values that were varied are under {column!r}")
    if done := design.size - len(journal.pending):
        common.note(f"{done:,} of {design.size:,} points are already in {output}")
    with _client(scheduler) as executor, journal:
        results = dispatch.run(job, design.points(journal.pending), len(journal.pending), executor, None)
        with contextlib.closing(results):
            for number, result in results:
                journal.record(number, result)
    failed, reason = journal.failures()
    if failed:
        raise SymbsdeError(
            f"{failed:,} of {design.size:,} points failed; {output} has the others, and each reason. "
            f"The first: {reason}"
        )
    common.note(f"wrote {design.size:,} points to {output}")


def _digest_in_format_1(job: Any) -> str | None:
    """If the model's shared parts were written out there."""
    if "shared" not in job.model.declaration:
        return None
    from symbsde.emit.declaration import unshared
    from symbsde.sweeps.journal import run_digest

    return run_digest(unshared(job.model.declaration), job)


def _ranges(specifications: list[str]) -> dict[str, list[float]]:
    from symbsde.solve.arguments import whole_number
    from symbsde.sweeps.design import MAX_POINTS

    ranges = {}
    for text in specifications:
        name, value = common.split_assignment(text, "--vary")
        parts = [common.numbers(part, f"--vary {name}") for part in value.split(":")]
        if name in ranges:
            raise OptionError(f"--vary names {name!r} twice; keep one")
        if len(parts) == 1:
            ranges[name] = parts[0]
        elif list(map(len, parts)) == [1, 1, 1]:
            (low,), (high,), (count,) = parts
            steps = whole_number(count, f"the count in --vary {name}", MAX_POINTS) - 1
            # Rounded, so that 0.1:0.4:4 holds 0.3 and not its neighbour.
            ranges[name] = [float(f"{low + (high - low) * k / max(steps, 1):.15g}") for k in range(steps + 1)]
        else:
            raise OptionError(f"--vary {text!r} is neither NAME=LOW:HIGH:COUNT nor NAME=A,B,C")
    return ranges


def _client(address: str | None) -> Any:
    if address is None:
        return contextlib.nullcontext()
    try:
        return import_extra("distributed", "dask").Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise OptionError(f"no Dask scheduler answers at {address!r} ({error}); check the address") from None
