"""A file of sites at which to predict."""

from collections.abc import Sequence
from pathlib import Path
from warnings import warn

import pandas as pd

from censspatial._files.grid import is_number
from censspatial._files.headers import match_column
from censspatial._files.numerals import cell_text
from censspatial._files.table import read_table
from censspatial._messages import DataWarning
from censspatial._samples import layout
from censspatial._samples.columns import read_column, refuse_cells
from censspatial._samples.covariates import categories


def read_headers(
    path: str | Path,
    *,
    coords: Sequence[str],
    sheet: str | int | None = None,
    encoding: str | None = None,
) -> list[str]:
    """The trimmed column names of the table in ``path`` that has the columns ``coords``."""
    return list(read_table(path, coords, sheet=sheet, encoding=encoding).cells.columns)


def read_sites(
    path: str | Path,
    *,
    coords: Sequence[str],
    covariates: Sequence[str] = (),
    categorical: Sequence[str] = (),
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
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

    Returns
    -------
    DataFrame
        Indexed by row number. Every other column is text.
    """
    wanted = list(dict.fromkeys([*coords, *covariates, *categorical]))
    table = read_table(path, wanted, sheet=sheet, encoding=encoding)
    for message in table.warnings:
        warn(message, DataWarning, stacklevel=2)
    cells = table.cells
    headers = {name: match_column(name, cells.columns) for name in wanted}
    axes = [headers[name] for name in coords]
    cells, _ = layout.split_units_row(cells, axes)
    summaries = layout.summary_rows(cells, axes)
    for row, reason in summaries.items():
        warn(f"Row {row} {reason}, and was left out.", DataWarning, stacklevel=2)
    cells = _without_footer(cells.drop(index=list(summaries)))
    if cells.empty:
        raise ValueError(f"{path} has no rows of sites.")

    sites = cells.map(cell_text)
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


def _without_footer(cells: pd.DataFrame) -> pd.DataFrame:
    """Drop the closing sentences."""
    while len(cells):
        filled = [cell for cell in cells.iloc[-1] if cell != ""]
        # A short label, unlike a sentence, is a site that lacks its coordinates.
        if any(map(is_number, filled)) or (len(filled[0].split()) < 4 and ":" not in filled[0]):
            break
        cells = cells.iloc[:-1]
    return cells
