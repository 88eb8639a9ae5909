"""The options of `read_samples`, and the errors that ask for more of them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from censspatial._files.cells.names import fold
from censspatial._files.cells.numerals import cell_text
from censspatial._samples.cells.columns import MissingCodes

Where = Mapping[str, Any] | Sequence[str] | str | None


class Condition(NamedTuple):
    """A filter: ``column`` holds one of the ``values`` or, if it ``excludes``, none of them."""

    column: str
    values: tuple[str, ...]
    excludes: bool = False


@dataclass(frozen=True, kw_only=True)
class ReadingOptions:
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
    missing: MissingCodes = ()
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
    def number_columns(self) -> list[str]:
        """The columns of values, bounds and limits that are named, in that order."""
        names = self.value, self.lower, self.upper, self.limit
        return [name for name in names if name is not None]

    @property
    def response_columns(self) -> list[str]:
        """The `number_columns`, and those of flags and units."""
        return [*self.number_columns, *filter(None, (self.censored, self.units))]

    def selects_on(self, column: str) -> bool:
        """Return whether ``where`` names values to keep in this column."""
        return any(fold(kept.column) == fold(column) for kept in self.where if not kept.excludes)

    def check_response(self) -> None:
        """Raise an error unless these options define a response."""
        if self.side not in ("left", "right"):
            raise ValueError(f"--side (side=) must be 'left' or 'right', not {self.side!r}.")
        if (self.lower is None) != (self.upper is None):
            raise ValueError("--lower (lower=) and --upper (upper=) go together: give both.")
        if self.value is None and self.lower is None:
            raise ValueError(
                "Name the analyte with --analyte (analyte=), the column of results with --value "
                "(value=), or the columns of bounds with --lower (lower=) and --upper (upper=)."
            )
        limit = self.limit_value
        if limit is not None and not (isinstance(limit, Real) and math.isfinite(limit)):
            raise ValueError(
                f"--limit-value (limit_value=) must be a finite number, not {limit!r}."
            )


class AmbiguityError(ValueError):
    """The user must choose. The ``suggestion`` holds `ReadingOptions` that make one choice."""

    def __init__(self, message: str, **suggestion: Any):
        super().__init__(message)
        self.suggestion = suggestion


class NoCoordinatesError(ValueError):
    """No coordinates were named, and the file, which may be an agency's, implies none."""

    def __init__(self, message: str, *, is_of_agency: bool = False):
        super().__init__(message)
        self.is_of_agency = is_of_agency


def parse_reading_options(**arguments: Any) -> ReadingOptions:
    """Return the options for keyword arguments in any of the forms that `read_samples` takes."""
    if arguments.get("coords") is not None:
        arguments["coords"] = _as_tuple(arguments["coords"])
    arguments["covariates"] = _as_tuple(arguments.get("covariates"))
    arguments["where"] = _parse_where(arguments.get("where"))
    arguments["flag_means"] = arguments.get("flag_means") or {}
    return ReadingOptions(**arguments)


def _as_tuple(names: Sequence[str] | None) -> tuple[str, ...]:
    """Return no name, one name or several as a tuple."""
    return () if names is None else (names,) if isinstance(names, str) else tuple(names)


def _parse_where(where: Where) -> tuple[Condition, ...]:
    """Return the conditions in a mapping or in ``COL=VALUE`` texts. ``COL!`` means "not"."""
    values: dict[str, list[str]] = {}
    if isinstance(where, Mapping):
        for name, wanted in where.items():
            for value in wanted if isinstance(wanted, list | tuple | set | frozenset) else [wanted]:
                values.setdefault(str(name), []).append(cell_text(value))
    else:
        for text in _as_tuple(where):
            if (cut := text.find("=", 1)) < 0:
                raise ValueError(f"--where takes NAME=VALUE or NAME!=VALUE, not {text!r}.")
            values.setdefault(text[:cut], []).append(text[cut + 1 :].strip())
    return tuple(
        Condition(name.removesuffix("!"), tuple(texts), name.endswith("!"))
        for name, texts in values.items()
    )
