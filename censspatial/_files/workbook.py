"""From a workbook to the rows of the one sheet that holds the data."""

import io
import zlib
from collections.abc import Sequence
from datetime import datetime, time
from xml.etree.ElementTree import ParseError
from zipfile import BadZipFile, ZipFile

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from censspatial._files import xlsx
from censspatial._files.grid import HEADER_WITHIN, Rows, find_header
from censspatial._files.headers import fold
from censspatial._messages import unknown_name

MAX_UNPACKED_BYTES = 2 * 10**9

_ZIP, _COMPOUND_FILE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_DAMAGE = (CalamineError, BadZipFile, ParseError, KeyError, StopIteration, EOFError, zlib.error)


def is_workbook(data: bytes) -> bool:
    """Judge by content, since exporters often give text files the ending ``.xls``."""
    return data.startswith((_ZIP, _COMPOUND_FILE))


def read_sheet(
    data: bytes, sheet: str | int | None, wanted: Sequence[str]
) -> tuple[Rows, list[str]]:
    """The rows of the sheet asked for, or of the only one with the wanted names, and notes."""
    try:
        book = _Workbook(data)
        name = book.find(wanted) if sheet is None else book.resolve(sheet)
        rows = book.rows(name)
    except BaseException as error:
        # A Rust panic derives from BaseException, and its class cannot be imported.
        if not isinstance(error, _DAMAGE) and type(error).__name__ != "PanicException":
            raise
        raise ValueError(
            f"The file cannot be read as a workbook ({error}). It may be cut short, protected by "
            "a password, or a zip archive. Open it and save it as xlsx or CSV."
        ) from None
    if len(book.names) == 1:
        return rows, []
    return rows, [f"Read sheet {name!r}, one of {len(book.names)}; --sheet (sheet=) picks another."]


class _Workbook:
    def __init__(self, data: bytes):
        self.archive = None
        if data.startswith(_ZIP):
            archive = ZipFile(io.BytesIO(data))
            size = sum(member.file_size for member in archive.infolist())
            if size > MAX_UNPACKED_BYTES:
                raise ValueError(
                    f"The workbook unpacks to {size / 1e9:.1f} GB, above the limit of "
                    f"{MAX_UNPACKED_BYTES / 1e9:g} GB. Save the sheet that you need as CSV."
                )
            if "xl/workbook.xml" in archive.namelist():
                self.archive = archive
        self.book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = [s for s in self.book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
        if not sheets:
            raise ValueError("The workbook has no sheet of cells.")
        self.names = [sheet.name for sheet in sheets]
        self.visible = [s.name for s in sheets if s.visible == SheetVisibleEnum.Visible]

    def resolve(self, sheet: str | int) -> str:
        if isinstance(sheet, str):
            if sheet in self.names:
                return sheet
            for name in self.names:
                if fold(name) == fold(sheet):
                    return name
        if str(sheet).isdecimal() and 1 <= int(sheet) <= len(self.names):
            return self.names[int(sheet) - 1]
        raise ValueError(
            unknown_name("sheet", sheet, self.names)
            + " --sheet (sheet=) takes a name, or a position counted from 1."
        )

    def find(self, wanted: Sequence[str]) -> str:
        names = self.visible or self.names
        if len(names) == 1:
            return names[0]
        headers = {name: find_header(self.rows(name, HEADER_WITHIN), wanted) for name in names}
        complete = [name for name in names if headers[name].matches == len(wanted)]
        if len(complete) > 1:
            raise ValueError(
                f"The sheets {', '.join(map(repr, complete))} all have these columns. "
                "Choose one with --sheet (sheet=)."
            )
        return max(names, key=lambda name: headers[name][:2])

    def rows(self, name: str, most: int | None = None) -> Rows:
        xml = xlsx.sheet_xml(self.archive, name) if self.archive else b""
        if xlsx.is_too_spread_out(xml):
            raise ValueError(
                f"Sheet {name!r} spans more than the limit of {xlsx.MAX_CELLS:,} cells. "
                "Delete any stray cell far from the table, or save the table as CSV."
            )
        stored = self.book.get_sheet_by_name(name).to_python(skip_empty_area=False, nrows=most)
        rows = [[_cell(cell) for cell in row] for row in stored]
        if self.archive and most is None:
            xlsx.restore_shown_text(rows, self.archive, xml)
        return rows


def _cell(cell: object) -> str | float:
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, int | float):
        return float(cell)
    if isinstance(cell, datetime) and cell.time() == time():
        return str(cell.date())
    return str(cell).strip()
