"""From a table's value, flag, limit and bound columns to one interval for each row."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from censspatial._messages import name_rows
from censspatial._samples.censored import Censored
from censspatial._samples.columns import IF_MISSING, Codes, Column, read_column
from censspatial._samples.flags import read_flags
from censspatial._samples.spellings import Mark

Ends = tuple[NDArray[np.float64], NDArray[np.float64]]


def read_response(
    frame: pd.DataFrame,
    *,
    value: str | None = None,
    censored: str | None = None,
    limit: str | None = None,
    lower: str | None = None,
    upper: str | None = None,
    side: str = "left",
    missing: Codes = (),
    negative_is_limit: bool = False,
    decimal: str | None = None,
) -> tuple[Censored, list[str]]:
    """Read what each row says about the response.

    Parameters
    ----------
    frame : DataFrame
        Messages name rows by its index.
    value, censored, limit, lower, upper, side, missing, negative_is_limit, decimal
        As for `read_samples`.

    Returns
    -------
    response : Censored
        One interval for each row of ``frame``.
    notes : list of str
        What was assumed or counted on the way.
    """
    if side not in ("left", "right"):
        raise ValueError(f"--side (side=) must be 'left' or 'right', not {side!r}.")
    if (lower is None) != (upper is None):
        raise ValueError("--lower (lower=) and --upper (upper=) go together: give both.")
    if value is None and lower is None:
        raise ValueError(
            "Name the column of results with --value (value=), "
            "or the columns of bounds with --lower (lower=) and --upper (upper=)."
        )

    def read(name: str | None) -> Column:
        if name is None:
            return _absent(frame.index)
        column = read_column(frame, name, decimal=decimal, missing=missing)
        column.refuse_undeclared_codes()
        return column

    values, limits = read(value), read(limit)
    for column in (values, limits):
        column.refuse(
            column.mark == Mark.UNKNOWN,
            f"is neither a number nor a known way to write a non-detect. {IF_MISSING}",
        )
    values.refuse(np.isinf(values.number), "is not a result. Write one above a limit as '>200'.")
    flags = _absent(frame.index) if censored is None else read_flags(frame, censored, missing)

    notes: list[str] = []
    if lower is None:
        low, high = _from_values(values, flags, limits, side, negative_is_limit, notes)
    else:
        bounds = _read_bounds(read(lower), read(upper))
        bounded = _bounded_rows(bounds, values, None if censored is None else flags)
        low, high = _from_values(
            values.without(bounded),
            flags.without(bounded),
            limits,
            side,
            negative_is_limit,
            notes,
        )
        low, high = np.where(bounded, bounds[0], low), np.where(bounded, bounds[1], high)

    discarded = flags.mark == Mark.UNKNOWN
    low[discarded], high[discarded] = -np.inf, np.inf
    estimated = (values.mark == Mark.ESTIMATED) | (flags.mark == Mark.ESTIMATED)
    _note(notes, frame.index, estimated & (low == high), "Estimated (J or E), taken as exact")
    _note(notes, frame.index, np.isinf(low) & np.isinf(high), "No result, kept as missing")
    return Censored(low, high, rows=frame.index.to_numpy()), notes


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
    values: Column,
    flags: Column,
    limits: Column,
    side: str,
    negative_is_limit: bool,
    notes: list[str],
) -> Ends:
    rows, number = values.cells.index, values.number
    below, above = _sides(values, flags, side)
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

    if limits.cells.name is None:
        problem = "is censored, but has no limit. Name the column of limits with --limit (limit=)."
    else:
        problem = f"is censored, but column {limits.cells.name!r} has no limit for it."
    no_limit = censored & np.isnan(number) & (flags.mark != Mark.UNKNOWN)
    values.refuse(no_limit & _is_censored(values.mark), problem)
    flags.refuse(no_limit, problem)

    if negative_is_limit:
        negative = (number < 0) & ~above
        below, number = below | negative, np.where(negative, -number, number)
        _note(notes, rows, negative, "Negative, read as below that limit")
    empty = np.isnan(number)
    return np.where(below | empty, -np.inf, number), np.where(above | empty, np.inf, number)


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
            ~flagged & has_bound & (low != high) & (flags.mark != Mark.UNKNOWN),
            "marks the row as exact, but its bounds differ. "
            "Name the column of exact results with --value (value=).",
        )
    return (flagged & has_bound) | (no_value & (low == high))
