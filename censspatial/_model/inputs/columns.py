"""The columns that a covariance reads, learnt from the data and read again at new sites."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import date

import numpy as np
import pandas as pd

from censspatial._files.cells.names import fold
from censspatial._inputs import FUNCTIONS, Input
from censspatial._messages import DataWarning, name_rows, unknown_name
from censspatial._model.inputs.calendar import Calendar
from censspatial._samples.cells.columns import MissingCodes, read_column, refuse_cells
from censspatial._samples.cells.covariates import categories
from truncell._support import Array

# In a column of labels, this stands for one that no other row has.
UNNAMED = object()

_MISSING_CELL = (
    "stands for a missing value, but the covariance needs one in every row. Fill it in, or remove "
    "the row."
)


class MissingColumnError(ValueError):
    """A table lacks a column that the model names."""


def select_columns(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Return the named columns, refusing a name that is absent or repeated."""
    for name in names:
        if name not in table.columns:
            raise MissingColumnError(unknown_name("column", name, table.columns))
    if repeated := [name for name in names if (table.columns == name).sum() > 1]:
        raise ValueError(f"The table has more than one column named {repeated[0]!r}.")
    return pd.DataFrame(table[names])


@dataclass(frozen=True, eq=False)
class Columns:
    """The data's values of each input but the coordinates.

    Each array of ``values`` (n,) holds numbers, before any function such as a log, or each label's
    position in its column's ``levels``. The ``calendar`` says which columns are dates.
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
        missing: MissingCodes = (),
    ) -> Columns:
        """Read the ``inputs`` from the data, given its decimal mark and missing-value codes."""
        values, levels = {}, {}
        for name in inputs:
            if name.kind == "number":
                values[name] = _read_numbers(table, name, calendar, decimal, missing)
            elif name.kind == "label":
                labels = _read_labels(table, name.column, calendar, missing)
                values[name], distinct = pd.factorize(labels, sort=True)
                levels[name.column] = tuple(distinct)
        return cls(values, levels, calendar)

    def points(self) -> dict[Input, Array]:
        """Return each input at the data's rows, with shape (n, 1)."""
        return {name: _as_points(name, values) for name, values in self.values.items()}

    def read(self, table: pd.DataFrame) -> dict[Input, Array]:
        """Return each input at the new sites in ``table``, with shape (sites, 1)."""
        points = {}
        for name in self.values:
            if name.column not in table.columns:
                message = f"The new sites have a missing covariate: no column {name.column!r}."
                if name.kind == "label":
                    message += " A name that the data lack stands for a new one."
                raise ValueError(message)
            if name.kind == "number":
                points[name] = _as_points(name, _read_numbers(table, name, self.calendar))
            else:
                points[name] = _as_points(name, self._label_codes(table, name.column))
        return points

    def _label_codes(self, table: pd.DataFrame, column: str) -> Array:
        """Return each label's position in ``levels``. Each unseen label gets a new code beyond
        them, and so does each `UNNAMED` row."""
        levels = self.levels[column]
        cells = select_columns(table, [column])[column]
        is_named = np.array([cell is not UNNAMED for cell in cells.to_numpy(object)], dtype=bool)
        labels = _read_labels(table[is_named], column, self.calendar).to_numpy()
        positions = pd.Index(levels, dtype=object).get_indexer(labels)
        new_codes, unseen = pd.factorize(labels[positions < 0])
        _warn_of_near_misses(column, unseen, levels)
        positions[positions < 0] = len(levels) + new_codes
        codes = len(levels) + len(unseen) + np.arange(len(table))
        codes[is_named] = positions
        return codes


def _as_points(name: Input, values: Array) -> Array:
    """Return ``values`` with shape (n, 1), and with the input's function applied if it has one."""
    points = np.asarray(values, dtype=float)[:, None]
    return FUNCTIONS[name.function](points) if name.function else points


def _read_numbers(
    table: pd.DataFrame,
    name: Input,
    calendar: Calendar,
    decimal: str | None = None,
    missing: MissingCodes = (),
) -> Array:
    """Read an input's column as numbers, or as years, refusing a row with no finite value."""
    cells = select_columns(table, [name.column])[name.column]
    if name.column in calendar:
        if name.function:
            raise ValueError(f"{name.description} has no meaning: {name.column!r} holds dates.")
        numbers = calendar.years(cells)
    else:
        column = read_column(table, name.column, decimal=decimal, missing=missing)
        column.refuse_undeclared_codes("Fill it in, or remove the row.")
        numbers = column.plain_numbers(remedy="along needs numbers or dates.")
    refuse_cells(cells, np.isnan(numbers), _MISSING_CELL)
    with np.errstate(all="ignore"):
        if (bad := ~np.isfinite(_as_points(name, numbers)[:, 0])).any():
            raise ValueError(
                f"{name.description} is not finite in {name_rows(cells.index[bad])}, where "
                f"{name.column} is {numbers[bad][0]:g}. Use the column itself, or its sqrt."
            )
    return numbers


def _read_labels(
    table: pd.DataFrame, column: str, calendar: Calendar, missing: MissingCodes = ()
) -> pd.Series:
    """Read a column as text, so that 7, 7.0 and "7" are one label, as are a day's spellings."""
    cells = select_columns(table, [column])[column]
    if cells.dtype.kind == "f":
        # From 2**53, floats no longer tell neighbouring integers apart.
        too_long = (cells.abs() >= 2**53).to_numpy(bool, na_value=False)
        refuse_cells(cells, too_long, "has lost its last digits. Read this column as text.")
    days = calendar.dates(cells) if column in calendar else cells
    position, distinct = pd.factorize(days.astype(object))
    texts = [str(x).removesuffix(" 00:00:00") if isinstance(x, date) else x for x in distinct]
    labels = pd.Series(np.array([*texts, None], dtype=object)[position], cells.index, object)
    labels = categories(labels, missing)
    refuse_cells(cells, labels.isna().to_numpy(), _MISSING_CELL)
    return labels


def _warn_of_near_misses(column: str, unseen: Iterable[str], levels: tuple[str, ...]) -> None:
    """Warn of the first ``unseen`` label that is one of the ``levels`` in another spelling."""
    known = {normalised_label(level): level for level in levels}
    for label in unseen:
        if normalised_label(label) in known:
            warnings.warn(
                f"In column {column!r}, {label!r} is taken as new, but the data have "
                f"{known[normalised_label(label)]!r}. If they are the same, spell them alike.",
                DataWarning,
                stacklevel=2,
            )
            return


def normalised_label(label: str) -> str:
    """Return a label without what people change in it: case, spaces, dashes and leading zeros."""
    return re.sub(r"(?<![\d.])0+(?=\d)|(?<=[^\W\d])[-_]", "", fold(label))
