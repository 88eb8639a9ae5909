"""From a file, and perhaps a second, to one table that has every column asked for."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from censspatial._files.cells.names import NoSuchColumnError, fold, match_column
from censspatial._files.tables.opening import TableSet, open_tables
from censspatial._files.tables.table import Table, without_rows
from censspatial._samples import guessing
from censspatial._samples.agencies import Agency, HeaderFinder, recognise
from censspatial._samples.assembling import layout
from censspatial._samples.assembling.joining import join_sites, split_side_by_side
from censspatial._samples.cells.columns import distinct_texts
from censspatial._samples.coordinates.headers import CoordinateColumns, guess_coordinate_columns
from censspatial._samples.coordinates.points import modelled_axes, point_array, system_of
from censspatial._samples.messages import ReadingLog
from censspatial._samples.options import NoCoordinatesError, ReadingOptions

_NAME_COORDINATES = (
    "Name one to three columns of coordinates with --coords (coords=). For results that have no "
    "location, pass coords=[]."
)


@dataclass
class AssembledTable:
    """Every row that may be a result, with all that the file implies about how to read it."""

    cells: pd.DataFrame
    options: ReadingOptions  # the user's, completed from the file
    log: ReadingLog
    agency: Agency | None = None
    crs: str | None = None
    points: Any = None  # a GeoSeries, if there is one beside the named columns of coordinates
    units_row: pd.Series | None = None
    # This holds the name of the site in each row for which the table of sites has no coordinates.
    unmatched_sites: pd.Series = field(default_factory=lambda: pd.Series(dtype=object))

    @property
    def analyte_columns(self) -> list[str]:
        """The columns that may name each row's analyte, likeliest first. A wide table has none."""
        if self.agency:
            return HeaderFinder(self.cells.columns).all(*self.agency.analyte)
        return guessing.named(guessing.ANALYTE, self.cells.columns)


class Assembler:
    """An opened file of results, with the file or sheet of sites if the options name one."""

    def __init__(self, source: str | Path | pd.DataFrame, options: ReadingOptions):
        sites = options.sites
        if len(options.coords or ()) > 3:
            raise ValueError(_NAME_COORDINATES)
        if options.on is not None and sites is None and isinstance(source, pd.DataFrame):
            raise ValueError("on= names the column by which to join sites=, so it needs those.")
        # These words help to tell the encoding.
        words = [*options.response_columns, *(options.coords or ()), *options.covariates]
        words += [text for column, values, _ in options.where for text in (column, *values)]
        self.document = open_tables(source, options.encoding, [*words, options.analyte or ""])
        self._sheet = options.sheet
        self._sites: TableSet | None = None
        self._sites_sheet = None
        if isinstance(sites, str | Path) and self._is_sheet(sites):
            self._sites, self._sites_sheet = self.document, str(sites)
        elif sites is not None:
            self._sites = open_tables(sites, options.encoding, words)

    def _is_sheet(self, name: str | Path) -> bool:
        """Return whether ``name`` is that of a sheet beside the results, and of no file."""
        return not Path(name).exists() and fold(name) in map(fold, self.document.names)

    def find_agency(self) -> tuple[Agency, HeaderFinder] | None:
        """Return the agency of the first sheet in a known format, and that sheet's headers."""
        for headers in self.document.headers(self._sheet):
            if agency := recognise(headers):
                return agency, HeaderFinder(headers)
        return None

    def find_coordinates(self, agency: Agency | None = None) -> CoordinateColumns | None:
        """Return the agency's columns of coordinates, or else the likeliest; none for GIS data."""
        document = self._sites or self.document
        if document.has_points:
            return None
        header_rows = document.headers(self._sites_sheet)
        for declared in agency.coordinates if agency else ():
            for find in map(HeaderFinder, header_rows):
                x, y = map(find, declared.names)
                if x and y:
                    return declared._replace(names=(x, y))
        return guess_coordinate_columns(header_rows)

    def assemble(self, options: ReadingOptions, *, use_agency: bool) -> AssembledTable:
        """Return the one table. With ``use_agency``, a known format completes the options."""
        agency, crs, signature = None, None, []
        if use_agency and (recognised := self.find_agency()):
            agency, find = recognised
            signature = find.all(*agency.signature)
            if options.coords is None and (columns := self.find_coordinates(agency)):
                lonlat, crs = options.lonlat or columns.lonlat, columns.crs
                options = replace(options, coords=columns.names, lonlat=lonlat)
            if options.on is None:
                options = replace(options, on=find(agency.site))

        results, sites = self._read_tables(options, [*signature, *options.response_columns])
        cells = results.cells
        if results.is_transposed:  # The corner headed the analytes, and now heads the samples.
            corner = guessing.named(guessing.ANALYTE, cells.columns)[:1]
            cells = cells.rename(columns=dict.fromkeys(corner, "sample"))
        log = ReadingLog(results.notes, results.warnings, results.left_out)
        table = AssembledTable(cells, options, log, agency, crs, results.points)
        if sites is None:
            _complete_single_table(table, results)
        else:
            _complete_from_sites(table, results, sites)
        if table.cells.empty:
            raise ValueError("The table has no rows of data.")
        if agency:
            _apply_agency_format(table, agency)
        else:
            table.agency = recognise(table.cells.columns)
        return table

    def _read_tables(
        self, options: ReadingOptions, needed: list[str]
    ) -> tuple[Table, Table | None]:
        """Return the results, with the ``needed`` columns, and the sites if those are apart."""
        document, coords = self.document, list(options.coords or ())
        if self._sites:
            sites = self._sites.table(coords, self._sites_sheet)
            return document.table(needed, options.sheet), sites
        wanted = [*coords, *needed, *options.covariates, *(column for column, *_ in options.where)]
        # Tables side by side repeat the header of the sites' names, so that cannot be sought.
        key = fold((options.on or "").partition("=")[0])
        try:
            table = document.table([name for name in wanted if fold(name) != key], options.sheet)
        except NoSuchColumnError:
            if coords and needed and len(document.names) > 1:
                # The sites may be in another sheet. If they are not, the first error stands.
                with suppress(NoSuchColumnError):
                    table = document.table(needed, options.sheet)
                    if not set(map(fold, coords)) <= set(map(fold, table.cells.columns)):
                        return table, document.table(coords)
            raise
        return split_side_by_side(table, needed, options) or (table, None)


def _complete_single_table(table: AssembledTable, results: Table) -> None:
    """Take any coordinates that are not named from GIS points; drop units, remarks and totals."""
    if table.options.coords is None:
        if results.points is not None:
            table.cells = _with_point_columns(table, results)
        elif table.agency:
            raise NoCoordinatesError(
                f"This is {table.agency.name}, but it has no coordinates. Name the file of "
                "sites with --sites (sites=), or the columns with --coords (coords=).",
                is_of_agency=True,
            )
        else:
            raise NoCoordinatesError(_NAME_COORDINATES)
    if not results.is_sheet:
        return
    coords = [match_column(name, table.cells.columns) for name in table.options.coords or ()]
    numbers = [match_column(name, table.cells.columns) for name in table.options.number_columns]
    cells, table.units_row = layout.split_units_row(table.cells, coords)
    if table.units_row is not None:
        table.log.notes.append(f"Row {table.units_row.name} was taken as the units.")
    reasons = layout.remark_rows(cells, coords, numbers, table.units_row)
    reasons |= layout.summary_rows(cells, coords)
    table.cells = without_rows(cells, reasons)
    table.log.left_out |= reasons


def _complete_from_sites(table: AssembledTable, results: Table, sites: Table) -> None:
    """Give each row of the ``table`` the coordinates and other columns of its site."""
    site_cells = sites.cells
    if table.options.coords is None:
        if sites.points is None:
            raise ValueError(f"For the table of sites: {_NAME_COORDINATES}")
        site_cells = _with_point_columns(table, sites)
    table.log.warnings += sites.warnings
    if results.is_sheet:
        table.cells, table.units_row = layout.split_units_row(table.cells, [])
    table.points = None
    table.cells, table.unmatched_sites = join_sites(
        table.cells, site_cells, table.options, table.log
    )


def _with_point_columns(table: AssembledTable, layer: Table) -> pd.DataFrame:
    """Return a GIS layer with columns for its points, and make those the table's coordinates."""
    table.crs, lonlat = system_of(layer.points, table.options.lonlat)
    xyz = point_array(layer.points)
    n_axes, warning = modelled_axes(xyz, system_of(layer.points, False)[1])
    names = ["x", "y", "z"][:n_axes]
    if set(names) & {name.lower() for name in layer.cells}:
        names = [f"{layer.points.name}_{name}" for name in names]
    table.options = replace(table.options, coords=tuple(names), lonlat=lonlat)
    table.points = None
    table.log.warnings += [warning] if warning else []
    return layer.cells.assign(**dict(zip(names, xyz.T, strict=False)))


def _apply_agency_format(table: AssembledTable, agency: Agency) -> None:
    """Complete the table's columns, options and coordinate system from an agency's declaration."""
    options, value = table.options, table.options.value
    if value is None and options.lower is None and agency.derive_columns:
        table.cells = table.cells.copy(deep=False)
        derived = agency.derive_columns(table.cells, HeaderFinder(table.cells.columns))
        for name, column in derived.items():
            table.cells[name] = column
    find = HeaderFinder(table.cells.columns)
    value = value or (None if options.lower else find(*agency.value))
    if value is None and options.lower is None:
        raise ValueError(
            f"This is {agency.name}, but it has no column {agency.value[0]!r}. Name the results "
            "with --value (value=)."
        )
    table.options = replace(
        options,
        value=value,
        censored=options.censored or find(agency.flags),
        limit=options.limit or find(agency.limit),
        units=find(agency.units) if options.units is None else options.units,
    )
    has_first_choice = find(agency.coordinates[0].names[0]) in (options.coords or ())
    if table.crs is None and has_first_choice and (crs_column := find(agency.crs_column)):
        codes = distinct_texts(table.cells[crs_column])
        systems = {agency.crs_codes.get(code.upper()) for code in codes}
        table.crs = systems.pop() if len(systems) == 1 else None
    table.log.notes.insert(0, _format_note(table, agency))


def _format_note(table: AssembledTable, agency: Agency) -> str:
    """Return the note that says which column of an agency's file was taken for what."""
    options, find = table.options, HeaderFinder(table.cells.columns)
    columns = {
        "results": options.value,
        "flags": options.censored,
        "limits": options.limit,
        "units": options.units,
        "sites": find(agency.site),
        "dates": find(agency.date),
        "depths": find(*agency.depth),
    }
    listing = [f"{role} in {name!r}" for role, name in columns.items() if name]
    if options.coords:
        system = table.crs or ("degrees" if options.lonlat else "no stated system")
        listing.append(f"coordinates in {' and '.join(map(repr, options.coords))} ({system})")
    listing += [f"the flag {code} means {meaning}" for code, meaning in agency.flag_means.items()]
    return f"Read as {agency.name}: {'; '.join(listing)}."
