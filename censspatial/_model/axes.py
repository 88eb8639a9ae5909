"""A model's time, depth and sites: from its roles, or failing those from the columns it reads."""

from typing import Any

import numpy as np
import pandas as pd

from censspatial._inputs import Input
from censspatial._model.inputs.columns import Columns
from censspatial._model.specification import Specification
from censspatial._model.trend.design import FormulaDesign
from censspatial._samples import guessing
from censspatial._samples.cells import dates
from truncell._support import Array

_SHALLOW_SHARE = 0.05


def numbers_of(spec: Specification) -> dict[str, Array]:
    """Every column that the model reads as numbers, beside its first two coordinates. Dates are in
    years."""
    found = dict(zip(spec.coord_names[2:], spec.coords.T[2:], strict=True))
    found |= {n.column: values for n, values in spec.columns.values.items() if n.kind == "number"}
    if isinstance(spec.design, FormulaDesign):
        categories = spec.design.categories
        for name, column in spec.design.covariates.items():
            if name not in categories and column.dtype != bool:
                found[name] = column.to_numpy(float)
    return {name: values for name, values in found.items() if name not in spec.coord_names[:2]}


def time_column(spec: Specification) -> str | None:
    """None if the model does not vary with time."""
    used = list(numbers_of(spec))
    likely = [spec.roles.time, *spec.columns.calendar.columns, *guessing.named(guessing.TIME, used)]
    return next((name for name in likely if name in used), None)


def has_changing_map(spec: Specification) -> bool:
    """Whether time moves the level between the sites, and not only each site's own."""
    time = time_column(spec)
    shared = [t for t in spec.covariance.terms if not any(each.is_grouping for each in t.factors)]
    if any(name.column == time for term in shared for name in term.inputs):
        return True
    in_trend = spec.design.covariates if isinstance(spec.design, FormulaDesign) else ()
    return time in (*in_trend, *spec.coord_names)


def require_time(spec: Specification) -> str:
    if time := time_column(spec):
        return time
    raise ValueError(
        "This model does not vary with time. Fit with --auto --time COL, or with a covariance "
        "such as 'space + site * along(COL)'."
    )


def depth_column(spec: Specification) -> str | None:
    """None if the model does not vary with depth. In a trend, a height is the ground's."""
    used = [name for name in numbers_of(spec) if name != time_column(spec)]
    along = [name.column for name in spec.columns.values]
    likely = [spec.roles.depth, *spec.coord_names[2:], *guessing.named(guessing.DEPTH, used)]
    likely += guessing.named(guessing.VERTICAL, along)
    return next((name for name in likely if name in used), None)


def shallowest(spec: Specification, name: str) -> float:
    """The least depth that one location in twenty reaches up to, so that a stray one does not set
    it. Of heights, and of negative depths, the greatest."""
    values = numbers_of(spec)[name][spec.used]
    points_up = values.max() <= 0 or bool(guessing.named(guessing.HEIGHT, [name]))
    sign = -1 if points_up else 1
    tops = pd.Series(sign * values).groupby(_locations(spec)).min()
    return float(sign * np.quantile(tops, _SHALLOW_SHARE, method="lower")) + 0.0  # never -0


def as_written(spec: Specification, name: str, numbers: Array) -> list[Any]:
    """Numbers of a column as new sites give them: years go back to dates."""
    return _as_written(spec.columns, name, numbers)


def _as_written(columns: Columns, name: str, numbers: Array) -> list[Any]:
    column = columns.calendar.columns.get(name)
    if column is None:
        return list(map(float, numbers))
    origin = column.origin
    return [dates.from_years(each + origin) for each in numbers]


def own_table(spec: Specification, rows: Array) -> pd.DataFrame:
    """Some of the data's rows, as a table of new sites."""
    table: dict[str, Any] = {}
    if isinstance(spec.design, FormulaDesign):
        table |= {name: column.to_numpy()[rows] for name, column in spec.design.covariates.items()}
    for name, levels in spec.columns.levels.items():
        codes = spec.columns.values[Input("label", name)][rows]
        table.setdefault(name, np.array(levels, dtype=object)[codes])
    table |= {name: as_written(spec, name, each[rows]) for name, each in numbers_of(spec).items()}
    return pd.DataFrame(table | dict(zip(spec.coord_names, spec.coords[rows].T, strict=True)))


def _locations(spec: Specification) -> Array:
    """A number for the place of each row that has a result."""
    return np.unique(spec.coords[spec.used, :2], axis=0, return_inverse=True)[1].ravel()


def site_labels(spec: Specification) -> tuple[Columns, str | None]:
    """The column that names the sites: that role's, or a ``same`` that keeps to one place."""
    if spec.roles.site:
        return spec.roles.columns, spec.roles.site
    for name in (each for term in spec.covariance.terms for each in term.inputs):
        if name.kind == "label":
            pairs = np.unique([spec.columns.values[name][spec.used], _locations(spec)], axis=1)
            if pairs.shape[1] == len(np.unique(pairs[0])):
                return spec.columns, name.column
    return spec.columns, None


def site_groups(spec: Specification) -> tuple[Array, pd.Index]:
    """The site of each row that has a result, and the sites' names. Without `site_labels` they are
    the locations, each named by its first row."""
    columns, name = site_labels(spec)
    if name:
        codes = columns.values[Input("label", name)][spec.used]
        present, group = np.unique(codes, return_inverse=True)
        return group, pd.Index(np.array(columns.levels[name], dtype=object)[present], name=name)
    firsts = pd.Series(spec.used).groupby(_locations(spec)).transform("min")
    first, group = np.unique(firsts, return_inverse=True)
    return group, spec.index[first].rename("row")


def sampled(spec: Specification) -> pd.DataFrame:
    """The ``site``, and any ``time`` and ``depth``, of each row that has a result."""
    group, names = site_groups(spec)
    table = {"site": names[group].to_numpy()}
    for role, name in (("time", time_column(spec)), ("depth", depth_column(spec))):
        if name:
            table[role] = as_written(spec, name, numbers_of(spec)[name][spec.used])
        elif name := getattr(spec.roles, role):
            numbers = spec.roles.columns.values[Input("number", name)][spec.used]
            table[role] = _as_written(spec.roles.columns, name, numbers)
    return pd.DataFrame(table, spec.used).sort_index().set_axis(spec.index[np.sort(spec.used)])
