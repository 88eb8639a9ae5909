"""Coordinates from a GeoSeries of points, without importing geopandas."""

from typing import Any

import numpy as np
import pandas as pd

from censspatial._samples.cells.columns import refuse_cells
from censspatial._samples.coordinates.systems import system_as_text
from truncell._support import Array

_ROUNDING = 1e-3  # Columns saved beside points may be rounded by this share of their extent.


def point_array(points: Any) -> Array:
    """Return x, y and z with shape (n, 3), and NaN for a point, or a Z, that is absent."""
    absent = (points.isna() | points.is_empty).to_numpy()
    kinds = pd.Series(points.geom_type.to_numpy(), index=points.index, name=points.name)
    problem = "is not a point. Use centroids, or name columns of coordinates with coords=."
    refuse_cells(kinds, ~absent & (kinds != "Point"), problem)
    xyz = np.full((len(points), 3), np.nan)
    xyz[~absent] = np.column_stack([points[~absent].x, points[~absent].y, points[~absent].z])
    return xyz


def modelled_axes(xyz: Array, is_geographic: bool) -> tuple[int, str | None]:
    """Return how many of the points' axes are coordinates, and any warning about Z.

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


def columns_match_points(columns: Array, points: Any) -> bool:
    """Return whether the first two ``columns`` are the points' x and y, but for rounding."""
    is_point = ((points.geom_type == "Point") & ~points.is_empty).to_numpy()
    if columns.shape[1] < 2 or not is_point.any():
        return False
    xy = np.column_stack([points[is_point].x, points[is_point].y])
    gaps = np.abs(columns[is_point, :2] - xy)
    allowed = _ROUNDING * np.ptp(xy, axis=0).max() + 1e-6 * np.abs(xy).max()
    return bool(np.isfinite(gaps).any() and np.nanmax(gaps) <= allowed)


def system_of(points: Any, lonlat: bool) -> tuple[str | None, bool]:
    """Return the points' coordinate system, and whether it is longitude and latitude."""
    if points.crs is None:
        return None, lonlat
    if lonlat and not points.crs.is_geographic:
        raise ValueError(
            f"lonlat=True, but the points are in the projected system {points.crs.name}, not "
            "degrees: leave out lonlat=True."
        )
    return system_as_text(points.crs), points.crs.is_geographic


def system_of_columns(columns: Array, points: Any, lonlat: bool) -> tuple[str | None, bool]:
    """Return `system_of` the points if the ``columns`` match them, and else no system."""
    if columns_match_points(columns, points):
        return system_of(points, lonlat)
    is_geographic = points.crs is not None and points.crs.is_geographic
    if is_geographic and columns_match_points(columns[:, 1::-1], points):
        raise ValueError("The coordinates are latitude and longitude: name longitude first.")
    return None, lonlat
