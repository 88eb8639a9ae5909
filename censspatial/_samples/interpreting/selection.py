"""Keeping the rows of one analyte, date or site."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from censspatial._files.tables.headers import fold, match_column
from censspatial._files.tables.table import without_rows
from censspatial._messages import name_rows, unknown_name
from censspatial._samples import guessing
from censspatial._samples.agencies import Agency, Finder
from censspatial._samples.cells.columns import by_cell, texts_of
from censspatial._samples.findings import Findings
from censspatial._samples.interpreting import tally
from censspatial._samples.request import Condition, Question, Request, option

_TYPE_HEADER = re.compile(r".*(?:type|qc|qa|purpose|kind|category|class).*")
_BLANK = (
    r"(?:field|trip|equipment|lab(?:oratory)?|method|rinsate|rinse|travel|filter|reagent)"
    r"[ _-]*blank|^blank$"
)
_MOST_OFFERED = 8


def of_analyte(
    cells: pd.DataFrame, columns: list[str], analyte: str, found: Findings
) -> pd.DataFrame:
    """The rows that name it, in the first of ``columns`` to do so."""
    for name in columns:
        if fold(analyte) in map(fold, texts := texts_of(cells[name])):
            alike = [
                text for text in texts if fold(text) != fold(analyte) == fold(text).strip(".,;:*")
            ]
            if alike:
                found.warnings.append(
                    f"Column {name!r} also has {some(alike)}, which was passed over."
                )
            return _kept(cells, Condition(name, (analyte,)), found)
    raise ValueError(
        unknown_name("analyte", analyte, texts_of(cells[columns[0]]))
        + " 'censspatial inspect FILE' lists them all."
    )


def select_rows(cells: pd.DataFrame, request: Request, found: Findings) -> pd.DataFrame:
    """The rows that meet every condition, but for case and spaces."""
    for condition in request.where:
        _check_values(cells, condition, found)
    # A filter on the analyte may rightly leave no non-detect, so it comes first.
    analytes = guessing.named(guessing.ANALYTE, [each.column for each in request.where])
    for condition in sorted(request.where, key=lambda each: each.column not in analytes):
        before, cells = cells, _kept(cells, condition, found)
        if condition.column not in analytes and request.results:
            left = tally.KINDS.index("left")
            if not (tally.kinds_of(cells, request) == left).any():
                _warn_of_lost(
                    int((tally.kinds_of(before, request) == left).sum()), condition, found
                )
    return cells


def _warn_of_lost(lost: int, condition: Condition, found: Findings) -> None:
    if lost:
        found.warnings.append(
            f"The filter on {condition.column!r} removes every non-detect ({lost:,} of them). If "
            "they belong with the rest, the fit will be too high."
        )


def _check_values(cells: pd.DataFrame, condition: Condition, found: Findings) -> None:
    """One of several values, or one to exclude, may be mistyped and yet leave rows."""
    if len(condition.values) == 1 and not condition.excludes:
        return
    name = match_column(condition.column, cells.columns)
    texts = texts_of(cells[name])
    for value in condition.values:
        if value and fold(value) not in map(fold, texts):
            found.warnings.append(
                f"--where, in column {name!r}: {unknown_name('value', value, texts)}"
            )


def _kept(cells: pd.DataFrame, condition: Condition, found: Findings) -> pd.DataFrame:
    name = match_column(condition.column, cells.columns)
    column, wanted = cells[name], set(map(fold, condition.values))
    keep = by_cell(column, lambda text: fold(text) in wanted) != condition.excludes
    texts = texts_of(column)
    if not keep.any():
        cause = (
            "It excludes every value."
            if condition.excludes
            else unknown_name("value", condition.values[0], texts)
        )
        raise ValueError(f"--where (where=) keeps no rows of column {name!r}. {cause}")
    for value in condition.values:
        # Co is cobalt and CO is not.
        if len(spellings := [text for text in texts if fold(text) == fold(value)]) > 1:
            listing = ", ".join(map(repr, spellings))
            found.warnings.append(f"In column {name!r}, {listing} were all taken as {value!r}.")
    blank = by_cell(column, lambda text: not text) & ~keep
    empty = f" It is empty in {name_rows(cells.index[blank])}." if blank.any() else ""
    values = " or ".join(map(repr, condition.values))
    found.notes.append(
        f"Kept {keep.sum():,} rows where {name!r} is "
        f"{'not ' if condition.excludes else ''}{values}, and passed over {(~keep).sum():,}.{empty}"
    )
    return cells if keep.all() else cells.loc[keep]


def not_samples(
    cells: pd.DataFrame, agency: Agency | None, request: Request
) -> list[tuple[str, NDArray[np.bool_]]]:
    """Columns, and the rows that they mark as blanks or the like. Rows asked for are samples."""
    find = Finder(cells.columns)
    patterns = dict.fromkeys(guessing.named(_TYPE_HEADER, cells.columns), _BLANK)
    if agency:
        patterns |= {name: each for key, each in agency.not_samples.items() if (name := find(key))}
    asked = {fold(each.column) for each in request.where if not each.excludes}
    return [
        (name, by_cell(column, re.compile(patterns[name], re.IGNORECASE).search).astype(bool))
        for name, column in cells.items()
        if name in patterns and fold(name) not in asked
    ]


def without_blanks(
    cells: pd.DataFrame, agency: Agency | None, request: Request, found: Findings
) -> pd.DataFrame:
    reasons: dict[int, str] = {}
    for name, marked in not_samples(cells, agency, request):
        if marked.any():
            column = cells.loc[marked, [name]].iloc[:, 0]
            reasons |= {row: f"is no sample ({name}: {cell})" for row, cell in column.items()}
            found.notes.append(
                f"Left out as no samples: {marked.sum():,} rows where {name!r} is "
                f"{some(texts_of(column))}. A --where that names them keeps them."
            )
    if len(reasons) == len(cells):
        raise ValueError(f"No row is left. {found.notes[-1]}")
    found.left_out |= reasons
    return without_rows(cells, reasons)


def check_one_kind(cells: pd.DataFrame, agency: Agency, request: Request, found: Findings) -> None:
    """Ask which fraction, matrix or basis is meant, unless the user has chosen several."""
    find = Finder(cells.columns)
    chosen = {fold(each.column) for each in request.where if not each.excludes}
    for declared in (*agency.kinds, *agency.noted):
        if (name := find(declared)) is None or fold(name) in chosen:
            continue
        labels = pd.Series(by_cell(cells[name], fold), dtype=object)
        sizes = labels.value_counts()
        spelt = {fold(text): text for text in texts_of(cells[name])} | {"": ""}
        if len(sizes) < 2:
            continue
        levels = [each for each in sizes.index if each or declared in agency.kinds_with_default]
        if declared in agency.noted or len(levels) < 2:
            found.notes.append(f"Column {name!r} varies: {some([spelt[k] for k in sizes.index])}.")
            continue
        kinds = tally.kinds_of(cells, request)
        choices = "; ".join(
            f"{spelt[each]!r} ({tally.in_words(tally.counted(kinds[labels == each]))})"
            for each in levels[:_MOST_OFFERED]
        )
        first = spelt[levels[0]]
        message = (
            f"Of these {len(cells):,} rows ({tally.in_words(tally.counted(kinds))}), column "
            f"{name!r} mixes {choices}. Keep one with {option('where', f'{name}={first}')} "
            "(where=), or repeat that option to pool several."
        )
        if request.analyte is None:
            found.warnings.append(message)
        else:
            raise Question(message, where=(*request.where, Condition(name, (first,))))


def several_analytes(cells: pd.DataFrame) -> str | None:
    for name, column in cells.items():
        if guessing.ANALYTE.fullmatch(guessing.bare(name)):
            analytes = list({fold(text): text for text in texts_of(column)}.values())
            if len(analytes) > 1:
                return (
                    f"Column {name!r} names several analytes ({some(analytes)}). Keep one with "
                    f"{option('analyte', analytes[0])} (analyte=), or with --where."
                )
    return None


def some(texts: list[str]) -> str:
    return ", ".join(map(repr, texts[:5])) + (", ..." if len(texts) > 5 else "")
