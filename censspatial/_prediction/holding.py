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
    """For what a grid does not vary: the median of a number or a date, the commonest category."""
    names, columns = spec.coord_names, spec.columns
    typical: dict[str, Any] = {name: float(np.median(spec.coords[:, 2])) for name in names[2:]}

    def middle(name: str, numbers: Array) -> float | str:
        if name in columns.calendar:
            return columns.calendar.typical(name, numbers)
        return float(np.median(numbers))

    for name, values in columns.values.items():
        if name.kind == "number":
            typical[name.column] = middle(name.column, values)
        elif name == spec.covariance.noise.by:
            typical[name.column] = columns.levels[name.column][np.bincount(values).argmax()]
    if isinstance(spec.design, FormulaDesign):
        categories = spec.design.categories
        for name, column in spec.design.covariates.items():
            is_category = name in categories or column.dtype == bool
            typical[name] = column.mode().tolist()[0] if is_category else middle(name, column)
    return {name: value for name, value in typical.items() if name not in names[:2]}


def default_hold(spec: Specification) -> dict[str, Any]:
    """The `typical_values`, but for the latest time and the shallowest depth."""
    held = typical_values(spec)
    if time := axes.time_column(spec):
        latest = axes.numbers_of(spec)[time][spec.used].max(keepdims=True)
        is_date = time in spec.columns.calendar
        held[time] = spec.columns.calendar.typical(time, latest) if is_date else float(latest[0])
    if depth := axes.depth_column(spec):
        held[depth] = axes.shallowest(spec, depth)
    return held


def completed(spec: Specification, hold: Hold | None) -> dict[str, Any]:
    """With the `default_hold` for what it lacks, and each date as year-month-day."""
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
    """The columns of labels in which each place has one of its own: it is a new well."""
    return [name for name in spec.columns.levels if name not in (*spec.coord_names, *hold)]


def check_names(spec: Specification, hold: Hold) -> None:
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


def looked_up(spec: Specification, points: Array, hold: Hold) -> tuple[dict[str, Any], Array]:
    """``hold`` with each raster's values at the points, and whether they all have one there.

    Where one has none, the typical value stands in.
    """
    crs = spec.origin.crs or (WGS84 if spec.geometry.lonlat else None)
    found, is_known = dict(hold), np.ones(len(points), dtype=bool)
    for name, given in hold.items():
        if isinstance(given, Raster):
            values = given.at(points, crs)
            is_known &= np.isfinite(values)
            found[name] = np.where(np.isfinite(values), values, typical_values(spec)[name])
    return found, is_known


def held_sites(spec: Specification, points: Array, hold: Hold, exog: Any = None) -> Sites:
    """``points`` (m, 2), with one value or m values for each name in ``hold``.

    A map reaches a little beyond the samples, where a trend in the coordinates may not exist, as
    with a spline or a log. It is then carried on level from the edge.
    """
    try:
        return _sites(spec, points, hold, exog)
    except ValueError:
        plan = plan_coordinates(spec)
        at_edge = _sites(spec, points.clip(plan.min(axis=0), plan.max(axis=0)), hold, exog)
    table = _table(spec, points, hold)
    inputs = spec.inputs_at(table[list(spec.coord_names)].to_numpy(float), table)
    return Sites(inputs, at_edge.exog, at_edge.index)


def _table(spec: Specification, points: Array, hold: Hold) -> pd.DataFrame:
    centres = dict(zip(spec.coord_names, points.T, strict=False))
    return pd.DataFrame({**centres, **dict.fromkeys(new_labels(spec, hold), UNNAMED), **hold})


def _sites(spec: Specification, points: Array, hold: Hold, exog: Any) -> Sites:
    table, names = _table(spec, points, hold), list(spec.coord_names)
    if isinstance(spec.design, FormulaDesign):
        return spec.new_sites(table, exog, tuple(names))
    return spec.new_sites(table[names].to_numpy(float), exog)
