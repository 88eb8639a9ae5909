"""Arrays as users hand them over: Series with labels of their own, and masks."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from censspatial._messages import DataWarning


def index_of(values: Any) -> pd.Index | None:
    """Return the index of a Series or a DataFrame, and None for anything else."""
    return values.index if hasattr(values, "iloc") else None


def unmasked(values: Any) -> Any:
    """Return a masked array with NaN for what it hides, and anything else as it is."""
    return np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else values


def aligned(values: Any, index: pd.Index | None, name: str) -> Any:
    """Return ``values`` in the order of ``index``.

    A Series or a DataFrame goes by its labels if it has them all. If it has not, it goes by
    position, provided that one of the two indexes only counts its rows.
    """
    labels = index_of(values)
    if labels is None or index is None or labels.equals(index):
        return values
    is_positional = any(rows.equals(pd.RangeIndex(len(rows))) for rows in (labels, index))
    if labels.is_unique and index.isin(labels).all():
        if is_positional and len(labels) == len(index):
            warnings.warn(
                f"The index of {name} is in another order than the rest, and it was matched by "
                "label. To match it by position, pass its values: .to_numpy().",
                DataWarning,
                stacklevel=3,
            )
        return values.loc[index]
    if is_positional or len(labels) != len(index):  # A wrong length is refused later.
        return values
    raise ValueError(
        f"The index of {name} has other labels than the rest, so their rows cannot be matched. "
        "Give them one index or, to match them by position, pass values: .to_numpy()."
    )
