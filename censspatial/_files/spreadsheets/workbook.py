"""The sheets of a workbook, as rows of the cells that they show."""

import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, time
from xml.etree.ElementTree import ParseError
from zipfile import BadZipFile, ZipFile

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from censspatial._files.source import ZIP
from censspatial._files.spreadsheets import xls, xlsx
from censspatial._files.tables.grid import Rows

MAX_UNPACKED_BYTES = 2 * 10**9

_COMPOUND_FILE = b"\xd0\xcf\x11\xe0"
_DAMAGE = (
    *(CalamineError, BadZipFile, ParseError, KeyError, IndexError, StopIteration, EOFError),
    *(zlib.error, RuntimeError, ValueError, OSError, OverflowError),
)
_STRING_COUNT = re.compile(rb"""uniqueCount=["'](\d+)""")


class _Refusal(ValueError):
    """Of a workbook that is not damaged."""


def is_workbook(head: bytes) -> bool:
    """Judge by content, since exporters often give text files the ending ``.xls``."""
    return head.startswith((ZIP, _COMPOUND_FILE))


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except _Refusal:
        raise
    except BaseException as error:
        # A Rust panic derives from BaseException, and its class cannot be imported.
        if not isinstance(error, _DAMAGE) and type(error).__name__ != "PanicException":
            raise
        raise ValueError(
            f"The file cannot be read as a workbook ({error}). It may be cut short, or protected "
            "by a password. Open it and save it as xlsx or CSV."
        ) from None


def _checked_archive(data: bytes) -> ZipFile:
    """Refuses the sizes that calamine would believe, and abort on."""
    archive = ZipFile(io.BytesIO(data))
    size = sum(member.file_size for member in archive.infolist())
    if size > MAX_UNPACKED_BYTES:
        raise _Refusal(
            f"The workbook unpacks to {size / 1e9:.1f} GB, above the limit of "
            f"{MAX_UNPACKED_BYTES / 1e9:g} GB. Save the sheet that you need as CSV."
        )
    if damaged := archive.testzip():
        raise BadZipFile(f"{damaged} is not what the archive declares")
    for name in archive.namelist():
        if name.lower().endswith("sharedstrings.xml"):
            with archive.open(name) as member:
                if any(int(count) > size for count in _STRING_COUNT.findall(member.read(4000))):
                    raise BadZipFile("it declares more texts than it could hold")
    return archive


class Workbook:
    """
    Attributes
    ----------
    names, visible : list of str
        Its sheets of cells, and those that are not hidden.
    shows_formats : bool
        Whether it is of a kind whose number formats can be read.
    """

    @_explained()
    def __init__(self, data: bytes):
        self._xlsx, self._xls = None, None
        if not data.startswith(ZIP):
            self._xls = data
        elif "xl/workbook.xml" in (archive := _checked_archive(data)).namelist():
            self._xlsx = archive
        self.shows_formats = bool(self._xlsx or self._xls)
        self._book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = [s for s in self._book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
        if not sheets:
            raise _Refusal("The workbook has no sheet of cells.")
        self.names = [sheet.name for sheet in sheets]
        self.visible = [s.name for s in sheets if s.visible == SheetVisibleEnum.Visible]

    @_explained()
    def rows(self, name: str, most: int | None = None) -> Rows:
        """With ``most``, only the first rows, and as they are stored."""
        xml = xlsx.sheet_xml(self._xlsx, name) if self._xlsx else b""
        if xlsx.is_too_spread_out(xml):
            raise _Refusal(
                f"Sheet {name!r} spans more than the limit of {xlsx.MAX_CELLS:,} cells. "
                "Delete any stray cell far from the table, or save the table as CSV."
            )
        stored = self._book.get_sheet_by_name(name).to_python(skip_empty_area=False, nrows=most)
        rows = [[_cell(cell) for cell in row] for row in stored]
        if self._xlsx and most is None:
            xlsx.restore_shown_text(rows, self._xlsx, xml)
        if self._xls and most is None:
            xls.restore_shown_text(rows, self._xls, name)
        return rows


def _cell(cell: object) -> str | float:
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, int | float):
        return float(cell)
    if isinstance(cell, datetime) and cell.time() == time():
        return str(cell.date())
    return str(cell).strip()
