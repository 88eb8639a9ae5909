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

from censspatial._files.cells.rows import Rows
from censspatial._files.source import MAX_UNPACKED_BYTES, ZIP
from censspatial._files.spreadsheets import xls, xlsx

_MAX_CELLS = 200_000_000  # calamine holds a sheet as a full block, empty cells and all.
_COMPOUND_FILE = b"\xd0\xcf\x11\xe0"
_DAMAGE = (
    *(CalamineError, BadZipFile, ParseError, KeyError, IndexError, StopIteration, EOFError),
    *(zlib.error, RuntimeError, ValueError, OSError, OverflowError),
)
_STRING_COUNT = re.compile(rb"""uniqueCount=["'](\d+)""")


class _UnusableWorkbookError(ValueError):
    """A workbook is refused, although it is not damaged."""


def is_workbook(head: bytes) -> bool:
    """Return whether a file starts as a workbook does. Many an ``.xls`` is only text."""
    return head.startswith((ZIP, _COMPOUND_FILE))


@contextmanager
def _explaining_damage() -> Iterator[None]:
    """Turn any error that a damaged workbook causes into one ValueError with advice."""
    try:
        yield
    except _UnusableWorkbookError:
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
    """Open a workbook's zip, refusing the sizes that calamine would believe, and abort on."""
    archive = ZipFile(io.BytesIO(data))
    size = sum(member.file_size for member in archive.infolist())
    if size > MAX_UNPACKED_BYTES:
        raise _UnusableWorkbookError(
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
    """A workbook of any kind that calamine reads.

    ``names`` lists its sheets of cells, and ``visible`` those that are not hidden. Number formats
    are readable in xlsx and xls only.
    """

    @_explaining_damage()
    def __init__(self, data: bytes):
        self._xlsx, self._xls = None, None
        if not data.startswith(ZIP):
            self._xls = data
        elif "xl/workbook.xml" in (archive := _checked_archive(data)).namelist():
            self._xlsx = archive
        self.has_readable_formats = bool(self._xlsx or self._xls)
        self._book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = [s for s in self._book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
        if not sheets:
            raise _UnusableWorkbookError("The workbook has no sheet of cells.")
        self.names = [sheet.name for sheet in sheets]
        self.visible = [s.name for s in sheets if s.visible == SheetVisibleEnum.Visible]

    @_explaining_damage()
    def rows(self, name: str, n_rows: int | None = None) -> Rows:
        """Return the named sheet's rows as shown, or only its first ``n_rows`` as stored."""
        xml = xlsx.sheet_xml(self._xlsx, name) if self._xlsx else b""
        if xlsx.n_spanned_cells(xml) > _MAX_CELLS:
            raise _UnusableWorkbookError(
                f"Sheet {name!r} spans more than the limit of {_MAX_CELLS:,} cells. "
                "Delete any stray cell far from the table, or save the table as CSV."
            )
        stored = self._book.get_sheet_by_name(name).to_python(skip_empty_area=False, nrows=n_rows)
        rows = [[_text_or_float(cell) for cell in row] for row in stored]
        if self._xlsx and n_rows is None:
            xlsx.restore_shown_text(rows, self._xlsx, xml)
        if self._xls and n_rows is None:
            xls.restore_shown_text(rows, self._xls, name)
        return rows


def _text_or_float(cell: object) -> str | float:
    """Return a number as a float, and any other cell as trimmed text, with no time at midnight."""
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, int | float):
        return float(cell)
    if isinstance(cell, datetime) and cell.time() == time():
        return str(cell.date())
    return str(cell).strip()
