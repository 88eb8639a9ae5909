"""Rows of cells as a file holds them, and which of them is the header."""

from collections.abc import Sequence
from itertools import islice, zip_longest
from typing import Any, NamedTuple

from censspatial._files.cells.names import fold
from censspatial._files.cells.numerals import cell_text, is_number

# A cell is trimmed text, or a float where a workbook stores a number.
Rows = Sequence[Sequence[Any]]

HEADER_SEARCH_ROWS = 1000  # Even a long preamble ends before this.
_HEADER_GUESS_ROWS = 50  # With no name to look for, a longer search could pick a row of data.
_MAX_TRANSPOSED_ROWS = 5000  # A longer table has a row for each sample, not for each analyte.
_LABEL_COLUMNS = 5  # A transposed table has its names near the left, perhaps after codes or units.


class HeaderRow(NamedTuple):
    """A row that may be the header."""

    position: int
    n_matches: int  # of the wanted names
    n_texts: int  # cells that are neither empty nor results

    @property
    def score(self) -> tuple[int, int]:
        """A key by which the likelier header sorts higher."""
        return self.n_matches, self.n_texts


def _is_result(cell: object) -> bool:
    """Return whether a cell is a number, perhaps after a sign of censoring."""
    return is_number(cell.lstrip("<>≤≥= ") if isinstance(cell, str) else cell)


def find_header(rows: Rows, wanted: Sequence[str]) -> HeaderRow:
    """Return the first row with all the ``wanted`` names, or else the likeliest header."""
    names = {fold(name) for name in wanted}
    best = HeaderRow(0, 0, 0)
    filled = ((position, row) for position, row in enumerate(rows) if len(row))
    for position, row in islice(filled, HEADER_SEARCH_ROWS if names else _HEADER_GUESS_ROWS):
        cells = {fold(cell_text(cell)) for cell in row}
        n_texts = sum(cell != "" and not _is_result(cell) for cell in row)
        header = HeaderRow(position, sum(fold(name) in cells for name in wanted), n_texts)
        if names and names <= cells:
            return header
        if header.score > best.score:
            best = header
    return best


def header_names(row: Sequence[Any]) -> list[str]:
    """Return the text of each cell, with single spaces for line breaks and runs of blanks."""
    return [" ".join(cell_text(cell).split()) for cell in row]


def columns_if_transposed(rows: Rows, wanted: Sequence[str]) -> Rows | None:
    """Return the columns if the ``wanted`` names run down one of the first, not along a row."""
    if not wanted or len(rows) > _MAX_TRANSPOSED_ROWS:
        return None
    header = find_header(rows, wanted)
    if header.n_matches == len(wanted):
        # One name is found along a row either way, but beside results it is no header.
        row = rows[header.position]
        is_data = 2 * sum(cell != "" and _is_result(cell) for cell in row) > len(row)
        if len(set(wanted)) > 1 or not header.position or not is_data or is_number(wanted[0]):
            return None
    columns = list(zip_longest(*rows, fillvalue=""))
    has_names = find_header(columns[:_LABEL_COLUMNS], wanted).n_matches == len(wanted)
    return columns if has_names else None
