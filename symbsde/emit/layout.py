"""Fit code, data and prose to the width of a line. None of it changes what the text means."""

import itertools
import json
import textwrap
from typing import Any

WIDTH = 110


def statement(value: str, head: str, indent: int, tail: str = "") -> str:
    """`head value tail`, folded inside brackets if it is too long. The first line is not indented."""
    value = _without_outer_brackets(value)
    if indent + len(head) + len(value) + len(tail) <= WIDTH:
        return head + value + tail
    return f"{head}(\n{_fold(value, indent + 4)}\n{' ' * indent}){tail}"


def _without_outer_brackets(text: str) -> str:
    depths = itertools.accumulate((c == "(") - (c == ")") for c in text[:-1])
    return text[1:-1] if text.startswith("(") and all(depths) else text


def _fold(text: str, indent: int) -> str:
    margin = " " * indent
    return textwrap.fill(
        text,
        WIDTH,
        initial_indent=margin,
        subsequent_indent=margin,
        break_long_words=False,
        break_on_hyphens=False,
    )


def names(identifiers: list[str], source: str, indent: int) -> str:
    """Unpack `source` into the identifiers."""
    text = ", ".join(identifiers)
    if len(identifiers) == 1:
        return f"({text},) = {source}"
    return statement(text, "", indent, f" = {source}")


def literal(value: Any, indent: int = 0, used: int = 0) -> str:
    """Plain data as Python source."""
    flat = _flat(value)
    if indent + used + len(flat) < WIDTH:
        return flat
    margin = " " * (indent + 4)
    if isinstance(value, dict):
        lines = [
            f"{margin}{_flat(k)}: {literal(v, indent + 4, len(_flat(k)) + 2)}," for k, v in value.items()
        ]
        brackets = "{}"
    elif isinstance(value, list):
        lines, brackets = _packed([literal(entry, indent + 4) + "," for entry in value], margin), "[]"
    elif isinstance(value, str):
        size = (WIDTH - indent - 8) // (1 if len(flat) == len(value) + 2 else 10)
        pieces = textwrap.wrap(
            value, size, expand_tabs=False, replace_whitespace=False, drop_whitespace=False
        )
        lines, brackets = [margin + _flat(piece) for piece in pieces], "()"
    else:
        return flat
    return "\n".join([brackets[0], *lines, " " * indent + brackets[1]])


def _packed(entries: list[str], margin: str) -> list[str]:
    lines: list[str] = []
    for entry in entries:
        if lines and len(lines[-1]) + len(entry) < WIDTH and "\n" not in lines[-1] + entry:
            lines[-1] += " " + entry
        else:
            lines.append(margin + entry)
    return lines


def _flat(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_flat(key)}: {_flat(entry)}" for key, entry in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_flat, value)) + "]"
    if isinstance(value, tuple):
        return "(" + ", ".join(map(_flat, value)) + ("," if len(value) == 1 else "") + ")"
    if isinstance(value, str) and value.isascii():
        return json.dumps(value)
    return ascii(value)


def docstring_line(text: str, label: str) -> str:
    """A labelled line of a docstring, cut short if it would fill the screen."""
    lines = textwrap.wrap(
        text,
        WIDTH,
        initial_indent=f"    {label:<16} ",
        subsequent_indent=" " * 21,
        max_lines=6,
        placeholder=" ...",
    )
    return "\n".join(lines)
