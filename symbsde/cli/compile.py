"""symbsde compile"""

from pathlib import Path
from typing import Annotated

import typer

from symbsde.cli.common import load_all, note
from symbsde.errors import ModelError
from symbsde.terminal import status


def compile(
    files: Annotated[
        list[Path], typer.Argument(help="Python files with BSDEs at their top level.", show_default=False)
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for the modules.")] = Path(
        "generated"
    ),
    check: Annotated[
        bool, typer.Option("--check", help="Write nothing; print a diff and exit 1 if stale.")
    ] = False,
    complete: Annotated[
        bool,
        typer.Option("--complete", help="Include the code of every method and option, so none needs sympy."),
    ] = False,
) -> None:
    """Write a solver module for each model."""
    from symbsde.compiler import generate
    from symbsde.emit.write import check_writable, difference, write_module

    # Keyed without case, since some file systems ignore it.
    modules: dict[str, tuple[Path, str, Path]] = {}
    for file in files:
        for model in load_all(file):
            with status(f"compiling {model.name}"):
                path, source = output / f"{model.name}.py", generate(model._spec, complete)
            _, first_source, first_file = modules.setdefault(model.name.lower(), (path, source, file))
            if first_source != source:
                raise ModelError(
                    f"two different models are named {model.name!r}, in {first_file} and {file}; rename one"
                )
    if check:
        stale = [
            (path, changes) for path, source, _ in modules.values() if (changes := difference(path, source))
        ]
        for path, changes in stale:
            print(changes, end="")
            note(f"{path} is stale")
        raise typer.Exit(1 if stale else 0)
    for path, _, _ in modules.values():
        check_writable(path)
    for path, source, _ in modules.values():
        note(f"wrote {path}" if write_module(path, source) else f"{path} is up to date")
