"""Which columns say when, how deep and at which site a sample was taken.

They change no fit. They tell the checks where else to look, and the answers what to be about.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from censspatial._files.tables.headers import fold, match_column
from censspatial._inputs import Input
from censspatial._model.inputs.calendar import learn_calendar
from censspatial._model.inputs.columns import Columns
from censspatial._samples.cells.columns import Codes

ROLES = ("time", "depth", "site")


@dataclass(frozen=True, eq=False)
class Roles:
    """The name of each column that was given, and the ``columns`` themselves."""

    time: str | None = None
    depth: str | None = None
    site: str | None = None
    columns: Columns = field(default_factory=Columns)

    @classmethod
    def learn(
        cls,
        cells: pd.DataFrame,
        given: Mapping[str, str | None],
        dates: Mapping[str, str] | None,
        decimal: str | None,
        missing: Codes,
    ) -> Roles:
        names = {}
        for role, name in given.items():
            try:
                names[role] = None if name is None else match_column(name, cells.columns)
            except ValueError as error:
                raise ValueError(f"In --{role} ({role}=): {error}") from None
        time = [name for name in [names["time"]] if name]
        declared = (
            {name: how for name, how in dict(dates or {}).items() if _is_among(name, time)}
            if time
            else {}
        )
        calendar = learn_calendar(cells, time, [], declared)[0]
        inputs = [input_of(role, name) for role, name in names.items() if name]
        return cls(**names, columns=Columns.learn(cells, inputs, calendar, decimal, missing))

    def spellings(
        self, dates: Mapping[str, str] | None, used: list[str]
    ) -> Mapping[str, str] | None:
        """``dates``, for a model that uses these columns as numbers: it reads time as this does."""
        if self.time is None:
            return dates
        found = {n: how for n, how in (dates or {}).items() if not _is_among(n, [self.time])}
        if self.time in used:
            column = self.columns.calendar.columns.get(self.time)
            found[self.time] = column.spelling if column else "number"
        return found


def input_of(role: str, column: str) -> Input:
    return Input("label" if role == "site" else "number", column)


def _is_among(name: str, columns: list[str]) -> bool:
    return fold(name) in map(fold, columns)
