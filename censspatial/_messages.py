"""Wording shared by errors, warnings and summaries."""

import math
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any


class DataWarning(UserWarning):
    """The data can be used, but something about them deserves a look."""


def name_rows(labels: Iterable[Any], most: int = 8) -> str:
    """Return ``row 3``, ``rows 3, 7``, or the first ``most`` labels and a count of the rest."""
    labels = list(labels)
    text = ", ".join(str(label) for label in labels[:most])
    if len(labels) > most:
        text += f" and {len(labels) - most:,} more"
    return f"row {text}" if len(labels) == 1 else f"rows {text}"


def in_order(labels: Iterable[Any]) -> list[Any]:
    """Return the labels sorted: as text, if they mix types that cannot be compared."""
    labels = list(labels)
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=str)


def unknown_name(kind: str, name: object, known: Iterable[Any]) -> str:
    """Return a message that there is no such ``name``, which offers the nearest known ones."""
    by_lower = {str(option).lower(): str(option) for option in known}
    nearest = get_close_matches(str(name).lower(), by_lower, n=3, cutoff=0.6)
    if nearest:
        hint = "Did you mean " + " or ".join(repr(by_lower[key]) for key in nearest) + "?"
    else:
        hint = "The choices are " + ", ".join(map(repr, list(by_lower.values())[:40])) + "."
    return f"There is no {kind} {name!r}. {hint}"


def figure(value: float, digits: int = 4) -> str:
    """Format a number to ``digits`` significant digits, or more if it is large. NaN is blank."""
    if math.isnan(value):
        return ""
    whole_digits = int(math.log10(abs(value))) + 1 if 1 <= abs(value) < 1e7 else 0
    return f"{value:.{max(digits, whole_digits + digits - 3)}g}"


def as_shown(value: object) -> str:
    """Format a number without needless digits, a date without its midnight, or any text."""
    return f"{value:g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")


def amount(value: float, digits: int = 3) -> str:
    """Format a quantity for a lay reader: to ``digits`` significant, with its thousands marked."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else "no limit"
    if value and not 1e-5 <= abs(value) < 1e12:
        return f"{value:.{digits}g}"
    return f"{float(f'{value:.{digits}g}'):,.12f}".rstrip("0").removesuffix(".")


def percent(share: float) -> str:
    """Format a share as a percentage, never as 0% or 100% if it is only near them."""
    if math.isnan(share):
        return ""
    if 0 < share < 0.001 or 0.999 < share < 1:
        return "under 0.1%" if share < 0.5 else "over 99.9%"
    return f"{share:.0%}" if 0.0995 <= share < 0.99 or share in (0, 1) else f"{share:.1%}"
