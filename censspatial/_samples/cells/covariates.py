"""Coordinates and covariates: columns of plain numbers, or of categories."""

import pandas as pd

from censspatial._files.cells.names import fold
from censspatial._files.cells.numerals import cell_text
from censspatial._samples.cells import columns
from censspatial._samples.cells.columns import MissingCodes, ParsedColumn
from censspatial._samples.cells.spellings import Mark

# Fewer words mean an empty cell than among results, since NM and NS may be places.
_NO_CATEGORY = {"", "na", "n/a", "#n/a", "nan", "null"}


def covariate_na_codes(missing: MissingCodes) -> list[str | float]:
    """Return the missing codes that apply outside the results, where 0 or -1 is a real value."""
    return [code for code in columns.listed_codes(missing) if not abs(columns.as_number(code)) < 99]


def categories(cells: pd.Series, missing: MissingCodes = ()) -> pd.Series:
    """Return the cells as trimmed text, with None for an empty one."""
    empty = _NO_CATEGORY | {fold(cell_text(code)) for code in columns.listed_codes(missing)}
    labels = columns.map_cells(cells, lambda text: None if fold(text) in empty else text)
    return pd.Series(labels, index=cells.index, name=cells.name, dtype=object)


def checked_numbers(column: ParsedColumn) -> pd.Series:
    """Return the column as floats, refusing any other text and any undeclared missing code."""
    column.refuse_undeclared_codes()
    return pd.Series(column.plain_numbers(remedy=columns.IF_MISSING), index=column.cells.index)


def read_covariate(
    frame: pd.DataFrame, name: str, decimal: str | None, missing: MissingCodes
) -> pd.Series:
    """Return floats if the column is mostly numbers, so that a typo is caught; else categories."""
    cells = frame[name]
    if cells.dtype.kind != "b" and not isinstance(cells.dtype, pd.CategoricalDtype):
        column = columns.read_column(frame, name, decimal=decimal, missing=missing)
        marks = column.mark[column.mark != Mark.EMPTY]
        plain = marks == Mark.PLAIN
        # A covariate with non-detects is no list of categories either.
        if 2 * plain.sum() > len(marks) or (plain.any() and Mark.UNKNOWN not in marks):
            return checked_numbers(column)
    return categories(cells, missing)


def similar_category_warnings(labels: pd.Series) -> list[str]:
    """Return a warning if two categories differ only in case, spaces or a final period."""
    seen: dict[str, str] = {}
    for label in labels.unique():
        if (other := seen.setdefault(fold(label).rstrip("."), label)) != label:
            return [f"Column {labels.name!r} has both {other!r} and {label!r}, as two categories."]
    return []
