"""A model's samples by time, depth and site, in the columns of its `resolved_roles`."""

from typing import Any

import numpy as np
import pandas as pd

from censspatial._inputs import Input
from censspatial._model.inputs.calendar import Calendar
from censspatial._model.specification import Specification
from censspatial._samples import guessing
from censspatial._samples.cells import dates
from truncell._support import Array

_SHALLOW_SHARE = 0.05  # of the locations, so that a stray one does not set the shallowest depth
_NEAREST_SHARE, _FEWEST_NEAREST = 0.1, 8  # With fewer rows, a share or a mean of them says little.


def has_changing_map(spec: Specification) -> bool:
    """Return whether time moves the level between the sites, and not only each site's own."""
    shared = [t for t in spec.covariance.terms if not any(f.is_grouping for f in t.factors)]
    in_covariance = [name.column for term in shared for name in term.inputs]
    time = spec.resolved_roles.modelled_time
    return time in (*in_covariance, *spec.covariates, *spec.coord_names)


def require_time(spec: Specification) -> str:
    """Return the time column that the model varies with, or raise a ValueError if it has none."""
    if time := spec.resolved_roles.modelled_time:
        return time
    raise ValueError(
        "This model does not vary with time. Fit with --auto --time COL, or with a covariance "
        "such as 'space + site * along(COL)'."
    )


def shallowest(spec: Specification, name: str) -> float:
    """Return the least depth in a column that one location in twenty reaches up to.

    Heights and negative depths point upward, so of those it is the greatest.
    """
    values = spec.numeric_columns[name][spec.used]
    points_up = values.max() <= 0 or bool(guessing.named(guessing.HEIGHT, [name]))
    sign = -1 if points_up else 1
    tops = pd.Series(sign * values).groupby(spec.location_codes).min()
    # Adding 0 turns -0 into 0.
    return float(sign * np.quantile(tops, _SHALLOW_SHARE, method="lower")) + 0.0


def nearest_rows(n: int, gaps: list[Array]) -> Array:
    """Return the positions among ``n`` rows of those with the least ``gaps``, such as from a date.

    By each array in turn the nearest tenth is kept, and at least eight, with any that tie.
    """
    rows = np.arange(n)
    for gap in gaps if n else ():
        size = min(max(int(_NEAREST_SHARE * len(rows)), _FEWEST_NEAREST), len(rows))
        rows = rows[gap[rows] <= np.sort(gap[rows])[size - 1]]
    return rows


def as_written(spec: Specification, name: str, numbers: Array) -> list[Any]:
    """Return numbers of a model's column as a user writes them: years go back to dates."""
    return _dates_or_floats(spec.columns.calendar, name, numbers)


def _dates_or_floats(calendar: Calendar, name: str, numbers: Array) -> list[Any]:
    """Return a column's numbers as dates if the calendar has that column, and else as floats."""
    if name not in calendar:
        return list(map(float, numbers))
    origin = calendar.columns[name].origin
    return [dates.from_years(years + origin) for years in numbers]


def rows_as_sites(spec: Specification, rows: Array) -> pd.DataFrame:
    """Return some of the data's rows as a table of new sites."""
    table = {name: column.to_numpy()[rows] for name, column in spec.covariates.items()}
    for name, levels in spec.columns.levels.items():
        codes = spec.columns.values[Input("label", name)][rows]
        table.setdefault(name, np.array(levels, dtype=object)[codes])
    for name, numbers in spec.numeric_columns.items():
        table[name] = as_written(spec, name, numbers[rows])
    return pd.DataFrame(table | dict(zip(spec.coord_names, spec.coords[rows].T, strict=True)))


def site_groups(spec: Specification) -> tuple[Array, pd.Index]:
    """Return the site number of each row that has a result, and the sites' names.

    Without a site column the sites are the locations, each named by its first row.
    """
    if name := spec.resolved_roles.site:
        columns = spec.roles.columns if spec.roles.site else spec.columns
        codes = columns.values[Input("label", name)][spec.used]
        present, group = np.unique(codes, return_inverse=True)
        return group, pd.Index(np.array(columns.levels[name], dtype=object)[present], name=name)
    firsts = pd.Series(spec.used).groupby(spec.location_codes).transform("min")
    first, group = np.unique(firsts, return_inverse=True)
    return group, spec.index[first].rename("row")


def sampled(spec: Specification) -> pd.DataFrame:
    """Return the ``site``, and any ``time`` and ``depth``, of each row that has a result."""
    group, names = site_groups(spec)
    table = {"site": names[group].to_numpy()}
    roles, named = spec.resolved_roles, spec.roles.columns
    for role, modelled in (("time", roles.modelled_time), ("depth", roles.modelled_depth)):
        if modelled:
            table[role] = as_written(spec, modelled, spec.numeric_columns[modelled][spec.used])
        elif name := getattr(roles, role):
            numbers = named.values[Input("number", name)][spec.used]
            table[role] = _dates_or_floats(named.calendar, name, numbers)
    return pd.DataFrame(table, spec.used).sort_index().set_axis(spec.index[np.sort(spec.used)])
