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

_CHANCES = 0.05, 0.5, 0.95  # possibly, more likely than not, and all but surely above
_LEVELS = 8


def _surface(grid: GridPrediction, values: Array) -> Any:
    image = np.ma.masked_invalid(grid.image(values))
    return contour_generator(grid.x, grid.y, image, line_type="Separate", fill_type="OuterOffset")


def contours(grid: GridPrediction, median: Array, levels: Sequence[float]) -> pd.DataFrame:
    """The lines along which the predicted median is each of ``levels``; by default round ones."""
    if not levels:
        shown = median[grid.near.ravel()]
        spread: Any = np.quantile(shown, (np.arange(_LEVELS) + 0.5) / _LEVELS) if len(shown) else []
        levels = sorted({float(f"{each:.2g}") for each in spread})
    surface = _surface(grid, median)
    lines = [shapely.MultiLineString(surface.lines(level)) for level in levels]
    return _without_empty(pd.DataFrame({"level": levels, "geometry": lines}))


def likely_above(grid: GridPrediction, chances: Mapping[float, Array]) -> pd.DataFrame:
    """For each threshold, where a new sample has at least each of a few chances of exceeding it."""
    rows = []
    for threshold, values in chances.items():
        surface = _surface(grid, values)
        for least in _CHANCES:
            rings = [
                np.split(points, cuts[1:-1])
                for points, cuts in zip(*surface.filled(least, 2), strict=True)
            ]
            polygons = shapely.MultiPolygon([(outer, holes) for outer, *holes in rings])
            rows.append((threshold, least, polygons.buffer(0)))
    return _without_empty(pd.DataFrame(rows, columns=["threshold", "chance_at_least", "geometry"]))


def _without_empty(table: pd.DataFrame) -> pd.DataFrame:
    return table[~shapely.is_empty(table["geometry"].to_numpy(object))]


def write_layers(layers: Mapping[str, pd.DataFrame], crs: Any, path: Path) -> None:
    """Tables with a column of shapely ``geometry``. GeoJSON has one layer, which names each's."""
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
    """In degrees, as RFC 7946 asks. A site's own grid cannot be, and says so."""
    whole: dict[str, Any] = {"type": "FeatureCollection"}
    if crs.is_engineering:
        whole["crs"] = {"type": "name", "properties": {"name": LOCAL}}
    whole["features"] = []
    for name, frame in frames.items():
        placed = frame if crs.is_engineering else frame.to_crs(WGS84)
        placed = placed.replace([np.inf, -np.inf], np.nan)
        if len(frames) > 1:
            placed = placed.assign(layer=name)
        whole["features"] += placed.to_geo_dict(drop_id=True)["features"]
    path.write_text(json.dumps(whole, default=str), "utf-8")
