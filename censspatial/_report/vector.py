"""Contours, regions and points as a GeoPackage or GeoJSON."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from contourpy import contour_generator

from censspatial._prediction.grid import GridPrediction
from censspatial._samples.coordinates.systems import LOCAL, WGS84
from truncell._support import Array

SUFFIXES = (".gpkg", ".geojson")

_CHANCES = 0.05, 0.5, 0.95  # These mean possibly, more likely than not, and all but surely.


def _contour_generator(grid: GridPrediction, values: Array) -> Any:
    """Return a contourpy generator for one value in each cell, with masked cells left out."""
    image = np.ma.masked_invalid(grid.image(values))
    return contour_generator(grid.x, grid.y, image, line_type="Separate", fill_type="OuterOffset")


def median_contours(grid: GridPrediction, levels: Sequence[float]) -> pd.DataFrame:
    """Return the lines where the predicted median is each level; by default, eight round ones."""
    median = grid.prediction.quantile(0.5, obs=True, data_units=True)
    if not levels:
        shown = median[grid.near.ravel()]
        quantiles: Any = np.quantile(shown, (np.arange(8) + 0.5) / 8) if len(shown) else []
        levels = sorted({float(f"{level:.2g}") for level in quantiles})
    surface = _contour_generator(grid, median)
    lines = [shapely.MultiLineString(surface.lines(level)) for level in levels]
    return _without_empty(pd.DataFrame({"level": levels, "geometry": lines}))


def exceedance_areas(grid: GridPrediction, thresholds: Sequence[float]) -> pd.DataFrame:
    """Return the areas where a new sample's chance above each threshold reaches 5%, 50% and 95%."""
    rows = []
    for threshold in dict.fromkeys(thresholds):
        surface = _contour_generator(grid, grid.prediction.exceedance(threshold))
        for least in _CHANCES:
            rings = [
                np.split(points, cuts[1:-1])
                for points, cuts in zip(*surface.filled(least, 2), strict=True)
            ]
            polygons = shapely.MultiPolygon([(outer, holes) for outer, *holes in rings])
            rows.append((threshold, least, polygons.buffer(0)))
    return _without_empty(pd.DataFrame(rows, columns=["threshold", "chance_at_least", "geometry"]))


def _without_empty(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows whose ``geometry`` is not empty."""
    return table[~shapely.is_empty(table["geometry"].to_numpy(object))]


def write_layers(layers: Mapping[str, pd.DataFrame], crs: Any, path: Path) -> None:
    """Write tables that have a shapely ``geometry`` column as a GeoPackage or GeoJSON file."""
    import geopandas
    from pyogrio.errors import DataLayerError, DataSourceError

    frames = {
        name: geopandas.GeoDataFrame(
            table.drop(columns="geometry"), geometry=list(table["geometry"]), crs=crs
        )
        for name, table in layers.items()
    }
    if path.suffix.lower() == ".geojson":
        return _write_geojson(frames, crs, path)
    try:
        for name, frame in frames.items():
            frame.to_file(path, "GPKG", layer=name, index=False, dataset_options={"VERSION": "1.2"})
    except (DataLayerError, DataSourceError) as error:
        raise OSError(f"{path}: {error}") from None


def _write_geojson(frames: Mapping[str, Any], crs: Any, path: Path) -> None:
    """Write GeoDataFrames as one collection, in which a ``layer`` property tells them apart. It is
    in degrees, as RFC 7946 asks; a site's own grid cannot be, and says so."""
    collection: dict[str, Any] = {"type": "FeatureCollection"}
    if crs.is_engineering:
        collection["crs"] = {"type": "name", "properties": {"name": LOCAL}}
    collection["features"] = []
    for name, frame in frames.items():
        placed = frame if crs.is_engineering else frame.to_crs(WGS84)
        placed = placed.replace([np.inf, -np.inf], np.nan)
        if len(frames) > 1:
            placed = placed.assign(layer=name)
        collection["features"] += placed.to_geo_dict(drop_id=True)["features"]
    path.write_text(json.dumps(collection, default=str), "utf-8")
