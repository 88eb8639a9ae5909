"""A file of any kind, as one table or several."""

from __future__ import annotations

import codecs
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import pandas as pd

from censspatial._files import geodata
from censspatial._files.source import HEAD_BYTES, Source, open_source
from censspatial._files.spreadsheets.workbook import Workbook, is_workbook
from censspatial._files.tables import table
from censspatial._files.tables.grid import HEADER_WITHIN, Rows, find_header, header_names, turned
from censspatial._files.tables.headers import fold
from censspatial._files.tables.table import Table
from censspatial._files.text import ags
from censspatial._files.text.decoding import decode
from censspatial._files.text.delimited import split_head, split_text
from censspatial._files.text.regular import read_regular
from censspatial._messages import unknown_name

Sheet = str | int | None

_LARGE_TEXT = HEAD_BYTES  # Below this, the careful way takes a fraction of a second.
_OTHER_FORMATS = {
    (b"\x1f\x8b", b"bzh9", b"\xfd7zxz", b"7z\xbc\xaf", b"rar!"): "compressed; unpack it first",
    (b"%pdf",): "a PDF; ask for the table as CSV or xlsx",
    (b"<html", b"<!doctype", b"<table", b"<?xml"): (
        "a web page or XML; open it in a spreadsheet program and save it as xlsx or CSV"
    ),
}
_UNSEEN_FORMATS = (
    "The number formats of this kind of workbook cannot be read. If they show a '<' or 'ND' that "
    "was not typed, save it as xlsx or CSV."
)


class Document(ABC):
    """Its tables are a workbook's sheets, the groups of AGS4, or a GeoPackage's layers."""

    has_points = False  # whether a table has a geometry

    def __init__(self, name: str, names: Sequence[str], visible: Sequence[str] = ()):
        self.name = name
        self.names = list(names)
        self._visible = list(visible or names)

    @abstractmethod
    def _top(self, name: str, wanted: Sequence[str]) -> Rows:
        """A table's first rows."""

    @abstractmethod
    def _table(self, name: str, wanted: Sequence[str]) -> Table: ...

    def headers(self, sheet: Sheet = None) -> list[list[str]]:
        """The likeliest header of each table, or of the one asked for."""
        tops = [self._top(name, ()) for name in self._among(sheet)]
        return [header_names(top[find_header(top, ()).position]) for top in tops if top]

    def labels(self, sheet: Sheet = None) -> list[list[str]]:
        """The first column of each table, which is its header if its samples are in columns."""
        tops = [self._top(name, ()) for name in self._among(sheet)]
        return [header_names([row[0] for row in top if len(row)]) for top in tops]

    def table(self, wanted: Sequence[str], sheet: Sheet = None) -> Table:
        """The one asked for, or else the only one whose header has the ``wanted`` names."""
        names = self._among(sheet)
        name = names[0] if len(names) == 1 else self._having(names, wanted)
        found = self._table(name, wanted)
        if len(self.names) > 1:
            note = f"Read sheet {name!r}, one of {len(self.names)}; --sheet (sheet=) picks another."
            found.notes.insert(0, note)
        return found

    def _among(self, sheet: Sheet) -> list[str]:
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

    def _having(self, names: list[str], wanted: Sequence[str]) -> str:
        tops = {name: self._top(name, wanted) for name in names}
        headers = {name: find_header(top, wanted) for name, top in tops.items()}
        complete = [name for name in names if wanted and headers[name].matches == len(wanted)]
        if not complete and wanted:
            complete = [name for name, top in tops.items() if turned(top, wanted)]
        if len(complete) > 1:
            raise ValueError(
                f"The sheets {', '.join(map(repr, complete))} all have these columns. "
                "Choose one with --sheet (sheet=)."
            )
        return complete[0] if complete else max(names, key=lambda name: headers[name][:2])

    def _from_rows(self, rows: Rows, wanted: Sequence[str], separator: str | None = None) -> Table:
        if not any(cell != "" for row in rows for cell in row):
            raise ValueError(f"{self.name} is empty.")
        return table.from_rows(rows, wanted, separator)


class _Frames(Document):
    def __init__(self, name: str, frames: Mapping[str, pd.DataFrame]):
        super().__init__(name, list(frames))
        self._frames = frames
        self.has_points = any(hasattr(frame, "geom_type") for frame in frames.values())

    def _top(self, name: str, wanted: Sequence[str]) -> Rows:
        return [[str(header) for header in self._frames[name].columns]]

    def _table(self, name: str, wanted: Sequence[str]) -> Table:
        return table.from_frame(self._frames[name], wanted)


class _Sheets(Document):
    def __init__(self, source: Source):
        self._book = Workbook(source.read())
        self._tops: dict[str, Rows] = {}
        super().__init__(source.name, self._book.names, self._book.visible)

    def _top(self, name: str, wanted: Sequence[str]) -> Rows:
        if name not in self._tops:
            self._tops[name] = self._book.rows(name, HEADER_WITHIN)
        return self._tops[name]

    def _table(self, name: str, wanted: Sequence[str]) -> Table:
        found = self._from_rows(self._book.rows(name), wanted)
        if not self._book.shows_formats:
            found.warnings.append(_UNSEEN_FORMATS)
        return found


class _Groups(Document):
    def __init__(self, source: Source, encoding: str | None, expected: Sequence[str]):
        text, self._notes = decode(source.read(), encoding, expected)
        self._groups = ags.split_groups(text)
        super().__init__(source.name, list(self._groups))

    def _top(self, name: str, wanted: Sequence[str]) -> Rows:
        return [next(filter(None, self._groups[name]), ())]

    def _table(self, name: str, wanted: Sequence[str]) -> Table:
        found = self._from_rows(self._groups[name], wanted or self._top(name, ())[0][:2])
        found.notes[:0] = self._notes
        return found


class _Text(Document):
    def __init__(self, source: Source, encoding: str | None, expected: Sequence[str]):
        super().__init__(source.name, [""])
        self._source = source
        self._encoding = encoding
        self._expected = expected
        self._tops: dict[tuple[str, ...], Rows] = {}

    def _among(self, sheet: Sheet) -> list[str]:
        if sheet is not None:
            raise ValueError(
                f"{self.name} is a text file with no sheets: leave out --sheet (sheet=)."
            )
        return self.names

    @cached_property
    def _plain_head(self) -> str | None:
        """The whole lines at the start of a large file, if they are UTF-8."""
        head = self._source.head
        if len(head) >= _LARGE_TEXT and fold(self._encoding or "utf-8") in ("utf-8", "utf8"):
            with suppress(UnicodeError):
                text = head[: head.rfind(b"\n") + 1].decode("utf-8-sig")
                return None if "\0" in text or not text else text
        return None

    @cached_property
    def _decoded(self) -> tuple[str, list[str]]:
        return decode(self._source.read(), self._encoding, self._expected)

    def _top(self, name: str, wanted: Sequence[str]) -> Rows:
        if (key := tuple(wanted)) not in self._tops:
            self._tops[key] = split_head(self._plain_head or self._decoded[0], wanted)[0]
        return self._tops[key]

    def _table(self, name: str, wanted: Sequence[str]) -> Table:
        if self._plain_head and (found := self._quickly(self._plain_head, wanted)):
            return found
        text, notes = self._decoded
        rows, separator = split_text(text, wanted)
        found = self._from_rows(rows, wanted, separator)
        found.notes[:0] = notes
        return found

    def _quickly(self, head: str, wanted: Sequence[str]) -> Table | None:
        top, separator = split_head(head, wanted)
        header = find_header(top, wanted)
        lines = head.encode().splitlines(keepends=True)[: header.position + 1]
        is_odd = any(line.count(b'"') % 2 or b"sep=" in line.lower() for line in lines)
        if separator == " " or is_odd or turned(top, wanted):
            return None
        width = len(table.checked_header(top, header.position, wanted))
        mark = codecs.BOM_UTF8 if self._source.head.startswith(codecs.BOM_UTF8) else b""
        columns = read_regular(self._source, len(mark) + sum(map(len, lines)), separator, width)
        if columns is None:
            return None
        return table.from_columns(columns, top[: header.position + 1], wanted, separator)


def open_document(
    given: str | Path | pd.DataFrame, encoding: str | None = None, expected: Sequence[str] = ()
) -> Document:
    """``expected`` holds words known to be in the file, which help to find its encoding."""
    if isinstance(given, pd.DataFrame):
        return _Frames("The table", {"": given})
    source = open_source(given, table.MAX_BYTES)
    if geodata.is_geodata(source):
        return _Frames(source.name, geodata.read_layers(source))
    if is_workbook(source.head):
        return _Sheets(source)
    if ags.is_ags(source.head):
        return _Groups(source, encoding, expected)
    start = source.head[:100].removeprefix(codecs.BOM_UTF8).lstrip().lower()
    for signatures, remedy in _OTHER_FORMATS.items():
        if start.startswith(signatures):
            raise ValueError(f"{source.name} is {remedy}.")
    return _Text(source, encoding, expected)
