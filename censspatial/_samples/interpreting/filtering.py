"""Keeping the rows of one analyte that meet the user's conditions and are real samples."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from censspatial._files.cells.names import fold
from censspatial._files.tables.table import without_rows
from censspatial._messages import name_rows, unknown_name
from censspatial._samples import guessing
from censspatial._samples.agencies import Agency, HeaderFinder
from censspatial._samples.assembling.assembly import AssembledTable
from censspatial._samples.cells.columns import column_named, distinct_texts, is_empty, map_cells
from censspatial._samples.interpreting.counting import count_kinds, describe_kinds, row_kinds
from censspatial._samples.messages import MOST_CHOICES, ReadingLog, quote_some, shell_option
from censspatial._samples.options import AmbiguityError, Condition

_SAMPLE_TYPE_HEADER = re.compile(r".*(?:type|qc|qa|purpose|kind|category|class).*")
_BLANK = (
    r"(?:field|trip|equipment|lab(?:oratory)?|method|rinsate|rinse|travel|filter|reagent)"
    r"[ _-]*blank|^blank$"
)
_MOST_SITES_NAMED = 50  # So many are enough to mend a table of sites from the message.


def filter_rows(table: AssembledTable) -> None:
    """Drop from the ``table`` the rows that are not to be read, and log why."""
    analyte = table.options.analyte
    if analyte is not None and table.analyte_columns:
        _keep_analyte(table, analyte)
    _apply_where(table)
    _drop_non_samples(table)
    _drop_unmatched_sites(table)
    if analyte is None and (warnings := mixed_analyte_warnings(table.cells)):
        table.log.warnings += warnings
    elif table.agency:
        _check_mixing(table, table.agency)


def _keep_analyte(table: AssembledTable, analyte: str) -> None:
    """Keep the rows that name the analyte, in the first column of analytes that has it."""
    key = fold(analyte)
    for name in table.analyte_columns:
        if key in map(fold, texts := distinct_texts(table.cells[name])):
            if alike := [text for text in texts if fold(text) != key == fold(text).strip(".,;:*")]:
                table.log.warnings.append(
                    f"Column {name!r} also has {quote_some(alike)}, which was passed over."
                )
            table.cells = _rows_meeting(table.cells, Condition(name, (analyte,)), table.log)
            return
    unknown = unknown_name(
        "analyte", analyte, distinct_texts(table.cells[table.analyte_columns[0]])
    )
    raise ValueError(f"{unknown} 'censspatial inspect FILE' lists them all.")


def _apply_where(table: AssembledTable) -> None:
    """Keep the rows that meet every condition, with a warning if one removes all non-detects."""
    options, log = table.options, table.log
    for condition in options.where:
        # One of several values, or one to exclude, may be mistyped and yet leave rows.
        if len(condition.values) != 1 or condition.excludes:
            column = column_named(table.cells, condition.column)
            texts = distinct_texts(column)
            log.warnings += [
                f"--where, in column {column.name!r}: {unknown_name('value', value, texts)}"
                for value in condition.values
                if value and fold(value) not in map(fold, texts)
            ]
    # A filter on the analyte may rightly leave no non-detect, so it comes first.
    analytes = guessing.named(guessing.ANALYTE, [condition.column for condition in options.where])
    for condition in sorted(options.where, key=lambda condition: condition.column not in analytes):
        before, table.cells = table.cells, _rows_meeting(table.cells, condition, log)
        if condition.column in analytes or not options.number_columns:
            continue
        n_kept = count_kinds(row_kinds(table.cells, options))["left"]
        if not n_kept and (n_lost := count_kinds(row_kinds(before, options))["left"]):
            log.warnings.append(
                f"The filter on {condition.column!r} removes every non-detect ({n_lost:,} of "
                "them). If they belong with the rest, the fit will be too high."
            )


def _rows_meeting(cells: pd.DataFrame, condition: Condition, log: ReadingLog) -> pd.DataFrame:
    """Return the rows that meet the condition but for case and spaces, and note their number."""
    column, wanted = column_named(cells, condition.column), set(map(fold, condition.values))
    keep = map_cells(column, lambda text: fold(text) in wanted) != condition.excludes
    name, texts = column.name, distinct_texts(column)
    if not keep.any():
        cause = "It excludes every value."
        if not condition.excludes:
            cause = unknown_name("value", condition.values[0], texts)
        raise ValueError(f"--where (where=) keeps no rows of column {name!r}. {cause}")
    for value in condition.values:
        # Co is cobalt and CO is not.
        if len(spellings := [text for text in texts if fold(text) == fold(value)]) > 1:
            listing = ", ".join(map(repr, spellings))
            log.warnings.append(f"In column {name!r}, {listing} were all taken as {value!r}.")
    blank = is_empty(column) & ~keep
    empty = f" It is empty in {name_rows(cells.index[blank])}." if blank.any() else ""
    values = " or ".join(map(repr, condition.values))
    log.notes.append(
        f"Kept {keep.sum():,} rows where {name!r} is "
        f"{'not ' if condition.excludes else ''}{values}, and passed over {(~keep).sum():,}.{empty}"
    )
    return cells if keep.all() else cells.loc[keep]


def non_sample_rows(table: AssembledTable) -> list[tuple[str, NDArray[np.bool_]]]:
    """Return each column that may mark blanks and the like, with the rows that it marks.

    A column on which the user selects marks none, since rows that are asked for are samples.
    """
    patterns = dict.fromkeys(guessing.named(_SAMPLE_TYPE_HEADER, table.cells.columns), _BLANK)
    if table.agency:
        find, codes = HeaderFinder(table.cells.columns), table.agency.non_sample_codes
        patterns |= {name: codes[declared] for declared in codes if (name := find(declared))}
    return [
        (name, map_cells(column, re.compile(patterns[name], re.IGNORECASE).search).astype(bool))
        for name, column in table.cells.items()
        if name in patterns and not table.options.selects_on(name)
    ]


def _drop_non_samples(table: AssembledTable) -> None:
    """Leave out the blanks, spikes and other `non_sample_rows`."""
    reasons: dict[int, str] = {}
    for name, marked in non_sample_rows(table):
        if marked.any():
            column = table.cells.loc[marked, [name]].iloc[:, 0]  # The header may be repeated.
            reasons |= {row: f"is no sample ({name}: {cell})" for row, cell in column.items()}
            table.log.notes.append(
                f"Left out as no samples: {marked.sum():,} rows where {name!r} is "
                f"{quote_some(distinct_texts(column))}. A --where that names them keeps them."
            )
    if len(reasons) == len(table.cells):
        raise ValueError(f"No row is left. {table.log.notes[-1]}")
    table.log.left_out |= reasons
    table.cells = without_rows(table.cells, reasons)


def _drop_unmatched_sites(table: AssembledTable) -> None:
    """Leave out the rows whose site is not in the table of sites, with a warning."""
    unmatched = table.unmatched_sites[table.unmatched_sites.index.isin(table.cells.index)]
    if unmatched.empty:
        return
    names = list(map(repr, dict.fromkeys(unmatched)))
    n_more = len(names) - _MOST_SITES_NAMED
    listing = ", ".join(names[:_MOST_SITES_NAMED]) + (f" and {n_more:,} more" if n_more > 0 else "")
    message = f"The table of sites lacks {listing}, so {len(unmatched):,} results were left out."
    if len(unmatched) == len(table.cells):
        raise ValueError(f"No row is left. {message}")
    table.log.warnings.append(message)
    for row, name in unmatched.items():
        table.log.left_out[row] = f"is at {name!r}, which the sites lack"
    table.cells = table.cells.drop(index=unmatched.index)


def _check_mixing(table: AssembledTable, agency: Agency) -> None:
    """Ask which fraction, matrix or basis is meant, where several occur and none was selected.

    If no analyte was named, the question is only a warning.
    """
    cells, options, find = table.cells, table.options, HeaderFinder(table.cells.columns)
    for declared in (*agency.must_not_mix, *agency.note_if_mixed):
        if (name := find(declared)) is None or options.selects_on(name):
            continue
        labels = pd.Series(map_cells(cells[name], fold), dtype=object)
        by_frequency = labels.value_counts().index
        if len(by_frequency) < 2:
            continue
        spelling = {fold(text): text for text in distinct_texts(cells[name])} | {"": ""}
        levels = [level for level in by_frequency if level or declared in agency.empty_is_level]
        if declared in agency.note_if_mixed or len(levels) < 2:
            listing = quote_some([spelling[level] for level in by_frequency])
            table.log.notes.append(f"Column {name!r} varies: {listing}.")
            continue
        kinds, commonest = row_kinds(cells, options), spelling[levels[0]]
        choices = "; ".join(
            f"{spelling[level]!r} ({describe_kinds(kinds[labels == level])})"
            for level in levels[:MOST_CHOICES]
        )
        message = (
            f"Of these {len(cells):,} rows ({describe_kinds(kinds)}), column {name!r} mixes "
            f"{choices}. Keep one with {shell_option('where', f'{name}={commonest}')} (where=), or "
            "repeat that option to pool several."
        )
        if options.analyte is not None:
            raise AmbiguityError(message, where=(*options.where, Condition(name, (commonest,))))
        table.log.warnings.append(message)


def mixed_analyte_warnings(cells: pd.DataFrame) -> list[str]:
    """Return a warning if a column with a header like "Analyte" names several."""
    for name, column in cells.items():
        if guessing.matches(guessing.ANALYTE, name):
            analytes = list({fold(text): text for text in distinct_texts(column)}.values())
            if len(analytes) > 1:
                return [
                    f"Column {name!r} names several analytes ({quote_some(analytes)}). Keep one "
                    f"with {shell_option('analyte', analytes[0])} (analyte=), or with --where."
                ]
    return []
