"""From a file, and perhaps a second, to one table that has every column asked for."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from censspatial._files.documents import Document, open_document
from censspatial._files.tables.headers import NoSuchColumnError, fold, match_column
from censspatial._files.tables.table import Table, without_rows
from censspatial._samples import guessing
from censspatial._samples.agencies import Agency, Finder, recognise
from censspatial._samples.agencies.base import Location
from censspatial._samples.assembling import layout
from censspatial._samples.assembling.joining import join, split_beside
from censspatial._samples.cells.columns import texts_of
from censspatial._samples.coordinates.points import system_of, with_point_columns
from censspatial._samples.findings import Findings
from censspatial._samples.request import NoCoordinatesError, Request

_NAME_COORDINATES = (
    "Name one to three columns of coordinates with --coords (coords=). For results that have no "
    "location, pass coords=[]."
)


@dataclass
class Assembly:
    """Every row that may be a result.

    Attributes
    ----------
    request : Request
        With its coordinates, and all else that the file implies.
    points : GeoSeries, optional
        Where the table has a geometry beside the columns that were named.
    unmatched : Series
        For the rows whose site has no coordinates, its name.
    """

    cells: pd.DataFrame
    request: Request
    found: Findings
    agency: Agency | None = None
    crs: str | None = None
    points: Any = None
    units_row: pd.Series | None = None
    unmatched: pd.Series = field(default_factory=lambda: pd.Series(dtype=object))


class Assembler:
    """A ``source``, and the table of sites that a request names."""

    def __init__(self, source: str | Path | pd.DataFrame, request: Request):
        if len(request.coords or ()) > 3:
            raise ValueError(_NAME_COORDINATES)
        if request.on is not None and request.sites is None and isinstance(source, pd.DataFrame):
            raise ValueError("on= names the column by which to join sites=, so it needs those.")
        words = [*request.of_response, *(request.coords or ()), *request.covariates]
        words += [text for each in request.where for text in (each.column, *each.values)]
        self.document = open_document(source, request.encoding, [*words, request.analyte or ""])
        self._request = request
        self._sites: Document | None = None
        self._sites_sheet = None
        given = request.sites
        if isinstance(given, str | Path) and self._is_sheet(given):
            self._sites, self._sites_sheet = self.document, str(given)
        elif given is not None:
            self._sites = open_document(given, request.encoding, words)

    def _is_sheet(self, name: str | Path) -> bool:
        return not Path(name).exists() and fold(name) in map(fold, self.document.names)

    def recognised(self) -> tuple[Agency, Finder] | None:
        for header in self.document.headers(self._request.sheet):
            if agency := recognise(header):
                return agency, Finder(header)
        return None

    def location(self, agency: Agency | None) -> Location | None:
        """The agency's coordinates, or failing them the likeliest; none beside a geometry."""
        if (self._sites or self.document).has_points:
            return None
        headers = self._sites.headers(self._sites_sheet) if self._sites else self.document.headers()
        for each in agency.locations if agency else ():
            for find in map(Finder, headers):
                first, second = map(find, each.columns)
                if first and second:
                    return each._replace(columns=(first, second))
        return next(filter(None, map(guessing.location, headers)), None)

    def assemble(self, request: Request, *, is_delivery: bool) -> Assembly:
        """If it ``is_delivery``, an agency's format says what the request does not."""
        recognised = self.recognised() if is_delivery else None
        agency, crs, signature = None, None, []
        if recognised:
            agency, find = recognised
            signature = [name for each in agency.signature if (name := find(each))]
            if request.coords is None and (location := self.location(agency)):
                request = replace(
                    request, coords=location.columns, lonlat=request.lonlat or location.lonlat
                )
                crs = location.crs
            if request.on is None:
                request = replace(request, on=find(agency.site))

        table, sites = self._tables(request, [*signature, *request.of_response])
        found = Findings(table.notes, table.warnings, table.left_out)
        if table.is_turned:  # The corner headed the analytes' names, and now heads the samples'.
            corner = guessing.named(guessing.ANALYTE, table.cells.columns)[:1]
            table.cells.rename(columns=dict.fromkeys(corner, "sample"), inplace=True)
        assembly = Assembly(table.cells, request, found, agency, crs, table.points)
        if sites is None:
            self._locate(assembly, table)
            if table.is_sheet:
                _without_layout(assembly)
        else:
            self._join(assembly, table, sites)
        if assembly.cells.empty:
            raise ValueError("The table has no rows of data.")
        assembly.agency = agency or recognise(assembly.cells.columns)
        if agency:
            _as_declared(assembly, agency)
        return assembly

    def _tables(self, request: Request, own: list[str]) -> tuple[Table, Table | None]:
        """The results, and the sites if they are apart."""
        document, coords = self.document, list(request.coords or ())
        if self._sites:
            sites = self._sites.table(coords, self._sites_sheet)
            return document.table(own, request.sheet), sites
        others = [*request.covariates, *(each.column for each in request.where)]
        try:
            table = _with_twins(document, [*coords, *own, *others], request)
        except NoSuchColumnError:
            if coords and own and len(document.names) > 1:
                with suppress(NoSuchColumnError):
                    table = document.table(own, request.sheet)
                    if not set(map(fold, coords)) <= set(map(fold, table.cells.columns)):
                        return table, document.table(coords)
            raise
        return split_beside(table, own, request.of_response, coords) or (table, None)

    def _locate(self, assembly: Assembly, table: Table) -> None:
        if assembly.request.coords is not None:
            return
        if table.points is None:
            if assembly.agency:
                raise NoCoordinatesError(
                    f"This is {assembly.agency.name}, but it has no coordinates. Name the file of "
                    "sites with --sites (sites=), or the columns with --coords (coords=).",
                    is_of_agency=True,
                )
            raise NoCoordinatesError(_NAME_COORDINATES)
        assembly.cells = _from_points(assembly, table)

    def _join(self, assembly: Assembly, table: Table, sites: Table) -> None:
        listed = sites.cells
        if assembly.request.coords is None and sites.points is not None:
            listed = _from_points(assembly, sites)
        elif assembly.request.coords is None:
            raise ValueError(f"For the table of sites: {_NAME_COORDINATES}")
        request, found = assembly.request, assembly.found
        found.warnings += sites.warnings
        if table.is_sheet:
            assembly.cells, assembly.units_row = layout.split_units_row(assembly.cells, [])
        assembly.points = None
        assembly.cells, assembly.unmatched = join(
            assembly.cells, listed, request.on, request.of_response, request.coords or (), found
        )


def _with_twins(document: Document, wanted: Sequence[str], request: Request) -> Table:
    """Tables side by side repeat the name of the sites' column, which then cannot be sought."""
    key = fold((request.on or "").partition("=")[0])
    return document.table([name for name in wanted if fold(name) != key], request.sheet)


def _from_points(assembly: Assembly, table: Table) -> pd.DataFrame:
    """The table with columns for its points, which become the request's coordinates."""
    assembly.crs, lonlat = system_of(table.points, assembly.request.lonlat)
    cells, names, remark = with_point_columns(table.cells, table.points)
    assembly.request = replace(assembly.request, coords=tuple(names), lonlat=lonlat)
    assembly.points = None
    assembly.found.warnings += [remark] if remark else []
    return cells


def _without_layout(assembly: Assembly) -> None:
    cells, request = assembly.cells, assembly.request
    coords, results = (
        [match_column(name, cells.columns) for name in names]
        for names in (request.coords or (), request.results)
    )
    cells, assembly.units_row = layout.split_units_row(cells, coords)
    if assembly.units_row is not None:
        assembly.found.notes.append(f"Row {assembly.units_row.name} was taken as the units.")
    others = layout.remark_rows(cells, coords, results, assembly.units_row)
    others |= layout.summary_rows(cells, coords)
    assembly.cells = without_rows(cells, others)
    assembly.found.left_out |= others


def _as_declared(assembly: Assembly, agency: Agency) -> None:
    """Fill in the request from the agency's declaration, and say how."""
    request = assembly.request
    if request.value is None and request.lower is None:
        mended = agency.mended(assembly.cells, Finder(assembly.cells.columns))
        assembly.cells = assembly.cells.copy(deep=False)
        for name, column in mended.items():
            assembly.cells[name] = column
    find = Finder(assembly.cells.columns)
    value = request.value or (None if request.lower else find(*agency.value))
    if value is None and request.lower is None:
        raise ValueError(
            f"This is {agency.name}, but it has no column {agency.value[0]!r}. Name the results "
            "with --value (value=)."
        )
    assembly.request = request = replace(
        request,
        value=value,
        censored=request.censored or find(agency.flags),
        limit=request.limit or find(agency.limit),
        units=find(agency.units) if request.units is None else request.units,
    )
    grid = find(agency.grid)
    if (
        assembly.crs is None
        and grid
        and find(agency.locations[0].columns[0]) in (request.coords or ())
    ):
        systems = {agency.grids.get(text.upper()) for text in texts_of(assembly.cells[grid])}
        assembly.crs = systems.pop() if len(systems) == 1 else None
    system = assembly.crs or ("degrees" if request.lonlat else "no stated system")
    roles = {
        "results": request.value,
        "flags": request.censored,
        "limits": request.limit,
        "units": request.units,
        "sites": find(agency.site),
        "dates": find(agency.date),
        "depths": find(*agency.depth),
    }
    listing = [f"{role} in {name!r}" for role, name in roles.items() if name]
    if request.coords:
        listing.append(f"coordinates in {' and '.join(map(repr, request.coords))} ({system})")
    listing += [f"the flag {code} means {meaning}" for code, meaning in agency.flag_means.items()]
    assembly.found.notes.insert(0, f"Read as {agency.name}: {'; '.join(listing)}.")
