"""The columns that say when, how deep and at which site each of a model's samples was taken.

They change no fit. They tell the checks where else to look, and the answers what to be about.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from censspatial._files.cells.names import fold, match_column
from censspatial._inputs import Input
from censspatial._model.inputs.calendar import Calendar, learn_calendar
from censspatial._model.inputs.columns import Columns
from censspatial._samples.cells.columns import MissingCodes
from censspatial._samples.roles import resolve_roles

ROLES = ("time", "depth", "site")


class ResolvedRoles(NamedTuple):
    """The column of each role: the one that was named, or else one that the model's terms suggest.

    A named time or depth need not be in the model. ``modelled_time`` and ``modelled_depth`` are
    chosen by the same rule among the columns that the model varies with.
    """

    time: str | None
    depth: str | None
    site: str | None
    modelled_time: str | None
    modelled_depth: str | None


@dataclass(frozen=True, eq=False)
class Roles:
    """The column that was named for each role, and the values of those ``columns``."""

    time: str | None = None
    depth: str | None = None
    site: str | None = None
    columns: Columns = field(default_factory=Columns)

    @classmethod
    def learn(
        cls,
        cells: pd.DataFrame,
        named: Mapping[str, str | None],
        dates: Mapping[str, str] | None,
        decimal: str | None,
        missing: MissingCodes,
    ) -> Roles:
        """Read the ``named`` column of each role. ``dates`` maps a column to its spelling."""
        names = {}
        for role, name in named.items():
            try:
                names[role] = None if name is None else match_column(name, cells.columns)
            except ValueError as error:
                raise ValueError(f"In --{role} ({role}=): {error}") from None
        calendar = Calendar()
        if time := names["time"]:
            spelling = {n: how for n, how in dict(dates or {}).items() if fold(n) == fold(time)}
            calendar = learn_calendar(cells, [time], [], spelling)[0]
        inputs = [
            Input("label" if role == "site" else "number", name)
            for role, name in names.items()
            if name
        ]
        return cls(**names, columns=Columns.learn(cells, inputs, calendar, decimal, missing))

    def date_spellings(
        self, dates: Mapping[str, str] | None, numbers: list[str]
    ) -> Mapping[str, str] | None:
        """Return ``dates`` for a model that reads the columns ``numbers``, so that it reads the
        time column as it was read here."""
        if self.time is None:
            return dates
        spellings = {n: how for n, how in (dates or {}).items() if fold(n) != fold(self.time)}
        if self.time in numbers:
            column = self.columns.calendar.columns.get(self.time)
            spellings[self.time] = column.spelling if column else "number"
        return spellings

    def resolve(
        self, suggested: Mapping[str, Sequence[str]], numbers: Collection[str]
    ) -> ResolvedRoles:
        """Return the roles in a model that varies with the columns ``numbers``."""

        def among(columns: Collection[str]) -> dict[str, str]:
            """Return the roles, with the time and the depth kept to these columns."""

            def is_usable(role: str, column: str) -> bool:
                return role == "site" or column in columns

            named = {role: getattr(self, role) for role in ROLES}
            usable = {role: name for role, name in named.items() if name and is_usable(role, name)}
            return resolve_roles(usable, {}, suggested, is_usable)

        # The time comes first, since a third coordinate that holds it is not a depth.
        time = among(numbers).get("time")
        others = among([name for name in numbers if name != time])
        depth = others.get("depth")
        return ResolvedRoles(
            self.time or time, self.depth or depth, others.get("site"), time, depth
        )
