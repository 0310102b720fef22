"""Run a model file and collect the models at its top level."""

import sys
import traceback
import types
from pathlib import Path

from symbsde.errors import ModelError
from symbsde.model.bsde import BSDE

# Python's own words for the usual slips with sympy, and what to write instead.
_HINTS = {
    "truth value of Relational": "use sympy's Max, Min, Piecewise and &, not max, min, if or a < x < b",
    "Cannot convert expression to float": "use sympy's functions (sympy.exp), not those of math",
    "loop of ufunc does not support": "use sympy's functions (sympy.exp), not those of numpy",
}


def load_models(path: Path) -> list[BSDE]:
    try:
        source = path.read_bytes()
    except OSError as error:
        raise ModelError(f"cannot read {path}: {error.strerror}") from None
    namespace = _execute(_as_python(source), path)
    models = list({id(value): value for value in namespace.values() if isinstance(value, BSDE)}.values())
    if not models:
        raise ModelError(f"{path} has no BSDE at its top level; assign one, as in model = BSDE(...)")
    return models


def _as_python(source: bytes) -> bytes | str:
    """Python reads UTF-8 marks and coding lines itself, but not the UTF-16 of some Windows editors."""
    for encoding, marks in (
        ("utf-32", (b"\xff\xfe\0\0", b"\0\0\xfe\xff")),
        ("utf-16", (b"\xff\xfe", b"\xfe\xff")),
    ):
        if source.startswith(marks):
            return source.decode(encoding, "replace")
    return source


def _execute(source: bytes | str, path: Path) -> dict[str, object]:
    folder = path.resolve().parent
    module = types.ModuleType("symbsde_model_file")
    module.__file__ = str(path)
    loaded, writes_bytecode = set(sys.modules), sys.dont_write_bytecode
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(folder))
    # Bytecode is trusted by size and whole seconds, so a neighbour edited quickly would be read stale.
    sys.dont_write_bytecode = True
    try:
        exec(compile(source, str(path), "exec"), module.__dict__)
    except (Exception, SystemExit) as error:
        raise ModelError(_at_users_line(error, path, folder)) from None
    finally:
        sys.dont_write_bytecode = writes_bytecode
        sys.path.remove(str(folder))
        # Forget neighbours: another folder may have one of the same name.
        for name in set(sys.modules) - loaded:
            if name == module.__name__ or _is_neighbour(name, folder):
                del sys.modules[name]
    return module.__dict__


def _is_neighbour(name: str, folder: Path) -> bool:
    top = folder / name.partition(".")[0]
    file = getattr(sys.modules[name], "__file__", None)
    return file is not None and (Path(file) == top.with_suffix(".py") or top in Path(file).parents)


def _at_users_line(error: BaseException, path: Path, folder: Path) -> str:
    if isinstance(error, SyntaxError):
        place = f"{error.filename or path}, line {error.lineno or 1}"
        advice = "; save the file as UTF-8" if "codec" in error.msg or "null bytes" in error.msg else ""
        return f"{place}: {error.msg}{advice}\n    {(error.text or '').strip()}".rstrip()
    reason = str(error) if isinstance(error, ModelError) else f"{type(error).__name__}: {error}"
    reason += "".join(f"; {hint}" for words, hint in _HINTS.items() if words in str(error))
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if frame.filename == str(path) or Path(frame.filename).parent == folder
    ]
    if not frames:
        return f"{path}: {reason}; is it a Python file saved as UTF-8?"
    return f"{frames[-1].filename}, line {frames[-1].lineno}: {reason}\n    {frames[-1].line or ''}".rstrip()
