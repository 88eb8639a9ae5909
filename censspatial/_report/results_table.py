"""The laboratory's own results, as a reader would look them up."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from censspatial._api.model import CensoredSpatialModel
from censspatial._messages import as_shown
from censspatial._samples.roles import sample_column
from censspatial._samples.samples import Samples

_NEAREST, _FEWEST_NEAREST = 0.1, 8  # of the results: those that a held date or depth is set beside


class Comparable(NamedTuple):
    """The results nearest to what a map holds."""

    n: int
    n_above: int
    spans: dict[str, tuple[Any, Any]]


def results_table(model: CensoredSpatialModel, samples: Samples, threshold: float) -> pd.DataFrame:
    """``model.sampled`` with each row's ``id``, ends and ``result`` as text, a ``size`` to
    sort by, and whether it is ``above`` the threshold or ``unclear``."""
    response = model.endog
    has_result = response.kind != "missing"
    lower, upper = response.lower[has_result], response.upper[has_result]
    table = model.sampled.assign(
        lower=lower, upper=upper, size=np.where(np.isinf(lower), upper, lower)
    )
    if "time" in table and table["time"].dtype.kind == "M":
        table["time"] = table["time"].dt.normalize()
    table["result"] = list(map(_written, lower, upper))
    table["above"] = (lower >= threshold) & (upper > threshold)
    table["unclear"] = (lower < threshold) & (upper > threshold)
    names = pd.Series([f"row {row}" for row in table.index], table.index)
    if column := sample_column(samples):
        given = samples.data[column][has_result].fillna("").astype(str).str.strip().to_numpy()
        names = names.mask(given != "", given)
    table["id"] = names
    if len(model.coord_names) > 1:
        table[["x", "y"]] = model.map_coords[has_result]
    return table


def _written(lower: float, upper: float) -> str:
    if lower == upper:
        return f"{lower:.10g}"
    if np.isinf(lower) or np.isinf(upper):
        return f"<{upper:.10g}" if np.isinf(lower) else f">{lower:.10g}"
    return f"{lower:.10g} to {upper:.10g}"


def comparable(table: pd.DataFrame, held: dict[str, Any]) -> Comparable:
    """``held`` has the map's ``time`` or ``depth``, or both."""
    for role, value in held.items():
        column = table[role]
        gaps = (column - (pd.Timestamp(value) if column.dtype.kind == "M" else value)).abs()
        size = min(max(int(_NEAREST * len(table)), _FEWEST_NEAREST), len(table))
        table = table[gaps <= gaps.sort_values().iloc[size - 1]]
    spans = {role: (as_shown(table[role].min()), as_shown(table[role].max())) for role in held}
    return Comparable(len(table), int(table["above"].sum()), spans)
