"""Reading a column of censoring flags."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from censspatial._files.cells.names import fold
from censspatial._files.cells.numerals import cell_text
from censspatial._messages import unknown_name
from censspatial._samples import guessing
from censspatial._samples.agencies import HeaderFinder
from censspatial._samples.assembling.assembly import AssembledTable
from censspatial._samples.cells import columns
from censspatial._samples.cells.spellings import Mark, parse_flag
from censspatial._samples.messages import shell_option
from censspatial._samples.options import ReadingOptions

_MARKS = {"below": Mark.BELOW, "above": Mark.ABOVE, "exact": Mark.PLAIN, "missing": Mark.DISCARDED}
AMBIGUOUS_FLAGS = {
    "d": "may mean detected, or below the detection limit",
    "q": "may qualify a detection, or mean below the quantification limit",
}


def declared_marks(means: Mapping[str, str]) -> dict[str, Mark]:
    """Check the option ``flag_means``, and return its marks by each code's folded text."""
    if not isinstance(means, Mapping):
        raise ValueError(f"flag_means must map a code to one of {list(_MARKS)}, not {means!r}.")
    for meaning in means.values():
        if fold(meaning) not in _MARKS:
            raise ValueError(unknown_name("meaning for --flag-means", meaning, _MARKS))
    return {fold(cell_text(code)): _MARKS[fold(meaning)] for code, meaning in means.items()}


def _implied_meanings(cells: pd.Series) -> dict[str, str]:
    """Return what D and Q mean, where a column's other flags show it.

    Among ICES's flags, which ``~`` joins, both mean below a limit. Beside ND or U, D is detected.
    """
    texts = set(map(fold, columns.distinct_texts(cells)))
    implied = {code: "below" for code in AMBIGUOUS_FLAGS if {f"<~{code}", f"{code}~<"} & texts}
    worded = (text for text in texts if text.startswith(("u", "nd", "no")))
    if any(parse_flag(text) is Mark.BELOW for text in worded):
        if "d" in implied:  # The two signs disagree.
            del implied["d"]
        else:
            implied["d"] = "exact"
    return implied


def with_flag_meanings(table: AssembledTable, options: ReadingOptions) -> ReadingOptions:
    """Return the options with the meanings that the agency, and the unfiltered flags, imply."""
    if options.censored is None:
        return options
    flags = columns.column_named(table.cells, options.censored)
    means = _implied_meanings(flags)
    if table.agency and HeaderFinder([flags.name])(table.agency.flags):
        means |= {fold(code): meaning for code, meaning in table.agency.flag_means.items()}
    return replace(options, flag_means=means | dict(options.flag_means))


def flag_marks(cells: pd.Series, options: ReadingOptions) -> NDArray[np.int8]:
    """Return each flag's mark. A missing code is DISCARDED, unless it is the number 0 or 1."""
    declared = declared_marks(_implied_meanings(cells))
    for code in columns.listed_codes(options.missing):
        if columns.as_number(code) not in (0, 1):
            declared[fold(cell_text(code))] = Mark.DISCARDED
    declared |= declared_marks(options.flag_means)
    return columns.map_cells(cells, lambda text: parse_flag(text, declared)).astype(np.int8)


def read_flags(cells: pd.Series, options: ReadingOptions) -> columns.ParsedColumn:
    """Return a column of flags with their marks, refusing any flag whose meaning is in doubt."""
    flags = columns.ParsedColumn(cells, np.full(len(cells), np.nan), flag_marks(cells, options))
    if (unknown := flags.mark == Mark.UNKNOWN).any():
        text = flags.first_text(unknown)
        problem = AMBIGUOUS_FLAGS.get(
            fold(text), "is not a known flag (0/1, TRUE/FALSE, yes/no, <, =, >, U, J, Not Detected)"
        )
        flags.refuse(
            unknown,
            f"{problem}. Say what it means with {shell_option('flag-means', f'{text[:60]}=below')} "
            "(flag_means=), or with above, exact or missing.",
        )
    if guessing.matches(guessing.DETECTED, cells.name):
        declared, is_true = declared_marks(options.flag_means), flags.mark == Mark.TRUE
        flags.refuse(
            is_true & columns.map_cells(cells, lambda text: fold(text) not in declared),
            "would mean 'censored' for --censored (censored=), but the column's name suggests "
            "the opposite. Say what each flag means, as in "
            f"{shell_option('flag-means', f'{flags.first_text(is_true)}=exact')}.",
        )
    return flags
