"""From a lab sheet or a DataFrame to samples."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from warnings import warn

import pandas as pd

from censspatial._files.cells.names import fold
from censspatial._messages import DataWarning
from censspatial._samples import guessing
from censspatial._samples.assembling.assembly import AssembledTable, Assembler
from censspatial._samples.interpreting.interpretation import interpret
from censspatial._samples.options import ReadingOptions, Where, parse_reading_options
from censspatial._samples.samples import Samples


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
    arguments = {name: argument for name, argument in locals().items() if name != "source"}
    table = _assemble(source, parse_reading_options(**arguments))
    samples, warnings = interpret(table, table.options)
    for message in warnings:
        warn(message, DataWarning, stacklevel=2)
    return samples


def read_column_names(source: str | Path | pd.DataFrame, **arguments: Any) -> list[str]:
    """Return the headers of the table that `read_samples` would read with these arguments."""
    return list(_assemble(source, parse_reading_options(**arguments)).cells.columns)


def _assemble(source: str | Path | pd.DataFrame, options: ReadingOptions) -> AssembledTable:
    """Return the table to interpret. If an analyte is named, the file implies the other options."""
    if options.analyte is None:
        options.check_response()
        return Assembler(source, options).assemble(options, use_agency=False)
    assembler, analyte = Assembler(source, options), options.analyte
    if options.value is None and options.lower is None and not assembler.find_agency():
        header_rows = assembler.document.headers(options.sheet)
        options = replace(options, value=_value_column(analyte, header_rows))
    table = assembler.assemble(options, use_agency=True)
    if not table.analyte_columns and fold(analyte) != fold(options.value):
        raise ValueError(
            "No column names the analytes, so --analyte (analyte=) has nothing to choose from. Use "
            "--where COL=VALUE (where=)."
        )
    return table


def _value_column(analyte: str, header_rows: list[list[str]]) -> str:
    """Return a long table's column of results if a sheet has one, and else the analyte's name."""
    for headers in header_rows:
        names = guessing.named(guessing.RESULT, headers)
        if names and guessing.named(guessing.ANALYTE, headers):
            if len(names) > 1:
                raise ValueError("Name the column of results with --value (value=).")
            return names[0]
    return analyte
