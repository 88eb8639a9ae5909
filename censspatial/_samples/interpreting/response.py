"""From a table's value, flag, limit and bound columns to one interval for each row."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from censspatial._files.cells.names import fold
from censspatial._messages import name_rows
from censspatial._samples.cells import columns
from censspatial._samples.cells.columns import IF_MISSING, ParsedColumn
from censspatial._samples.cells.spellings import Mark
from censspatial._samples.censored import Censored
from censspatial._samples.interpreting.flags import declared_marks, read_flags
from censspatial._samples.messages import shell_option
from censspatial._samples.options import ReadingOptions
from truncell._support import Array

Mask = NDArray[np.bool_]

# Only these words are sure to be no detection, so only they are met with advice to use --missing.
_NO_RESULT = re.compile(
    r"(?i)dry|lost|broken|frozen|damaged|destroyed|abandoned|blocked|flooded|pending|insufficient.*"
    r"|no access|not (?:accessible|found|taken|collected)"
)


class ParsedResults(NamedTuple):
    """The response, notes on it, and which rows took their number from each source of limits."""

    response: Censored
    notes: list[str]
    is_from_limit_column: Mask
    is_from_limit_value: Mask


def read_results(frame: pd.DataFrame, options: ReadingOptions) -> ParsedResults:
    """Return what each row says about the response. Messages name rows by the frame's index."""
    options.check_response()
    rows = frame.index
    flags = _read_numbers(frame, None, options)
    if options.censored is not None:
        flags = read_flags(columns.column_named(frame, options.censored), options)
    discarded = flags.mark == Mark.DISCARDED
    values = _read_numbers(frame, options.value, options)
    values = _with_declared_words(values, options.flag_means).without(discarded)
    limits = _read_numbers(frame, options.limit, options)
    _refuse_unknown(values)
    _refuse_unknown(limits)
    values.refuse(np.isinf(values.number), "is not a result. Write one above a limit as '>200'.")
    estimated = (values.mark == Mark.ESTIMATED) | (flags.mark == Mark.ESTIMATED)

    low, high = np.full(len(rows), -np.inf), np.full(len(rows), np.inf)
    if options.lower is not None:
        ends = (_read_numbers(frame, name, options) for name in (options.lower, options.upper))
        lower, upper = _checked_bounds(*ends)
        bounded = _bounded_rows(lower, upper, values, flags)
        low[bounded], high[bounded] = lower[bounded], upper[bounded]
        values, flags = values.without(bounded), flags.without(bounded)

    below, above = _censored_sides(values, flags, options.side)
    from_column, from_value = _limit_sources(values, limits, below, above, options)
    number = np.where(from_column, limits.number, values.number)
    replaced = from_column & ~np.isnan(values.number) & (values.number != number)
    notes = _note(rows, replaced, f"Flagged, with the limit in {limits.cells.name!r} for the value")
    if (limit := options.limit_value) is not None:
        number[from_value] = limit
        notes += _note(rows, from_value, f"Censored at the limit that was given, {limit:g}")
    _refuse_without_limit((below | above) & np.isnan(number), values, flags, limits)
    if options.negative_is_limit:
        negative = (number < 0) & ~above
        below, number = below | negative, np.where(negative, -number, number)
        notes += _note(rows, negative, "Negative, read as below that limit")

    low = np.where(below | np.isnan(number), low, number)
    high = np.where(above | np.isnan(number), high, number)
    low[discarded], high[discarded] = -np.inf, np.inf
    notes += _note(rows, estimated & (low == high), "Estimated (J or E), taken as exact")
    notes += _note(rows, np.isinf(low) & np.isinf(high), "No result, kept as missing")
    return ParsedResults(Censored(low, high, rows=rows.to_numpy()), notes, from_column, from_value)


def _read_numbers(frame: pd.DataFrame, name: str | None, options: ReadingOptions) -> ParsedColumn:
    """Return a column of results, limits or bounds; for no ``name``, an empty, nameless one."""
    if name is None:
        nan, empty = np.full(len(frame), np.nan), np.full(len(frame), Mark.EMPTY, np.int8)
        return ParsedColumn(pd.Series(nan, frame.index), nan, empty)
    column = columns.read_column(frame, name, decimal=options.decimal, missing=options.missing)
    column.refuse_undeclared_codes()
    return column


def _with_declared_words(column: ParsedColumn, flag_means: Mapping[str, str]) -> ParsedColumn:
    """Return a column of results in which words have the marks that were declared for them."""
    declared = declared_marks(flag_means)
    if not declared or column.cells.dtype.kind in "biuf":
        return column
    meant = columns.map_cells(column.cells, lambda text: declared.get(fold(text), Mark.PLAIN))
    is_word = np.isnan(column.number) & (meant != Mark.PLAIN)
    mark = np.where(is_word, np.where(meant == Mark.DISCARDED, Mark.EMPTY, meant), column.mark)
    return ParsedColumn(column.cells, column.number, mark.astype(np.int8))


def _refuse_unknown(column: ParsedColumn) -> None:
    """Raise an error at the first cell that could not be read, with advice that suits its text."""
    if not (unknown := column.mark == Mark.UNKNOWN).any():
        return
    text = column.first_text(unknown)
    if _NO_RESULT.fullmatch(text):
        advice = IF_MISSING
    elif columns.has_digits(text):
        advice = (
            "Write it as a plain number, or as '<0.5'; keep units and remarks in other columns."
        )
    else:
        advice = (
            "If it means below or above the row's limit, say so with "
            f"{shell_option('flag-means', f'{text[:60]}=below')} (flag_means=). If it is no result "
            "at all, use the word missing there."
        )
    column.refuse(unknown, f"is neither a number nor a known way to write a non-detect. {advice}")


def _note(rows: pd.Index, chosen: Mask, what: str) -> list[str]:
    """Return a note that counts and names the ``chosen`` rows, if there are any."""
    if not chosen.any():
        return []
    return [f"{what}: {chosen.sum():,} of {len(rows):,} ({name_rows(rows[chosen])})."]


def _says_censored(column: ParsedColumn) -> Mask:
    """Return whether each cell marks its row as censored, on either side."""
    return (column.mark == Mark.BELOW) | (column.mark == Mark.ABOVE) | (column.mark == Mark.TRUE)


def _censored_sides(values: ParsedColumn, flags: ParsedColumn, side: str) -> tuple[Mask, Mask]:
    """Return the rows below a limit and those above one, by their text or by their flag."""
    below, above = values.mark == Mark.BELOW, values.mark == Mark.ABOVE
    flag_below, flag_above = flags.mark == Mark.BELOW, flags.mark == Mark.ABOVE
    false = flags.mark == Mark.FALSE
    # A false flag denies only the side that a true one would assert.
    denied = (below if side == "left" else above) & false
    denied |= (below | above) & (flags.mark == Mark.PLAIN)
    values.refuse(
        denied | (below & flag_above) | (above & flag_below),
        f"contradicts its flag in column {flags.cells.name!r}. "
        "Correct one of them, or leave out --censored (censored=).",
    )
    if false.any():
        flags.refuse(
            (flags.mark == Mark.EMPTY) & (values.mark == Mark.PLAIN),
            "does not say whether the result is censored, as other rows do. Fill in the flag.",
        )
    sideless = (flags.mark == Mark.TRUE) & ~below & ~above
    if side == "left":
        return below | flag_below | sideless, above | flag_above
    return below | flag_below, above | flag_above | sideless


def _limit_sources(
    values: ParsedColumn, limits: ParsedColumn, below: Mask, above: Mask, options: ReadingOptions
) -> tuple[Mask, Mask]:
    """Return the censored rows that take the column's limit, and those that take ``limit_value``.

    A limit written into the result, as in "<0.5", outranks both. Only "<0" yields to the second.
    """
    is_written = _says_censored(values) & ~np.isnan(values.number)
    from_column = (below | above) & ~is_written & ~np.isnan(limits.number)
    limits.refuse(from_column & np.isinf(limits.number), "is not a finite limit.")
    highest = limits.number[from_column & below].max(initial=-np.inf)
    limits.refuse(
        from_column & above & (limits.number < values.number) & (limits.number <= highest),
        "looks like a detection limit, but the result is flagged as above a limit. "
        "Put the upper limit in this cell, or empty it to use the value.",
    )
    has_limit = from_column | (is_written & (values.number != 0))
    lacks_limit = (below if options.side == "left" else above) & ~has_limit
    return from_column, lacks_limit & (options.limit_value is not None)


def _refuse_without_limit(
    bad: Mask, values: ParsedColumn, flags: ParsedColumn, limits: ParsedColumn
) -> None:
    """Raise an error for the ``bad`` rows, which are censored but have no limit, if any."""
    lack = f"column {limits.cells.name!r} has no limit for it. Fill it in"
    if limits.cells.name is None:
        lack = "has no limit. Name the column of limits with --limit (limit=)"
    problem = f"is censored, but {lack}, or give one with --limit-value (limit_value=)."
    values.refuse(bad & _says_censored(values), problem)
    flags.refuse(bad, problem)


def _checked_bounds(lower: ParsedColumn, upper: ParsedColumn) -> tuple[Array, Array]:
    """Return the lower and upper bounds, with an infinity for an open end."""
    low, high = (end.plain_numbers(infinite=True, remedy=IF_MISSING) for end in (lower, upper))
    lower.refuse(low == np.inf, "cannot be a lower bound. An open end is empty or -Inf.")
    upper.refuse(high == -np.inf, "cannot be an upper bound. An open end is empty or Inf.")
    lower.refuse(low > high, f"is above the upper bound in column {upper.cells.name!r}.")
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


def _bounded_rows(low: Array, high: Array, values: ParsedColumn, flags: ParsedColumn) -> Mask:
    """Return the rows that their bounds describe. The others go by their value."""
    has_bound = np.isfinite(low) | np.isfinite(high)
    if flags.cells.name is None:
        return has_bound
    flags.refuse(
        (flags.mark == Mark.TRUE) & ~has_bound & ~_says_censored(values),
        "marks the row as censored, but both of its bounds are open. Fill in a bound.",
    )
    flagged = _says_censored(flags)
    if values.cells.name is None:
        flags.refuse(
            ~flagged & has_bound & (low != high) & (flags.mark != Mark.DISCARDED),
            "marks the row as exact, but its bounds differ. "
            "Name the column of exact results with --value (value=).",
        )
    return (flagged & has_bound) | ((values.mark == Mark.EMPTY) & (low == high))
