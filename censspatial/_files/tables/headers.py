"""Finding a column by the name that someone typed."""

import unicodedata
from collections.abc import Iterable
from typing import Any

from censspatial._messages import unknown_name


class NoSuchColumnError(ValueError):
    """A table lacks a column that was named."""


def fold(text: object) -> str:
    """``text`` without the differences that people overlook: case, spaces, composed accents."""
    return "".join(unicodedata.normalize("NFKC", str(text)).casefold().split())


def match_column(name: str, headers: Iterable[Any]) -> str:
    """The header that ``name`` stands for: itself, or else the same but for case and spaces.

    Raises
    ------
    ValueError
        If no header matches (the nearest are offered), or several match equally well.
    """
    headers = list(headers)
    found = [header for header in headers if header == name]
    if not found:
        found = [header for header in headers if fold(header) == fold(name)]
    if not found:
        raise NoSuchColumnError(unknown_name("column", name, headers))
    if len(found) > 1:
        raise ValueError(
            f"{len(found)} columns match {name!r}: {', '.join(map(repr, found))}. "
            "Give each column a name of its own."
        )
    return found[0]
