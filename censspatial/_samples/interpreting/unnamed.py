"""Columns of flags that the user did not name."""

import re

import numpy as np
import pandas as pd

from censspatial._files.tables.headers import fold
from censspatial._messages import name_rows
from censspatial._samples import guessing
from censspatial._samples.cells.columns import by_cell, texts_of
from censspatial._samples.cells.spellings import Mark, parse_flag
from censspatial._samples.censored import Censored
from censspatial._samples.request import Request, option

_GLANCE, _MOST_FLAGS = 2000, 40  # A column with more distinct cells, in so many rows, has no flags.
_FLAG_ENDING = re.compile(r"(?:flags?|qual(?:ifier)?|q|rmk|remarks?|cens(?:ored)?|nd|cd|code)+$")
_SAYS_CENSORED = re.compile(r"cens|nondetect|^(?:is)?(?:nd|bdl)$")


def flag_columns(cells: pd.DataFrame, request: Request) -> dict[str, np.ndarray]:
    """The unnamed columns that look like the results' flags, and the rows that each censors."""
    headers = list(cells.columns)
    used = set(map(fold, [*request.of_response, *(request.coords or ())]))
    own = next(k for k, name in enumerate(headers) if fold(name) == fold(request.results[0]))
    subject = guessing.bare(headers[own])
    found = {}
    for k, (name, column) in enumerate(cells.items()):
        if fold(name) not in used and (is_censored := _as_flags(str(name), column)) is not None:
            found[k] = is_censored
    others = {guessing.bare(name) for k, name in enumerate(headers) if k != own and k not in found}

    def is_ours(k: int) -> bool:
        """A wide table has flags for each analyte, named after it or standing beside it."""
        stem = _FLAG_ENDING.sub("", guessing.bare(headers[k]))
        if stem and stem != guessing.bare(headers[k]) and stem in (subject, *others):
            return stem == subject
        return abs(k - own) == 1 or (len(found) <= 2 and not request.censored)

    ranked = sorted(filter(is_ours, found), key=lambda k: (abs(k - own), k < own))
    return {headers[k]: found[k] for k in ranked}


def _as_flags(name: str, column: pd.Series) -> np.ndarray | None:
    """The rows that it censors, if it holds flags."""
    says_detected = bool(guessing.DETECTED.fullmatch(guessing.bare(name)))
    is_named = says_detected or bool(guessing.FLAG.fullmatch(guessing.bare(name)))
    if not is_named and (
        column.dtype.kind in "biufM" or len(texts_of(column.head(_GLANCE))) > _MOST_FLAGS
    ):
        return None
    texts = texts_of(column)
    if len(texts) > _MOST_FLAGS:
        return None
    marks = {text: parse_flag(text) for text in texts}
    censoring = {
        text
        for text, mark in marks.items()
        if (mark in (Mark.BELOW, Mark.ABOVE) and (is_named or fold(text) not in ("left", "right")))
        or (mark is Mark.FALSE and says_detected)
        or (mark is Mark.TRUE and _SAYS_CENSORED.search(guessing.bare(name)))
        or (is_named and fold(text) in ("d", "q") and mark is Mark.UNKNOWN)
    }
    n_unknown = sum(mark is Mark.UNKNOWN for mark in marks.values())
    if not censoring or (
        not is_named and n_unknown > len(censoring) - 1 and n_unknown > len(marks) / 3
    ):
        return None
    return by_cell(column, censoring.__contains__)


def unnamed_flags(cells: pd.DataFrame, request: Request, response: Censored) -> list[str]:
    """Warn of a column that marks as censored some rows which were not read so."""
    is_plain = np.isin(response.kind, ["exact", "missing"])
    warnings = []
    for name, is_censored in flag_columns(cells, request).items():
        if (missed := is_censored & is_plain).any():
            column = cells.loc[missed, [name]].iloc[:, 0]
            warnings.append(
                f"Column {name!r} has {texts_of(column)[0]!r} or the like in "
                f"{name_rows(cells.index[missed])}, which were not read as censored. If it flags "
                f"the results, pass {option('censored', name)} (censored=)."
            )
    return warnings[:1]
