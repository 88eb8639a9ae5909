"""One column of a table, read as numbers with marks."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from censspatial._files.cells.names import fold, match_column
from censspatial._files.cells.numerals import cell_text, readings, tidy
from censspatial._messages import name_rows
from censspatial._samples.cells.spellings import Mark, parse_cell
from truncell._support import Array

MissingCodes = Sequence[str | float] | str | float

IF_MISSING = "If it stands for no result, say so with --missing (missing=)."
PREVIEW_ROWS = 2000  # So many rows show what a column holds, at a small cost in a large table.
_USUAL_MISSING_CODES = (-999, -9999, -99999, -999999, -999.9, -999.99, -9999.9, -9999.99, -999.25)
# Most cells of a large file have a decimal mark that cannot be a thousands separator.
_UNAMBIGUOUS_DECIMAL = re.compile(r"(?!-?\d{1,3}[.,]\d{3}$)-?\d+(?:(\.)|,)\d+", re.ASCII)


@dataclass(frozen=True)
class ParsedColumn:
    """The cells of a column, with the number (NaN for none) and the `Mark` of each."""

    cells: pd.Series
    number: Array
    mark: NDArray[np.int8]

    def refuse(self, bad: NDArray[np.bool_], problem: str) -> None:
        """Raise an error that names the first cell marked in ``bad``, if there is one."""
        refuse_cells(self.cells, bad, problem)

    def first_text(self, rows: NDArray[np.bool_]) -> str:
        """Return the text of the first cell marked in ``rows``."""
        return cell_text(self.cells.iloc[int(rows.argmax())])

    def without(self, rows: NDArray[np.bool_]) -> "ParsedColumn":
        """Return the column with these rows emptied."""
        mark = np.where(rows, np.int8(Mark.EMPTY), self.mark)
        return ParsedColumn(self.cells, np.where(rows, np.nan, self.number), mark)

    def plain_numbers(self, *, infinite: bool = False, remedy: str = "") -> Array:
        """Return the numbers, with NaN for an empty cell. Any other cell is an error."""
        bad = (self.mark != Mark.PLAIN) & (self.mark != Mark.EMPTY)
        if not infinite:
            bad |= np.isinf(self.number)
        self.refuse(bad, f"is not a number. {remedy}".strip())
        return self.number

    def refuse_undeclared_codes(self, remedy: str | None = None) -> None:
        """Refuse -9999 and the like, unless other values within 20% show them to be real."""
        is_code = np.isin(self.number, _USUAL_MISSING_CODES)
        for code in np.unique(self.number[is_code]):
            if not (np.abs(self.number[~is_code] / code - 1) < 0.2).any():
                advice = remedy or f"If so, pass --missing={code:g} (missing={code:g})."
                problem = f"is probably a code for a missing value. {advice}"
                self.refuse(self.number == code, problem)


def refuse_cells(cells: pd.Series, bad: NDArray[np.bool_] | pd.Series, problem: str) -> None:
    """Raise an error with the row, column and text of the first bad cell, and the other rows."""
    if not bad.any():
        return
    first, *rest = cells.index[bad]
    cell = cells.iloc[int(bad.argmax())]
    text = "" if pd.isna(cell) else cell_text(cell)
    shown = repr(text if len(text) <= 60 else text[:60] + "...") if text else "the empty cell"
    more = f" See also {name_rows(rest)}." if rest else ""
    raise ValueError(f"In row {first}, column {cells.name!r}: {shown} {problem}{more}")


def column_named(frame: pd.DataFrame, name: str) -> pd.Series:
    """Return the column with this name, but for case and spaces."""
    return frame[match_column(name, frame.columns)]


def factorize(cells: pd.Series) -> tuple[NDArray[np.intp], list[Any]]:
    """Return each row's position among the distinct cells, and those cells, with "" last for NA."""
    try:
        values = cells if cells.dtype.kind == "M" else cells.to_numpy(dtype=object)
        position, distinct = pd.factorize(values)
    except TypeError:  # Parquet and GeoJSON may hold lists, which cannot be hashed.
        position, distinct = pd.factorize(cells.map(str, na_action="ignore"))
    return position, [*distinct, ""]


def map_cells(cells: pd.Series, function: Callable[[str], Any]) -> NDArray[Any]:
    """Return a function of each cell's trimmed text, computed once for each distinct cell."""
    position, distinct = factorize(cells)
    mapped = [function(cell_text(cell)) for cell in distinct]
    is_text = isinstance(mapped[-1], str) or mapped[-1] is None
    return np.array(mapped, dtype=object if is_text else None)[position]


def is_empty(cells: pd.Series) -> NDArray[np.bool_]:
    """Return whether each cell is NA or has only spaces."""
    return map_cells(cells, lambda text: not text)


def has_digits(text: str) -> bool:
    return any(map(str.isdigit, text))


def distinct_texts(cells: pd.Series) -> list[str]:
    """Return the distinct texts that are not empty, in order of appearance."""
    return list(dict.fromkeys(filter(None, map(cell_text, factorize(cells)[1]))))


def listed_codes(missing: MissingCodes) -> list[str | float]:
    """Return one missing code or several as a list."""
    if isinstance(missing, str) or not isinstance(missing, Iterable):
        return [missing]
    return list(missing)


def as_number(code: str | float) -> float:
    """Return the number that a code spells under either decimal mark; NaN for a word."""
    if not isinstance(code, str):
        return float(code)
    point, comma = readings(tidy(code))
    return comma if math.isnan(point) else point


def read_column(
    frame: pd.DataFrame, name: str, *, decimal: str | None = None, missing: MissingCodes = ()
) -> ParsedColumn:
    """Parse a column, once for each distinct cell. Cells equal to a missing code become empty."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal (decimal=) must be '.' or ',', not {decimal!r}.")
    cells = column_named(frame, name)
    codes = listed_codes(missing)
    if cells.dtype.kind in "biuf":
        number = cells.to_numpy(dtype=float, na_value=np.nan, copy=True)
        mark = np.where(np.isnan(number), Mark.EMPTY, Mark.PLAIN).astype(np.int8)
    else:
        number, mark = _read_text_column(frame, cells, decimal, {fold(code) for code in codes})
    if codes:
        coded = np.isin(number, [as_number(code) for code in codes]) & (mark == Mark.PLAIN)
        number[coded], mark[coded] = np.nan, Mark.EMPTY
    return ParsedColumn(cells, number, mark)


def _read_cell(cell: Any) -> tuple[Mark, float, float]:
    """Return a cell's mark, and its number under a decimal point and under a decimal comma."""
    if isinstance(cell, str):
        if match := _UNAMBIGUOUS_DECIMAL.fullmatch(cell):
            number = float(cell.replace(",", "."))
            return (Mark.PLAIN, number, math.nan) if match[1] else (Mark.PLAIN, math.nan, number)
        mark, numeral = parse_cell(cell)
        if numeral.endswith("inf"):
            return mark, float(numeral), float(numeral)
        return mark, *readings(numeral)
    if isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
        return Mark.PLAIN, float(cell), float(cell)
    return Mark.UNKNOWN, math.nan, math.nan


def _read_cells(cells: Iterable[Any]) -> Array:
    """Return the three results of `_read_cell` for n cells, with shape (3, n)."""
    return np.fromiter(chain.from_iterable(map(_read_cell, cells)), float).reshape(-1, 3).T


def _read_text_column(
    frame: pd.DataFrame, cells: pd.Series, decimal: str | None, codes: set[str]
) -> tuple[Array, NDArray[np.int8]]:
    """Return the numbers and marks of a column of text. Folded missing ``codes`` become empty."""
    position, distinct = factorize(cells)
    mark, point, comma = _read_cells(distinct)
    if codes:
        coded = np.array([fold(cell) in codes for cell in distinct])
        mark[coded], point[coded], comma[coded] = Mark.EMPTY, np.nan, np.nan
    if decimal is None:
        number = np.where(np.isnan(point), comma, point)
        ambiguous = (point < comma) | (point > comma)
        if ambiguous.any():
            inferred = _infer_decimal_mark(frame, point, comma, ambiguous)
            if inferred is None:
                first = ambiguous.argmax()
                refuse_cells(
                    cells,
                    ambiguous[position],
                    f"could be {point[first]:g} or {comma[first]:g}. "
                    "Name the decimal mark, '.' or ',', with --decimal (decimal=).",
                )
            number[ambiguous] = (point if inferred == "." else comma)[ambiguous]
    else:
        number, other = (point, comma) if decimal == "." else (comma, point)
        refuse_cells(
            cells,
            (np.isnan(number) & ~np.isnan(other))[position],
            f"is not a number with the decimal mark {decimal!r} given by --decimal (decimal=).",
        )
    return number[position], mark.astype(np.int8)[position]


def _proven_decimal_marks(point: Array, comma: Array) -> set[str]:
    """Return the decimal marks that some cell needs, given each cell's number under both."""
    no_point, no_comma = np.isnan(point), np.isnan(comma)
    proofs = {".": no_comma & ~no_point, ",": no_point & ~no_comma}
    return {mark for mark, proof in proofs.items() if proof.any()}


def _infer_decimal_mark(
    frame: pd.DataFrame, point: Array, comma: Array, ambiguous: NDArray[np.bool_]
) -> str | None:
    """Return the decimal mark of ``ambiguous`` cells like ``1,234``; None if it stays in doubt.

    ``point`` and ``comma`` hold the column's numbers under each mark. They decide if they can, and
    otherwise the rest of the ``frame`` does.
    """
    if proven := _proven_decimal_marks(point, comma):
        return proven.pop() if len(proven) == 1 else None
    for _, other in frame.head(PREVIEW_ROWS).items():
        if other.dtype.kind == "O":
            marks, *both = _read_cells({cell for cell in other if isinstance(cell, str)})
            # A stray "1,2" among remarks proves nothing.
            if 2 * (marks == Mark.UNKNOWN).sum() < len(marks):
                proven |= _proven_decimal_marks(*both)
    # Semicolons are how spreadsheets that use decimal commas save.
    semicolons = frame.attrs.get("separator") == ";"
    has_point = (np.abs(point) < np.abs(comma))[ambiguous]
    # Other columns never make 1.234 a thousand: coordinates from a GPS often keep their points
    # in a sheet of decimal commas.
    if proven == {","}:
        return None if has_point.any() else ","
    if proven == {"."}:
        return "." if has_point.all() or not semicolons else None
    return "." if has_point.all() and not semicolons else None
