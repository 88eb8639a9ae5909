"""Samples placed on suspicion. They have a level of their own, which predictions leave out."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from censspatial._files.cells.names import fold, match_column
from censspatial._files.cells.numerals import cell_text
from censspatial._model.inputs.columns import select_columns
from censspatial._parameters import Axis, Domain, Parameter
from censspatial._samples.cells.columns import refuse_cells
from truncell._support import Array

TARGETED = "targeted"
LEVEL = Parameter(
    TARGETED,
    "How much higher the level is in samples that were placed on suspicion",
    Domain.REAL,
    Axis(0.0, -np.inf, np.inf, unit=1.0),
)
_YES = ("1", "true", "t", "yes", "y", "x")
_NO = ("0", "false", "f", "no", "n", "")


class Targeting(NamedTuple):
    """The column that says which rows were placed on suspicion, and its answer for each."""

    column: str
    is_targeted: Array


def read_targeting(table: pd.DataFrame, name: str, has_result: Array) -> Targeting | None:
    """Read a yes/no column, in which a blank is no. Return None if no result was targeted."""
    try:
        column = match_column(name, table.columns)
    except ValueError as error:
        raise ValueError(f"In --targeted (targeted=): {error}") from None
    cells = select_columns(table, [column])[column]
    texts = pd.Series(["" if pd.isna(cell) else fold(cell_text(cell)) for cell in cells])
    is_unclear = ~texts.isin(_YES + _NO).to_numpy()
    refuse_cells(cells, is_unclear, "is neither yes nor no. Was this place chosen on suspicion?")
    is_targeted = texts.isin(_YES).to_numpy()
    if is_targeted[has_result].all():
        raise ValueError(
            f"Column {column!r} says that every sample was targeted, so none shows the rest of the "
            "ground. Without --targeted (targeted=), the answers are for ground like that sampled."
        )
    return Targeting(column, is_targeted) if is_targeted[has_result].any() else None
