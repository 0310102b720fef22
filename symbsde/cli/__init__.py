"""The symbsde command. Each file is one subcommand, and imports the heavy parts only when it runs."""

import sys
from typing import Annotated

import typer

from symbsde import __version__
from symbsde.cli import compile, converge, show, solve, sweep
from symbsde.errors import ModelError, OptionError, SymbsdeError
from symbsde.writing import FULL, cannot_write

app = typer.Typer(
    add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False
)
for command in (compile.compile, solve.solve, show.show, converge.converge, sweep.sweep):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"symbsde {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Compile a backward SDE written in sympy into a fast solver with an error estimate.

    A model file is run as Python. Exit status: 0, 1 (no answer, or stale) or 2 (bad input).
    """


def _run(arguments: list[str] | None) -> None:
    try:
        try:
            app(arguments, prog_name="symbsde")
        finally:
            if sys.stdout:
                sys.stdout.flush()
    except OSError as error:
        if error.errno not in FULL:
            raise
        sys.stdout = None  # or Python would try it again as it exits
        raise cannot_write(error.filename or "the output", error) from None


def main(arguments: list[str] | None = None) -> None:
    if hasattr(sys.stdout, "reconfigure"):  # a name that the terminal cannot show must not end the command
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _run(arguments)
    except SymbsdeError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, ModelError | OptionError) else 1)
