"""From an assembled table to samples."""

from dataclasses import replace

import numpy as np
import pandas as pd

from censspatial._files.tables.headers import fold, match_column
from censspatial._messages import name_rows
from censspatial._samples import guessing
from censspatial._samples.agencies import Finder
from censspatial._samples.assembling.assembly import Assembly
from censspatial._samples.assembling.joining import without_unmatched
from censspatial._samples.cells.columns import listed_codes
from censspatial._samples.cells.covariates import site_codes
from censspatial._samples.coordinates.locations import checked_scale, located, strays
from censspatial._samples.coordinates.points import system_of_columns
from censspatial._samples.findings import Findings
from censspatial._samples.interpreting import checks, conversion, selection
from censspatial._samples.interpreting.flags import implied_meanings
from censspatial._samples.interpreting.response import read_results
from censspatial._samples.interpreting.unnamed import unnamed_flags
from censspatial._samples.request import Request
from censspatial._samples.samples import Samples


def analyte_columns(assembly: Assembly) -> list[str]:
    """Those that may name a row's analyte."""
    headers = assembly.cells.columns
    if assembly.agency:
        return [name for each in assembly.agency.analyte if (name := Finder(headers)(each))]
    return guessing.named(guessing.ANALYTE, headers)


def with_meanings(assembly: Assembly, request: Request) -> Request:
    """With what the flags mean in the whole table, before any rows are passed over."""
    if request.censored is None:
        return request
    name = match_column(request.censored, assembly.cells.columns)
    means, agency = implied_meanings(assembly.cells[name]), assembly.agency
    if agency and Finder([name])(agency.flags):
        means |= {fold(code): meaning for code, meaning in agency.flag_means.items()}
    return replace(request, flag_means=means | dict(request.flag_means))


def _selected(
    assembly: Assembly, cells: pd.DataFrame, request: Request, found: Findings
) -> pd.DataFrame:
    if request.analyte is not None and (columns := analyte_columns(assembly)):
        cells = selection.of_analyte(cells, columns, request.analyte, found)
    cells = selection.select_rows(cells, request, found)
    cells = selection.without_blanks(cells, assembly.agency, request, found)
    cells = without_unmatched(cells, assembly.unmatched, found)
    if request.analyte is None and (analytes := selection.several_analytes(cells)):
        found.warnings.append(analytes)
    elif assembly.agency:
        selection.check_one_kind(cells, assembly.agency, request, found)
    return cells


def interpret(assembly: Assembly, request: Request) -> tuple[Samples, list[str]]:
    """The samples, and which of their notes are warnings."""
    cells, found = assembly.cells, assembly.found.copy()
    coords, results, covariates = (
        [match_column(name, cells.columns) for name in names]
        for names in (request.coords or (), request.results, request.covariates)
    )
    request = with_meanings(assembly, request)
    unit_columns = conversion.find_unit_columns(cells, request, assembly.agency)
    cells = conversion.with_limits_units(cells, unit_columns, request)
    cells = _selected(assembly, cells, request, found)
    cells, typed = located(
        cells, coords, covariates, request.decimal, site_codes(request.missing), found
    )

    read = read_results(cells, request)
    found.notes += read.notes
    response, units, is_kept = conversion.convert(
        cells, unit_columns, request, read, assembly.units_row, found
    )
    data = cells.copy(deep=False)
    if not is_kept.all():
        response, data = response[is_kept], cells.loc[is_kept].copy(deep=False)
    if request.analyte is None or assembly.agency is None:
        found.warnings += unnamed_flags(data, request, response)
    data.attrs = {}
    for name, column in typed.items():
        data[name] = column
        if column.dtype == object:
            found.warnings += checks.near_duplicate_categories(data[name])

    locations = data[coords].to_numpy(dtype=float)
    crs, lonlat = assembly.crs, request.lonlat
    if assembly.points is not None:
        crs, lonlat = system_of_columns(locations, assembly.points.loc[data.index], lonlat)
    scale = checked_scale(coords, request.coord_scale, lonlat)
    if lonlat and (crs is None or assembly.agency):
        found.warnings += checks.check_degrees(data[coords[0]], data[coords[1]])
    elif crs is None:
        found.warnings += checks.unannounced_degrees(locations, coords)
    found.warnings += strays(locations, data.index)
    found.warnings += checks.substituted_limit(response) + checks.copied_results(response)
    found.warnings += checks.zero_limits(response)

    left_out = dict(sorted(found.left_out.items()))
    if left_out:
        found.notes.append(f"Left out: {name_rows(left_out)}.")
    name = results[0] if request.value is not None else f"{results[0]} to {results[1]}"
    samples = Samples(
        response=response,
        coords=locations * np.array(scale),
        coord_names=tuple(coords),
        coord_scale=scale,
        lonlat=bool(lonlat),
        crs=crs,
        name=request.analyte or name,
        units=units,
        data=data,
        covariates=tuple(covariates),
        notes=found.notes + found.warnings,
        left_out=left_out,
        decimal=request.decimal,
        missing=tuple(listed_codes(request.missing)),
        roles=assembly.agency.roles(data.columns) if assembly.agency else {},
    )
    return samples, found.warnings
