"""Dividing the rows into folds."""

from typing import Any

import numpy as np
import pandas as pd

from censspatial._inputs import COORDINATES, Input
from censspatial._messages import unknown_name
from censspatial._model.specification import Specification
from truncell._support import Array, count

_MOST_VECCHIA_FOLDS = 100  # Each fold of a large survey takes a second or more.


def assign_folds(spec: Specification, folds: Any, by: Any, rng: np.random.Generator) -> Array:
    """Return the fold of each row of the problem, for ``cross_validate(folds, by=by)``."""
    if np.ndim(folds):
        if by is not None:
            raise ValueError("by= goes with a number of folds, not with a label for each row.")
        return _label_codes(spec, folds, "folds")
    if by is None:
        units, noun = np.arange(len(spec.problem)), "rows with a result"
    else:
        units, noun = _group_codes(spec, by), "groups"
    n_units = units.max() + 1
    if folds is None:
        if by is None or n_units > _MOST_VECCHIA_FOLDS:
            spec.solver_plan.require_dense(
                "Leave-one-out cross-validation", "Give a number of folds."
            )
        return spec.used if by is None else units
    if (k := count(folds, "folds", 2)) > n_units:
        raise ValueError(f"There are {n_units} {noun}, too few for {k} folds.")
    return (rng.permutation(n_units) % k)[units]


def _label_codes(spec: Specification, labels: Any, keyword: str) -> Array:
    """Return a code for each row of the problem, from a label for each of the user's rows."""
    codes = pd.factorize(np.asarray(labels))[0]
    is_whole = len(codes) == len(spec.response) and codes.min() >= 0
    if not is_whole or len(set(codes[spec.used])) < 2:
        raise ValueError(f"{keyword} must give every row a label, and there must be two or more.")
    return codes[spec.used]


def _group_codes(spec: Specification, by: Any) -> Array:
    """Return each row's group, numbered from 0. ``by`` is "site", a column's name or labels."""
    if not isinstance(by, str):
        return np.unique(_label_codes(spec, by, "by"), return_inverse=True)[1]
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
