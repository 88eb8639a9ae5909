"""A response known to lie in an interval."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from censspatial._messages import name_rows
from censspatial._samples.alignment import aligned, index_of, unmasked

KINDS = ("exact", "left", "right", "interval", "missing")


class Censored:
    """One interval for each row: exact where the ends meet, missing where both are infinite.

    Parameters
    ----------
    lower, upper : array_like, shape (n,)
        The ends, in data units. An open end is ``-inf`` or ``inf``.
    rows : array_like, shape (n,), optional
        The labels by which messages name the rows. By default a Series' index, else 0, 1, ...
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike, *, rows: ArrayLike | None = None):
        self._index = index_of(lower) if rows is None else index_of(rows)
        upper = aligned(upper, index_of(lower), "upper")
        if rows is None:
            rows = index_of(lower)
        self.lower, self.upper = _vector(lower, "lower"), _vector(upper, "upper")
        if self.lower.shape != self.upper.shape:
            raise ValueError(f"lower has {len(self.lower)} rows but upper has {len(self.upper)}.")
        self.rows = np.arange(len(self)) if rows is None else np.asarray(rows)
        if len(self.rows) != len(self):
            raise ValueError(f"There are {len(self.rows)} row labels for {len(self)} rows.")
        is_nan = np.isnan(self.lower) | np.isnan(self.upper)
        is_infinite = (self.lower == np.inf) | (self.upper == -np.inf)
        _refuse_rows(self.rows, is_nan, "A bound is NaN (write an open end as -inf or inf)")
        _refuse_rows(self.rows, self.lower > self.upper, "lower is above upper")
        _refuse_rows(self.rows, is_infinite, "The value is infinite")

    @classmethod
    def exact(cls, values: ArrayLike) -> Censored:
        """Return a response of measured values, in which NaN is missing."""
        return cls.left(values, False)

    @classmethod
    def left(cls, values: ArrayLike, censored: ArrayLike) -> Censored:
        """Return a response that is below ``values`` where ``censored`` is true: non-detects."""
        lower, upper, flagged = _flagged_ends(values, censored)
        return cls(np.where(flagged, -np.inf, lower), upper, rows=_index_as_series(values))

    @classmethod
    def right(cls, values: ArrayLike, censored: ArrayLike) -> Censored:
        """Return a response that is above ``values`` where ``censored`` is true."""
        lower, upper, flagged = _flagged_ends(values, censored)
        return cls(lower, np.where(flagged, np.inf, upper), rows=_index_as_series(values))

    @property
    def kind(self) -> NDArray[np.str_]:
        """``exact``, ``left``, ``right``, ``interval`` or ``missing``, for each row."""
        no_lower, no_upper = np.isinf(self.lower), np.isinf(self.upper)
        return np.select(
            [self.lower == self.upper, no_lower & no_upper, no_lower, no_upper],
            ["exact", "missing", "left", "right"],
            "interval",
        )

    @property
    def counts(self) -> dict[str, int]:
        """The number of rows of each kind."""
        kind = self.kind
        return {name: int((kind == name).sum()) for name in KINDS}

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, index: Any) -> Censored:
        return Censored(self.lower[index], self.upper[index], rows=np.atleast_1d(self.rows[index]))

    def __repr__(self) -> str:
        return "Censored(" + ", ".join(f"{n} {k}" for k, n in self.counts.items() if n) + ")"


def _index_as_series(values: Any) -> pd.Series | None:
    """Return the row labels of a Series, indexed by themselves; None for an array."""
    index = index_of(values)
    return None if index is None else index.to_series()


def _refuse_rows(rows: Any, bad: NDArray[np.bool_], cause: str) -> None:
    """Raise an error that gives the cause and names the ``bad`` rows, if there are any."""
    if bad.any():
        raise ValueError(f"{cause} in {name_rows(np.asarray(rows)[bad])}.")


def _vector(values: ArrayLike, name: str) -> NDArray[np.float64]:
    """Return a read-only vector of floats. Errors call the values ``name``."""
    try:
        vector = np.array(unmasked(values), dtype=float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}.") from None
    if vector.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, not of shape {vector.shape}.")
    vector.flags.writeable = False
    return vector


def _flagged_ends(values: ArrayLike, censored: ArrayLike) -> tuple[NDArray[Any], ...]:
    """Return the lower and upper ends of values taken as exact (NaN as missing), and the flags."""
    censored = aligned(censored, index_of(values), "censored")
    value, flags = _vector(values, "values"), _vector(censored, "censored")
    if len(flags) not in (1, len(value)):
        raise ValueError(f"There are {len(flags)} censored flags for {len(value)} values.")
    flags = np.broadcast_to(flags, value.shape)
    index = index_of(values)
    rows = np.arange(len(value)) if index is None else index
    empty = np.isnan(value)
    is_unclear = (flags != 0) & (flags != 1) & ~(empty & np.isnan(flags))
    _refuse_rows(rows, is_unclear, "The censored flag is neither true nor false")
    _refuse_rows(rows, (flags == 1) & empty, "A censored value has no limit")
    _refuse_rows(rows, np.isinf(value), "The value is infinite")
    return np.where(empty, -np.inf, value), np.where(empty, np.inf, value), flags == 1
