"""How a format is declared. Any column but those of its signature may be absent from a file."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from censspatial._files.tables.headers import fold


class Finder:
    """Finds a declared name among headers, whose ``/`` and ``_`` programs may have made ``.``."""

    def __init__(self, headers: Iterable[str]):
        self._headers = {_key(header): header for header in reversed(list(headers))}

    def __call__(self, *names: str | None) -> str | None:
        """The header of the first of ``names`` that is there."""
        found = (self._headers.get(_key(name)) for name in names if name)
        return next(filter(None, found), None)


def _key(name: str) -> str:
    return re.sub(r"[./_]", "", fold(name))


class Location(NamedTuple):
    columns: tuple[str, str]
    crs: str | None = None
    lonlat: bool = False


def _as_they_are(cells: pd.DataFrame, find: Finder) -> dict[str, pd.Series]:
    return {}


@dataclass(frozen=True, kw_only=True)
class Agency:
    """
    Attributes
    ----------
    signature : tuple of str
        The columns by which it is recognised.
    analyte : tuple of str
        The columns in which an analyte may be named; the first lists them.
    speciation : str
        What a unit is "as".
    flag_means : mapping
        As for `read_samples`.
    locations : tuple of Location
        In order of preference.
    grid, grids : str, mapping
        A column that names the first location's coordinate system, and the code for each name.
    not_samples : mapping of str to str
        For a column, a pattern that marks the rows to leave out.
    kinds : tuple of str
        Columns whose values make different analytes, and so must not be mixed. An empty cell
        is no kind, unless the column is among ``kinds_with_default``.
    noted : tuple of str
        Columns whose mixing is only pointed out.
    mended : callable
        Takes the cells, and gives the columns that must be rewritten to mean what they should.
    """

    name: str
    signature: tuple[str, ...]
    analyte: tuple[str, ...]
    value: tuple[str, ...]
    flags: str | None = None
    limit: str | None = None
    units: str | None = None
    limit_units: str | None = None
    speciation: str | None = None
    flag_means: Mapping[str, str] = field(default_factory=dict)
    locations: tuple[Location, ...]
    grid: str | None = None
    grids: Mapping[str, str] = field(default_factory=dict)
    site: str
    date: str | None = None
    depth: tuple[str, ...] = ()
    not_samples: Mapping[str, str] = field(default_factory=dict)
    kinds: tuple[str, ...] = ()
    kinds_with_default: tuple[str, ...] = ()
    noted: tuple[str, ...] = ()
    mended: Callable[[pd.DataFrame, Finder], dict[str, pd.Series]] = _as_they_are

    def roles(self, headers: Iterable[str]) -> dict[str, str]:
        """Those of its columns of time, depth and site that are among ``headers``."""
        find = Finder(headers)
        found = {"time": find(self.date), "depth": find(*self.depth), "site": find(self.site)}
        return {role: name for role, name in found.items() if name}
