"""Coordinates from a GeoDataFrame of points, without importing geopandas."""

from typing import Any

import numpy as np
import pandas as pd

from censspatial._samples.columns import refuse_cells


def with_point_columns(
    cells: pd.DataFrame, source: Any, lonlat: bool
) -> tuple[pd.DataFrame, list[str], bool, str | None]:
    """``cells`` with columns for the points of ``source``; their names, lonlat and the CRS."""
    points: Any = getattr(source, "geometry", None)
    if not hasattr(points, "geom_type"):
        raise ValueError("Name the columns of coordinates with --coords (coords=).")
    absent = (points.isna() | points.is_empty).to_numpy()
    kinds = pd.Series(points.geom_type.to_numpy(), index=cells.index, name=points.name)
    refuse_cells(
        kinds,
        ~absent & (kinds != "Point").to_numpy(),
        "is not a point. Use centroids, or name columns of coordinates with coords=.",
    )
    xy = np.full((len(cells), 2), np.nan)
    xy[~absent] = np.column_stack([points[~absent].x, points[~absent].y])

    crs = points.crs
    if crs is not None:
        if lonlat and not crs.is_geographic:
            raise ValueError(f"The points are in {crs.name}, not degrees: leave out lonlat=True.")
        lonlat = crs.is_geographic
    names = ["x", "y"]
    if {"x", "y"} & {name.lower() for name in cells}:
        names = [f"{points.name}_x", f"{points.name}_y"]
    cells = cells.assign(**dict(zip(names, xy.T, strict=True)))
    return cells, names, lonlat, None if crs is None else crs.to_string()
