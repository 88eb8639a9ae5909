"""From an assembled table to samples."""

from dataclasses import replace

import numpy as np

from censspatial._files.cells.names import match_column
from censspatial._messages import name_rows
from censspatial._samples.assembling.assembly import AssembledTable
from censspatial._samples.cells.columns import listed_codes
from censspatial._samples.cells.covariates import similar_category_warnings
from censspatial._samples.coordinates import degrees, locations
from censspatial._samples.coordinates.points import system_of_columns
from censspatial._samples.interpreting import suspect_results, unit_columns
from censspatial._samples.interpreting.conversion import convert_units
from censspatial._samples.interpreting.filtering import filter_rows
from censspatial._samples.interpreting.flag_detection import ignored_flag_warnings
from censspatial._samples.interpreting.flags import with_flag_meanings
from censspatial._samples.interpreting.response import read_results
from censspatial._samples.options import ReadingOptions
from censspatial._samples.samples import Samples


def interpret(table: AssembledTable, options: ReadingOptions) -> tuple[Samples, list[str]]:
    """Return the samples, and those of their notes that are warnings. ``table`` is not changed."""
    coords, numbers, covariates = (
        [match_column(name, table.cells.columns) for name in names]
        for names in (options.coords or (), options.number_columns, options.covariates)
    )
    options, agency, log = with_flag_meanings(table, options), table.agency, table.log.copy()
    table = replace(table, options=options, log=log)
    positions = unit_columns.find_unit_columns(table.cells, options, agency)
    unit_columns.fill_units_from_limits(table, positions)
    filter_rows(table)
    table.cells, parsed = locations.complete_cases(table.cells, coords, covariates, options, log)

    results = read_results(table.cells, options)
    log.notes += results.notes
    stated = unit_columns.row_units(table, positions, results.is_from_limit_column)
    response, units, is_kept = convert_units(table, results, stated)
    if not is_kept.all():
        response, table.cells = response[is_kept], table.cells.loc[is_kept]
    if options.analyte is None or agency is None:
        log.warnings += ignored_flag_warnings(table.cells, options, response)
    data = table.cells.copy(deep=False)
    data.attrs = {}
    for name, column in parsed.items():
        data[name] = column
        if column.dtype == object:
            log.warnings += similar_category_warnings(data[name])

    unscaled = data[coords].to_numpy(dtype=float)
    crs, lonlat = table.crs, options.lonlat
    if table.points is not None:
        crs, lonlat = system_of_columns(unscaled, table.points.loc[data.index], lonlat)
    scale = locations.checked_scale(coords, options.coord_scale, lonlat)
    if lonlat and (crs is None or agency):
        log.warnings += degrees.check_degrees(data[coords[0]], data[coords[1]])
    elif crs is None:
        log.warnings += degrees.undeclared_degree_warnings(unscaled, coords)
    log.warnings += locations.outlying_location_warnings(unscaled, data.index)
    log.warnings += suspect_results.substitution_warnings(response)
    log.warnings += suspect_results.copied_value_warnings(response)
    log.warnings += suspect_results.zero_limit_warnings(response)

    left_out = dict(sorted(log.left_out.items()))
    if left_out:
        log.notes.append(f"Left out: {name_rows(left_out)}.")
    name = numbers[0] if options.value is not None else f"{numbers[0]} to {numbers[1]}"
    samples = Samples(
        response=response,
        coords=unscaled * np.array(scale),
        coord_names=tuple(coords),
        coord_scale=scale,
        lonlat=bool(lonlat),
        crs=crs,
        name=options.analyte or name,
        units=units,
        data=data,
        covariates=tuple(covariates),
        notes=log.notes + log.warnings,
        left_out=left_out,
        decimal=options.decimal,
        missing=tuple(listed_codes(options.missing)),
        roles=agency.roles(data.columns) if agency else {},
    )
    return samples, log.warnings
