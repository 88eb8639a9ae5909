"""Rows of cells as a file holds them, and which of them is the header."""

from collections.abc import Sequence
from itertools import islice, zip_longest
from typing import Any, NamedTuple

from censspatial._files.tables.headers import fold
from censspatial._files.tables.numerals import cell_text, is_numeral, tidy

# A cell is trimmed text, or a float where a workbook stores a number.
Rows = Sequence[Sequence[Any]]

HEADER_WITHIN = 1000
_GUESSED_WITHIN = 50  # rows, where no name is known
_MOST_TURNED, _LABELS_WITHIN = 5000, 5  # rows and columns, in a table with its samples in columns


class Header(NamedTuple):
    """The likeliest header: the wanted names that it has, its cells of text, and its position."""

    matches: int
    width: int
    position: int


def is_number(cell: object) -> bool:
    """Whether a cell is a number, stored as one or as text."""
    return is_numeral(tidy(cell)) if isinstance(cell, str) else True


def is_result(cell: object) -> bool:
    """Whether a cell is a number, perhaps after a sign of censoring."""
    return is_number(cell.lstrip("<>≤≥= ") if isinstance(cell, str) else cell)


def find_header(rows: Rows, wanted: Sequence[str]) -> Header:
    """The first row with all the wanted names; failing that, the best row to offer names from."""
    names = {fold(name) for name in wanted}
    best = Header(0, 0, 0)
    filled = ((position, row) for position, row in enumerate(rows) if len(row))
    for position, row in islice(filled, HEADER_WITHIN if names else _GUESSED_WITHIN):
        cells = {fold(cell_text(cell)) for cell in row}
        width = sum(cell != "" and not is_result(cell) for cell in row)
        header = Header(sum(fold(name) in cells for name in wanted), width, position)
        if names and names <= cells:
            return header
        if header[:2] > best[:2]:
            best = header
    return best


def header_names(row: Sequence[Any]) -> list[str]:
    return [" ".join(cell_text(cell).split()) for cell in row]


def turned(rows: Rows, wanted: Sequence[str]) -> Rows | None:
    """The columns as rows, if the wanted names run down one of the first and not along a row."""
    if not wanted or len(rows) > _MOST_TURNED:
        return None
    header = find_header(rows, wanted)
    if header.matches == len(wanted):
        # One name is found along a row either way, but beside results it is no header.
        row = rows[header.position]
        is_data = 2 * sum(cell != "" and is_result(cell) for cell in row) > len(row)
        if len(set(wanted)) > 1 or not header.position or not is_data or is_number(wanted[0]):
            return None
    columns = list(zip_longest(*rows, fillvalue=""))
    return columns if find_header(columns[:_LABELS_WITHIN], wanted).matches == len(wanted) else None
