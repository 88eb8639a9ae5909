"""Giving each result the coordinates of its site, from a second table."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from censspatial._files.cells.names import fold, match_column
from censspatial._files.tables.table import Table
from censspatial._samples.cells.columns import distinct_texts, map_cells
from censspatial._samples.messages import ReadingLog
from censspatial._samples.options import ReadingOptions


def split_side_by_side(
    table: Table, needed: Sequence[str], options: ReadingOptions
) -> tuple[Table, Table] | None:
    """Return the results and the sites, if they are two tables that stand side by side.

    They are, if an empty column or a repeated header parts the ``needed`` columns from the
    coordinates, and both sides name the same sites but not in the same rows.
    """
    cells, coords = table.cells, options.coords
    headers = [fold(name) for name in cells.columns]
    if not (needed and coords and set(map(fold, [*needed, *coords])) <= set(headers)):
        return None
    of_results = [headers.index(fold(name)) for name in needed]
    of_sites = [headers.index(fold(name)) for name in coords]
    repeats = [k for k, name in enumerate(headers) if name in headers[:k]]
    for cut in dict.fromkeys([*table.gaps, *repeats]):
        results, sites = cells.iloc[:, :cut], cells.iloc[:, cut:]
        if max(of_sites) < cut <= min(of_results):
            results, sites = sites, results
        elif not max(of_results) < cut <= min(of_sites):
            continue
        if keys := _candidate_keys(results, sites, options):
            result_key, site_key = keys[0]
            if (map_cells(results[result_key], fold) != map_cells(sites[site_key], fold)).any():
                return replace(table, cells=_filled_rows(results)), Table(_filled_rows(sites))
        elif _filled_rows(results).index[-1:].tolist() != _filled_rows(sites).index[-1:].tolist():
            table.warnings.append(
                "The results and the coordinates stand apart and end in different rows, as two "
                "tables would, but no column of site names joins them. Each row was read as it is."
            )
    return None


def _filled_rows(cells: pd.DataFrame) -> pd.DataFrame:
    """Return the rows in which some cell is not empty."""
    return cells.loc[(cells.notna() & (cells != "")).any(axis=1)]


def _labels_by_column(cells: pd.DataFrame, excluded: Sequence[str]) -> dict[str, set[str]]:
    """Return each column's distinct folded texts, but for ``excluded`` and repeated headers."""
    skipped = set(map(fold, [*excluded, *cells.columns[cells.columns.duplicated()]]))
    names = [name for name in cells.columns if fold(name) not in skipped]
    return {name: set(map(fold, distinct_texts(cells[name]))) for name in names}


def _candidate_keys(
    results: pd.DataFrame, sites: pd.DataFrame, options: ReadingOptions
) -> list[tuple[str, str]]:
    """Return the pairs of columns that could join results to sites, those of one name first.

    The sites' column must have a label for at least every second location. The two must share a
    label and their header, or else most of the results' labels, which are not just numbers.
    """
    result_labels = _labels_by_column(results, options.response_columns)
    site_labels = _labels_by_column(sites, options.coords or ())
    coords = [match_column(name, sites.columns) for name in options.coords or ()]
    n_locations = len(_filled_rows(sites[coords]).drop_duplicates())
    pairs = []
    for (first, used), (second, listed) in product(result_labels.items(), site_labels.items()):
        n_shared = len(used & listed)
        if n_shared and len(listed) >= max(n_locations / 2, 2):
            are_numbers = all(label.replace(".", "").isdigit() for label in listed)
            if fold(first) == fold(second) or (n_shared > len(used) / 2 and not are_numbers):
                pairs.append((first, second))
    return sorted(pairs, key=lambda pair: fold(pair[0]) != fold(pair[1]))


def _join_key(
    results: pd.DataFrame, sites: pd.DataFrame, options: ReadingOptions
) -> tuple[str, str]:
    """Return the two tables' columns of site names: those in ``on``, or the only likely pair."""
    if (on := options.on) is not None:
        is_header = fold(on) in map(fold, results.columns)
        first, second = (on, on) if is_header else on.partition("=")[::2]
        result_key = match_column(first, results.columns)
        try:
            return result_key, match_column(second or first, sites.columns)
        except ValueError as error:
            raise ValueError(
                f"Among the sites: {error} If the two tables name it differently, pass --on "
                "COL=COL (on=), the results' first."
            ) from None
    pairs = _candidate_keys(results, sites, options)
    alike = [pair for pair in pairs if fold(pair[0]) == fold(pair[1])]
    if len(alike or pairs) != 1:
        choices = f" It could be {' or '.join(repr(first) for first, _ in pairs)}." if pairs else ""
        raise ValueError(
            f"Name the column that says which site a result is from, with --on (on=).{choices}"
        )
    return pairs[0]


def join_sites(
    results: pd.DataFrame, sites: pd.DataFrame, options: ReadingOptions, log: ReadingLog
) -> tuple[pd.DataFrame, pd.Series]:
    """Return ``results`` with their sites' columns, and the site's name in each unmatched row."""
    result_key, site_key = _join_key(results, sites, options)
    coords = [match_column(name, sites.columns) for name in options.coords or ()]
    texts = {k: map_cells(sites[name], str) for k, name in enumerate([site_key, *coords])}
    names = pd.DataFrame(texts).drop_duplicates()[0]  # It is indexed by position among the sites.
    names = names[names != ""]
    if (is_repeated := names.duplicated(keep=False)).any():
        name = names[is_repeated].iloc[0]
        rows = " and ".join(map(str, sites.index[names.index[names == name][:2]]))
        raise ValueError(
            f"The site {name!r} has two locations, in rows {rows} of the sites. Keep one."
        )

    # Case and spaces are overlooked, unless they alone tell two sites apart.
    exact = dict(zip(names, names.index, strict=True))
    folded = {name: k for k, name in names.map(fold).drop_duplicates(keep=False).items()}
    position = map_cells(results[result_key], lambda n: exact.get(n, folded.get(fold(n), -1)))
    if (position < 0).all():
        raise ValueError(
            f"No name in column {result_key!r} is among the sites' {site_key!r}. Name the right "
            "column with --on (on=)."
        )

    cells = results.drop(columns=[n for n in results.columns if fold(n) in map(fold, coords)])
    taken = set(map(fold, [*cells.columns, site_key]))
    for name, column in sites.items():
        if fold(name) not in taken:
            cells[name] = np.append(column.to_numpy(dtype=object), "")[position]
            taken.add(fold(name))
    cells.attrs = dict(results.attrs)
    log.notes.append(
        f"Coordinates were joined from a table of {len(exact):,} sites, by {result_key!r}."
    )
    unmatched = results.loc[position < 0, result_key]
    return cells, pd.Series(map_cells(unmatched, str), unmatched.index, object)
