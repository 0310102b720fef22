"""A kernel's Python: its signature, the helpers that it calls, and a text that identifies its code."""

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar

from symbsde.jit.records import Kind

F = TypeVar("F", bound=Callable[..., Any])


def helper(function: F) -> F:
    """numba compiles it, for its annotated types, into each kernel that calls it. Python can call it too."""
    function.__dict__["is_helper"] = True
    return function


def is_helper(value: Any) -> bool:
    return callable(value) and getattr(value, "is_helper", False)


def signature(function: Callable[..., Any]) -> list[Kind]:
    return [Kind.of(annotation) for name, annotation in function.__annotations__.items() if name != "return"]


def globals_used(function: Any) -> dict[str, Any]:
    known = function.__globals__
    return {name: known[name] for name in function.__code__.co_names if name in known}


@functools.cache
def fingerprint(function: Any) -> str:
    """Names of locals and docstrings are left out, so equal kernels of different models share their code."""
    code = function.__code__
    constants = [value for value in code.co_consts if not isinstance(value, str)]
    used = [
        fingerprint(value) if is_helper(value) else value
        for value in globals_used(function).values()
        if is_helper(value) or isinstance(value, int | float | tuple)
    ]
    layouts = [kind.describe() for kind in signature(function)]
    return repr((code.co_code, constants, code.co_names, used, layouts, sys.version_info[:2]))
