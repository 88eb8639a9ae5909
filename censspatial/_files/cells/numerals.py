"""Numbers as people write them, with either decimal mark."""

import math
import re

# NFKC is not used, since it would turn a footnote mark into a digit: 0.5¹ into 0.51.
_LOOK_ALIKES = str.maketrans(
    "\u2212\u2013\u2010\u2011\u2019＜＞＝≦≧⩽⩾（）．，－＋０１２３４５６７８９",
    "----'<>=≤≥≤≥().,-+0123456789",
    "\u200b\u200e\u200f\u2060\ufeff",
)
# These are the two ways in which spreadsheets are made to keep a cell as text.
_KEPT_AS_TEXT = re.compile(r"""'(.*)|="(.*)\"""")


def _numeral_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """Return the pattern of a number with these marks, grouped in thousands, in lakhs or not."""
    grouped = rf"[1-9]\d{{0,2}}([{thousands} '])\d{{3}}(?:\1\d{{3}})*"
    lakhs = rf"[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    return re.compile(
        rf"[+-]?(?:(?:\d+|{grouped}|{lakhs})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?",
        re.ASCII,
    )


_WITH_POINT, _WITH_COMMA = _numeral_pattern(".", ","), _numeral_pattern(",", ".")


def cell_text(cell: object) -> str:
    """Return a cell's text as a spreadsheet shows it: a whole number has no ``.0``."""
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell).strip()


def tidy(text: str) -> str:
    """Return ``text`` with single spaces, and with plain signs and digits for look-alikes."""
    if not text.isascii():
        text = text.translate(_LOOK_ALIKES)
    text = " ".join(text.split())
    if text.startswith(("'", "=")) and (kept := _KEPT_AS_TEXT.fullmatch(text)):
        return (kept[1] or kept[2] or "").strip()
    return text


def is_numeral(text: str) -> bool:
    """Return whether tidy ``text`` is a number under either decimal mark."""
    return bool(_WITH_POINT.fullmatch(text) or _WITH_COMMA.fullmatch(text))


def is_number(cell: object) -> bool:
    """Return whether a cell is a number, stored as one or as text."""
    return is_numeral(tidy(cell)) if isinstance(cell, str) else True


def readings(text: str) -> tuple[float, float]:
    """Return the value of tidy ``text`` under a decimal point and under a decimal comma, or NaN.

    ``1,234`` has two readings, ``0,5`` only the second, and ``12`` the same one twice.
    """
    digits = text.replace(" ", "").replace("'", "")
    point = comma = math.nan
    if _WITH_POINT.fullmatch(text):
        point = float(digits.replace(",", ""))
    if _WITH_COMMA.fullmatch(text):
        comma = float(digits.replace(".", "").replace(",", "."))
    return point, comma
