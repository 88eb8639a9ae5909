"""Opening a file of any format as a set of tables, and choosing one of them."""

import codecs
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path

import pandas as pd

from censspatial._files.cells.names import fold
from censspatial._files.cells.rows import (
    HEADER_SEARCH_ROWS,
    Rows,
    columns_if_transposed,
    find_header,
    header_names,
)
from censspatial._files.frames import geodata
from censspatial._files.source import GZIP, HEAD_BYTES, ByteSource, open_source
from censspatial._files.spreadsheets.workbook import Workbook, is_workbook
from censspatial._files.tables.table import (
    Table,
    checked_header,
    from_columns,
    from_frame,
    from_rows,
)
from censspatial._files.text import ags, large
from censspatial._files.text.decoding import DecodedText, decode
from censspatial._files.text.delimited import split_head, split_text
from censspatial._messages import unknown_name

Sheet = str | int | None

_LARGE_TEXT_BYTES = HEAD_BYTES  # Below this, the general reader takes a fraction of a second.
_REFUSED_FORMATS = {
    (GZIP, b"bzh9", b"\xfd7zxz", b"7z\xbc\xaf", b"rar!"): "compressed; unpack it first",
    (b"%pdf",): "a PDF; ask for the table as CSV or xlsx",
    (b"<html", b"<!doctype", b"<table", b"<?xml"): (
        "a web page or XML; open it in a spreadsheet program and save it as xlsx or CSV"
    ),
}


class TableSet(ABC):
    """The named tables of one file: a workbook's sheets, AGS4's groups, or GIS layers.

    In its methods, ``wanted`` holds the column names by which a header is recognised, and
    ``sheet`` is the user's choice of a table: a name, or a position counted from 1.
    """

    has_points = False  # whether a table has a geometry

    def __init__(self, name: str, names: Sequence[str], visible: Sequence[str] = ()):
        self.name = name
        self.names = list(names)
        self._visible = list(visible or names)

    @abstractmethod
    def _first_rows(self, name: str, wanted: Sequence[str]) -> Rows:
        """Return enough of the named table's first rows to find its header."""

    @abstractmethod
    def _read(self, name: str, wanted: Sequence[str]) -> Table:
        """Return the whole of the named table."""

    def headers(self, sheet: Sheet = None) -> list[list[str]]:
        """Return the likeliest header of each table, or of the one asked for."""
        tops = [self._first_rows(name, ()) for name in self._candidates(sheet)]
        return [header_names(rows[find_header(rows, ()).position]) for rows in tops if rows]

    def first_columns(self, sheet: Sheet = None) -> list[list[str]]:
        """Return the top of each table's first column: its header, if it is transposed."""
        tops = [self._first_rows(name, ()) for name in self._candidates(sheet)]
        return [header_names([row[0] for row in rows if len(row)]) for rows in tops]

    def table(self, wanted: Sequence[str], sheet: Sheet = None) -> Table:
        """Return the table asked for, or else the only one with the ``wanted`` names."""
        names = self._candidates(sheet)
        name = names[0] if len(names) == 1 else self._best_match(names, wanted)
        table = self._read(name, wanted)
        if len(self.names) > 1:
            note = f"Read sheet {name!r}, one of {len(self.names)}; --sheet (sheet=) picks another."
            table.notes.insert(0, note)
        return table

    def _candidates(self, sheet: Sheet) -> list[str]:
        """Return the name of the table that ``sheet`` picks, or those of all the visible ones."""
        if sheet is None:
            return self._visible
        if isinstance(sheet, str):
            alike = [name for name in self.names if fold(name) == fold(sheet)]
            if alike:
                return [sheet] if sheet in alike else alike[:1]
        if str(sheet).isdecimal() and 1 <= int(sheet) <= len(self.names):
            return [self.names[int(sheet) - 1]]
        raise ValueError(
            unknown_name("sheet", sheet, self.names)
            + " --sheet (sheet=) takes a name, or a position counted from 1."
        )

    def _best_match(self, names: list[str], wanted: Sequence[str]) -> str:
        """Return which of the named tables has all the ``wanted`` columns, or comes nearest."""
        tops = {name: self._first_rows(name, wanted) for name in names}
        headers = {name: find_header(rows, wanted) for name, rows in tops.items()}
        complete = [name for name in names if wanted and headers[name].n_matches == len(wanted)]
        complete = complete or [name for name in names if columns_if_transposed(tops[name], wanted)]
        if len(complete) > 1:
            raise ValueError(
                f"The sheets {', '.join(map(repr, complete))} all have these columns. "
                "Choose one with --sheet (sheet=)."
            )
        return complete[0] if complete else max(names, key=lambda name: headers[name].score)

    def _from_rows(self, rows: Rows, wanted: Sequence[str], separator: str | None = None) -> Table:
        """Return `from_rows`, or refuse the file by name if every cell is empty."""
        if not any(cell != "" for row in rows for cell in row):
            raise ValueError(f"{self.name} is empty.")
        return from_rows(rows, wanted, separator)


class _FrameTables(TableSet):
    """Tables that are DataFrames already: the user's own, or a GIS or Parquet file's."""

    def __init__(self, name: str, frames: Mapping[str, pd.DataFrame]):
        super().__init__(name, list(frames))
        self._frames = frames
        self.has_points = any(hasattr(frame, "geom_type") for frame in frames.values())

    def _first_rows(self, name: str, wanted: Sequence[str]) -> Rows:
        return [[str(header) for header in self._frames[name].columns]]

    def _read(self, name: str, wanted: Sequence[str]) -> Table:
        return from_frame(self._frames[name], wanted)


class _WorkbookTables(TableSet):
    """The sheets of a workbook."""

    def __init__(self, source: ByteSource):
        self._book = Workbook(source.read())
        self._tops: dict[str, Rows] = {}
        super().__init__(source.name, self._book.names, self._book.visible)

    def _first_rows(self, name: str, wanted: Sequence[str]) -> Rows:
        if name not in self._tops:
            self._tops[name] = self._book.rows(name, HEADER_SEARCH_ROWS)
        return self._tops[name]

    def _read(self, name: str, wanted: Sequence[str]) -> Table:
        table = self._from_rows(self._book.rows(name), wanted)
        if not self._book.has_readable_formats:
            table.warnings.append(
                "The number formats of this kind of workbook cannot be read. If they show a '<' or "
                "'ND' that was not typed, save it as xlsx or CSV."
            )
        return table


class _AgsTables(TableSet):
    """The groups of an AGS4 file."""

    def __init__(self, source: ByteSource, encoding: str | None, expected: Sequence[str]):
        text, self._notes = decode(source.read(), encoding, expected)
        self._groups = ags.split_groups(text)
        super().__init__(source.name, list(self._groups))

    def _first_rows(self, name: str, wanted: Sequence[str]) -> Rows:
        return [next(filter(None, self._groups[name]), ())]

    def _read(self, name: str, wanted: Sequence[str]) -> Table:
        [headings] = self._first_rows(name, ())
        table = self._from_rows(self._groups[name], wanted or headings[:2])
        table.notes[:0] = self._notes
        return table


class _DelimitedText(TableSet):
    """The one table of a CSV or similar file. A large one is streamed, if it is regular."""

    def __init__(self, source: ByteSource, encoding: str | None, expected: Sequence[str]):
        super().__init__(source.name, [""])
        self._source = source
        self._encoding = encoding
        self._expected = expected
        self._tops: dict[tuple[str, ...], Rows] = {}
        is_large = len(source.head) >= _LARGE_TEXT_BYTES
        self._streamable_head = large.utf8_head(source, encoding) if is_large else ""

    def _candidates(self, sheet: Sheet) -> list[str]:
        if sheet is not None:
            raise ValueError(
                f"{self.name} is a text file with no sheets: leave out --sheet (sheet=)."
            )
        return self.names

    @cached_property
    def _decoded(self) -> DecodedText:
        """The whole file as text, with the notes on its encoding."""
        return decode(self._source.read(), self._encoding, self._expected)

    def _first_rows(self, name: str, wanted: Sequence[str]) -> Rows:
        if (key := tuple(wanted)) not in self._tops:
            self._tops[key], _ = split_head(self._streamable_head or self._decoded.text, wanted)
        return self._tops[key]

    def _read(self, name: str, wanted: Sequence[str]) -> Table:
        if self._streamable_head and (table := self._stream(wanted)):
            return table
        text, notes = self._decoded
        rows, separator = split_text(text, wanted)
        table = self._from_rows(rows, wanted, separator)
        table.notes[:0] = notes
        return table

    def _stream(self, wanted: Sequence[str]) -> Table | None:
        """Return the table without holding the whole text, or None if the file is irregular."""
        rows, separator = split_head(self._streamable_head, wanted)
        header = find_header(rows, wanted).position
        offset = large.body_offset(self._source, header + 1)
        if separator == " " or offset is None or columns_if_transposed(rows, wanted):
            return None
        width = len(checked_header(rows, header, wanted))
        columns = large.read_columns(self._source, offset, separator, width)
        if columns is None:
            return None
        return from_columns(columns, rows[: header + 1], wanted, separator)


def open_tables(
    data: str | Path | pd.DataFrame, encoding: str | None = None, expected: Sequence[str] = ()
) -> TableSet:
    """Return the tables of a DataFrame, or of a file whose format is told from its content.

    ``expected`` holds words known to be in the file, which help to find its encoding.
    """
    if isinstance(data, pd.DataFrame):
        return _FrameTables("The table", {"": data})
    source = open_source(data)
    if geodata.is_geodata(source):
        return _FrameTables(source.name, geodata.read_layers(source))
    if is_workbook(source.head):
        return _WorkbookTables(source)
    if ags.is_ags(source.head):
        return _AgsTables(source, encoding, expected)
    start = source.head[:100].removeprefix(codecs.BOM_UTF8).lstrip().lower()
    for signatures, remedy in _REFUSED_FORMATS.items():
        if start.startswith(signatures):
            raise ValueError(f"{source.name} is {remedy}.")
    return _DelimitedText(source, encoding, expected)
