"""What an xlsx file shows in a cell, where that differs from the value that calamine returns."""

import io
import posixpath
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple
from xml.etree.ElementTree import Element, fromstring, iterparse
from zipfile import ZipFile

from censspatial._files.spreadsheets.number_formats import COMPARISONS, alters_meaning, apply_format

_ERROR_OR_FORMULA = re.compile(rb"""t=["']e["']|<(?:\w+:)?f[ >/]""")
_FILLED_CELL = re.compile(
    rb"""[<:]c(?=\s)[^>]*?\sr=["'](?P<column>[A-Za-z]+)(?P<row>\d+)["'][^>]*(?<!/)><(?!/)"""
)
_UNLABELLED_ROW = re.compile(
    rb"""[<:]row\s(?:[^>]*\s)?r=["'](\d+)["'][^>]*(?<!/)>\s*<(?:\w+:)?c(?![^>]*\sr=)"""
)
_RECALCULATES = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")
_OPERATORS = {
    "lessThan": "<",
    "lessThanOrEqual": "<=",
    "greaterThan": ">",
    "greaterThanOrEqual": ">=",
    "equal": "=",
    "notEqual": "<>",
}
_LAST_ROW, _LAST_COLUMN = 2**20, 2**14  # of any sheet, in the xlsx format


class _ConditionalFormat(NamedTuple):
    """A rule that gives cells the number format ``code`` where it ``holds`` for their value."""

    priority: int
    areas: list[tuple[range, range]]  # of rows and columns
    code: str
    holds: Callable[[float], bool] | None  # None where that would take a formula to say

    def covers(self, row: int, column: int) -> bool:
        return any(row in rows and column in columns for rows, columns in self.areas)


def sheet_xml(archive: ZipFile, name: str) -> bytes:
    """Return the markup of the named sheet."""
    book = fromstring(archive.read("xl/workbook.xml"))
    sheet = next(item for item in book.iterfind(".//{*}sheet") if item.get("name") == name)
    key = next(value for attribute, value in sheet.items() if attribute.endswith("}id"))
    links = fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
    return archive.read(posixpath.normpath(posixpath.join("/xl", target)).lstrip("/"))


def n_spanned_cells(xml: bytes) -> int:
    """Return the size of the block from A1 to the sheet's last filled row and column.

    The size that a sheet declares may be false either way, so its cells are looked at.
    """
    last_row, columns = max(map(int, _UNLABELLED_ROW.findall(xml)), default=0), {b"A"}
    for cell in _FILLED_CELL.finditer(xml):
        columns.add(cell["column"])
        last_row = max(last_row, int(cell["row"]))
    return last_row * max(_column_number(letters.decode().upper()) for letters in columns)


def restore_shown_text(rows: list[list[str | float]], archive: ZipFile, xml: bytes) -> None:
    """Put a sheet's errors, unsaved formulas and the text that formats show back into ``rows``."""
    has_styles = "xl/styles.xml" in archive.namelist()
    styles = fromstring(archive.read("xl/styles.xml") if has_styles else "<none/>")
    codes, rules = _codes_by_style(styles), _conditional_formats(styles, xml)
    if not codes and not rules and not _ERROR_OR_FORMULA.search(xml):
        return
    # A program that cannot calculate saves 0 for each formula, and asks for them to be calculated.
    is_uncalculated = _RECALCULATES.search(archive.read("xl/workbook.xml"))
    unsaved = (None, "", "0") if is_uncalculated else (None, "")
    for row, column, cell in _cells(xml):
        if row > len(rows) or column > len(rows[0]):
            continue
        value, saved = rows[row - 1][column - 1], cell.findtext("{*}v")
        if cell.get("t") == "e":
            value = saved or "#ERROR"
        elif saved in unsaved and cell.get("t") != "str" and cell.find("{*}f") is not None:
            value = "#FORMULA with no saved result"
        elif isinstance(value, float):
            covering = (rule for rule in rules if rule.covers(row, column))
            value = _apply_rules(value, codes.get(cell.get("s", "0"), ""), covering)
        rows[row - 1][column - 1] = value


def _apply_rules(value: float, code: str, rules: Iterable[_ConditionalFormat]) -> str | float:
    """Return what a cell shows under the first rule that holds, or else under its own ``code``."""
    for rule in rules:
        if rule.holds is None:
            if apply_format(rule.code, value) != apply_format(code, value):
                return "#FORMAT that a conditional rule may show as a non-detect"
        elif rule.holds(value):
            return apply_format(rule.code, value)
    return apply_format(code, value)


def _column_number(letters: str) -> int:
    """Return the number of the column with these capitals: 1 for A, and 27 for AA."""
    return sum((ord(letter) - 64) * 26**power for power, letter in enumerate(letters[::-1]))


def _position(reference: str) -> tuple[int, int]:
    """Return the row and the column of a reference such as ``C7``, counted from 1."""
    letters = reference.rstrip("0123456789")
    return int(reference[len(letters) :]), _column_number(letters)


def _cells(xml: bytes) -> Iterator[tuple[int, int, Element]]:
    """Yield the row, the column and the element of each cell in a sheet, counting from 1."""
    row = 0
    for _, element in iterparse(io.BytesIO(xml)):
        if element.tag.endswith("}row"):
            row, column = int(element.get("r", row + 1)), 0
            for cell in element.iterfind("{*}c"):
                column += 1
                if "r" in cell.attrib:
                    _, column = _position(cell.attrib["r"])
                yield row, column, cell
            element.clear()


def _codes_by_style(styles: Element) -> dict[str, str]:
    """Return the number formats that alter a meaning, such as ``"<"0.0``, by style index."""
    forms = styles.iterfind("{*}numFmts/{*}numFmt")
    codes = {form.get("numFmtId"): form.get("formatCode", "") for form in forms}
    used = [codes.get(style.get("numFmtId"), "") for style in styles.iterfind("{*}cellXfs/{*}xf")]
    return {str(index): code for index, code in enumerate(used) if alters_meaning(code)}


def _conditional_formats(styles: Element, xml: bytes) -> list[_ConditionalFormat]:
    """Return a sheet's conditional rules that set a number format, in order of priority."""
    if b"conditionalFormatting" not in xml:
        return []
    rule_styles = {str(k): style for k, style in enumerate(styles.iterfind("{*}dxfs/{*}dxf"))}
    rules = []
    for _, element in iterparse(io.BytesIO(xml)):
        if element.tag.endswith("}row"):
            element.clear()
        if not element.tag.endswith("}conditionalFormatting"):
            continue
        references = element.get("sqref") or element.findtext("{*}sqref") or ""
        areas = [_cell_range(reference) for reference in references.split()]
        for rule in element.iterfind("{*}cfRule"):
            form = rule_styles.get(rule.get("dxfId", ""), rule).find(".//{*}numFmt")
            if form is not None:
                priority, code = int(rule.get("priority", 0)), form.get("formatCode", "")
                rules.append(_ConditionalFormat(priority, areas, code, _rule_predicate(rule)))
    return sorted(rules, key=lambda rule: rule.priority)


def _cell_range(reference: str) -> tuple[range, range]:
    """Return the rows and columns of a range such as ``C2:C90``, or ``C:C`` for a column."""
    first, _, last = reference.replace("$", "").partition(":")
    top, left = _position(first if first[-1].isdigit() else f"{first}1")
    last = last or first
    bottom, right = _position(last if last[-1].isdigit() else f"{last}{_LAST_ROW}")
    return range(top, bottom + 1), range(left, (right or _LAST_COLUMN) + 1)


def _rule_predicate(rule: Element) -> Callable[[float], bool] | None:
    """Return a rule's test of a cell's value, or None unless it compares with plain numbers."""
    try:
        bounds = [float(part.text or "") for part in rule if part.tag.endswith(("}formula", "}f"))]
    except ValueError:  # A bound is a formula, which is not evaluated.
        return None
    name = rule.get("operator", "") if rule.get("type") == "cellIs" and bounds else ""
    if name in _OPERATORS:
        return lambda value: COMPARISONS[_OPERATORS[name]](value, bounds[0])
    if name in ("between", "notBetween"):
        return lambda value: (min(bounds) <= value <= max(bounds)) == (name == "between")
    return None
