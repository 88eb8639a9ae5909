"""Coordinates from a GeoSeries of points, without importing geopandas."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from censspatial._samples.cells.columns import refuse_cells
from censspatial._samples.coordinates.systems import as_text
from truncell._support import Array

_SAME_PLACE = 1e-3  # of the points' extent: columns saved beside them are often rounded


def point_array(points: Any) -> Array:
    """Shape (n, 3), with NaN for a point, or a Z, that is absent."""
    absent = (points.isna() | points.is_empty).to_numpy()
    kinds = pd.Series(points.geom_type.to_numpy(), index=points.index, name=points.name)
    refuse_cells(
        kinds,
        ~absent & (kinds != "Point").to_numpy(),
        "is not a point. Use centroids, or name columns of coordinates with coords=.",
    )
    xyz = np.full((len(points), 3), np.nan)
    xyz[~absent] = np.column_stack([points[~absent].x, points[~absent].y, points[~absent].z])
    return xyz


def modelled_axes(xyz: Array, is_geographic: bool) -> tuple[int, str | None]:
    """How many of the axes are coordinates, and what to say of Z.

    Z is one where it tells apart points at one place, as in a borehole. Elsewhere it is usually the
    height of the ground.
    """
    located = xyz[np.isfinite(xyz).all(axis=1)]
    if len(np.unique(located[:, 2])) < 2:
        return 2, None
    is_stacked = len(np.unique(located, axis=0)) > len(np.unique(located[:, :2], axis=0))
    if is_stacked and not is_geographic:
        return 3, "Some points differ only in Z, so it was taken as a third coordinate."
    return 2, (
        "The points' Z was not used. To model it, put it in a column, and name that as a third "
        "coordinate, in along(), or in the trend."
    )


def are_the_points(columns: Array, points: Any) -> bool:
    """Whether the first two ``columns`` say what the geometry does."""
    is_point = ((points.geom_type == "Point") & ~points.is_empty).to_numpy()
    if columns.shape[1] < 2 or not is_point.any():
        return False
    xy = np.column_stack([points[is_point].x, points[is_point].y])
    gaps = np.abs(columns[is_point, :2] - xy)
    allowed = _SAME_PLACE * np.ptp(xy, axis=0).max() + 1e-6 * np.abs(xy).max()
    return bool(np.isfinite(gaps).any() and np.nanmax(gaps) <= allowed)


def system_of(points: Any, lonlat: bool) -> tuple[str | None, bool]:
    """Their coordinate system, and whether it is longitude and latitude."""
    if points.crs is None:
        return None, lonlat
    if lonlat and not points.crs.is_geographic:
        raise ValueError(
            f"lonlat=True, but the points are in the projected system {points.crs.name}, not "
            "degrees: leave out lonlat=True."
        )
    return as_text(points.crs), points.crs.is_geographic


def system_of_columns(columns: Array, points: Any, lonlat: bool) -> tuple[str | None, bool]:
    """That of the points, if named ``columns`` repeat them."""
    if are_the_points(columns, points):
        return system_of(points, lonlat)
    if (
        points.crs is not None
        and points.crs.is_geographic
        and are_the_points(columns[:, 1::-1], points)
    ):
        raise ValueError("The coordinates are latitude and longitude: name longitude first.")
    return None, lonlat


def with_point_columns(
    cells: pd.DataFrame, points: Any
) -> tuple[pd.DataFrame, Sequence[str], str | None]:
    """``cells`` with columns for the ``points``; their names; and what to say of Z."""
    xyz = point_array(points)
    dim, remark = modelled_axes(xyz, system_of(points, False)[1])
    names = ["x", "y", "z"][:dim]
    if set(names) & {name.lower() for name in cells}:
        names = [f"{points.name}_{name}" for name in names]
    return cells.assign(**dict(zip(names, xyz.T, strict=False))), names, remark
