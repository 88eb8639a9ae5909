"""A file of sites at which to predict."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from warnings import warn

import pandas as pd

from censspatial._files.cells.names import fold, match_column
from censspatial._files.cells.numerals import cell_text, is_number
from censspatial._files.tables.opening import open_tables
from censspatial._messages import DataWarning
from censspatial._samples.assembling import layout
from censspatial._samples.cells.columns import read_column, refuse_cells
from censspatial._samples.cells.covariates import categories


def read_sites(
    path: str | Path,
    *,
    coords: Sequence[str],
    covariates: Sequence[str] = (),
    categorical: Sequence[str] = (),
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    locate: Callable[[Any], pd.DataFrame] | None = None,
) -> pd.DataFrame:
    """Return a file of prediction sites, indexed by row number. No wanted cell may be empty.

    The ``coords`` and ``covariates`` are floats, unless they are ``categorical``, and have exactly
    these names. Every other column is text. For GIS points, ``locate`` takes their GeoDataFrame and
    returns the ``coords`` as columns. The other arguments are those of `read_samples`.
    """
    wanted = list(dict.fromkeys([*coords, *covariates, *categorical]))
    document = open_tables(path, encoding, wanted)
    has_points = document.has_points and locate is not None
    table = document.table([n for n in wanted if not (has_points and n in coords)], sheet)
    for message in table.warnings:
        warn(message, DataWarning, stacklevel=2)
    cells = table.cells
    if table.points is not None and locate is not None:
        cells = cells.drop(columns=table.points.name)
        located = locate(table.points.to_frame().join(cells))
        replaced = [name for name in cells if fold(name) in map(fold, located.columns)]
        cells = cells.drop(columns=replaced).join(located)
    headers = {name: match_column(name, cells.columns) for name in wanted}
    if table.is_sheet:
        cells = _without_layout(cells, [headers[name] for name in coords])
    if cells.empty:
        raise ValueError(f"{path} has no rows of sites.")

    sites = cells.astype(object).where(cells.notna(), "").map(cell_text)
    sites.attrs = {}
    for name, header in headers.items():
        if name in categorical:
            sites[header] = categories(cells[header])
        else:
            column = read_column(cells, header, decimal=decimal)
            column.refuse_undeclared_codes("Fill it in, or remove the row.")
            sites[header] = column.plain_numbers()
        problem = "has no value, and a prediction needs one. Fill it in, or remove the row."
        refuse_cells(cells[header], sites[header].isna(), problem)
    return sites.rename(columns={header: name for name, header in headers.items()})


def _without_layout(cells: pd.DataFrame, coords: list[str]) -> pd.DataFrame:
    """Return a sheet's cells without its row of units, its summaries and its closing sentences."""
    cells, _ = layout.split_units_row(cells, coords)
    summaries = layout.summary_rows(cells, coords)
    for row, reason in summaries.items():
        warn(f"Row {row} {reason}, and was left out.", DataWarning, stacklevel=3)
    cells = cells.drop(index=list(summaries))
    while len(cells):
        filled = [cell for cell in cells.iloc[-1] if cell != ""]
        # A short label, unlike a sentence, is a site that lacks its coordinates.
        if any(map(is_number, filled)) or (len(filled[0].split()) < 4 and ":" not in filled[0]):
            break
        cells = cells.iloc[:-1]
    return cells
