"""Dividing the rows into folds."""

from typing import Any

import numpy as np
import pandas as pd

from censspatial._inputs import COORDINATES, Input
from censspatial._messages import unknown_name
from censspatial._model.specification import Specification
from truncell._support import Array, count

_MOST_SPARSE_FOLDS = 100  # Each fold of a large survey takes a second or more.


def assign_folds(spec: Specification, folds: Any, by: Any, rng: np.random.Generator) -> Array:
    """A fold for each row of the problem. The arguments are those of ``cross_validate``."""
    if np.ndim(folds):
        if by is not None:
            raise ValueError("by= goes with a number of folds, not with a label for each row.")
        return _given(spec, folds, "folds")
    if by is None:
        units, noun = np.arange(len(spec.problem)), "rows with a result"
    else:
        units, noun = _groups(spec, by), "groups"
    size = units.max() + 1
    if folds is None:
        if by is None or size > _MOST_SPARSE_FOLDS:
            spec.problem.require_dense("Leave-one-out cross-validation", "Give a number of folds.")
        return spec.used if by is None else units
    if (k := count(folds, "folds", 2)) > size:
        raise ValueError(f"There are {size} {noun}, too few for {k} folds.")
    return (rng.permutation(size) % k)[units]


def _given(spec: Specification, labels: Any, role: str) -> Array:
    numbers = pd.factorize(np.asarray(labels))[0]
    is_whole = len(numbers) == len(spec.response) and numbers.min() >= 0
    if not is_whole or len(set(numbers[spec.used])) < 2:
        raise ValueError(f"{role} must give every row a label, and there must be two or more.")
    return numbers[spec.used]


def _groups(spec: Specification, by: Any) -> Array:
    """Numbered from 0."""
    if not isinstance(by, str):
        return np.unique(_given(spec, by, "by"), return_inverse=True)[1]
    inputs = spec.problem.inputs
    known = {"site": COORDINATES} if COORDINATES in inputs else {}
    known |= {column: Input("label", column) for column in spec.columns.levels}
    if by not in known:
        advice = "For a column that the model does not read, pass the column itself."
        raise ValueError(f"{unknown_name('grouping', by, known)} {advice}")
    groups = inputs.only([known[by]]).grouping().group
    if not groups.any():
        raise ValueError(f"Every row has the same {by}, so none can be left out.")
    return groups
