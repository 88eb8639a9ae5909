"""Giving each result the coordinates of its site, from a second table."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from censspatial._files.tables.headers import fold, match_column
from censspatial._files.tables.table import Table
from censspatial._samples.cells.columns import by_cell, texts_of
from censspatial._samples.findings import Findings

_SHARED_NAMES = 0.5  # of one column's texts, found in another, for both to be names of sites


class Joined(NamedTuple):
    cells: pd.DataFrame
    unmatched: pd.Series  # the name in each row that the sites lack


def split_beside(
    table: Table, known: Sequence[str], own: Sequence[str], coords: Sequence[str]
) -> tuple[Table, Table] | None:
    """The results and the sites, if they are two tables that stand side by side.

    They are, if an empty column or a repeated header parts them, and both name the same sites but
    not in the same rows. The ``known`` columns are the results', and among them the ``own`` cannot
    be the sites' names.
    """
    cells, headers = table.cells, [fold(name) for name in table.cells.columns]
    try:
        ours, theirs = ([headers.index(fold(name)) for name in names] for names in (known, coords))
    except ValueError:
        return None
    repeats = [k for k, name in enumerate(headers) if name in headers[:k]]
    for cut in dict.fromkeys([*table.gaps, *repeats]) if ours and theirs else ():
        left, right = cells.iloc[:, :cut], cells.iloc[:, cut:]
        if max(theirs) < cut <= min(ours):
            left, right = right, left
        elif not max(ours) < cut <= min(theirs):
            continue
        keys = _matching_names(left, right, own, coords)
        if not keys and _filled(left).index[-1:].tolist() != _filled(right).index[-1:].tolist():
            table.warnings.append(
                "The results and the coordinates stand apart and end in different rows, as two "
                "tables would, but no column of site names joins them. Each row was read as it is."
            )
        if keys and any(
            (by_cell(left[a], fold) != by_cell(right[b], fold)).any() for a, b in keys[:1]
        ):
            return replace(table, cells=_filled(left)), Table(_filled(right))
    return None


def _filled(cells: pd.DataFrame) -> pd.DataFrame:
    return cells.loc[(cells.notna() & (cells != "")).any(axis=1)]


def _matching_names(
    results: pd.DataFrame, sites: pd.DataFrame, own: Sequence[str], coords: Sequence[str]
) -> list[tuple[str, str]]:
    """The pairs of columns that could join them, those of one name first."""

    def names(cells: pd.DataFrame, others: Sequence[str]) -> dict[str, list[str]]:
        skipped = set(map(fold, others)) | set(map(fold, cells.columns[cells.columns.duplicated()]))
        return {
            name: texts_of(column) for name, column in cells.items() if fold(name) not in skipped
        }

    ours = {name: set(map(fold, texts)) for name, texts in names(results, own).items()}
    theirs = {name: set(map(fold, texts)) for name, texts in names(sites, coords).items()}
    places = len(
        _filled(sites[[match_column(name, sites.columns) for name in coords]]).drop_duplicates()
    )
    pairs = []
    for first, second in product(ours, theirs):
        shared = len(ours[first] & theirs[second])
        is_alike = fold(first) == fold(second)
        is_numbers = all(text.replace(".", "").isdigit() for text in theirs[second])
        is_key = len(theirs[second]) >= max(_SHARED_NAMES * places, 2)
        if (
            is_key
            and shared
            and (is_alike or (shared > _SHARED_NAMES * len(ours[first]) and not is_numbers))
        ):
            pairs.append((first, second))
    return sorted(pairs, key=lambda pair: fold(pair[0]) != fold(pair[1]))


def _key(
    results: pd.DataFrame,
    sites: pd.DataFrame,
    on: str | None,
    own: Sequence[str],
    coords: Sequence[str],
) -> tuple[str, str]:
    if on is not None:
        first, second = (
            (on, on) if fold(on) in map(fold, results.columns) else on.partition("=")[::2]
        )
        ours = match_column(first, results.columns)
        try:
            return ours, match_column(second or first, sites.columns)
        except ValueError as error:
            raise ValueError(
                f"Among the sites: {error} If the two tables name it differently, pass --on "
                "COL=COL (on=), the results' first."
            ) from None
    pairs = _matching_names(results, sites, own, coords)
    alike = [pair for pair in pairs if fold(pair[0]) == fold(pair[1])]
    if len(alike or pairs) != 1:
        choices = f" It could be {' or '.join(repr(first) for first, _ in pairs)}." if pairs else ""
        raise ValueError(
            f"Name the column that says which site a result is from, with --on (on=).{choices}"
        )
    return pairs[0]


def join(
    results: pd.DataFrame,
    sites: pd.DataFrame,
    on: str | None,
    own: Sequence[str],
    coords: Sequence[str],
    found: Findings,
) -> Joined:
    """``results`` with the columns of ``sites`` that they lack, and with its ``coords``."""
    ours, theirs = _key(results, sites, on, own, coords)
    coords = [match_column(name, sites.columns) for name in coords]
    names = pd.Series(by_cell(sites[theirs], str), sites.index, object)
    places = pd.DataFrame({name: by_cell(sites[name], str) for name in coords}, sites.index)
    listed = pd.concat([names.rename(None), places], axis=1)[names != ""].drop_duplicates()
    if (twice := listed.iloc[:, 0].duplicated(keep=False)).any():
        name = listed.iloc[:, 0][twice].iloc[0]
        rows = " and ".join(map(str, listed.index[listed.iloc[:, 0] == name][:2]))
        raise ValueError(
            f"The site {name!r} has two locations, in rows {rows} of the sites. Keep one."
        )

    exact = {name: sites.index.get_loc(row) for row, name in listed.iloc[:, 0].items()}
    folded = pd.Series(list(exact.values()), [fold(name) for name in exact], dtype=int)
    loose = folded[~folded.index.duplicated(keep=False)].to_dict()
    position = by_cell(results[ours], lambda name: exact.get(name, loose.get(fold(name), -1)))
    if (position < 0).all():
        raise ValueError(
            f"No name in column {ours!r} is among the sites' {theirs!r}. Name the right column "
            "with --on (on=)."
        )

    cells = results.drop(columns=[n for n in results.columns if fold(n) in map(fold, coords)])
    taken = {fold(name) for name in cells.columns} | {fold(theirs)}
    for name, column in sites.items():
        if fold(name) not in taken:
            cells[name] = np.append(column.to_numpy(dtype=object), "")[position]
            taken.add(fold(name))
    cells.attrs = dict(results.attrs)
    found.notes.append(
        f"Coordinates were joined from a table of {len(exact):,} sites, by {ours!r}."
    )
    lacking = results.loc[position < 0, ours]
    return Joined(cells, pd.Series(by_cell(lacking, str), lacking.index, object))


def without_unmatched(cells: pd.DataFrame, unmatched: pd.Series, found: Findings) -> pd.DataFrame:
    unmatched = unmatched[unmatched.index.isin(cells.index)]
    if unmatched.empty:
        return cells
    names = list(dict.fromkeys(unmatched))
    more = f" and {len(names) - 50:,} more" if len(names) > 50 else ""
    message = (
        f"The table of sites lacks {', '.join(map(repr, names[:50]))}{more}, so {len(unmatched):,} "
        "results were left out."
    )
    if len(unmatched) == len(cells):
        raise ValueError(f"No row is left. {message}")
    found.warnings.append(message)
    found.left_out |= {
        row: f"is at {name!r}, which the sites lack" for row, name in unmatched.items()
    }
    return cells.drop(index=unmatched.index)
