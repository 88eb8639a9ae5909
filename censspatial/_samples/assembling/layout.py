"""Rows of a lab sheet that are not samples: units, remarks and totals."""

import re
from collections.abc import Sequence

import pandas as pd

from censspatial._files.cells.numerals import is_number
from censspatial._samples.cells.columns import map_cells
from censspatial._samples.cells.spellings import Mark, parse_cell
from censspatial._samples.cells.units import is_unit, unit_key

_SUMMARY = re.compile(
    r"(?:(?:grand |sub)?totals?|sum|summe|mean|average|avg|median|min(?:imum)?|max(?:imum)?|count"
    r"|n|sd|st(?:d|andard)?\.? ?dev(?:iation)?|std)\.?:?",
    re.IGNORECASE,
)
_MOST_FOOTER_ROWS = 30  # No sheet has more summaries and remarks below its last sample.
_NO_RESULT = (Mark.EMPTY, Mark.UNKNOWN)


def split_units_row(
    cells: pd.DataFrame, coords: Sequence[str]
) -> tuple[pd.DataFrame, pd.Series | None]:
    """Return the table without the row of units below its header, and that row if there is one."""
    if cells.empty:
        return cells, None
    first = cells.iloc[0]
    # A sample with no coordinates may name a unit too, in a column of units.
    has_result = any(parse_cell(str(cell))[0] not in _NO_RESULT for cell in first)
    if has_result or not any(is_unit(str(cell)) for cell in first):
        return cells, None
    if any(re.search(r"^\W*\d", str(first[name])) for name in coords):
        return cells, None
    return cells.iloc[1:], first


def summary_rows(cells: pd.DataFrame, coords: Sequence[str]) -> dict[int, str]:
    """Return the closing rows such as ``Mean``, which could pass for samples, with reasons."""
    labels: dict[int, tuple[int, str]] = {}
    for number, row in cells.tail(_MOST_FOOTER_ROWS)[::-1].iterrows():
        column, label = next((i, cell) for i, cell in enumerate(row) if cell != "")
        if _SUMMARY.fullmatch(str(label)):
            labels[number] = column, label
        elif all(map(is_number, row[coords])):
            break
    # Alone, N or SD is as likely to name a well or a state.
    if all(len(label) <= 2 for _, label in labels.values()):
        return {}
    # A word that recurs in its column, as "Total" does among fractions, is data.
    return {
        number: f"is a summary ({label!r})"
        for number, (column, label) in labels.items()
        if (cells.iloc[:, column] == label).sum() == 1
    }


def remark_rows(
    cells: pd.DataFrame, coords: Sequence[str], results: Sequence[str], units: pd.Series | None
) -> dict[int, str]:
    """Return the rows with text, but no coordinate and no result, each with a reason.

    One that changes the ``units`` of a column of ``results`` is an error.
    """
    if not coords:  # Nothing then tells a remark from a result that cannot be read.
        return {}
    wordy = cells
    for name in coords:
        wordy = wordy.loc[map_cells(wordy[name], _is_word)]
    reasons = {}
    for number, values in zip(wordy.index.tolist(), wordy.to_numpy(), strict=True):
        row = dict(zip(wordy.columns, values, strict=True))
        marks = {parse_cell(str(row[name]))[0] for name in (*coords, *results)}
        if marks - {Mark.EMPTY} != {Mark.UNKNOWN}:
            continue
        for name in results:
            cell = row[name]
            if units is not None and is_unit(cell) and unit_key(cell) != unit_key(units[name]):
                raise ValueError(
                    f"In row {number}, column {name!r}: the units change from {units[name]!r} "
                    f"to {cell!r}. Convert the results to one unit."
                )
        text = next(value for value in values if isinstance(value, str) and value)
        reasons[number] = f"is a remark ({text[:40]!r})"
    return reasons


def _is_word(cell: str) -> bool:
    """Return whether a cell is no number, and does not both begin and end with a digit."""
    return not (cell[:1].isdigit() and cell[-1].isdigit()) and not is_number(cell)
