"""Arguments and steps that several commands share."""

import contextlib
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from symbsde.errors import ModelError, OptionError, unknown_name
from symbsde.sheets.numerals import parse

if TYPE_CHECKING:
    from symbsde.model.bsde import BSDE

File = Annotated[
    Path,
    typer.Argument(
        help="A Python file with a BSDE at its top level, or a generated module.", show_default=False
    ),
]
ModelName = Annotated[
    str | None, typer.Option("--model", metavar="NAME", help="Which model, if the file has several.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="A parameter, T, x0.STATE, or x0 with commas between states; as 0.2, 20% or 1/12, "
        "or for a table a CSV or .xlsx file. Repeatable.",
    ),
]
Rtol = Annotated[float, typer.Option(help="Relative tolerance of Y0.")]
Atol = Annotated[float | None, typer.Option(help="Absolute tolerance of Y0.  [default: rtol / 100]")]
Method = Annotated[
    str, typer.Option(help="auto, grid, paper, sparse, projection, paths, monotone, lines or regression.")
]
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

    if generated_source(file):
        raise OptionError(f"{file} is a generated module; give this command the file that declares the model")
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


def generated_source(file: Path) -> str | None:
    from symbsde.storage import BANNER

    with contextlib.suppress(OSError, UnicodeError):
        if file.is_file() and (source := file.read_text(encoding="utf-8-sig")).startswith(BANNER):
            return source
    return None


def load_solver(file: Path, name: str | None) -> Any:
    if not (source := generated_source(file)):
        from symbsde.compiler import compile

        return compile(load_one(file, name))
    from symbsde.storage import import_source

    try:
        solver = import_source("module", source)
        found = solver._solver.model.name
    except (SyntaxError, NameError, AttributeError, TypeError, ImportError) as error:
        raise ModelError(f"{file} is damaged ({error}); compile its model again") from None
    if name not in (None, found):
        raise OptionError(unknown_name("model", name, [found]))
    return solver


def split_assignment(text: str, flag: str) -> tuple[str, str]:
    name, equals, value = text.rpartition("=")
    if not equals or not name.strip():
        raise OptionError(f"{flag} {text!r} is not of the form NAME=VALUE")
    return name.strip(), value


def numbers(text: str, what: str) -> list[float]:
    if re.search(r"\d,0\d\d(?!\d)", text):
        raise OptionError(f"{what}: {text!r} seems to have thousands separators; commas only part numbers")
    found = [number for part in text.split(",") if (number := _number(part)) is not None]
    if len(found) <= text.count(","):
        raise OptionError(
            f"{what}: {text!r} is not a number such as 0.2, 20% or 1/12, or several with commas between them"
        )
    return found


def _number(text: str) -> float | None:
    """Here it may be a ratio too. In a file, 1/12 is more likely to be a date."""
    above, slash, below = text.partition("/")
    if not slash:
        return parse(text)
    numerator, denominator = parse(above + "%" * below.endswith("%")), parse(below.removesuffix("%"))
    return numerator / denominator if numerator is not None and denominator else None


def read_settings(solver: Any, settings: list[str] | None) -> dict[str, Any]:
    """The keywords params, x0 and T of a solve."""
    from symbsde.solve.namesakes import refuse_shared_names
    from symbsde.sweeps.targets import target_of

    model, start = solver._solver.model, {}
    keywords: dict[str, Any] = {"params": {}}
    assignments = [split_assignment(text, "--set") for text in settings or ()]
    refuse_shared_names(model, dict(assignments))
    for name, value in dict(assignments).items():
        if len({value for other, value in assignments if other == name}) > 1:
            note(f"{name} is set more than once; the last, {value}, is used")
        if name in model.tables and ("," in value or _number(value) is None):
            from symbsde.cli.table_files import read_table_file

            keywords["params"][name] = read_table_file(Path(value), model, name, note)
            continue
        values = numbers(value, f"--set {name}")
        if name == "x0" and name not in model.defaults:
            keywords["x0"] = values
            continue
        target = target_of(model, name)
        if len(values) > 1:
            raise OptionError(f"--set {name} takes one number, not {value!r}; write decimals with a point")
        if name in model.defaults:
            keywords["params"][name] = values[0]
        elif isinstance(target, int):
            start[model.states[target]] = values[0]
        else:
            keywords["T"] = values[0]
    if start and "x0" in keywords:
        raise OptionError(f"--set gives both x0 and x0.{next(iter(start))}; keep one")
    return keywords | {"x0": start} if start else keywords


def check_image(path: Path | None) -> None:
    """Before the work, so that none is wasted."""
    if path is not None:
        from symbsde.results import figures

        figures.check_image(path)
