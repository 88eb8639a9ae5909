"""What is asked of a table, and the questions that it may put back."""

from __future__ import annotations

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from censspatial._files.tables.numerals import cell_text
from censspatial._samples.cells.columns import Codes

Where = Mapping[str, Any] | Sequence[str] | str | None


class Condition(NamedTuple):
    """A column holds one of some values or, if it ``excludes``, none of them."""

    column: str
    values: tuple[str, ...]
    excludes: bool = False


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `read_samples`. An agency's format fills in those that were not given."""

    value: str | None = None
    coords: tuple[str, ...] | None = None
    lonlat: bool = False
    censored: str | None = None
    limit: str | None = None
    lower: str | None = None
    upper: str | None = None
    side: str = "left"
    where: tuple[Condition, ...] = ()
    missing: Codes = ()
    negative_is_limit: bool = False
    covariates: tuple[str, ...] = ()
    coord_scale: Sequence[float] | None = None
    sheet: str | int | None = None
    encoding: str | None = None
    decimal: str | None = None
    analyte: str | None = None
    sites: str | Path | pd.DataFrame | None = None
    on: str | None = None
    flag_means: Mapping[str, str] = field(default_factory=dict)
    limit_value: float | None = None
    units: str | None = None
    to_units: str | None = None

    @property
    def results(self) -> list[str]:
        """The columns that hold numbers of the response."""
        return [
            name for name in (self.value, self.lower, self.upper, self.limit) if name is not None
        ]

    @property
    def of_response(self) -> list[str]:
        """Those, and the columns that say what they mean."""
        return [*self.results, *filter(None, (self.censored, self.units))]


class Question(ValueError):
    """A doubt, with the arguments of a `Request` that would be one way to settle it."""

    def __init__(self, message: str, **answer: Any):
        super().__init__(message)
        self.answer = answer


class NoCoordinatesError(ValueError):
    """None were named, and the file implies none."""

    def __init__(self, message: str, *, is_of_agency: bool = False):
        super().__init__(message)
        self.is_of_agency = is_of_agency


def listed(names: Sequence[str] | None) -> tuple[str, ...]:
    return () if names is None else (names,) if isinstance(names, str) else tuple(names)


def conditions(where: Where) -> tuple[Condition, ...]:
    """From a mapping, in which a ``!`` after a name means "not"; or from ``COL=VALUE`` texts."""
    pairs: list[tuple[str, Any]] = []
    if isinstance(where, Mapping):
        for name, wanted in where.items():
            is_several = isinstance(wanted, list | tuple | set | frozenset)
            pairs += [(str(name), each) for each in (wanted if is_several else [wanted])]
    else:
        for text in listed(where):
            if (cut := text.find("=", 1)) < 0:
                raise ValueError(f"--where takes NAME=VALUE or NAME!=VALUE, not {text!r}.")
            pairs.append((text[:cut], text[cut + 1 :]))
    values: dict[str, list[str]] = {}
    for name, wanted in pairs:
        values.setdefault(name, []).append(cell_text(wanted))
    return tuple(
        Condition(name.removesuffix("!"), tuple(texts), name.endswith("!"))
        for name, texts in values.items()
    )


def option(name: str, *texts: str) -> str:
    """As it is typed in a shell."""
    return shlex.join([f"--{name}", *texts])
