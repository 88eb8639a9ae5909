"""How an agency's format is declared."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import pandas as pd

from censspatial._files.cells.names import fold
from censspatial._samples.coordinates.headers import CoordinateColumns


class HeaderFinder:
    """A look-up of declared names among a file's headers."""

    def __init__(self, headers: Iterable[str]):
        self._headers = {_without_separators(header): header for header in reversed(list(headers))}

    def __call__(self, *names: str | None) -> str | None:
        """Return the header of the first of ``names`` that the file has."""
        return next(iter(self.all(*names)), None)

    def all(self, *names: str | None) -> list[str]:
        """Return the headers of all the ``names`` that the file has."""
        keys = map(_without_separators, filter(None, names))
        return [self._headers[key] for key in keys if key in self._headers]


def _without_separators(name: str) -> str:
    """Return a folded name without ``/``, ``_`` and the ``.`` that programs such as R make them."""
    return re.sub(r"[./_]", "", fold(name))


@dataclass(frozen=True, kw_only=True)
class Agency:
    """The columns and codes of a format. A file may lack any column but those of the signature.

    A tuple of alternatives is in order of preference.
    """

    name: str
    signature: tuple[str, ...]  # the columns by which the format is recognised
    analyte: tuple[str, ...]
    value: tuple[str, ...]
    flags: str | None = None
    flag_means: Mapping[str, str] = field(default_factory=dict)  # as for `read_samples`
    limit: str | None = None
    units: str | None = None
    limit_units: str | None = None
    speciation: str | None = None  # the column that says what a unit is "as"
    coordinates: tuple[CoordinateColumns, ...]
    crs_column: str | None = None  # the column that names the system of the first `coordinates`
    crs_codes: Mapping[str, str] = field(default_factory=dict)  # the system for each name there
    site: str
    date: str | None = None
    depth: tuple[str, ...] = ()
    # By column, a regular expression for the codes of blanks and other rows to leave out.
    non_sample_codes: Mapping[str, str] = field(default_factory=dict)
    must_not_mix: tuple[str, ...] = ()  # columns whose levels make different analytes
    empty_is_level: tuple[str, ...] = ()  # those of them in which an empty cell is a level too
    note_if_mixed: tuple[str, ...] = ()  # columns whose mixing is only pointed out
    # A function of the cells that returns the columns to rewrite before they are interpreted.
    derive_columns: Callable[[pd.DataFrame, HeaderFinder], dict[str, pd.Series]] | None = None

    def roles(self, headers: Iterable[str]) -> dict[str, str]:
        """Return the columns of time, depth and site that are among ``headers``, by role."""
        find = HeaderFinder(headers)
        columns = {"time": find(self.date), "depth": find(*self.depth), "site": find(self.site)}
        return {role: name for role, name in columns.items() if name}
