"""Keeping the rows of one analyte, date or site."""

from collections.abc import Mapping

import pandas as pd

from censspatial._files.headers import fold, match_column
from censspatial._files.numerals import cell_text
from censspatial._messages import name_rows, unknown_name


def select_rows(
    cells: pd.DataFrame, where: Mapping[str, str]
) -> tuple[pd.DataFrame, list[str], list[str]]:
    """The rows that meet every condition, but for case and spaces; with notes and warnings."""
    notes, warnings = [], []
    for name, wanted in where.items():
        name, wanted = match_column(name, cells.columns), cell_text(wanted)
        position, distinct = pd.factorize(cells[name].to_numpy(dtype=object))
        texts = pd.Series([*map(cell_text, distinct), ""], dtype=object)
        matches = texts.map(fold) == fold(wanted)
        if not matches.to_numpy()[position].any():
            raise ValueError(
                f"--where (where=) keeps no rows of column {name!r}. "
                + unknown_name("value", wanted, texts[texts != ""])
            )
        if texts[matches].nunique() > 1:
            # Co is cobalt and CO is not.
            spellings = ", ".join(map(repr, texts[matches].unique()))
            warnings.append(f"In column {name!r}, {spellings} were all taken as {wanted!r}.")
        keep = matches.to_numpy()[position]
        blank = (texts == "").to_numpy()[position] & ~keep
        empty = f" It is empty in {name_rows(cells.index[blank])}." if blank.any() else ""
        notes.append(
            f"Kept {keep.sum():,} rows where {name!r} is {wanted!r}, "
            f"and passed over {(~keep).sum():,}.{empty}"
        )
        cells = cells.loc[keep]
    return cells, notes, warnings
