"""The user's polygons, in the model's coordinates."""

import os
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import shapely

from censspatial._files.geodata import is_geodata, read_layers
from censspatial._files.source import open_source
from censspatial._files.tables.table import MAX_BYTES
from censspatial._geography.surveyed import sampled_locations, surveyed_area
from censspatial._messages import DataWarning
from censspatial._model.specification import Specification
from censspatial._samples import guessing
from censspatial._samples.coordinates.systems import WGS84, parse_system

SURVEYED = "surveyed area"

_NAME = re.compile(r".*(?:name|label|parcel|region|zone|plot|lot|unit|id)")


def read_regions(spec: Specification, given: Any) -> pd.Series:
    """Valid polygons by name: from a GeoDataFrame, a path, or one or several shapely polygons."""
    if given is None:
        return pd.Series([surveyed_area(spec)], [SURVEYED], object).rename_axis("region")
    if isinstance(given, str | os.PathLike):
        given = _from_file(given)
    if hasattr(given, "crs"):
        given = _in_system(spec, given.geometry)
    elif isinstance(given, shapely.Geometry):
        given = [given]
    elif not isinstance(given, Mapping | list | tuple | pd.Series | np.ndarray):
        raise ValueError(
            f"A region is a GeoDataFrame, a path or a shapely polygon, not {type(given).__name__}."
        )
    regions = pd.Series(given, dtype=object)
    if regions.empty:
        raise ValueError("There are no regions: the table of polygons is empty.")
    polygons = [_valid(name, each) for name, each in regions.items()]
    if spec.geometry.lonlat:
        polygons = [_beside_survey(spec, each) for each in polygons]
    index = regions.index.to_flat_index()
    return pd.Series(polygons, index, object).rename_axis(index.name or "region")


def read_boundary(spec: Specification, given: Any) -> shapely.Geometry:
    """All of the regions, as one."""
    boundary = shapely.union_all(read_regions(spec, given).to_numpy())
    if not shapely.intersects_xy(boundary, *sampled_locations(spec).T).any():
        warnings.warn(
            "No sample lies inside the boundary. Check its coordinate system.",
            DataWarning,
            stacklevel=3,
        )
    return boundary


def _from_file(path: Any) -> Any:
    source = open_source(path, MAX_BYTES)
    layers = read_layers(source) if is_geodata(source) else {}
    areal = {
        name: layer
        for name, layer in layers.items()
        if hasattr(layer, "geom_type") and layer.geom_type.str.contains("Polygon", na=False).any()
    }
    if not areal:
        raise ValueError(
            f"{source.name} has no polygons. Regions come from a GeoPackage, shapefile or GeoJSON."
        )
    if len(areal) > 1:
        raise ValueError(
            f"{source.name} has several layers of polygons ({', '.join(areal)}). Save the one "
            "that you mean as a file of its own."
        )
    [layer] = areal.values()
    texts = [
        name for name in layer if layer[name].dtype.kind == "O" and name != layer.geometry.name
    ]
    for name in sorted(guessing.named(_NAME, layer), key=lambda name: name not in texts) + texts:
        if layer[name].is_unique and layer[name].notna().all():
            return layer.set_index(layer[name].rename("region"))
    return layer


def _in_system(spec: Specification, polygons: Any) -> pd.Series:
    own = spec.origin.crs or (WGS84 if spec.geometry.lonlat else None)
    theirs = polygons.crs
    if theirs is not None and not theirs.is_engineering:
        if own:
            polygons = polygons.to_crs(parse_system(own))
        elif theirs.is_geographic and not _meets_survey(spec, polygons):
            raise ValueError(
                "The regions are in degrees, but the model's coordinates are not, and it does not "
                "know their system. Name that with --crs (crs=), or convert the regions to it."
            )
    return pd.Series(list(polygons), polygons.index, object)


def _meets_survey(spec: Specification, polygons: Any) -> bool:
    """GeoJSON that names no system claims degrees, even when it holds a site's own grid."""
    extent = shapely.multipoints(sampled_locations(spec)).envelope
    return bool(extent.intersects(shapely.box(*polygons.total_bounds)))


def _valid(name: object, given: Any) -> shapely.Geometry:
    if not isinstance(given, shapely.Geometry) or given.is_empty:
        raise ValueError(f"Region {name!r} has no polygon.")
    if not np.isfinite(shapely.get_coordinates(given)).all():
        raise ValueError(
            f"Region {name!r} has no place in the model's coordinate system. Check the system "
            "that its file claims."
        )
    given = shapely.force_2d(given)
    parts = shapely.get_parts(shapely.get_parts(given))
    pieces = shapely.get_parts(shapely.get_parts(shapely.make_valid(parts)))
    mended = shapely.union_all(pieces[shapely.area(pieces) > 0])
    if not mended.area > 0:
        raise ValueError(f"Region {name!r} is a {given.geom_type} with no area.")
    if not given.is_valid:
        warnings.warn(
            f"Region {name!r} is not a valid polygon ({shapely.is_valid_reason(given)}). It was "
            "repaired: check its area.",
            DataWarning,
            stacklevel=4,
        )
    return mended


def _beside_survey(spec: Specification, region: shapely.Geometry) -> shapely.Geometry:
    """Each part is moved by whole turns, to the survey's side of the antimeridian."""
    if (np.abs(region.bounds) > (720, 90, 720, 90)).any():
        raise ValueError(
            "The model is in degrees, but a region is not. Give its coordinate system, or convert "
            "it to longitude and latitude."
        )
    middle = sampled_locations(spec)[:, 0].mean()

    def moved(part: shapely.Geometry) -> shapely.Geometry:
        shift = np.array([360 * round((middle - part.centroid.x) / 360), 0])
        return shapely.transform(part, lambda points: points + shift)

    return shapely.union_all([moved(part) for part in shapely.get_parts(region)])
