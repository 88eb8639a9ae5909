"""The laboratory's own results, as a reader would look them up."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from censspatial._api.model import CensoredSpatialModel
from censspatial._messages import as_shown
from censspatial._model.axes import nearest_rows
from censspatial._samples.roles import sample_column
from censspatial._samples.samples import Samples


class NearestResults(NamedTuple):
    """The number of results near a map's time and depth, how many of them are above the threshold,
    and their least and greatest ``time`` and ``depth`` as text."""

    n: int
    n_above: int
    spans: dict[str, tuple[Any, Any]]


def results_table(model: CensoredSpatialModel, samples: Samples, threshold: float) -> pd.DataFrame:
    """Return ``model.sampled`` with each row's ``id``, ``lower`` and ``upper`` ends, ``result`` as
    text, ``size`` to sort by, ``x`` and ``y``, and whether it is ``above`` the threshold or
    ``unclear``."""
    response = model.endog
    has_result = response.kind != "missing"
    lower, upper = response.lower[has_result], response.upper[has_result]
    table = model.sampled.assign(
        lower=lower, upper=upper, size=np.where(np.isinf(lower), upper, lower)
    )
    if "time" in table and table["time"].dtype.kind == "M":
        table["time"] = table["time"].dt.normalize()
    table["result"] = list(map(_result_text, lower, upper))
    table["above"] = (lower >= threshold) & (upper > threshold)
    table["unclear"] = (lower < threshold) & (upper > threshold)
    names = pd.Series([f"row {row}" for row in table.index], table.index)
    if column := sample_column(samples):
        ids = samples.data[column][has_result].fillna("").astype(str).str.strip().to_numpy()
        names = names.mask(ids != "", ids)
    table["id"] = names
    if len(model.coord_names) > 1:
        table[["x", "y"]] = model.map_coords[has_result]
    return table


def _result_text(lower: float, upper: float) -> str:
    """Return an interval as a laboratory writes it: ``3``, ``<3``, ``>3`` or ``3 to 5``."""
    if lower == upper:
        return f"{lower:.10g}"
    if np.isinf(lower) or np.isinf(upper):
        return f"<{upper:.10g}" if np.isinf(lower) else f">{lower:.10g}"
    return f"{lower:.10g} to {upper:.10g}"


def nearest_results(table: pd.DataFrame, held: dict[str, Any]) -> NearestResults:
    """Count the results nearest to the ``time``, ``depth`` or both in ``held``."""
    gaps = [
        (table[role] - (pd.Timestamp(value) if table[role].dtype.kind == "M" else value)).abs()
        for role, value in held.items()
    ]
    table = table.iloc[nearest_rows(len(table), [gap.to_numpy() for gap in gaps])]
    spans = {role: (as_shown(table[role].min()), as_shown(table[role].max())) for role in held}
    return NearestResults(len(table), int(table["above"].sum()), spans)
