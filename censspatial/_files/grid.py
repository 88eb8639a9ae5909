"""Rows of cells as a file holds them, and which of them is the header."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from censspatial._files.headers import fold
from censspatial._files.numerals import cell_text, is_numeral, tidy

# A cell is trimmed text, or a float where a workbook stores a number.
Rows = Sequence[Sequence[Any]]

HEADER_WITHIN = 1000


class Header(NamedTuple):
    """The likeliest header: the wanted names that it has, its cells of text, and its position."""

    matches: int
    width: int
    position: int


def is_number(cell: object) -> bool:
    """Whether a cell is a number, stored as one or as text."""
    return is_numeral(tidy(cell)) if isinstance(cell, str) else True


def find_header(rows: Rows, wanted: Sequence[str]) -> Header:
    """The first row with all the wanted names; failing that, the best row to offer names from."""
    names = {fold(name) for name in wanted}
    best = Header(0, 0, 0)
    for position, row in enumerate(rows[:HEADER_WITHIN]):
        cells = {fold(cell_text(cell)) for cell in row}
        width = sum(cell != "" and not is_number(cell) for cell in row)
        header = Header(sum(fold(name) in cells for name in wanted), width, position)
        if names <= cells:
            return header
        if header[:2] > best[:2]:
            best = header
    return best
