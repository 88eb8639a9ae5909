"""What kind of result each row holds, roughly: for counting, where nothing may be refused."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from censspatial._files.tables.headers import match_column
from censspatial._samples.cells.columns import by_cell
from censspatial._samples.cells.spellings import Mark, parse_cell
from censspatial._samples.interpreting.flags import flag_marks
from censspatial._samples.request import Request

KINDS = ("exact", "left", "right", "missing", "unread")
_WORDS = ("exact", "below a limit", "above a limit", "missing", "not understood")


def marks_of(cells: pd.Series) -> NDArray[np.int8]:
    if cells.dtype.kind in "iuf":
        return np.where(cells.isna(), Mark.EMPTY, Mark.PLAIN).astype(np.int8)
    return by_cell(cells, lambda text: parse_cell(text)[0]).astype(np.int8)


def kinds_of(cells: pd.DataFrame, request: Request) -> NDArray[np.intp]:
    """For each row, a position in `KINDS`."""
    values = marks_of(cells[match_column(request.results[0], cells.columns)])
    flags = np.full(len(cells), Mark.EMPTY)
    if request.censored:
        column = cells[match_column(request.censored, cells.columns)]
        flags = flag_marks(column, request.flag_means, request.missing)
    flags = np.where(
        flags == Mark.TRUE, Mark.BELOW if request.side == "left" else Mark.ABOVE, flags
    )
    tests = {
        "missing": flags == Mark.DISCARDED,
        "left": (values == Mark.BELOW) | (flags == Mark.BELOW),
        "right": (values == Mark.ABOVE) | (flags == Mark.ABOVE),
        "unread": (values == Mark.UNKNOWN) | (flags == Mark.UNKNOWN),
    }
    otherwise = np.where(values == Mark.EMPTY, KINDS.index("missing"), KINDS.index("exact"))
    return np.select(list(tests.values()), [KINDS.index(kind) for kind in tests], otherwise)


def counted(kinds: NDArray[np.intp]) -> dict[str, int]:
    return dict(zip(KINDS, np.bincount(kinds, minlength=len(KINDS)).tolist(), strict=True))


def in_words(counts: dict[str, int]) -> str:
    return ", ".join(f"{n:,} {word}" for n, word in zip(counts.values(), _WORDS, strict=True) if n)
