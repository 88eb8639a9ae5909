"""From a table's value, flag, limit and bound columns to one interval for each row."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from censspatial._files.tables.headers import fold
from censspatial._files.tables.numerals import cell_text
from censspatial._messages import name_rows
from censspatial._samples.cells.columns import IF_MISSING, Column, by_cell, has_digits, read_column
from censspatial._samples.cells.spellings import Mark
from censspatial._samples.censored import Censored
from censspatial._samples.interpreting.flags import declared_marks, read_flags
from censspatial._samples.request import Request, option

Ends = tuple[NDArray[np.float64], NDArray[np.float64]]

# Only these words are sure to be no detection, so only they are met with advice to use --missing.
_NO_RESULT = re.compile(
    r"^(?:dry|lost|broken|frozen|damaged|destroyed|abandoned|blocked|flooded|pending|insufficient.*"
    r"|no access|not (?:accessible|found|taken|collected))$",
    re.IGNORECASE,
)


class Results(NamedTuple):
    response: Censored
    notes: list[str]
    is_from_limits: NDArray[np.bool_]  # the rows whose number is from the column of limits
    is_given_limit: NDArray[np.bool_]  # and those whose number is ``limit_value``


def read_response(frame: pd.DataFrame, **options: Any) -> tuple[Censored, list[str]]:
    """One interval for each row, and notes. ``options`` are those of `read_samples`."""
    return read_results(frame, Request(**options))[:2]


def check_request(request: Request) -> None:
    if request.side not in ("left", "right"):
        raise ValueError(f"--side (side=) must be 'left' or 'right', not {request.side!r}.")
    if (request.lower is None) != (request.upper is None):
        raise ValueError("--lower (lower=) and --upper (upper=) go together: give both.")
    if request.value is None and request.lower is None:
        raise ValueError(
            "Name the analyte with --analyte (analyte=), the column of results with --value "
            "(value=), or the columns of bounds with --lower (lower=) and --upper (upper=)."
        )
    given = request.limit_value
    if given is not None and not (isinstance(given, Real) and math.isfinite(given)):
        raise ValueError(f"--limit-value (limit_value=) must be a finite number, not {given!r}.")


def _declared(column: Column, means: Mapping[str, str]) -> Column:
    """With the meanings that were declared for words among the results."""
    declared = declared_marks(means)
    if not declared or column.cells.dtype.kind in "biuf":
        return column
    meant = by_cell(column.cells, lambda text: declared.get(fold(text), Mark.PLAIN))
    is_word = np.isnan(column.number) & (meant != Mark.PLAIN)
    mark = np.where(is_word, np.where(meant == Mark.DISCARDED, Mark.EMPTY, meant), column.mark)
    return Column(column.cells, column.number, mark.astype(np.int8))


def _refuse_unknown(column: Column) -> None:
    if not (unknown := column.mark == Mark.UNKNOWN).any():
        return
    text = cell_text(column.cells.iloc[int(unknown.argmax())])
    if _NO_RESULT.search(text):
        advice = IF_MISSING
    elif has_digits(text):
        advice = (
            "Write it as a plain number, or as '<0.5'; keep units and remarks in other columns."
        )
    else:
        advice = (
            f"If it means below or above the row's limit, say so with "
            f"{option('flag-means', f'{text[:60]}=below')} (flag_means=). If it is no result at "
            "all, use the word missing there."
        )
    column.refuse(unknown, f"is neither a number nor a known way to write a non-detect. {advice}")


def read_results(frame: pd.DataFrame, request: Request) -> Results:
    """What each row says about the response. Messages name rows by the index of ``frame``."""
    check_request(request)
    lower, upper, censored = request.lower, request.upper, request.censored

    def read(name: str | None) -> Column:
        if name is None:
            return _absent(frame.index)
        column = read_column(frame, name, decimal=request.decimal, missing=request.missing)
        column.refuse_undeclared_codes()
        return column

    flags = _absent(frame.index)
    if censored is not None:
        flags = read_flags(frame, censored, request.flag_means, request.missing)
    discarded = flags.mark == Mark.DISCARDED
    values = _declared(read(request.value), request.flag_means).without(discarded)
    limits = read(request.limit)
    _refuse_unknown(values)
    _refuse_unknown(limits)
    values.refuse(np.isinf(values.number), "is not a result. Write one above a limit as '>200'.")

    notes: list[str] = []
    if lower is None:
        low, high, *sources = _from_values(values, flags, limits, request, notes)
    else:
        bounds = _read_bounds(read(lower), read(upper))
        bounded = _bounded_rows(bounds, values, None if censored is None else flags)
        rest = values.without(bounded), flags.without(bounded)
        low, high, *sources = _from_values(*rest, limits, request, notes)
        low, high = np.where(bounded, bounds[0], low), np.where(bounded, bounds[1], high)

    low[discarded], high[discarded] = -np.inf, np.inf
    estimated = (values.mark == Mark.ESTIMATED) | (flags.mark == Mark.ESTIMATED)
    _note(notes, frame.index, estimated & (low == high), "Estimated (J or E), taken as exact")
    _note(notes, frame.index, np.isinf(low) & np.isinf(high), "No result, kept as missing")
    return Results(Censored(low, high, rows=frame.index.to_numpy()), notes, *sources)


def _absent(rows: pd.Index) -> Column:
    nothing = np.full(len(rows), np.nan)
    return Column(pd.Series(nothing, rows), nothing, np.full(len(rows), Mark.EMPTY, np.int8))


def _note(notes: list[str], rows: pd.Index, chosen: NDArray[np.bool_], what: str) -> None:
    if chosen.any():
        notes.append(f"{what}: {chosen.sum():,} of {len(rows):,} ({name_rows(rows[chosen])}).")


def _is_censored(mark: NDArray[np.int8]) -> NDArray[np.bool_]:
    return (mark == Mark.BELOW) | (mark == Mark.ABOVE) | (mark == Mark.TRUE)


def _sides(values: Column, flags: Column, side: str) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """The rows below a limit and those above one, by their own text or by their flag."""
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


def _from_values(
    values: Column, flags: Column, limits: Column, request: Request, notes: list[str]
) -> tuple[NDArray[Any], ...]:
    """The two ends, and the last two fields of `Results`."""
    rows, number = values.cells.index, values.number
    below, above = _sides(values, flags, request.side)
    censored = below | above

    # A limit written into the result, as in "<0.5", outranks the limit column.
    own_limit = _is_censored(values.mark) & ~np.isnan(number)
    from_column = censored & ~own_limit & ~np.isnan(limits.number)
    limits.refuse(from_column & np.isinf(limits.number), "is not a finite limit.")
    if (from_column & below).any():
        limits.refuse(
            from_column
            & above
            & (limits.number < number)
            & (limits.number <= limits.number[from_column & below].max()),
            "looks like a detection limit, but the result is flagged as above a limit. "
            "Put the upper limit in this cell, or empty it to use the value.",
        )
    replaced = from_column & ~np.isnan(number) & (number != limits.number)
    _note(notes, rows, replaced, f"Flagged, with the limit in {limits.cells.name!r} for the value")
    number = np.where(from_column, limits.number, number)

    is_given = np.zeros(len(rows), dtype=bool)
    if request.limit_value is not None:
        is_given = (
            (below if request.side == "left" else above)
            & ~from_column
            & ~(own_limit & (number != 0))
        )
        number = np.where(is_given, request.limit_value, number)
        _note(
            notes, rows, is_given, f"Censored at the limit that was given, {request.limit_value:g}"
        )

    if limits.cells.name is None:
        problem = (
            "is censored, but has no limit. Name the column of limits with --limit (limit=), or"
        )
    else:
        problem = (
            f"is censored, but column {limits.cells.name!r} has no limit for it. Fill it in, or"
        )
    problem += " give one with --limit-value (limit_value=)."
    no_limit = censored & np.isnan(number)
    values.refuse(no_limit & _is_censored(values.mark), problem)
    flags.refuse(no_limit, problem)

    if request.negative_is_limit:
        negative = (number < 0) & ~above
        below, number = below | negative, np.where(negative, -number, number)
        _note(notes, rows, negative, "Negative, read as below that limit")
    empty = np.isnan(number)
    low, high = np.where(below | empty, -np.inf, number), np.where(above | empty, np.inf, number)
    return low, high, from_column, is_given


def _read_bounds(lower: Column, upper: Column) -> Ends:
    low, high = (end.plain_numbers(infinite=True, remedy=IF_MISSING) for end in (lower, upper))
    lower.refuse(low == np.inf, "cannot be a lower bound. An open end is empty or -Inf.")
    upper.refuse(high == -np.inf, "cannot be an upper bound. An open end is empty or Inf.")
    lower.refuse(low > high, f"is above the upper bound in column {upper.cells.name!r}.")
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


def _bounded_rows(bounds: Ends, values: Column, flags: Column | None) -> NDArray[np.bool_]:
    """The rows that their bounds describe; the others go by their value."""
    low, high = bounds
    has_bound = np.isfinite(low) | np.isfinite(high)
    if flags is None:
        return has_bound
    flags.refuse(
        (flags.mark == Mark.TRUE) & ~has_bound & ~_is_censored(values.mark),
        "marks the row as censored, but both of its bounds are open. Fill in a bound.",
    )
    flagged = _is_censored(flags.mark)
    no_value = values.mark == Mark.EMPTY
    if values.cells.name is None:
        flags.refuse(
            ~flagged & has_bound & (low != high) & (flags.mark != Mark.DISCARDED),
            "marks the row as exact, but its bounds differ. "
            "Name the column of exact results with --value (value=).",
        )
    return (flagged & has_bound) | (no_value & (low == high))
