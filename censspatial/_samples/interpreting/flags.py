"""A column of censoring flags."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from censspatial._files.tables.headers import fold, match_column
from censspatial._files.tables.numerals import cell_text
from censspatial._messages import unknown_name
from censspatial._samples import guessing
from censspatial._samples.cells.columns import Codes, Column, by_cell, code_number, listed_codes
from censspatial._samples.cells.spellings import Mark, parse_flag
from censspatial._samples.request import option

MEANINGS = {
    "below": Mark.BELOW,
    "above": Mark.ABOVE,
    "exact": Mark.PLAIN,
    "missing": Mark.DISCARDED,
}

_IN_DOUBT = {
    "d": "may mean detected, or below the detection limit",
    "q": "may qualify a detection, or mean below the quantification limit",
}


def declared_marks(means: Mapping[str, str]) -> dict[str, Mark]:
    """``flag_means``, checked, by each code's folded text."""
    if not isinstance(means, Mapping):
        raise ValueError(f"flag_means must map a code to one of {list(MEANINGS)}, not {means!r}.")
    for meaning in means.values():
        if fold(meaning) not in MEANINGS:
            raise ValueError(unknown_name("meaning for --flag-means", meaning, MEANINGS))
    return {fold(cell_text(code)): MEANINGS[fold(meaning)] for code, meaning in means.items()}


def implied_meanings(cells: pd.Series) -> dict[str, str]:
    """Of D and Q, by their company. In ICES's flags, which ``~`` joins, both mean below a limit.
    Beside ND or U, D is a detection."""
    texts = {fold(cell_text(cell)) for cell in pd.unique(cells.to_numpy(dtype=object))}
    implied = {code: "below" for code in _IN_DOUBT if {f"<~{code}", f"{code}~<"} & texts}
    worded = (text for text in texts if text.startswith(("u", "nd", "no")))
    if any(parse_flag(text) is Mark.BELOW for text in worded):
        if "d" in implied:  # The two signs disagree.
            del implied["d"]
        else:
            implied["d"] = "exact"
    return implied


def flag_marks(cells: pd.Series, means: Mapping[str, str], missing: Codes) -> NDArray[np.int8]:
    """A flag that is a missing code is discarded, unless it is the number 0 or 1."""
    codes = [code for code in listed_codes(missing) if code_number(code) not in (0, 1)]
    declared = declared_marks(implied_meanings(cells))
    declared |= {fold(cell_text(code)): Mark.DISCARDED for code in codes}
    declared |= declared_marks(means)
    return by_cell(cells, lambda text: parse_flag(text, declared)).astype(np.int8)


def read_flags(frame: pd.DataFrame, name: str, means: Mapping[str, str], missing: Codes) -> Column:
    """The mark of each flag."""
    cells = frame[match_column(name, frame.columns)]
    mark = flag_marks(cells, means, missing)
    flags = Column(cells, np.full(len(cells), math.nan), mark)
    if (unknown := mark == Mark.UNKNOWN).any():
        text = cell_text(cells.iloc[int(unknown.argmax())])
        doubt = _IN_DOUBT.get(
            fold(text), "is not a known flag (0/1, TRUE/FALSE, yes/no, <, =, >, U, J, Not Detected)"
        )
        flags.refuse(unknown, f"{doubt}. {how_to_declare(text)}")
    if guessing.DETECTED.fullmatch(guessing.bare(cells.name)):
        declared = by_cell(cells, lambda text: fold(text) in declared_marks(means))
        text = cell_text(cells.iloc[int((mark == Mark.TRUE).argmax())])
        flags.refuse(
            (mark == Mark.TRUE) & ~declared,
            "would mean 'censored' for --censored (censored=), but the column's name suggests "
            "the opposite. Say what each flag means, as in "
            f"{option('flag-means', f'{text}=exact')}.",
        )
    return flags


def how_to_declare(text: str) -> str:
    return (
        f"Say what it means with {option('flag-means', f'{text[:60]}=below')} (flag_means=), or "
        "with above, exact or missing."
    )
