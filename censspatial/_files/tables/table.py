"""A table: named columns, and rows numbered as a spreadsheet shows them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from censspatial._files.cells.names import fold, match_column
from censspatial._files.cells.numerals import cell_text
from censspatial._files.cells.rows import Rows, columns_if_transposed, find_header, header_names
from censspatial._files.text.delimited import check_lengths


@dataclass(frozen=True)
class Table:
    """The rows of a file that lie below its header and are not empty.

    ``cells`` holds trimmed text, or floats where a workbook stores numbers. For a text file,
    ``cells.attrs["separator"]`` is its separator, which hints at its decimal mark. A table that
    is no sheet came from a frame: its cells have any type, and NaN where they are empty.
    """

    cells: pd.DataFrame
    notes: list[str] = field(default_factory=list)  # how the file was understood
    warnings: list[str] = field(default_factory=list)  # what in it deserves a look
    left_out: dict[int, str] = field(default_factory=dict)  # the reason, by row number
    gaps: list[int] = field(default_factory=list)  # positions of the columns after an empty one
    is_sheet: bool = True  # People laid it out, so it may hold units, remarks and totals.
    points: Any = None  # a GeoSeries of each row's geometry
    is_transposed: bool = False  # The file has its samples in columns.


def without_rows(cells: pd.DataFrame, rows: Any) -> pd.DataFrame:
    """Return ``cells`` without the rows that have these labels; with none, make no copy."""
    return cells.drop(index=list(rows)) if len(rows) else cells


def from_frame(frame: pd.DataFrame, wanted: Sequence[str]) -> Table:
    """Return a frame as a table, whose rows keep their index if that holds distinct integers."""
    cells = pd.DataFrame(frame).rename(columns=lambda name: str(name).strip())
    if not (cells.index.dtype.kind in "iu" and cells.index.is_unique):
        cells = cells.reset_index(drop=True)
    for name in wanted:
        match_column(name, cells.columns)
    points = getattr(frame, "geometry", None) if hasattr(frame, "geom_type") else None
    if points is not None:
        points = points.set_axis(cells.index)
    return Table(cells, is_sheet=False, points=points)


def from_rows(rows: Rows, wanted: Sequence[str], separator: str | None = None) -> Table:
    """Return the table whose header, along a row or down a column, has the ``wanted`` names."""
    header = find_header(rows, wanted).position
    transposed = columns_if_transposed(rows, wanted)
    if not transposed:  # A missing column is reported before a row of the wrong length.
        checked_header(rows, header, wanted)
    warnings = check_lengths(rows, header, separator) if separator else []
    if transposed:
        rows, header = transposed, find_header(transposed, wanted).position
    width = len(checked_header(rows, header, wanted))
    top, body = rows[: header + 1], rows[header + 1 :]
    body = [row if len(row) == width else (*row, *[""] * width)[:width] for row in body]
    cells = pd.DataFrame(body, columns=range(width), dtype=object)
    table = from_columns([cells[k].to_numpy() for k in cells], top, wanted, separator)
    if transposed:
        note = "The samples are in columns. So a 'row' here is a column, with A as 1."
        table.notes.insert(0, note)
    return replace(table, warnings=warnings, is_transposed=bool(transposed))


def checked_header(rows: Rows, header: int, wanted: Sequence[str]) -> list[str]:
    """Return the names in row ``header``, and raise ValueError if a ``wanted`` one is not there."""
    names = header_names(rows[header])
    try:
        for name in wanted:
            match_column(name, filter(None, names))
    except ValueError as error:
        raise type(error)(f"{error} Row {header + 1} was taken as the header.") from None
    return names


def from_columns(
    columns: list[np.ndarray], top: Rows, wanted: Sequence[str], separator: str | None
) -> Table:
    """Return the table of ``columns``, without its empty rows and columns or repeated headers.

    ``top`` holds the file's rows down to the header, and ``columns`` all that is below it.
    """
    names, notes = header_names(top[-1]), []
    if any(cell != "" for row in top[:-1] for cell in row):
        notes.append(f"The header is in row {len(top)}; the rows above it were passed over.")
    kept = [k for k, name in enumerate(names) if name or (columns[k] != "").any()]
    numbers = pd.RangeIndex(len(top) + 1, len(top) + 1 + len(columns[0]))
    cells = pd.DataFrame({k: pd.Series(columns[k], numbers, object) for k in kept}, copy=False)
    cells.columns = [names[k] or f"column {k + 1}" for k in kept]

    empty = np.arange(len(cells))
    for k in kept:
        empty = empty[columns[k][empty] == ""]
    cells = without_rows(cells, numbers[empty])
    repeats = _repeated_headers(cells, [match_column(name, cells.columns) for name in wanted])
    cells = without_rows(cells, repeats)
    cells.attrs["separator"] = separator
    gaps = [place for place, k in enumerate(kept) if place and k - 1 not in kept]
    return Table(cells, notes, left_out=dict.fromkeys(repeats, "repeats the header"), gaps=gaps)


def _repeated_headers(cells: pd.DataFrame, columns: list[str]) -> list[int]:
    """Return the numbers of the rows that repeat the header, as page breaks leave them.

    Only ``columns`` are looked at. A row that has the names in other places is an error.
    """
    if not columns:
        return []
    spellings = {
        form for name in cells for form in (name, name.lower(), name.upper(), name.title())
    }
    distinct = list(dict.fromkeys(columns))
    n_names = np.sum([cells[name].isin(spellings).to_numpy() for name in distinct], axis=0)
    repeats = []
    for number in cells.index[n_names >= min(2, len(distinct))]:
        for name in columns:
            if fold(cell := cell_text(cells.at[number, name])) != fold(name):
                raise ValueError(
                    f"Row {number} starts another table, with {cell!r} in column {name!r}. "
                    "Give each table a sheet or file of its own."
                )
        repeats.append(int(number))
    return repeats
