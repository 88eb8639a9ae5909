"""From a lab sheet or a DataFrame to samples."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from warnings import warn

import numpy as np
import pandas as pd

from censspatial._files.headers import match_column
from censspatial._files.table import Table, read_table
from censspatial._messages import DataWarning, name_rows
from censspatial._samples import checks, layout
from censspatial._samples.columns import Codes, listed_codes, read_column
from censspatial._samples.covariates import checked_numbers, read_covariate, site_codes
from censspatial._samples.points import with_point_columns
from censspatial._samples.response import read_response
from censspatial._samples.samples import Samples
from censspatial._samples.selection import select_rows
from censspatial._samples.sites import read_headers, read_sites
from censspatial._samples.spellings import Mark
from censspatial._samples.units import find_units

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
    where: Mapping[str, str] | None = None,
    missing: Sequence[str | float] | str | float = (),
    negative_is_limit: bool = False,
    covariates: Sequence[str] = (),
    coord_scale: Sequence[float] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Samples:
    """Read located results, with their non-detects, as a laboratory wrote them.

    Column names are matched without regard to case and spaces.

    Parameters
    ----------
    source : str, Path or DataFrame
        A CSV, TSV, xlsx or xls file of up to 1 GB, or a table. The rows of a DataFrame are named
        by its index if that holds distinct integers, else by position from 0.
    value : str, optional
        The column of results: numbers, or text such as ``<0.5``, ``ND`` or ``0.7 J``.
        Optional with ``lower`` and ``upper``.
    coords : sequence of str, optional
        One to three columns. Optional for a GeoDataFrame of points. An empty list reads results
        that have no location.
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
    where : mapping of str to str, optional
        Keep only rows with these values in these columns.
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
        For mixed units, copied results, substituted limits, and coordinates that may be degrees.
    """
    has_points = coords is None
    coords, covariates, where = _names(coords), _names(covariates), where or {}
    results = [name for name in (value, lower, upper, limit) if name is not None]
    if len(coords) > 3 or (has_points and not isinstance(source, pd.DataFrame)):
        raise ValueError(
            "Name one to three columns of coordinates with --coords (coords=). For results that "
            "have no location, pass coords=[]."
        )
    crs = None
    if isinstance(source, pd.DataFrame):
        table = _as_table(source)
    else:
        wanted = [*coords, *results, *_names(censored), *covariates, *where]
        expected = [str(text) for text in where.values()]
        table = read_table(source, wanted, sheet=sheet, encoding=encoding, expected=expected)
    cells, notes, left_out = table.cells, table.notes, table.left_out
    if has_points:
        cells, coords, lonlat, crs = with_point_columns(cells, source, lonlat)
    coords, results, covariates = (
        [match_column(name, cells.columns) for name in names]
        for names in (coords, results, covariates)
    )
    scale = _checked_scale(coords, coord_scale, lonlat)

    units_row = None
    if not isinstance(source, pd.DataFrame):
        cells, units_row = layout.split_units_row(cells, coords)
        if units_row is not None:
            notes.append(f"Row {units_row.name} was taken as the units.")
        others = layout.remark_rows(cells, coords, results, units_row)
        others |= layout.summary_rows(cells, coords)
        cells, left_out = cells.drop(index=list(others)), left_out | others
    if cells.empty:
        raise ValueError("The table has no rows of data.")
    cells, selection_notes, warnings = select_rows(cells, where)
    cells, typed, incomplete = _located(cells, coords, covariates, decimal, site_codes(missing))
    left_out = dict(sorted((left_out | incomplete).items()))

    response, response_notes = read_response(
        cells,
        value=value,
        censored=censored,
        limit=limit,
        lower=lower,
        upper=upper,
        side=side,
        missing=missing,
        negative_is_limit=negative_is_limit,
        decimal=decimal,
    )
    data = cells.copy()
    data.attrs = {}
    for name, column in typed.items():
        data[name] = column
        if column.dtype == object:
            warnings += checks.near_duplicate_categories(data[name])
    locations = data[coords].to_numpy(dtype=float)
    if lonlat and crs is None:
        warnings += checks.check_degrees(data[coords[0]], data[coords[1]])
    elif crs is None:
        warnings += checks.unannounced_degrees(locations, coords)
    units, unit_warnings = find_units(cells, results, units_row)
    warnings += table.warnings + unit_warnings
    warnings += checks.substituted_limit(response) + checks.copied_results(response)

    notes += selection_notes + response_notes
    if left_out:
        notes.append(f"Left out: {name_rows(left_out)}.")
    for message in warnings:
        warn(message, DataWarning, stacklevel=2)
    return Samples(
        response=response,
        coords=locations * scale,
        coord_names=tuple(coords),
        coord_scale=scale,
        lonlat=bool(lonlat),
        crs=crs,
        name=results[0] if value is not None else f"{results[0]} to {results[1]}",
        units=units,
        data=data,
        covariates=tuple(covariates),
        notes=notes + warnings,
        left_out=left_out,
        decimal=decimal,
        missing=tuple(listed_codes(missing)),
    )


def _names(names: Sequence[str] | None) -> list[str]:
    if names is None:
        return []
    return [names] if isinstance(names, str) else list(names)


def _as_table(source: pd.DataFrame) -> Table:
    cells = pd.DataFrame(source).rename(columns=lambda name: str(name).strip())
    if not (cells.index.dtype.kind in "iu" and cells.index.is_unique):
        cells = cells.reset_index(drop=True)
    return Table(cells, [], [], {})


def _checked_scale(
    coords: list[str], coord_scale: Sequence[float] | None, lonlat: bool
) -> tuple[float, ...]:
    if len(set(coords)) < len(coords):
        raise ValueError(f"--coords (coords=) names a column twice: {', '.join(coords)}.")
    if lonlat and len(coords) != 2:
        raise ValueError("--lonlat (lonlat=) needs two coordinates: longitude, then latitude.")
    if coord_scale is None:
        return (1.0,) * len(coords)
    if lonlat:
        raise ValueError(
            "Degrees cannot be scaled: --coord-scale (coord_scale=) does not go with "
            "--lonlat (lonlat=) or a geographic coordinate system."
        )
    scale = np.array(coord_scale, dtype=float, ndmin=1)
    if scale.shape != (len(coords),) or not (np.isfinite(scale) & (scale > 0)).all():
        raise ValueError(
            f"--coord-scale (coord_scale=) needs one positive factor for each of "
            f"{', '.join(coords)}, not {scale.tolist()}."
        )
    return tuple(scale.tolist())


def _located(
    cells: pd.DataFrame, coords: list[str], covariates: list[str], decimal: str | None, codes: Codes
) -> tuple[pd.DataFrame, dict[str, pd.Series], dict[int, str]]:
    """The rows with every coordinate and covariate, those columns typed, and the rows without."""
    left_out: dict[int, str] = {}

    def leave_out(rows: pd.Index, what: str) -> None:
        for row in rows.tolist():
            left_out.setdefault(row, f"has no {what}")
        if len(left_out) == len(cells):
            raise ValueError(f"No row is left: the table has no {what} in {name_rows(rows)}.")

    axes = {name: read_column(cells, name, decimal=decimal, missing=codes) for name in coords}
    for name, axis in axes.items():
        leave_out(cells.index[axis.mark == Mark.EMPTY], f"coordinate in column {name!r}")
    unlocated = cells.index.isin(left_out)
    typed = {name: checked_numbers(axis.without(unlocated)) for name, axis in axes.items()}
    for name in covariates:
        if name not in typed:
            typed[name] = column = read_covariate(cells.loc[~unlocated], name, decimal, codes)
            leave_out(column.index[column.isna()], f"value in column {name!r}")
    return cells.drop(index=list(left_out)), typed, left_out
