"""A table: named columns, and rows numbered as a spreadsheet shows them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from censspatial._files.tables.grid import Rows, find_header, header_names, turned
from censspatial._files.tables.headers import NoSuchColumnError, fold, match_column
from censspatial._files.tables.numerals import cell_text
from censspatial._files.text.delimited import check_lengths

MAX_BYTES = 10**9

_TURNED = "The samples are in columns. So a 'row' here is a column, with A as 1."


@dataclass(frozen=True)
class Table:
    """The rows below the header that are not empty.

    Attributes
    ----------
    cells : DataFrame
        Trimmed text, or floats where a workbook stores numbers. For a text file,
        ``cells.attrs["separator"]`` is its separator, which hints at its decimal mark.
    notes, warnings : list of str
        How the file was understood, and what in it deserves a look.
    left_out : dict of int to str
        Rows that repeat the header.
    gaps : list of int
        The positions of the columns that follow an empty one.
    is_sheet : bool
        Whether people laid it out, so that it may hold units, remarks and totals. If not, its
        cells have any type, and NaN where they are empty.
    points : GeoSeries, optional
        Each row's geometry.
    is_turned : bool
        Whether the file has its samples in columns.
    """

    cells: pd.DataFrame
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    left_out: dict[int, str] = field(default_factory=dict)
    gaps: list[int] = field(default_factory=list)
    is_sheet: bool = True
    points: Any = None
    is_turned: bool = False


def without_rows(cells: pd.DataFrame, rows: Any) -> pd.DataFrame:
    """With no copy of a large table where there is nothing to drop."""
    return cells.drop(index=list(rows)) if len(rows) else cells


def from_frame(frame: pd.DataFrame, wanted: Sequence[str]) -> Table:
    """Its rows are named by its index if that holds distinct integers, else by position."""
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
    """The table whose header, along a row or down a column, has the ``wanted`` names."""
    header = find_header(rows, wanted).position
    notes, warnings = [], []
    if columns := turned(rows, wanted):
        warnings = check_lengths(rows, header, separator) if separator else []
        rows, header = columns, find_header(columns, wanted).position
        notes.append(_TURNED)
    names = checked_header(rows, header, wanted)
    if separator and not columns:
        warnings = check_lengths(rows, header, separator)

    width = len(names)
    body = [
        row if len(row) == width else (*row, *[""] * width)[:width] for row in rows[header + 1 :]
    ]
    cells = pd.DataFrame(body, columns=range(width), dtype=object)
    table = from_columns(
        [cells[k].to_numpy() for k in cells], rows[: header + 1], wanted, separator
    )
    table.notes[:0] = notes
    table.warnings[:0] = warnings
    return replace(table, is_turned=bool(columns))


def checked_header(rows: Rows, header: int, wanted: Sequence[str]) -> list[str]:
    """Its names, among which must be the ``wanted``."""
    names = header_names(rows[header])
    try:
        for name in wanted:
            match_column(name, filter(None, names))
    except ValueError as error:
        kind = NoSuchColumnError if isinstance(error, NoSuchColumnError) else ValueError
        raise kind(f"{error} Row {header + 1} was taken as the header.") from None
    return names


def from_columns(
    columns: list[np.ndarray], top: Rows, wanted: Sequence[str], separator: str | None
) -> Table:
    """``top`` holds the rows down to the header, and ``columns`` all that is below it."""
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
    return Table(cells, notes, [], dict.fromkeys(repeats, "repeats the header"), gaps)


def _repeated_headers(cells: pd.DataFrame, columns: list[str]) -> list[int]:
    """The rows that repeat the header, as page breaks and joined files leave them."""
    if not columns:
        return []
    spellings = {
        form for name in cells for form in (name, name.lower(), name.upper(), name.title())
    }
    distinct = list(dict.fromkeys(columns))
    hits = np.sum([cells[name].isin(spellings).to_numpy() for name in distinct], axis=0)
    repeats = []
    for number in cells.index[hits >= min(2, len(distinct))]:
        for name in columns:
            if fold(cell := cell_text(cells.at[number, name])) != fold(name):
                raise ValueError(
                    f"Row {number} starts another table, with {cell!r} in column {name!r}. "
                    "Give each table a sheet or file of its own."
                )
        repeats.append(int(number))
    return repeats
