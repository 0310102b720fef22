"""Where a figure goes: to a file, to pyplot's windows, or once into a notebook."""

import contextlib
import functools
import io
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from symbsde.errors import OptionError, import_extra
from symbsde.terminal import in_notebook
from symbsde.writing import check_replaceable, write_atomically


def check_image(path: Path) -> None:
    formats = import_extra("matplotlib.backend_bases", "plot").FigureCanvasBase.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise OptionError(f"{path} has no known image suffix; end it with .png, .svg or .pdf")
    check_replaceable(path)


@contextlib.contextmanager
def drawing(filename: str | os.PathLike[str] | None) -> Iterator[Any]:
    """An empty figure. One for a file, or in another thread, stays out of pyplot and so needs no display."""
    path = None if filename is None else Path(filename)
    if path:
        check_image(path)
    in_main_thread = threading.current_thread() is threading.main_thread()
    if in_main_thread and (path is None or in_notebook()):
        pyplot = import_extra("matplotlib.pyplot", "plot")
        figure = pyplot.figure(layout="constrained")
        if "inline" in pyplot.get_backend():
            figure._ipython_display_ = functools.partial(_show_once, figure)
    else:
        figure = import_extra("matplotlib.figure", "plot").Figure(layout="constrained")
    yield figure
    if path:
        image = io.BytesIO()
        figure.savefig(image, format=path.suffix[1:].lower(), dpi=110)
        write_atomically(path, image.getvalue())


def _show_once(figure: Any) -> None:
    """A notebook shows a cell's value, and then every figure that is still open."""
    from IPython.display import display
    from matplotlib import pyplot

    del figure._ipython_display_
    display(figure)
    pyplot.close(figure)
