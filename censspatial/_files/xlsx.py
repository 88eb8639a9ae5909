"""What an xlsx file shows in a cell, where that differs from the value that calamine returns."""

import io
import posixpath
import re
from collections.abc import Iterator
from xml.etree import ElementTree
from zipfile import ZipFile

MAX_CELLS = 200_000_000

_ERROR_OR_BARE_FORMULA = re.compile(rb"""t=["']e["']|</(?:\w+:)?f>(?:<v ?/>|<v></v>|</)""")
_EXTENT = re.compile(rb'dimension ref="(?:\w+:)?([A-Z]+\d+)"')
_FILLED_CELL = re.compile(rb'c r="([A-Z]+\d+)"[^>]*(?<!/)><(?!/)')


def sheet_xml(archive: ZipFile, name: str) -> bytes:
    """The markup of the named sheet."""
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    sheet = next(item for item in book.iterfind(".//{*}sheet") if item.get("name") == name)
    key = next(value for attribute, value in sheet.items() if attribute.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
    return archive.read(posixpath.normpath(posixpath.join("/xl", target)).lstrip("/"))


def is_too_spread_out(xml: bytes) -> bool:
    """Whether a far-off cell makes the sheet, which calamine holds as a full block, too large."""
    extent = _EXTENT.search(xml, 0, 4000)
    if extent:
        row, column = _position(extent[1].decode())
        if row * column <= MAX_CELLS:
            return False
    # The declared extent also counts cells that are only formatted.
    height = width = 0
    for cell in _FILLED_CELL.finditer(xml):
        row, column = _position(cell[1].decode())
        height, width = max(height, row), max(width, column)
    return height * width > MAX_CELLS


def restore_shown_text(rows: list[list[str | float]], archive: ZipFile, xml: bytes) -> None:
    """Put back errors and unsaved formulas, read as empty, and ``<`` signs held in formats."""
    signs = _signs_by_style(archive)
    if not signs and not _ERROR_OR_BARE_FORMULA.search(xml):
        return
    for row, column, cell in _cells(xml):
        if row > len(rows) or column > len(rows[0]):
            continue
        value, saved = rows[row - 1][column - 1], cell.findtext("{*}v")
        if cell.get("t") == "e":
            value = saved or "#ERROR"
        elif not saved and cell.get("t") != "str" and cell.find("{*}f") is not None:
            value = "#FORMULA with no saved result"
        elif isinstance(value, float) and (sign := signs.get(cell.get("s", "0"))):
            # A fourth decimal keeps 1.234 from looking like thousands.
            value = sign + re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))
        rows[row - 1][column - 1] = value


def _position(reference: str) -> tuple[int, int]:
    """The row and the column of a reference such as ``C7``, counted from 1."""
    letters = reference.rstrip("0123456789")
    column = sum((ord(letter) - 64) * 26**power for power, letter in enumerate(letters[::-1]))
    return int(reference[len(letters) :]), column


def _cells(xml: bytes) -> Iterator[tuple[int, int, ElementTree.Element]]:
    row = 0
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag.endswith("}row"):
            row, column = int(element.get("r", row + 1)), 0
            for cell in element.iterfind("{*}c"):
                column = _position(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
                yield row, column, cell
            element.clear()


def _signs_by_style(archive: ZipFile) -> dict[str, str]:
    """The styles whose number format, such as ``"<"0.0`` or ``0.0" U"``, censors the number."""
    if "xl/styles.xml" not in archive.namelist():
        return {}
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    signs = {}
    for form in styles.iterfind("{*}numFmts/{*}numFmt"):
        shown = re.sub(r'\[[A-Za-z$][^]]*\]|[_*].|["\\ ]', "", form.get("formatCode", ""))
        if found := re.match(r"([<>≤≥])=?[#0G]|[#0,.]+UJ?(?:;|$)", shown):
            signs[form.get("numFmtId")] = found[1] or "<"
    used = [style.get("numFmtId") for style in styles.iterfind("{*}cellXfs/{*}xf")]
    return {str(index): signs[form] for index, form in enumerate(used) if form in signs}
