"""Converting the trend's columns to the types in which a formula means what the user does."""

import ast
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from censspatial._messages import name_rows
from censspatial._model.trend import parsing

_SAFE_INTEGER = 200  # Its eighth power still fits in 64 bits.


def with_arithmetic_types(covariates: pd.DataFrame, trend: str) -> pd.DataFrame:
    """Return a copy with floats for the trend's integers and Decimals, and no unused categories."""
    parsing.check_powers(trend)
    headers = list(covariates.columns)
    used = [name for name in parsing.trend_columns(trend) if headers.count(name) == 1]
    if clashes := set(used) & {ast.unparse(call.func) for call in parsing.function_calls(trend)}:
        raise ValueError(
            f"The trend uses {clashes.pop()!r} as a column and as a function. Rename the column."
        )
    numeric, multiplied = parsing.numeric_columns(trend), parsing.multiplied_columns(trend)
    covariates = covariates.copy(deep=False)
    for name in used:
        column = covariates[name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            covariates[name] = column.cat.remove_unused_categories()
        elif column.dtype.kind in "iu":
            may_overflow = name in multiplied and column.abs().max() > _SAFE_INTEGER
            if name in numeric or may_overflow:
                covariates[name] = column.astype(float)
        elif column.dtype.kind == "O" and name in numeric and _holds_reals(column.dropna()):
            covariates[name] = column.map(float, na_action="ignore").astype(float)
    return covariates


def _holds_reals(column: pd.Series) -> bool:
    """Return whether the objects are all numbers, and not all integers, which may be labels."""
    types = set(map(type, column))
    are_numbers = all(issubclass(kind, Real | Decimal) for kind in types)
    return are_numbers and any(issubclass(kind, float | Decimal) for kind in types)


def with_numpy_types(covariates: pd.DataFrame) -> pd.DataFrame:
    """Refuse missing cells, and convert in place to types that any formulaic reads alike."""
    for name, column in covariates.items():
        if (is_missing := column.isna()).any():
            rows = name_rows(column.index[is_missing])
            raise ValueError(f"The covariate {name!r} is missing (NaN) in {rows}.")
        if not isinstance(column.dtype, pd.CategoricalDtype):
            is_numeric = column.dtype.kind in "biuf"
            values = np.array(column.tolist()) if is_numeric else column.to_numpy(object)
            covariates[name] = pd.Series(values, column.index, values.dtype)
    return covariates
