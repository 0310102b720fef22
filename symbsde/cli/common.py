"""Arguments and steps that several commands share."""

import contextlib
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from symbsde.errors import OptionError, unknown_name

if TYPE_CHECKING:
    from symbsde.model.bsde import BSDE

File = Annotated[Path, typer.Argument(help="A Python file with a BSDE at its top level.", show_default=False)]
ModelName = Annotated[
    str | None, typer.Option("--model", metavar="NAME", help="Which model, if the file has several.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="NAME=VALUE", help="A parameter, T, or x0 (with commas between states). Repeatable."
    ),
]
Rtol = Annotated[float, typer.Option(help="Relative tolerance of Y0.")]
Atol = Annotated[float | None, typer.Option(help="Absolute tolerance of Y0.  [default: rtol / 100]")]
Method = Annotated[str, typer.Option(help="auto, grid, paper, sparse or projection.")]
MaxSeconds = Annotated[float, typer.Option(help="Give up on a solve after this long.")]
Sensitivities = Annotated[
    list[str] | None,
    typer.Option(
        "--sensitivity", metavar="NAME", help="Also differentiate Y0 by this parameter. Repeatable."
    ),
]
Plot = Annotated[Path | None, typer.Option(metavar="IMAGE", help="Save a picture here (.png, .svg or .pdf).")]


def note(text: str) -> None:
    print(text, file=sys.stderr)


def load_all(file: Path) -> list["BSDE"]:
    from symbsde.model.files import load_models

    with contextlib.redirect_stdout(sys.stderr):  # what the file prints is not a result
        return load_models(file)


def load_one(file: Path, name: str | None) -> "BSDE":
    models = load_all(file)
    chosen = [model for model in models if name in (None, model.name)]
    if not chosen:
        raise OptionError(unknown_name("model", name, [model.name for model in models]))
    if len(chosen) > 1:
        names = ", ".join(model.name for model in chosen)
        raise OptionError(
            f"{file} has several models ({names}); give each its own name and choose one with --model"
        )
    return chosen[0]


def load_solver(file: Path, name: str | None) -> Any:
    from symbsde.compiler import compile

    return compile(load_one(file, name))


def split_assignment(text: str, flag: str) -> tuple[str, str]:
    name, equals, value = text.rpartition("=")
    if not equals or not name.strip():
        raise OptionError(f"{flag} {text!r} is not of the form NAME=VALUE")
    return name.strip(), value


def numbers(text: str, what: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise OptionError(f"{what}: {text!r} is not a number, or numbers with commas between them") from None


def read_settings(solver: Any, settings: list[str] | None) -> dict[str, Any]:
    """The keywords params, x0 and T of a solve."""
    known = solver._solver.model.defaults
    params: dict[str, float] = {}
    keywords: dict[str, Any] = {"params": params}
    for text in settings or ():
        name, value = split_assignment(text, "--set")
        values = numbers(value, f"--set {name}")
        if name == "x0" and name not in known:
            keywords["x0"] = values
        elif len(values) > 1:
            raise OptionError(f"--set {name} takes one number, not {value!r}; write decimals with a point")
        else:
            (keywords if name == "T" and name not in known else params)[name] = values[0]
    return keywords


def check_image(path: Path | None) -> None:
    """Before the work, so that none is wasted."""
    if path is not None:
        from symbsde.errors import import_extra

        formats = import_extra("matplotlib.backend_bases", "plot").FigureCanvasBase.get_supported_filetypes()
        if path.suffix[1:].lower() not in formats:
            raise OptionError(f"--plot {path} has no known image suffix; end it with .png, .svg or .pdf")


def save_figure(figure: Any, path: Path) -> None:
    import io

    from symbsde.storage import write_atomically

    image = io.BytesIO()
    figure.savefig(image, format=path.suffix[1:].lower(), dpi=110)
    write_atomically(path, image.getvalue())
    note(f"wrote {path}")
