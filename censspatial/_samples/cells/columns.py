"""One column of a table, read as numbers with marks."""

from __future__ import annotations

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

from censspatial._files.tables.headers import fold, match_column
from censspatial._files.tables.numerals import cell_text, readings, tidy
from censspatial._messages import name_rows
from censspatial._samples.cells.spellings import Mark, parse_cell

Codes = Sequence[str | float] | str | float

IF_MISSING = "If it stands for no result, say so with --missing (missing=)."
_USUAL_CODES = (-999, -9999, -99999, -999999, -999.9, -999.99, -9999.9, -9999.99, -999.25)
_ROWS_OF_EVIDENCE = 2000
# A shortcut for most cells of a large file: a decimal mark that cannot be a thousands separator.
_EVIDENT = re.compile(r"(?!-?\d{1,3}[.,]\d{3}$)-?\d+(?:(\.)|,)\d+", re.ASCII)


@dataclass(frozen=True)
class Column:
    """The cells of a column, with the number (NaN for none) and the `Mark` of each."""

    cells: pd.Series
    number: NDArray[np.float64]
    mark: NDArray[np.int8]

    def refuse(self, bad: NDArray[np.bool_], problem: str) -> None:
        """Raise an error that names the first cell marked in ``bad``, if there is one."""
        refuse_cells(self.cells, bad, problem)

    def without(self, rows: NDArray[np.bool_]) -> Column:
        """The column with these rows emptied."""
        mark = np.where(rows, np.int8(Mark.EMPTY), self.mark)
        return Column(self.cells, np.where(rows, np.nan, self.number), mark)

    def plain_numbers(self, *, infinite: bool = False, remedy: str = "") -> NDArray[np.float64]:
        """The numbers, in a column that may hold nothing else but empty cells."""
        bad = (self.mark != Mark.PLAIN) & (self.mark != Mark.EMPTY)
        if not infinite:
            bad |= np.isinf(self.number)
        self.refuse(bad, f"is not a number. {remedy}".strip())
        return self.number

    def refuse_undeclared_codes(self, remedy: str | None = None) -> None:
        """Stop at -9999 and its kin, unless other values of that size show them to be real."""
        low = self.number < -700
        if not low.any():
            return
        usual = np.isin(self.number, _USUAL_CODES)
        others = self.number[low & ~usual]
        for code in np.unique(self.number[usual]):
            if not (np.abs(others / code - 1) < 0.2).any():
                advice = remedy or f"If so, pass --missing={code:g} (missing={code:g})."
                self.refuse(
                    self.number == code, f"is probably a code for a missing value. {advice}"
                )


def refuse_cells(cells: pd.Series, bad: NDArray[np.bool_], problem: str) -> None:
    """Raise an error with the row, column and text of the first bad cell, and the other rows."""
    if not bad.any():
        return
    first, *rest = cells.index[bad]
    cell = cells.iloc[int(bad.argmax())]
    text = "" if pd.isna(cell) else cell_text(cell)
    shown = repr(text if len(text) <= 60 else text[:60] + "...") if text else "the empty cell"
    more = f" See also {name_rows(rest)}." if rest else ""
    raise ValueError(f"In row {first}, column {cells.name!r}: {shown} {problem}{more}")


def _distinct(cells: pd.Series) -> tuple[NDArray[np.intp], list[str]]:
    """Each row's position among the texts, of which the last is the empty one for NaN."""
    try:
        position, found = pd.factorize(cells.to_numpy(dtype=object))
    except TypeError:  # Lists, which Parquet and GeoJSON may hold.
        position, found = pd.factorize(cells.map(str).to_numpy(dtype=object))
    return position, [*map(cell_text, found), ""]


def by_cell(cells: pd.Series, function: Callable[[str], Any]) -> NDArray[Any]:
    """A function of each cell's trimmed text, computed once for each distinct one."""
    position, texts = _distinct(cells)
    found = [function(text) for text in texts]
    is_text = isinstance(found[-1], str) or found[-1] is None
    return np.array(found, dtype=object if is_text else None)[position]


def has_digits(text: str) -> bool:
    return any(map(str.isdigit, text))


def texts_of(cells: pd.Series) -> list[str]:
    """The distinct texts that are not empty, in order of appearance."""
    return list(dict.fromkeys(filter(None, _distinct(cells)[1])))


def listed_codes(missing: Codes) -> list[str | float]:
    """One missing code or several, as a list."""
    if isinstance(missing, str) or not isinstance(missing, Iterable):
        return [missing]
    return list(missing)


def code_number(code: str | float) -> float:
    """What a missing code is worth as a number; NaN for a word."""
    if not isinstance(code, str):
        return float(code)
    point, comma = readings(tidy(code))
    return comma if math.isnan(point) else point


def read_column(
    frame: pd.DataFrame, name: str, *, decimal: str | None = None, missing: Codes = ()
) -> Column:
    """Parse a column, once for each distinct cell. Cells equal to a missing code become empty."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal (decimal=) must be '.' or ',', not {decimal!r}.")
    cells = frame[match_column(name, frame.columns)]
    codes = listed_codes(missing)
    if cells.dtype.kind in "biuf":
        number = cells.to_numpy(dtype=float, na_value=np.nan, copy=True)
        mark = np.where(np.isnan(number), Mark.EMPTY, Mark.PLAIN).astype(np.int8)
    else:
        number, mark = _read_text(frame, cells, decimal, {fold(code) for code in codes})
    if codes:
        coded = np.isin(number, [code_number(code) for code in codes]) & (mark == Mark.PLAIN)
        number[coded], mark[coded] = np.nan, Mark.EMPTY
    return Column(cells, number, mark)


def _read_cell(cell: Any) -> tuple[Mark, float, float]:
    """A cell's mark, and its number under a decimal point and under a decimal comma."""
    if isinstance(cell, str):
        if evident := _EVIDENT.fullmatch(cell):
            number = float(cell.replace(",", "."))
            return (Mark.PLAIN, number, math.nan) if evident[1] else (Mark.PLAIN, math.nan, number)
        mark, numeral = parse_cell(cell)
        if numeral.endswith("inf"):
            return mark, float(numeral), float(numeral)
        return mark, *readings(numeral)
    if isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
        return Mark.PLAIN, float(cell), float(cell)
    return Mark.UNKNOWN, math.nan, math.nan


def _read_cells(cells: Iterable[Any]) -> NDArray[np.float64]:
    return np.fromiter(chain.from_iterable(map(_read_cell, cells)), float).reshape(-1, 3).T


def _read_text(
    frame: pd.DataFrame, cells: pd.Series, decimal: str | None, codes: set[str]
) -> tuple[NDArray[np.float64], NDArray[np.int8]]:
    position, found = pd.factorize(cells.to_numpy(dtype=object))
    # factorize gives NA the position -1, which is where the empty text goes.
    distinct = [*found, ""]
    mark, point, comma = _read_cells(distinct)
    if codes:
        coded = np.array([fold(cell) in codes for cell in distinct])
        mark[coded], point[coded], comma[coded] = Mark.EMPTY, np.nan, np.nan
    if decimal is None:
        number = np.where(np.isnan(point), comma, point)
        doubtful = (point < comma) | (point > comma)
        if doubtful.any():
            first = doubtful.argmax()
            settled = _settle_decimal(frame, point, comma, doubtful)
            if settled is None:
                refuse_cells(
                    cells,
                    doubtful[position],
                    f"could be {point[first]:g} or {comma[first]:g}. "
                    "Name the decimal mark, '.' or ',', with --decimal (decimal=).",
                )
            number[doubtful] = (point if settled == "." else comma)[doubtful]
    else:
        number, other = (point, comma) if decimal == "." else (comma, point)
        refuse_cells(
            cells,
            (np.isnan(number) & ~np.isnan(other))[position],
            f"is not a number with the decimal mark {decimal!r} given by --decimal (decimal=).",
        )
    return number[position], mark.astype(np.int8)[position]


def _proven_marks(point: NDArray[np.float64], comma: NDArray[np.float64]) -> set[str]:
    """The decimal marks without which some cell would be no number."""
    no_point, no_comma = np.isnan(point), np.isnan(comma)
    proofs = {".": no_comma & ~no_point, ",": no_point & ~no_comma}
    return {mark for mark, proof in proofs.items() if proof.any()}


def _settle_decimal(
    frame: pd.DataFrame,
    point: NDArray[np.float64],
    comma: NDArray[np.float64],
    doubtful: NDArray[np.bool_],
) -> str | None:
    """The decimal mark of cells like ``1,234``: by their column, else by the rest of the table."""
    proven = _proven_marks(point, comma)
    if proven:
        return proven.pop() if len(proven) == 1 else None
    for _, other in frame.head(_ROWS_OF_EVIDENCE).items():
        if other.dtype.kind == "O":
            marks, *both = _read_cells({cell for cell in other if isinstance(cell, str)})
            # A stray "1,2" among remarks proves nothing.
            if 2 * (marks == Mark.UNKNOWN).sum() < len(marks):
                proven |= _proven_marks(*both)
    # Semicolons are how spreadsheets that use decimal commas save.
    semicolons = frame.attrs.get("separator") == ";"
    has_point = (np.abs(point) < np.abs(comma))[doubtful]
    # Other columns never make 1.234 a thousand: coordinates from a GPS often keep their points
    # in a sheet of decimal commas.
    if proven == {","}:
        return None if has_point.any() else ","
    if proven == {"."}:
        return "." if has_point.all() or not semicolons else None
    return "." if has_point.all() and not semicolons else None
