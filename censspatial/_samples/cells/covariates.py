"""Coordinates and covariates: columns of plain numbers, or of categories."""

import numpy as np
import pandas as pd

from censspatial._files.tables.headers import fold
from censspatial._files.tables.numerals import cell_text
from censspatial._samples.cells.columns import (
    IF_MISSING,
    Codes,
    Column,
    code_number,
    listed_codes,
    read_column,
)
from censspatial._samples.cells.spellings import Mark

# Fewer than for results: among categories, NM and NS are places.
_NO_CATEGORY = {"", "na", "n/a", "#n/a", "nan", "null"}


def site_codes(missing: Codes) -> list[str | float]:
    """The missing codes that also hold outside the results: 0 or -1 is an ordinary coordinate."""
    return [code for code in listed_codes(missing) if not abs(code_number(code)) < 99]


def categories(cells: pd.Series, missing: Codes = ()) -> pd.Series:
    """The cells as trimmed text, with None for an empty one."""
    empty = _NO_CATEGORY | {fold(cell_text(code)) for code in listed_codes(missing)}
    position, distinct = pd.factorize(cells.to_numpy(dtype=object))
    texts = [None if fold(text) in empty else text for text in map(cell_text, distinct)]
    labels = np.array([*texts, None], dtype=object)[position]
    return pd.Series(labels, index=cells.index, name=cells.name, dtype=object)


def checked_numbers(column: Column) -> pd.Series:
    """The column as floats, refusing any other text and any undeclared missing code."""
    column.refuse_undeclared_codes()
    return pd.Series(column.plain_numbers(remedy=IF_MISSING), index=column.cells.index)


def read_covariate(
    frame: pd.DataFrame, name: str, decimal: str | None, missing: Codes
) -> pd.Series:
    """Floats if the column is mostly numbers, so that a typo is caught; else categories."""
    cells = frame[name]
    if cells.dtype.kind != "b" and not isinstance(cells.dtype, pd.CategoricalDtype):
        column = read_column(frame, name, decimal=decimal, missing=missing)
        marks = column.mark[column.mark != Mark.EMPTY]
        plain = marks == Mark.PLAIN
        # A covariate with non-detects is no list of categories either.
        if 2 * plain.sum() > len(marks) or (plain.any() and Mark.UNKNOWN not in marks):
            return checked_numbers(column)
    return categories(cells, missing)
