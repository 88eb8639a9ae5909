"""From a file to a table: named columns, and rows numbered as a spreadsheet shows them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from censspatial._files.decoding import decode
from censspatial._files.delimited import check_lengths, split_text
from censspatial._files.grid import Rows, find_header
from censspatial._files.headers import fold, match_column
from censspatial._files.numerals import cell_text
from censspatial._files.workbook import is_workbook, read_sheet

MAX_BYTES = 10**9

_OTHER_FORMATS = {
    b"\x1f\x8b": "compressed; unpack it first",
    b"%pdf": "a PDF; ask for the table as CSV or xlsx",
    **dict.fromkeys(
        (b"<html", b"<!doctype", b"<table", b"<?xml"),
        "a web page or XML; open it in a spreadsheet program and save it as xlsx or CSV",
    ),
}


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
    """

    cells: pd.DataFrame
    notes: list[str]
    warnings: list[str]
    left_out: dict[int, str]


def read_table(
    path: str | Path,
    wanted: Sequence[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    expected: Sequence[str] = (),
) -> Table:
    """Read the table whose header has the ``wanted`` names, from a text file or a workbook.

    ``expected`` holds other words known to be in the file, which help to find its encoding.
    """
    data = _read_bytes(Path(path).expanduser())
    separator = None
    if is_workbook(data):
        rows, notes = read_sheet(data, sheet, wanted)
    elif sheet is not None:
        raise ValueError(f"{path} is a text file with no sheets: leave out --sheet (sheet=).")
    else:
        text, notes = decode(data, encoding, [*wanted, *expected])
        rows, separator = split_text(text, wanted)
    if not any(cell != "" for row in rows for cell in row):
        raise ValueError(f"{path} is empty.")

    header = find_header(rows, wanted).position
    names = [" ".join(cell_text(cell).split()) for cell in rows[header]]
    try:
        columns = [match_column(name, filter(None, names)) for name in wanted]
    except ValueError as error:
        raise ValueError(f"{error} Row {header + 1} was taken as the header.") from None
    if any(cell != "" for row in rows[:header] for cell in row):
        notes.append(f"The header is in row {header + 1}; the rows above it were passed over.")
    warnings = check_lengths(rows, header, separator) if separator else []

    cells = _frame(rows, header, names)
    repeats = _repeated_headers(cells, columns)
    cells = cells.drop(index=repeats)
    cells.attrs["separator"] = separator
    return Table(cells, notes, warnings, dict.fromkeys(repeats, "repeats the header"))


def _read_bytes(path: Path) -> bytes:
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a file.")
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    size = path.stat().st_size
    if size <= MAX_BYTES:
        with path.open("rb") as file:
            # A pipe reports no size, so the limit also bounds the read.
            data = file.read((size or MAX_BYTES) + 1)
        size = len(data)
    if size > MAX_BYTES:
        raise ValueError(
            f"{path} is larger than the limit of {MAX_BYTES / 1e9:g} GB. "
            "Keep only the rows and columns that you need."
        )
    start = data[:100].removeprefix(b"\xef\xbb\xbf").lstrip().lower()
    for signature, remedy in _OTHER_FORMATS.items():
        if start.startswith(signature):
            raise ValueError(f"{path} is {remedy}.")
    return data


def _frame(rows: Rows, header: int, names: list[str]) -> pd.DataFrame:
    width = len(names)
    body = [
        row if len(row) == width else (*row, *[""] * width)[:width] for row in rows[header + 1 :]
    ]
    numbers = pd.RangeIndex(header + 2, len(rows) + 1)
    cells = pd.DataFrame(body, index=numbers, columns=range(width), dtype=object)
    filled = cells.to_numpy() != ""
    kept = [i for i, name in enumerate(names) if name or filled[:, i].any()]
    cells = cells.loc[filled.any(axis=1), kept]
    return cells.set_axis([names[i] or f"column {i + 1}" for i in kept], axis=1)


def _repeated_headers(cells: pd.DataFrame, columns: list[str]) -> list[int]:
    """The rows that repeat the header, as page breaks and joined files leave them."""
    spellings = {
        form for name in cells for form in (name, name.lower(), name.upper(), name.title())
    }
    hits = cells[list(dict.fromkeys(columns))].isin(spellings)
    repeats = []
    for number in cells.index[hits.sum(axis=1) >= min(2, hits.shape[1])]:
        for name in columns:
            if fold(cell := cell_text(cells.at[number, name])) != fold(name):
                raise ValueError(
                    f"Row {number} starts another table, with {cell!r} in column {name!r}. "
                    "Give each table a sheet or file of its own."
                )
        repeats.append(int(number))
    return repeats
