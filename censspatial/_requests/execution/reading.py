"""From the reading options to the arguments of `read_samples`, the trend's columns included."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from censspatial._files.cells.names import fold, match_column
from censspatial._model.trend.parsing import is_intercept_only, trend_columns
from censspatial._model.trend.safety import require_harmless
from censspatial._requests.commands import FitRequest
from censspatial._requests.declaration import flag_of, option_values
from censspatial._requests.execution.parsing import parse_pairs
from censspatial._requests.options import LabFileOptions
from censspatial._samples.options import NoCoordinatesError
from censspatial._samples.reader import read_column_names

T = TypeVar("T")

_RESULT_COLUMNS = ("value", "censored", "limit", "lower", "upper")
_PER_ANALYTE = (*_RESULT_COLUMNS, "analyte", "limit_value", "units", "to_units")


def shared_arguments(reading: LabFileOptions) -> dict[str, Any]:
    """Return the arguments of `read_samples` that hold for every analyte."""
    meanings = dict(text.rpartition("=")[::2] for text in reading.flag_means or ())
    if "" in meanings:
        raise ValueError("--flag-means takes CODE=MEANING, such as D=below.")
    values = option_values(reading) | {"missing": reading.missing or (), "flag_means": meanings}
    return {name: value for name, value in values.items() if name not in ("file", *_PER_ANALYTE)}


def analyte_arguments(reading: LabFileOptions) -> dict[str, dict[str, Any]]:
    """Return the arguments of `read_samples` for each analyte, by the analyte's name."""
    n_analytes = len(reading.analyte or reading.value or reading.lower or [None])
    # The rows of a long table share their columns. In a wide one, one analyte's flags or limit
    # applied to another would be a silent misreading.
    shareable = ("units", "to_units", *(_RESULT_COLUMNS if reading.analyte else ()))
    analytes = [shared_arguments(reading) for _ in range(n_analytes)]
    for name in _PER_ANALYTE:
        values: list[Any] = getattr(reading, name) or [None] * n_analytes
        if len(values) == 1 and name in shareable:
            values = values * n_analytes
        if len(values) != n_analytes:
            raise ValueError(
                f"Give {flag_of(name)} once for each of the {n_analytes} analytes, or not at all."
            )
        for arguments, value in zip(analytes, values, strict=True):
            arguments[name] = value if name in ("limit_value", "units") else value or None
    by_name = {one["analyte"] or one["value"] or one["lower"] or "": one for one in analytes}
    if len(by_name) < n_analytes:
        raise ValueError(
            "--analyte names one twice." if reading.analyte else "--value names a column twice."
        )
    return by_name


def read_with_optional_coords(
    read: Callable[..., T], file: Path, arguments: Mapping[str, Any], covariance: str
) -> T:
    """Return ``read(file, **arguments)``, with no coordinates if none are named or implied.

    The covariance may need none. If it is spatial, an agency's file keeps its own error, which
    says where that agency's coordinates are.
    """
    try:
        return read(file, **arguments)
    except NoCoordinatesError as error:
        if error.is_of_agency and re.search(r"\b(?:space|site)\b(?!\))", covariance):
            raise
        return read(file, **{**arguments, "coords": []})


def _headers(reading: LabFileOptions, covariance: str) -> list[str]:
    """Return the file's column names, as read for the first analyte that can be read."""
    *others, last = analyte_arguments(reading).values()
    for arguments in others:
        with suppress(ValueError):  # The error is reported when that analyte's samples are read.
            return read_with_optional_coords(read_column_names, reading.file, arguments, covariance)
    return read_with_optional_coords(read_column_names, reading.file, last, covariance)


def resolve_trend(request: FitRequest) -> tuple[str, list[str]]:
    """Return the trend with its columns spelt as in the file, and the columns to read for it."""
    trend = request.model.trend.strip().removeprefix("~")
    if is_intercept_only(trend):
        return trend, []
    headers = _headers(request.reading, request.model.covariance)
    rasters = parse_pairs(request.raster, "--raster")
    from_rasters = [name for name in rasters if fold(name) not in map(fold, headers)]
    headers += from_rasters
    if trend in headers and "`" not in trend:
        trend = f"`{trend}`"
    require_harmless(trend)
    spellings = {name: match_column(name, headers) for name in trend_columns(trend)}

    def respell(token: re.Match[str]) -> str:
        """Return a column's name as its header, in backticks if need be; other tokens unchanged."""
        typed = token[0].strip("`")
        header = spellings.get(typed, typed)
        return token[0] if header == typed else header if header.isidentifier() else f"`{header}`"

    # A token is a name in backticks, a quoted string, or a word that is not a function's name.
    trend = re.sub(r"""`[^`]*`|"[^"]*"|'[^']*'|[\w.]+(?![\w.]|\s*\()""", respell, trend)
    require_harmless(trend)  # The headers come from the file.
    return trend, [name for name in dict.fromkeys(spellings.values()) if name not in from_rasters]
