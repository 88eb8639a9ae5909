"""Which of a model's columns are dates, and how each becomes a number of years."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from censspatial._files.cells.names import match_column
from censspatial._files.cells.numerals import cell_text
from censspatial._messages import unknown_name
from censspatial._samples.cells import dates
from truncell._support import Array

_DESCRIPTIONS = {"excel": "Excel's numbers for dates", "ymd": "dates written as yyyymmdd"}


class DateColumn(NamedTuple):
    """How a column writes its dates, and the year from whose start they are counted."""

    spelling: str  # one of dates.SPELLINGS
    first_year: int  # An origin near the data keeps the intercept meaningful.

    @property
    def origin(self) -> float:
        """The start of ``first_year``, on the scale of `dates.as_years`."""
        return float(dates.as_years(pd.Series([pd.Timestamp(self.first_year, 1, 1)]))[0])


@dataclass(frozen=True)
class Calendar:
    """The columns of a model that hold dates, by name."""

    columns: Mapping[str, DateColumn] = field(default_factory=dict)

    def __contains__(self, name: object) -> bool:
        return name in self.columns

    def only(self, names: Iterable[str]) -> Calendar:
        """Return the calendar of the date columns among ``names``."""
        return Calendar({name: self.columns[name] for name in names if name in self})

    def dates(self, cells: pd.Series) -> pd.Series:
        """Return the cells of a date column, known by ``cells.name``, as timestamps."""
        return dates.read_dates(cells, self.columns[cells.name].spelling)

    def years(self, cells: pd.Series) -> Array:
        """Return years of 365.25 days since the column's origin, or NaN for an empty cell."""
        return dates.as_years(self.dates(cells)) - self.columns[cells.name].origin

    def typical(self, name: str, years: Array) -> str:
        """Return the median of a column's ``years`` as an ISO date, which any spelling reads."""
        middle = np.quantile(years, 0.5, method="lower") + self.columns[name].origin
        return str(dates.from_years(middle).date())

    def converted(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return a copy of ``table`` with its dates as `years`."""
        table = table.copy(deep=False)
        for name in self.columns:
            if name in table.columns:
                table[name] = self.years(table[name])
        return table


def learn_calendar(
    table: pd.DataFrame, along: list[str], trend: list[str], declared: Mapping[str, str] | None
) -> tuple[Calendar, list[str], list[str]]:
    """Find the dates among the columns that the covariance (``along``) and the ``trend`` use as
    numbers. Return their calendar, a note on each, and warnings. ``declared`` is ``dates=``."""
    used = list(dict.fromkeys([*along, *trend]))
    spellings = _declared_spellings(declared, used)
    columns, notes = {}, []
    warnings: list[str] = []
    for name in used:
        cells = table[name]
        spelling = spellings.get(name) or _infer_spelling(cells, name in along, warnings)
        if spelling in (None, "number"):
            continue
        days = dates.read_dates(cells, spelling)
        if days.notna().any():
            columns[name] = DateColumn(spelling, days.min().year)
            notes.append(_describe_reading(cells, days))
    return Calendar(columns), notes, warnings


def _describe_reading(cells: pd.Series, days: pd.Series) -> str:
    """Return a note that tells the user how a column's ``cells`` were read as ``days``."""
    row = int(days.notna().to_numpy().argmax())
    written, meant = cell_text(cells.iloc[row]), str(days.iloc[row].date())
    example = "" if written.startswith(meant) else f" ({written!r} is {meant})"
    return (
        f"Column {cells.name!r} was read as dates{example}, from {days.min().date()} to "
        f"{days.max().date()}. Its ranges and slopes are in years, counted from the start of "
        f"{days.min().year}."
    )


def _declared_spellings(declared: Mapping[str, str] | None, used: list[str]) -> dict[str, str]:
    """Validate the user's ``dates=``, and key it by the exact names of the ``used`` columns."""
    if declared is not None and not isinstance(declared, Mapping):
        raise ValueError(f"dates must map a column to one of {dates.SPELLINGS}, not {declared!r}.")
    spellings = {}
    for name, spelling in (declared or {}).items():
        if spelling not in dates.SPELLINGS:
            kind = "spelling for --dates (dates=)"
            raise ValueError(unknown_name(kind, spelling, dates.SPELLINGS))
        try:
            spellings[match_column(name, used)] = spelling
        except ValueError:
            raise ValueError(
                f"--dates (dates=) names {name!r}, which neither along nor the trend uses as "
                "a number."
            ) from None
    return spellings


def _infer_spelling(cells: pd.Series, is_along: bool, warnings: list[str]) -> str | None:
    """Return how an undeclared column writes dates, or None if it has none. Numbers that only may
    be dates are refused in the covariance; in a trend they stay numbers, with ``warnings``."""
    if isinstance(cells.dtype, pd.CategoricalDtype) and not is_along:
        return None
    if spelling := dates.detect_spelling(cells):
        return spelling
    is_named = dates.is_named_as_date(cells.name)
    if not (is_along or is_named) or not (spelling := dates.number_spelling(cells)):
        return None
    if is_along and is_named:
        return spelling
    question = (
        f"The numbers in column {cells.name!r} may be {_DESCRIPTIONS[spelling]}. If they are, pass "
        f"--dates {cells.name}={spelling} (dates=); if not, --dates {cells.name}=number."
    )
    if is_along:
        raise ValueError(question)
    warnings.append(f"{question} They were taken as plain numbers, so the slope is not per year.")
    return None
