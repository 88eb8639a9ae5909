"""Places on a map as new sites: every other column is held at a value."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from censspatial._geography.rasters import Raster
from censspatial._geography.surveyed import plan_coordinates
from censspatial._messages import unknown_name
from censspatial._model import axes
from censspatial._model.inputs.columns import UNNAMED
from censspatial._model.specification import Sites, Specification
from censspatial._model.trend.design import FormulaDesign
from censspatial._samples.coordinates.systems import WGS84
from truncell._support import Array

Hold = Mapping[str, Any]


def typical_values(spec: Specification) -> dict[str, Any]:
    """Return the median or the commonest category of each column that a map must hold."""
    names, columns = spec.coord_names, spec.columns
    typical: dict[str, Any] = {name: float(np.median(spec.coords[:, 2])) for name in names[2:]}

    def median(name: str, numbers: Array) -> float | str:
        if name in columns.calendar:
            return columns.calendar.typical(name, numbers)
        return float(np.median(numbers))

    for source, values in columns.values.items():
        if source.kind == "number":
            typical[source.column] = median(source.column, values)
        elif source == spec.covariance.noise.by:
            typical[source.column] = columns.levels[source.column][np.bincount(values).argmax()]
    categories = spec.categories
    for name, column in spec.covariates.items():
        is_category = name in categories or column.dtype == bool
        typical[name] = column.mode().tolist()[0] if is_category else median(name, column)
    return {name: value for name, value in typical.items() if name not in names[:2]}


def default_hold(spec: Specification) -> dict[str, Any]:
    """Return the `typical_values`, but with the latest time and the shallowest depth."""
    held = typical_values(spec)
    if time := spec.resolved_roles.modelled_time:
        latest = spec.numeric_columns[time][spec.used].max(keepdims=True)
        is_date = time in spec.columns.calendar
        held[time] = spec.columns.calendar.typical(time, latest) if is_date else float(latest[0])
    if depth := spec.resolved_roles.modelled_depth:
        held[depth] = axes.shallowest(spec, depth)
    return held


def complete_hold(spec: Specification, hold: Hold | None) -> dict[str, Any]:
    """Return ``hold`` with the `default_hold` for what it lacks, and dates as year-month-day."""
    held, calendar = default_hold(spec) | dict(hold or {}), spec.columns.calendar
    check_names(spec, held)
    for name, value in held.items():
        if np.ndim(value):
            raise ValueError(f"Hold {name!r} at one value. For several, use times= or depths=.")
        if name in calendar:
            day = calendar.dates(pd.Series([value], name=name)).iloc[0]
            held[name] = value if pd.isna(day) else str(day).removesuffix(" 00:00:00")
    return held


def new_labels(spec: Specification, hold: Hold) -> list[str]:
    """Return the columns of labels that are not held, so that each place gets a new label."""
    return [name for name in spec.columns.levels if name not in (*spec.coord_names, *hold)]


def check_names(spec: Specification, hold: Hold) -> None:
    """Raise a ValueError if ``hold`` names an unknown column, or lacks one that a map needs."""
    needed = typical_values(spec)
    known = [*needed, *new_labels(spec, needed)]
    for name in hold:
        if name not in known:
            raise ValueError(unknown_name("covariate to hold", name, known or ["(none)"]))
    if lacking := {name: value for name, value in needed.items() if name not in hold}:
        raise ValueError(
            f"A grid has no values for {', '.join(map(repr, lacking))}. Hold each at a value with "
            f"--hold NAME=VALUE (hold=), for instance {lacking}, or predict at your own sites."
        )


def look_up_rasters(spec: Specification, points: Array, hold: Hold) -> tuple[dict[str, Any], Array]:
    """Return ``hold`` with each raster's values at the points, and whether all cover each point.

    Where a raster has no value, the typical value is used.
    """
    crs = spec.origin.crs or (WGS84 if spec.geometry.lonlat else None)
    held, is_known = dict(hold), np.ones(len(points), dtype=bool)
    for name, raster in hold.items():
        if isinstance(raster, Raster):
            values = raster.at(points, crs)
            is_known &= np.isfinite(values)
            held[name] = np.where(np.isfinite(values), values, typical_values(spec)[name])
    return held, is_known


def held_sites(spec: Specification, points: Array, hold: Hold, exog: Any = None) -> Sites:
    """Return the sites at ``points`` (m, 2), with one or m values for each name in ``hold``.

    A map reaches a little beyond the samples, where a trend in the coordinates may not exist, as
    with a spline or a log. It is then carried on level from the edge.
    """
    try:
        return _sites_at(spec, points, hold, exog)
    except ValueError:  # An error that has another cause is raised again by the second try.
        plan = plan_coordinates(spec)
        at_edge = _sites_at(spec, points.clip(plan.min(axis=0), plan.max(axis=0)), hold, exog)
    table = _site_table(spec, points, hold)
    inputs = spec.inputs_at(table[list(spec.coord_names)].to_numpy(float), table)
    return Sites(inputs, at_edge.exog, at_edge.index)


def _site_table(spec: Specification, points: Array, hold: Hold) -> pd.DataFrame:
    """Return a row for each point: its coordinates, its new labels and the held values."""
    centres = dict(zip(spec.coord_names, points.T, strict=False))
    return pd.DataFrame({**centres, **dict.fromkeys(new_labels(spec, hold), UNNAMED), **hold})


def _sites_at(spec: Specification, points: Array, hold: Hold, exog: Any) -> Sites:
    """Return the sites at ``points``, with the trend evaluated at those very points."""
    table, names = _site_table(spec, points, hold), list(spec.coord_names)
    if isinstance(spec.design, FormulaDesign):
        return spec.new_sites(table, exog, tuple(names))
    return spec.new_sites(table[names].to_numpy(float), exog)
