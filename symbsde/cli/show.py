"""symbsde show"""

from typing import Annotated

import typer

from symbsde.cli import common


def show(
    file: common.File,
    model: common.ModelName = None,
    latex: Annotated[bool, typer.Option("--latex", help="Print LaTeX rather than text.")] = False,
) -> None:
    """Print a model, its derivatives, its working coordinates and its expansions."""
    from symbsde.derive.listing import listing
    from symbsde.emit.listing import as_latex, as_text
    from symbsde.model.graph import room_to_recurse

    chosen = common.load_all(file) if model is None else [common.load_one(file, model)]
    with room_to_recurse():
        print("\n\n".join((as_latex if latex else as_text)(one._spec, listing(one._spec)) for one in chosen))
