"""A column of censoring flags."""

import re

import numpy as np
import pandas as pd

from censspatial._files.headers import fold, match_column
from censspatial._files.numerals import cell_text
from censspatial._samples.columns import Codes, Column, listed_codes
from censspatial._samples.spellings import Mark, parse_flag

_SAYS_DETECTED = re.compile(r"(?:is|was)?[_.]?detect(?:ed|ion)?[_.]?(?:flag|yn|y/n)?\??")


def read_flags(frame: pd.DataFrame, name: str, missing: Codes) -> Column:
    """The mark of each flag. Only a flag that is a missing code, such as ``R``, stays unknown."""
    cells = frame[match_column(name, frame.columns)]
    if cells.dtype.kind in "biuf":
        number = cells.to_numpy(dtype=float, na_value=np.nan)
        mark = np.select(
            [number == 1, number == 0, np.isnan(number)],
            [Mark.TRUE, Mark.FALSE, Mark.EMPTY],
            Mark.UNKNOWN,
        )
    else:
        position, distinct = pd.factorize(cells.to_numpy(dtype=object))
        mark = np.array([*(parse_flag(str(cell)) for cell in distinct), Mark.EMPTY])[position]
    flags = Column(cells, np.full(len(cells), np.nan), mark.astype(np.int8))

    unknown = mark == Mark.UNKNOWN
    if unknown.any():
        codes = {fold(cell_text(code)) for code in listed_codes(missing)}
        unknown[unknown] = [fold(cell_text(cell)) not in codes for cell in cells[unknown]]
        flags.refuse(
            unknown,
            "is not a known flag (0/1, TRUE/FALSE, yes/no, <, =, >, U, J, Not Detected). "
            "If it marks a row with no usable result, say so with --missing (missing=).",
        )
    if _SAYS_DETECTED.fullmatch(fold(cells.name)):
        flags.refuse(
            mark == Mark.TRUE,
            "would mean 'censored' for --censored (censored=), but the column's name suggests "
            "the opposite. Write '<' for non-detects and '=' for the rest, or rename the column.",
        )
    return flags
