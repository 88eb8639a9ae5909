"""What an xlsx file shows in a cell, where that differs from the value that calamine returns."""

import io
import posixpath
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple
from xml.etree import ElementTree
from zipfile import ZipFile

from censspatial._files.spreadsheets.number_formats import COMPARISONS, is_telling, shown

MAX_CELLS = 200_000_000

_ERROR_OR_FORMULA = re.compile(rb"""t=["']e["']|<(?:\w+:)?f[ >/]""")
_FILLED_CELL = re.compile(rb"""[<:]c(?=\s)[^>]*?\sr=["']([A-Za-z]+)(\d+)["'][^>]*(?<!/)><(?!/)""")
_ROW = re.compile(
    rb"""[<:]row\s(?:[^>]*\s)?r=["'](\d+)["'][^>]*(?<!/)>\s*<(?:\w+:)?c(?![^>]*\sr=)"""
)
_RECALCULATES = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")
_NO_RESULT = "#FORMULA with no saved result"
_UNKNOWN_RULE = "#FORMAT that a conditional rule may show as a non-detect"
_OPERATORS = {
    "lessThan": "<",
    "lessThanOrEqual": "<=",
    "greaterThan": ">",
    "greaterThanOrEqual": ">=",
    "equal": "=",
    "notEqual": "<>",
}
_LAST_ROW, _LAST_COLUMN = 2**20, 2**14


class _Rule(NamedTuple):
    """A conditional number format."""

    priority: int
    areas: list[tuple[range, range]]  # of rows and columns
    code: str
    holds: Callable[[float], bool] | None  # None where that would take a formula to say


def sheet_xml(archive: ZipFile, name: str) -> bytes:
    """The markup of the named sheet."""
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    sheet = next(item for item in book.iterfind(".//{*}sheet") if item.get("name") == name)
    key = next(value for attribute, value in sheet.items() if attribute.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
    return archive.read(posixpath.normpath(posixpath.join("/xl", target)).lstrip("/"))


def is_too_spread_out(xml: bytes) -> bool:
    """Whether a far-off cell makes the sheet, which calamine holds as a full block, too large.

    The size that a sheet declares may be false either way, so its cells are looked at.
    """
    height, letters = max(map(int, _ROW.findall(xml)), default=0), {b"A"}
    for cell in _FILLED_CELL.finditer(xml):
        letters.add(cell[1])
        height = max(height, int(cell[2]))
    return height * max(_position(each.decode().upper() + "1")[1] for each in letters) > MAX_CELLS


def restore_shown_text(rows: list[list[str | float]], archive: ZipFile, xml: bytes) -> None:
    """Put back errors and unsaved formulas, read as empty or 0, and what number formats say."""
    has_styles = "xl/styles.xml" in archive.namelist()
    styles = ElementTree.fromstring(archive.read("xl/styles.xml") if has_styles else "<none/>")
    codes, rules = _codes_by_style(styles), _rules(styles, xml)
    if not codes and not rules and not _ERROR_OR_FORMULA.search(xml):
        return
    # A program that cannot calculate saves 0 for each formula, and asks for them to be calculated.
    unsaved = {None, ""} | (
        {"0"} if _RECALCULATES.search(archive.read("xl/workbook.xml")) else set()
    )
    for row, column, cell in _cells(xml):
        if row > len(rows) or column > len(rows[0]):
            continue
        value, saved = rows[row - 1][column - 1], cell.findtext("{*}v")
        if cell.get("t") == "e":
            value = saved or "#ERROR"
        elif saved in unsaved and cell.get("t") != "str" and cell.find("{*}f") is not None:
            value = _NO_RESULT
        elif isinstance(value, float):
            here = (r for r in rules if any(row in rs and column in cs for rs, cs in r.areas))
            value = _shown(value, codes.get(cell.get("s", "0"), ""), here)
        rows[row - 1][column - 1] = value


def _shown(value: float, code: str, rules: Iterable[_Rule]) -> str | float:
    for rule in rules:
        if rule.holds is None:
            if shown(rule.code, value) != shown(code, value):
                return _UNKNOWN_RULE
        elif rule.holds(value):
            return shown(rule.code, value)
    return shown(code, value)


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


def _codes_by_style(styles: ElementTree.Element) -> dict[str, str]:
    """The styles whose number format, such as ``"<"0.0`` or ``0.0" U"``, censors the number."""
    forms = styles.iterfind("{*}numFmts/{*}numFmt")
    codes = {form.get("numFmtId"): form.get("formatCode", "") for form in forms}
    used = [codes.get(style.get("numFmtId"), "") for style in styles.iterfind("{*}cellXfs/{*}xf")]
    return {str(index): code for index, code in enumerate(used) if is_telling(code)}


def _rules(styles: ElementTree.Element, xml: bytes) -> list[_Rule]:
    """Those that set a number format, in order of priority."""
    if b"conditionalFormatting" not in xml:
        return []
    shared = {str(k): style for k, style in enumerate(styles.iterfind("{*}dxfs/{*}dxf"))}
    rules = []
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag.endswith("}row"):
            element.clear()
        if not element.tag.endswith("}conditionalFormatting"):
            continue
        areas = [
            _area(each)
            for each in (element.get("sqref") or element.findtext("{*}sqref") or "").split()
        ]
        for rule in element.iterfind("{*}cfRule"):
            form = shared.get(rule.get("dxfId", ""), rule).find(".//{*}numFmt")
            if form is not None:
                priority = int(rule.get("priority", 0))
                rules.append(_Rule(priority, areas, form.get("formatCode", ""), _test(rule)))
    return sorted(rules, key=lambda rule: rule.priority)


def _area(reference: str) -> tuple[range, range]:
    """Such as ``C2:C90``, or ``C:C`` for a whole column."""
    first, _, last = reference.replace("$", "").partition(":")
    top, left = _position(first if first[-1].isdigit() else f"{first}1")
    last = last or first
    bottom, right = _position(last if last[-1].isdigit() else f"{last}{_LAST_ROW}")
    return range(top, bottom + 1), range(left, (right or _LAST_COLUMN) + 1)


def _test(rule: ElementTree.Element) -> Callable[[float], bool] | None:
    """For a rule that compares the cell with plain numbers."""
    try:
        bounds = [float(each.text or "") for each in rule if each.tag.endswith(("}formula", "}f"))]
    except ValueError:
        return None
    name = rule.get("operator", "") if rule.get("type") == "cellIs" and bounds else ""
    if name in _OPERATORS:
        return lambda value: COMPARISONS[_OPERATORS[name]](value, bounds[0])
    if name in ("between", "notBetween"):
        return lambda value: (min(bounds) <= value <= max(bounds)) == (name == "between")
    return None
