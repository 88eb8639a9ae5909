"""The columns that a covariance reads, learnt from the data and read again at new sites."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import date

import numpy as np
import pandas as pd

from censspatial._files.tables.headers import fold
from censspatial._inputs import FUNCTIONS, Input
from censspatial._messages import DataWarning, name_rows
from censspatial._model.inputs.calendar import Calendar
from censspatial._model.trend.design import columns_of
from censspatial._samples.cells.columns import Codes, read_column, refuse_cells
from censspatial._samples.cells.covariates import categories
from truncell._support import Array

# In a column of labels, this stands for one that no other row has.
UNNAMED = object()

_GAP = (
    "stands for a missing value, but the covariance needs one in every row. Fill it in, or remove "
    "the row."
)
_EXACT_INTEGERS = 2**53  # Above this, floats no longer tell neighbouring codes apart.


@dataclass(frozen=True, eq=False)
class Columns:
    """For each input but the coordinates, its values in the data.

    Attributes
    ----------
    values : dict of Input to ndarray, shape (n,)
        A number, before any function; or a label's position in ``levels``.
    levels : dict of str to tuple of str
    calendar : Calendar
        Of the columns that are dates.
    """

    values: Mapping[Input, Array] = field(default_factory=dict)
    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    calendar: Calendar = field(default_factory=Calendar)

    @classmethod
    def learn(
        cls,
        table: pd.DataFrame,
        inputs: Iterable[Input],
        calendar: Calendar,
        decimal: str | None = None,
        missing: Codes = (),
    ) -> Columns:
        values, levels = {}, {}
        for name in inputs:
            if name.kind == "number":
                values[name] = _numbers(table, name, calendar, decimal, missing)
            elif name.kind == "label":
                labels = _labels(table, name.column, calendar, missing)
                values[name], found = pd.factorize(labels, sort=True)
                levels[name.column] = tuple(found)
        return cls(values, levels, calendar)

    def points(self) -> dict[Input, Array]:
        """Those of the data's own rows."""
        return {name: _as_points(name, values) for name, values in self.values.items()}

    def read(self, table: pd.DataFrame) -> dict[Input, Array]:
        """Those of new sites. A label that the data lack gets a number beyond their levels."""
        points = {}
        for name in self.values:
            if name.column not in table.columns:
                advice = (
                    " A name that the data lack stands for a new one."
                    if name.kind == "label"
                    else ""
                )
                raise ValueError(
                    f"The new sites have a missing covariate: no column {name.column!r}.{advice}"
                )
            if name.kind == "number":
                points[name] = _as_points(name, _numbers(table, name, self.calendar))
            else:
                points[name] = _as_points(name, self._codes(table, name.column))
        return points

    def _codes(self, table: pd.DataFrame, column: str) -> Array:
        levels = self.levels[column]
        cells = columns_of(table, [column])[column]
        is_named = np.array([cell is not UNNAMED for cell in cells.to_numpy(object)], dtype=bool)
        labels = _labels(table[is_named], column, self.calendar).to_numpy()
        found = pd.Index(levels, dtype=object).get_indexer(labels)
        numbers, unseen = pd.factorize(labels[found < 0])
        _warn_of_near_misses(column, unseen, levels)
        found[found < 0] = len(levels) + numbers
        codes = len(levels) + len(unseen) + np.arange(len(table))
        codes[is_named] = found
        return codes


def _as_points(name: Input, values: Array) -> Array:
    points = np.asarray(values, dtype=float)[:, None]
    return FUNCTIONS[name.function](points) if name.function else points


def _numbers(
    table: pd.DataFrame,
    name: Input,
    calendar: Calendar,
    decimal: str | None = None,
    missing: Codes = (),
) -> Array:
    cells = columns_of(table, [name.column])[name.column]
    if name.column in calendar:
        if name.function:
            raise ValueError(f"{name.description} has no meaning: {name.column!r} holds dates.")
        numbers = calendar.years(cells)
    else:
        column = read_column(table, name.column, decimal=decimal, missing=missing)
        column.refuse_undeclared_codes("Fill it in, or remove the row.")
        numbers = column.plain_numbers(remedy="along needs numbers or dates.")
    refuse_cells(cells, np.isnan(numbers), _GAP)
    with np.errstate(all="ignore"):
        if (bad := ~np.isfinite(_as_points(name, numbers)[:, 0])).any():
            raise ValueError(
                f"{name.description} is not finite in {name_rows(cells.index[bad])}, where "
                f"{name.column} is {numbers[bad][0]:g}. Use the column itself, or its sqrt."
            )
    return numbers


def _labels(table: pd.DataFrame, column: str, calendar: Calendar, missing: Codes = ()) -> pd.Series:
    """As text, so that 7, 7.0 and "7" are one label, and so are a day's spellings."""
    cells = columns_of(table, [column])[column]
    if cells.dtype.kind == "f":
        too_long = (cells.abs() >= _EXACT_INTEGERS).to_numpy(bool, na_value=False)
        refuse_cells(cells, too_long, "has lost its last digits. Read this column as text.")
    days = calendar.dates(cells) if column in calendar else cells
    position, distinct = pd.factorize(days.astype(object))
    texts = [str(x).removesuffix(" 00:00:00") if isinstance(x, date) else x for x in distinct]
    labels = pd.Series(np.array([*texts, None], dtype=object)[position], cells.index, object)
    labels = categories(labels, missing)
    refuse_cells(cells, labels.isna().to_numpy(), _GAP)
    return labels


def _warn_of_near_misses(column: str, unseen: Iterable[str], levels: tuple[str, ...]) -> None:
    known = {loosely(level): level for level in levels}
    for label in unseen:
        if loosely(label) in known:
            warnings.warn(
                f"In column {column!r}, {label!r} is taken as new, but the data have "
                f"{known[loosely(label)]!r}. If they are the same, spell them alike.",
                DataWarning,
                stacklevel=2,
            )
            return


def loosely(label: str) -> str:
    """Without what people and spreadsheets change: case, spaces, dashes and leading zeros."""
    return re.sub(r"(?<![\d.])0+(?=\d)|(?<=[^\W\d])[-_]", "", fold(label))
