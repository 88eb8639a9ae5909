"""Rough counts of the kinds of result, for messages and overviews. No cell is refused here."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from censspatial._samples.cells.columns import column_named, map_cells
from censspatial._samples.cells.spellings import Mark, parse_cell
from censspatial._samples.interpreting.flags import flag_marks
from censspatial._samples.options import ReadingOptions

KINDS = ("exact", "left", "right", "missing", "unread")
_WORDS = ("exact", "below a limit", "above a limit", "missing", "not understood")


def cell_marks(cells: pd.Series) -> NDArray[np.int8]:
    """Return the `Mark` of each cell in a column of results."""
    if cells.dtype.kind in "iuf":
        return np.where(cells.isna(), Mark.EMPTY, Mark.PLAIN).astype(np.int8)
    return map_cells(cells, lambda text: parse_cell(text)[0]).astype(np.int8)


def row_kinds(cells: pd.DataFrame, options: ReadingOptions) -> NDArray[np.intp]:
    """Return the kind of each row's result, as a position in `KINDS`."""
    values = cell_marks(column_named(cells, options.number_columns[0]))
    flags = np.full(len(cells), Mark.EMPTY)
    if options.censored:
        flags = flag_marks(column_named(cells, options.censored), options)
    flags[flags == Mark.TRUE] = Mark.BELOW if options.side == "left" else Mark.ABOVE
    tests = {
        "missing": flags == Mark.DISCARDED,
        "left": (values == Mark.BELOW) | (flags == Mark.BELOW),
        "right": (values == Mark.ABOVE) | (flags == Mark.ABOVE),
        "unread": (values == Mark.UNKNOWN) | (flags == Mark.UNKNOWN),
    }
    otherwise = np.where(values == Mark.EMPTY, KINDS.index("missing"), KINDS.index("exact"))
    return np.select(list(tests.values()), [KINDS.index(kind) for kind in tests], otherwise)


def count_kinds(kinds: NDArray[np.intp]) -> dict[str, int]:
    """Return the number of rows of each kind, given `row_kinds`."""
    return dict(zip(KINDS, np.bincount(kinds, minlength=len(KINDS)).tolist(), strict=True))


def describe_kinds(kinds: NDArray[np.intp]) -> str:
    """Return `count_kinds` in words, such as "12 exact, 3 below a limit"."""
    counts = count_kinds(kinds).values()
    return ", ".join(f"{n:,} {words}" for n, words in zip(counts, _WORDS, strict=True) if n)
