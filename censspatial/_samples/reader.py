"""From a lab sheet or a DataFrame to samples."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from warnings import warn

import pandas as pd

from censspatial._files.tables.headers import fold, match_column
from censspatial._messages import DataWarning
from censspatial._samples import guessing
from censspatial._samples.assembling.assembly import Assembler, Assembly
from censspatial._samples.interpreting.interpretation import analyte_columns, interpret
from censspatial._samples.interpreting.response import check_request
from censspatial._samples.request import Request, Where, conditions, listed
from censspatial._samples.samples import Samples
from censspatial._samples.sites import read_headers, read_sites

__all__ = ["match_column", "read_headers", "read_samples", "read_sites"]


def read_samples(
    source: str | Path | pd.DataFrame,
    *,
    value: str | None = None,
    coords: Sequence[str] | None = None,
    lonlat: bool = False,
    censored: str | None = None,
    limit: str | None = None,
    lower: str | None = None,
    upper: str | None = None,
    side: str = "left",
    where: Where = None,
    missing: Sequence[str | float] | str | float = (),
    negative_is_limit: bool = False,
    covariates: Sequence[str] = (),
    coord_scale: Sequence[float] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    analyte: str | None = None,
    sites: str | Path | pd.DataFrame | None = None,
    on: str | None = None,
    flag_means: Mapping[str, str] | None = None,
    limit_value: float | None = None,
    units: str | None = None,
    to_units: str | None = None,
) -> Samples:
    """Read located results, with their non-detects, as a laboratory wrote them.

    Column names are matched without regard to case and spaces.

    Parameters
    ----------
    source : str, Path or DataFrame
        Separated text, a workbook, AGS4, GIS points or Parquet, of up to 1 GB and perhaps
        compressed; "-" for standard input; or a table. The rows of a DataFrame are named by its
        index if that holds distinct integers, else by position from 0.
    value : str, optional
        The column of results: numbers, or text such as ``<0.5``, ``ND`` or ``0.7 J``.
        Optional with ``analyte``, or with ``lower`` and ``upper``.
    coords : sequence of str, optional
        One to three columns. Optional for GIS points and for an agency's file. An empty list reads
        results that have no location.
    lonlat : bool
        Whether ``coords`` are longitude and latitude, in that order, in degrees.
        A GeoDataFrame's geographic coordinate system implies it.
    censored : str, optional
        A column of flags: 0/1, yes/no, ``<`` ``=`` ``>``, ``U``, ``Not Detected`` and the like.
    limit : str, optional
        The column of limits, for censored rows whose result does not spell one out.
    lower, upper : str, optional
        Columns of bounds; an open end is empty or infinite. With ``censored``, they apply only
        to flagged rows.
    side : {"left", "right"}
        Whether a true flag means below or above.
    where : mapping, or sequence of str, optional
        Keep only rows with these values in these columns. A list of values means any of them, and
        a ``!`` after a column's name means none. Or texts such as ``"Type!=Blank"``.
    missing : str, float or a sequence of them
        Codes that stand for no result, such as ``-9999``.
    negative_is_limit : bool
        Read ``-0.5`` as below 0.5.
    covariates : sequence of str
        Columns for the trend: floats if they are numbers, else text categories.
    coord_scale : sequence of float, optional
        A factor for each coordinate.
    sheet : str or int, optional
        A sheet's name, or its position counted from 1. By default the one with these columns.
    encoding : str, optional
        The encoding of a text file. By default it is detected.
    decimal : {".", ","}, optional
        The decimal mark. By default it is detected, and doubt is an error.
    analyte : str, optional
        The one to read. In a file of the Water Quality Portal, ICES, the Environment Agency, AGS4
        or GWSDAT, every argument that is not given then follows, and the notes say how.
    sites : str, Path or DataFrame, optional
        A second file, sheet or table that has the coordinates. A second sheet, or a table beside
        the results, is also found unasked.
    on : str, optional
        The column of site names that joins them, or ``"Well=Name"`` where they differ.
    flag_means : mapping of str to {"below", "above", "exact", "missing"}, optional
        What a flag, or a word among the results, stands for.
    limit_value : float, optional
        The limit of the non-detects that state none, in the units that the results end in.
    units : str, optional
        The column of units, if it is not found; or "" if there is none.
    to_units : str, optional
        What to convert the results and limits to; by default their commonest unit. One such as
        "mg/l as N" leaves out the rows that count something else.

    Returns
    -------
    Samples
        Rows with no result are kept as missing. Rows with an empty coordinate or covariate are
        left out, and listed.

    Raises
    ------
    ValueError
        If a meaning is in doubt. The message names the cell and the option that settles it.

    Warns
    -----
    DataWarning
        For what deserves a look, such as unnamed flags, several analytes, or sites that were not
        found.
    """
    request = as_request(**{name: given for name, given in locals().items() if name != "source"})
    assembly = assemble(source, request)
    samples, warnings = interpret(assembly, assembly.request)
    for message in warnings:
        warn(message, DataWarning, stacklevel=2)
    return samples


def read_columns(source: str | Path | pd.DataFrame, **options: Any) -> list[str]:
    """The headers that `read_samples` would have to choose covariates from."""
    return list(assemble(source, as_request(**options)).cells.columns)


def as_request(**options: Any) -> Request:
    """From the arguments of `read_samples`."""
    coords = options.get("coords")
    options["coords"] = None if coords is None else listed(coords)
    options["covariates"] = listed(options.get("covariates"))
    options["where"] = conditions(options.get("where"))
    options["flag_means"] = options.get("flag_means") or {}
    return Request(**options)


def assemble(source: str | Path | pd.DataFrame, request: Request) -> Assembly:
    """The table that ``request`` is to be read from, and all that the file adds to it."""
    if request.analyte is None:
        check_request(request)
        return Assembler(source, request).assemble(request, is_delivery=False)
    assembler = Assembler(source, request)
    if request.value is None and request.lower is None and not assembler.recognised():
        request = replace(request, value=_column_of(request.analyte, assembler, request))
    assembly = assembler.assemble(request, is_delivery=True)
    if not analyte_columns(assembly) and fold(request.analyte) != fold(request.value):
        raise ValueError(
            "No column names the analytes, so --analyte (analyte=) has nothing to choose from. Use "
            "--where COL=VALUE (where=)."
        )
    return assembly


def _column_of(analyte: str, assembler: Assembler, request: Request) -> str:
    """In a wide table it is the analyte's own; in a long one, that of all the results."""
    for header in assembler.document.headers(request.sheet):
        names = guessing.named(guessing.RESULT, header)
        if guessing.named(guessing.ANALYTE, header) and names:
            if len(names) > 1:
                raise ValueError("Name the column of results with --value (value=).")
            return names[0]
    return analyte
