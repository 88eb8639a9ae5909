"""Finding the columns of flags that the user did not name."""

import re

import numpy as np
import pandas as pd

from censspatial._files.cells.names import fold
from censspatial._messages import name_rows
from censspatial._samples import guessing
from censspatial._samples.cells.columns import PREVIEW_ROWS, distinct_texts, map_cells
from censspatial._samples.cells.spellings import Mark, parse_flag
from censspatial._samples.censored import Censored
from censspatial._samples.interpreting.flags import AMBIGUOUS_FLAGS
from censspatial._samples.messages import shell_option
from censspatial._samples.options import ReadingOptions

_MOST_FLAGS = 40  # A column with more distinct cells is no list of codes.
_FLAG_ENDING = re.compile(r"(?:flags?|qual(?:ifier)?|q|rmk|remarks?|cens(?:ored)?|nd|cd|code)+$")
_SAYS_CENSORED = re.compile(r"cens|nondetect|^(?:is)?(?:nd|bdl)$")


def detect_flag_columns(cells: pd.DataFrame, options: ReadingOptions) -> dict[str, np.ndarray]:
    """Return the rows censored by each unused column that may flag the results, nearest first."""
    keys = list(map(guessing.header_key, cells.columns))
    used = set(map(fold, [*options.response_columns, *(options.coords or ())]))
    value = list(map(fold, cells.columns)).index(fold(options.number_columns[0]))
    candidates = {}
    for k, (name, column) in enumerate(cells.items()):
        if fold(name) not in used and (is_censored := _rows_censored_by(column)) is not None:
            candidates[k] = is_censored
    subjects = {key for k, key in enumerate(keys) if k not in candidates}

    def flags_the_value(k: int) -> bool:
        """Decide by its name, or else its place: a wide table has flags for each analyte."""
        stem = _FLAG_ENDING.sub("", keys[k])
        if stem and stem != keys[k] and stem in subjects:
            return stem == keys[value]
        return abs(k - value) == 1 or (len(candidates) <= 2 and not options.censored)

    ranked = sorted(filter(flags_the_value, candidates), key=lambda k: (abs(k - value), k < value))
    return {cells.columns[k]: candidates[k] for k in ranked}


def _rows_censored_by(column: pd.Series) -> np.ndarray | None:
    """Return the rows that a column marks as censored; None unless it looks like flags."""
    says_detected = guessing.matches(guessing.DETECTED, column.name)
    is_named = says_detected or guessing.matches(guessing.FLAG, column.name)
    if not is_named and (
        column.dtype.kind in "biufM" or len(distinct_texts(column.head(PREVIEW_ROWS))) > _MOST_FLAGS
    ):
        return None
    if len(texts := distinct_texts(column)) > _MOST_FLAGS:
        return None
    marks = {text: parse_flag(text) for text in texts}
    censoring = {
        text
        for text, mark in marks.items()
        if (mark in (Mark.BELOW, Mark.ABOVE) and (is_named or fold(text) not in ("left", "right")))
        or (mark is Mark.FALSE and says_detected)
        or (mark is Mark.TRUE and _SAYS_CENSORED.search(guessing.header_key(column.name)))
        or (mark is Mark.UNKNOWN and is_named and fold(text) in AMBIGUOUS_FLAGS)
    }
    n_unknown = sum(mark is Mark.UNKNOWN for mark in marks.values())
    has_other_words = n_unknown >= len(censoring) and n_unknown > len(marks) / 3
    if not censoring or (has_other_words and not is_named):
        return None
    return map_cells(column, censoring.__contains__)


def ignored_flag_warnings(
    cells: pd.DataFrame, options: ReadingOptions, response: Censored
) -> list[str]:
    """Return a warning if an unused column marks as censored some rows that were not read so."""
    is_uncensored = np.isin(response.kind, ["exact", "missing"])
    for name, is_censored in detect_flag_columns(cells, options).items():
        if (missed := is_censored & is_uncensored).any():
            column = cells.loc[missed, [name]].iloc[:, 0]  # The header may be repeated.
            return [
                f"Column {name!r} has {distinct_texts(column)[0]!r} or the like in "
                f"{name_rows(cells.index[missed])}, which were not read as censored. If it flags "
                f"the results, pass {shell_option('censored', name)} (censored=)."
            ]
    return []
