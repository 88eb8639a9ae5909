"""A trend's columns, in the types whose arithmetic means what the user does."""

from decimal import Decimal
from numbers import Real

import pandas as pd

from censspatial._model.trend import formula

_SAFE_INTEGER = 200  # Its eighth power still fits in 64 bits.


def for_arithmetic(covariates: pd.DataFrame, trend: str) -> pd.DataFrame:
    """Integers and Decimals as floats, and categories without the levels that no row has."""
    formula.check_powers(trend)
    used = [
        name for name in formula.trend_columns(trend) if list(covariates.columns).count(name) == 1
    ]
    if clashes := set(used) & formula.called_functions(trend):
        name = clashes.pop()
        raise ValueError(
            f"The trend uses {name!r} as a column and as a function. Rename the column."
        )
    numeric, multiplied = formula.numeric_columns(trend), formula.multiplied_columns(trend)
    covariates = covariates.copy(deep=False)
    for name in used:
        column = covariates[name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            covariates[name] = column.cat.remove_unused_categories()
        elif column.dtype.kind in "iu":
            may_overflow = name in multiplied and column.abs().max() > _SAFE_INTEGER
            if name in numeric or may_overflow:
                covariates[name] = column.astype(float)
        elif column.dtype.kind == "O" and name in numeric and _are_numbers(column.dropna()):
            covariates[name] = column.map(float, na_action="ignore").astype(float)
    return covariates


def _are_numbers(column: pd.Series) -> bool:
    """Whole numbers kept as objects may be meant as labels, so they stay categories."""
    kinds = set(map(type, column))
    return all(issubclass(kind, Real | Decimal) for kind in kinds) and any(
        issubclass(kind, float | Decimal) for kind in kinds
    )
