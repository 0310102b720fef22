"""Fit code, data and prose to the width of a line. None of it changes what the text means."""

import itertools
import json
import re
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

WIDTH = 110
_STEP = 4  # of indentation
_DEEPEST = 3  # brackets: a deeper nest is not opened, but fills its lines
_MOST_LINES = 12  # a sum with more terms than this has several to a line
_MOST_COMMENT_LINES = 4
_UNBROKEN = "\N{NO-BREAK SPACE}"
# Where an expression may break, loosest binding first.
_BREAKS = ((", ",), (" if ", " else "), (" > ",), (" + ", " - "), (" * ", " / "))
_WORDS = re.compile(r"(?:[^ \[]|\[[^\]]*\])+")
_TOKENS = re.compile(r"[()\[\]]|" + "|".join(re.escape(sign) for signs in _BREAKS for sign in signs))


@dataclass(frozen=True)
class Code:
    """An expression among plain data."""

    text: str


@dataclass(frozen=True)
class Call:
    name: str
    keywords: Mapping[str, Any] = field(default_factory=dict)


def statement(value: str, head: str, indent: int, tail: str = "") -> str:
    """`head value tail`, folded inside brackets if it is too long. The first line is not indented."""
    if value.startswith("(") and _brackets(value) == [(0, len(value) - 1)]:
        value = value[1:-1]
    if indent + len(head) + len(value) + len(tail) <= WIDTH:
        return head + value + tail
    return "\n".join([f"{head}(", *_fold(value, indent + _STEP), f"{' ' * indent}){tail}"])


def _outermost(text: str) -> Iterator[re.Match[str]]:
    """The tokens that no bracket encloses."""
    depth = 0
    for token in _TOKENS.finditer(text):
        depth -= token[0] in ")]"
        if depth == 0:
            yield token
        depth += token[0] in "(["


def _brackets(text: str) -> list[tuple[int, int]]:
    places = [token.start() for token in _outermost(text) if token[0] in "()"]
    return list(zip(places[::2], places[1::2], strict=True))


def _fold(text: str, indent: int, before: str = "", after: str = "") -> list[str]:
    """Lines that break at the loosest operator, or else inside the longest brackets; never in a subscript."""
    margin = " " * indent
    if len(margin + before + text + after) <= WIDTH:
        return [margin + before + text + after]
    tokens = list(_outermost(text))
    for signs in _BREAKS:
        if breaks := [token for token in tokens if token[0] in signs]:
            lines = [
                line
                for part in _parts(text, breaks, before, after)
                for line in _fold(part[1], indent, *part[::2])
            ]
            return _packed(lines) if len(breaks) >= _MOST_LINES or signs == _BREAKS[-1] else lines
    if not (brackets := _brackets(text)):
        return [margin + before + text + after]
    if max(itertools.accumulate((c == "(") - (c == ")") for c in text)) > _DEEPEST:
        return _packed([margin + word for word in _WORDS.findall(before + text + after)])
    left, right = max(brackets, key=lambda pair: pair[1] - pair[0])
    inside = _fold(text[left + 1 : right], indent + _STEP)
    return [margin + before + text[: left + 1], *inside, margin + text[right:] + after]


def _parts(text: str, breaks: list[re.Match[str]], before: str, after: str) -> Iterator[tuple[str, str, str]]:
    """Each operand between what leads and follows it: a comma ends a line, and an operator starts one."""
    start = 0
    for token in breaks:
        comma = token[0] == ", "
        yield before, text[start : token.start()], "," * comma
        start, before = token.end(), "" if comma else token[0].lstrip()
    yield before, text[start:], after


def _packed(lines: list[str]) -> list[str]:
    """Join neighbouring lines of equal indentation while they fit."""
    packed: list[str] = []
    for line in lines:
        entry = line.lstrip(" ")
        level = packed and len(packed[-1]) - len(packed[-1].lstrip(" ")) == len(line) - len(entry)
        if level and len(packed[-1]) + len(entry) < WIDTH and "\n" not in packed[-1] + entry:
            packed[-1] += " " + entry
        else:
            packed.append(line)
    return packed


def commented(code: str, comment: str, indent: int) -> str:
    """The comment goes beside the code if it fits, and else above it."""
    if not comment or ("\n" not in code and indent + len(f"{code}  # {comment}") <= WIDTH):
        return f"{code}  # {comment}" if comment else code
    lines = textwrap.wrap(comment, WIDTH - indent - 2, max_lines=_MOST_COMMENT_LINES, placeholder=" ...")
    return f"\n{' ' * indent}".join([*(f"# {line}" for line in lines), code])


def literal(value: Any, indent: int = 0, head: str = "", tail: str = "") -> str:
    """`head value tail` for plain data, which may hold Code and Calls."""
    if isinstance(value, Code):
        return statement(value.text, head, indent, tail)
    flat, inner = _flat(value), indent + _STEP
    margin = " " * inner
    if indent + len(head + flat + tail) <= WIDTH:
        return head + flat + tail
    if isinstance(value, Call):
        opening, closing = f"{value.name}(", ")"
        lines = [margin + literal(entry, inner, f"{key}=", ",") for key, entry in value.keywords.items()]
    elif isinstance(value, dict):
        opening, closing = "{", "}"
        lines = [margin + literal(entry, inner, f"{_flat(key)}: ", ",") for key, entry in value.items()]
    elif isinstance(value, list | tuple):
        opening, closing = flat[0], flat[-1]
        lines = _packed([margin + literal(entry, inner, "", ",") for entry in value])
    elif isinstance(value, str):
        opening, closing = "(", ")"
        # An escaped character takes up to ten columns.
        size = (WIDTH - inner - _STEP) // (1 if len(flat) == len(value) + 2 else 10)
        pieces = textwrap.wrap(
            value, size, expand_tabs=False, replace_whitespace=False, drop_whitespace=False
        )
        lines = [margin + _flat(piece) for piece in pieces]
    else:
        return head + flat + tail
    return "\n".join([head + opening, *lines, " " * indent + closing + tail])


def _flat(value: Any) -> str:
    if isinstance(value, Code):
        return value.text
    if isinstance(value, Call):
        return f"{value.name}({', '.join(f'{key}={_flat(entry)}' for key, entry in value.keywords.items())})"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_flat(key)}: {_flat(entry)}" for key, entry in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_flat, value)) + "]"
    if isinstance(value, tuple):
        return "(" + ", ".join(map(_flat, value)) + ("," if len(value) == 1 else "") + ")"
    if isinstance(value, str) and value.isascii():
        return json.dumps(value)
    return ascii(value)


def labelled(text: str, label: str, indent: int, column: int) -> str:
    """A line of a docstring whose text starts `column` further in, cut short if it would fill the screen.

    A line that goes on is indented further, and begins with its operator.
    """
    lines = textwrap.wrap(
        re.sub(r" ([-+*/]) ", rf" \1{_UNBROKEN}", text),
        WIDTH,
        initial_indent=f"{' ' * indent}{label:<{column - 1}} ",
        subsequent_indent=" " * (indent + column + _STEP),
        break_on_hyphens=False,
        max_lines=6,
        placeholder=" ...",
    )
    return "\n".join(lines).replace(_UNBROKEN, " ")
