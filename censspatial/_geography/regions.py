"""The user's polygons, in the model's coordinates."""

import os
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import shapely

from censspatial._files.frames.geodata import is_geodata, read_layers
from censspatial._files.source import open_source
from censspatial._geography.surveyed import sampled_locations, surveyed_area
from censspatial._messages import DataWarning
from censspatial._model.specification import Specification
from censspatial._samples import guessing
from censspatial._samples.coordinates.systems import WGS84, parse_system

_NAME_COLUMN = re.compile(r".*(?:name|label|parcel|region|zone|plot|lot|unit|id)")


def read_regions(spec: Specification, source: Any) -> pd.Series:
    """Return valid polygons by name, in the model's coordinates.

    ``source`` is a GeoDataFrame, a path, one or several polygons, or None for the surveyed area.
    """
    if source is None:
        return pd.Series([surveyed_area(spec)], ["surveyed area"], object).rename_axis("region")
    if isinstance(source, str | os.PathLike):
        source = _read_polygon_layer(source)
    if hasattr(source, "crs"):
        source = _to_model_system(spec, source.geometry)
    elif isinstance(source, shapely.Geometry):
        source = [source]
    elif not isinstance(source, Mapping | list | tuple | pd.Series | np.ndarray):
        raise ValueError(
            f"A region is a GeoDataFrame, a path or a shapely polygon, not {type(source).__name__}."
        )
    regions = pd.Series(source, dtype=object)
    if regions.empty:
        raise ValueError("There are no regions: the table of polygons is empty.")
    polygons = [_valid_polygon(name, region) for name, region in regions.items()]
    if spec.geometry.lonlat:
        polygons = [_wrap_longitudes(spec, region) for region in polygons]
    index = regions.index.to_flat_index()
    return pd.Series(polygons, index, object).rename_axis(index.name or "region")


def read_boundary(spec: Specification, source: Any) -> shapely.Geometry:
    """Return the union of the regions in ``source``, and warn if no sample lies in it."""
    boundary = shapely.union_all(read_regions(spec, source).to_numpy())
    if not shapely.intersects_xy(boundary, *sampled_locations(spec).T).any():
        warnings.warn(
            "No sample lies inside the boundary. Check its coordinate system.",
            DataWarning,
            stacklevel=3,
        )
    return boundary


def _read_polygon_layer(path: Any) -> Any:
    """Return a file's one layer of polygons, indexed by a column of names if it has one."""
    source = open_source(path)
    layers = read_layers(source) if is_geodata(source) else {}
    polygon_layers = {
        name: layer
        for name, layer in layers.items()
        if hasattr(layer, "geom_type") and layer.geom_type.str.contains("Polygon", na=False).any()
    }
    if not polygon_layers:
        raise ValueError(
            f"{source.name} has no polygons. Regions come from a GeoPackage, shapefile or GeoJSON."
        )
    if len(polygon_layers) > 1:
        raise ValueError(
            f"{source.name} has several layers of polygons ({', '.join(polygon_layers)}). Save "
            "the one that you mean as a file of its own."
        )
    [layer] = polygon_layers.values()
    attributes = [name for name in layer if name != layer.geometry.name]
    texts = [name for name in attributes if layer[name].dtype.kind == "O"]
    named = sorted(guessing.named(_NAME_COLUMN, layer), key=lambda name: name not in texts)
    for name in named + texts:
        if layer[name].is_unique and layer[name].notna().all():
            return layer.set_index(layer[name].rename("region"))
    return layer


def _to_model_system(spec: Specification, polygons: Any) -> pd.Series:
    """Return a GeoSeries' polygons, converted to the model's system where both are known."""
    model_crs = spec.origin.crs or (WGS84 if spec.geometry.lonlat else None)
    region_crs = polygons.crs
    if region_crs is not None and not region_crs.is_engineering:
        if model_crs:
            polygons = polygons.to_crs(parse_system(model_crs))
        # GeoJSON that names no system claims degrees, even when it holds a site's own grid.
        elif region_crs.is_geographic and not _overlaps_survey(spec, polygons):
            raise ValueError(
                "The regions are in degrees, but the model's coordinates are not, and it does not "
                "know their system. Name that with --crs (crs=), or convert the regions to it."
            )
    return pd.Series(list(polygons), polygons.index, object)


def _overlaps_survey(spec: Specification, polygons: Any) -> bool:
    """Return whether the bounding boxes of a GeoSeries and of the samples intersect."""
    extent = shapely.multipoints(sampled_locations(spec)).envelope
    return bool(extent.intersects(shapely.box(*polygons.total_bounds)))


def _valid_polygon(name: object, region: Any) -> shapely.Geometry:
    """Return the region as a valid plane polygon, with a warning if it had to be repaired."""
    if not isinstance(region, shapely.Geometry) or region.is_empty:
        raise ValueError(f"Region {name!r} has no polygon.")
    if not np.isfinite(shapely.get_coordinates(region)).all():
        raise ValueError(
            f"Region {name!r} has no place in the model's coordinate system. Check the system "
            "that its file claims."
        )
    region = shapely.force_2d(region)
    parts = shapely.get_parts(shapely.get_parts(region))
    pieces = shapely.get_parts(shapely.get_parts(shapely.make_valid(parts)))
    repaired = shapely.union_all(pieces[shapely.area(pieces) > 0])
    if not repaired.area > 0:
        raise ValueError(f"Region {name!r} is a {region.geom_type} with no area.")
    if not region.is_valid:
        warnings.warn(
            f"Region {name!r} is not a valid polygon ({shapely.is_valid_reason(region)}). It was "
            "repaired: check its area.",
            DataWarning,
            stacklevel=4,
        )
    return repaired


def _wrap_longitudes(spec: Specification, region: shapely.Geometry) -> shapely.Geometry:
    """Return the region with each part shifted by whole turns of longitude to the survey."""
    if (np.abs(region.bounds) > (720, 90, 720, 90)).any():
        raise ValueError(
            "The model is in degrees, but a region is not. Give its coordinate system, or convert "
            "it to longitude and latitude."
        )
    survey_longitude = sampled_locations(spec)[:, 0].mean()

    def shifted(part: shapely.Geometry) -> shapely.Geometry:
        shift = np.array([360 * round((survey_longitude - part.centroid.x) / 360), 0])
        return shapely.transform(part, lambda points: points + shift)

    return shapely.union_all([shifted(part) for part in shapely.get_parts(region)])
