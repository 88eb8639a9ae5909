"""A file of sites at which to predict."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from warnings import warn

import pandas as pd

from censspatial._files.documents import open_document
from censspatial._files.tables.grid import is_number
from censspatial._files.tables.headers import fold, match_column
from censspatial._files.tables.numerals import cell_text
from censspatial._messages import DataWarning
from censspatial._samples.assembling import layout
from censspatial._samples.cells.columns import read_column, refuse_cells
from censspatial._samples.cells.covariates import categories


def read_headers(
    path: str | Path,
    *,
    coords: Sequence[str],
    sheet: str | int | None = None,
    encoding: str | None = None,
) -> list[str]:
    """The trimmed column names of the table in ``path`` that has the columns ``coords``."""
    return list(open_document(path, encoding, coords).table(coords, sheet).cells.columns)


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
    """Read prediction sites. An empty coordinate or covariate is an error.

    Parameters
    ----------
    path : str or Path
    coords, covariates : sequence of str
        Columns to return as floats, under exactly these names.
    categorical : sequence of str
        Covariates to return as text instead.
    sheet, encoding, decimal
        As for `read_samples`.
    locate : callable, optional
        For GIS points: takes their GeoDataFrame, and gives the ``coords`` as columns.

    Returns
    -------
    DataFrame
        Indexed by row number. Every other column is text.
    """
    wanted = list(dict.fromkeys([*coords, *covariates, *categorical]))
    document = open_document(path, encoding, wanted)
    has_points = document.has_points and locate is not None
    table = document.table([n for n in wanted if not (has_points and n in coords)], sheet)
    for message in table.warnings:
        warn(message, DataWarning, stacklevel=2)
    cells = table.cells
    if table.points is not None and locate is not None:
        cells = cells.drop(columns=table.points.name)
        found = locate(table.points.to_frame().join(cells))
        replaced = [name for name in cells if fold(name) in map(fold, found.columns)]
        cells = cells.drop(columns=replaced).join(found)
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
        refuse_cells(
            cells[header],
            sites[header].isna().to_numpy(),
            "has no value, and a prediction needs one. Fill it in, or remove the row.",
        )
    return sites.rename(columns={header: name for name, header in headers.items()})


def _without_layout(cells: pd.DataFrame, coords: list[str]) -> pd.DataFrame:
    cells, _ = layout.split_units_row(cells, coords)
    summaries = layout.summary_rows(cells, coords)
    for row, reason in summaries.items():
        warn(f"Row {row} {reason}, and was left out.", DataWarning, stacklevel=3)
    return _without_footer(cells.drop(index=list(summaries)))


def _without_footer(cells: pd.DataFrame) -> pd.DataFrame:
    """Drop the closing sentences."""
    while len(cells):
        filled = [cell for cell in cells.iloc[-1] if cell != ""]
        # A short label, unlike a sentence, is a site that lacks its coordinates.
        if any(map(is_number, filled)) or (len(filled[0].split()) < 4 and ":" not in filled[0]):
            break
        cells = cells.iloc[:-1]
    return cells
