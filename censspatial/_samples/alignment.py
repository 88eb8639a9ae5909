"""Arrays as users hand them over: Series with labels of their own, and masks."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from censspatial._messages import DataWarning


def index_of(values: Any) -> pd.Index | None:
    return values.index if hasattr(values, "iloc") else None


def unmasked(values: Any) -> Any:
    """With NaN for what a masked array hides."""
    return np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else values


def _is_counting(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def aligned(values: Any, index: pd.Index | None, name: str) -> Any:
    """``values`` in the order of ``index``.

    A Series or a DataFrame goes by its labels if it has them all. If it has not, it goes by
    position, provided that one of the two only counts its rows.
    """
    own = index_of(values)
    if own is None or index is None or own.equals(index):
        return values
    is_counting = _is_counting(own) or _is_counting(index)
    if own.is_unique and index.isin(own).all():
        if is_counting and len(own) == len(index):
            warnings.warn(
                f"The index of {name} is in another order than the rest, and it was matched by "
                "label. To match it by position, pass its values: .to_numpy().",
                DataWarning,
                stacklevel=3,
            )
        return values.loc[index]
    if is_counting or len(own) != len(index):  # A wrong length is refused later, with the counts.
        return values
    raise ValueError(
        f"The index of {name} has other labels than the rest, so their rows cannot be matched. "
        "Give them one index or, to match them by position, pass values: .to_numpy()."
    )
