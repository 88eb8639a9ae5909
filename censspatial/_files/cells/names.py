"""Finding a column by the name that someone typed."""

import unicodedata
from collections.abc import Iterable
from typing import Any

from censspatial._messages import unknown_name


class NoSuchColumnError(ValueError):
    """A table lacks a column that was named."""


def fold(text: object) -> str:
    """Return ``text`` without the differences that people overlook: case, spaces, Unicode form."""
    return "".join(unicodedata.normalize("NFKC", str(text)).casefold().split())


def match_column(name: str, headers: Iterable[Any]) -> str:
    """Return the header that is ``name``, or else is the same but for case and spaces.

    Raise `NoSuchColumnError` if there is none, and ValueError if several match equally well.
    """
    headers = list(headers)
    matches = [header for header in headers if header == name]
    matches = matches or [header for header in headers if fold(header) == fold(name)]
    if not matches:
        raise NoSuchColumnError(unknown_name("column", name, headers))
    if len(matches) > 1:
        raise ValueError(
            f"{len(matches)} columns match {name!r}: {', '.join(map(repr, matches))}. "
            "Give each column a name of its own."
        )
    return matches[0]
