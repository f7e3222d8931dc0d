"""Putting other people's words in a message."""

import json
import math
import re
import zlib
from collections.abc import Iterable, Sequence

_FORMULA = re.compile(r"\s*(?:[=@]|[+-](?![0-9.,' ]*(?:[eE][+-]?[0-9]+)?%?\Z))")


def printable(text: str) -> str:
    """Spell out escapes, line breaks and whatever else could steer a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def nearest(word: str, names: list[str]) -> str | None:
    from difflib import get_close_matches

    return next(iter(get_close_matches(word, names, n=1)), None)


def suggest(word: str, choices: Iterable[str]) -> str:
    """Name the choice nearest to a misspelt word, or else list them all."""
    names = list(choices)
    if near := nearest(word.strip().lower(), names):
        return f"did you mean {near!r}?"
    return f"choose from {', '.join(names)}"


def briefly(items: Sequence[object], most: int = 6) -> str:
    """The first few to read, and on a second line a checksum of all."""
    shown = [f"{x:.4g}" if isinstance(x, float) else f"{x!s:.25}" for x in items[:most]]
    text = printable(", ".join(shown + ["..."] * (len(items) > most)))
    return f"{text}\n{zlib.crc32(repr([*items]).encode())}"


def listing(words: Sequence[str | int], most: int = 12) -> str:
    """A TOML array for a message."""
    shown = [json.dumps(word, ensure_ascii=False)[:60] for word in words[:most]]
    return f"[{', '.join(shown + ['...'] * (len(words) > most))}]"


def in_words(names: Sequence[str], most: int = 8) -> str:
    """The first few, and how many more there are."""
    more = len(names) - most
    return ", ".join(names[:most]) + f" and {more:,} more" * (more > 0)


def figure(value: float) -> str:
    """Four digits, or all those of a large number."""
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:#.4g}".rstrip(".")


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """A table's lines: the first column to the left, and the others to the right."""
    rows = [[*map(printable, row)] for row in rows]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [
        "  ".join([name.ljust(first), *map(str.rjust, rest, widths)]).rstrip()
        for name, *rest in rows
    ]


def inert(value: object) -> object:
    """An apostrophe keeps a spreadsheet from running text as a formula. Numbers need none."""
    if not isinstance(value, str):
        return None if isinstance(value, float) and math.isnan(value) else value
    if "\r" in value:  # the writer might leave it unquoted
        value = value.replace("\r\n", "\n").replace("\r", "\n")
    return f"'{value}" if _FORMULA.match(value) else value


def contrast(theirs: str, ours: str) -> str:
    """The first lines of two terms that differ, if those show it."""
    there, here = (term.partition("\n")[0][:200] for term in (theirs, ours))
    return f" ({there} there, {here} here)" * (there != here)
