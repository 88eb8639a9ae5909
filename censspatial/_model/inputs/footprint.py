"""The survey's locations, against which those of new sites are read and checked."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from censspatial._messages import DataWarning
from censspatial._model.inputs.geometry import Geometry, as_coordinates
from censspatial._samples.coordinates.points import columns_match_points
from truncell._support import Array


class Footprint(NamedTuple):
    """The locations of the data, with their coordinate system and their columns' ``names``."""

    coords: Array
    geometry: Geometry
    crs: str | None
    names: tuple[str, ...]

    def are_far(self, coords: Array) -> bool:
        """Return whether every one of ``coords`` lies far outside the survey's bounding box."""
        if len(coords) > 1 and not self.are_far(coords[:1]):  # One near site settles it.
            return False
        surveyed = self.geometry.points(self.coords, np.arange(len(self.coords)))
        new = self.geometry.points(coords, np.arange(len(coords)))
        low, high = surveyed.min(axis=0), surveyed.max(axis=0)
        extent = (high - low).max()
        # Ten extents are beyond any range that the survey could show. In degrees, swapped axes or a
        # lost sign move a site by over 100 km.
        far = extent + 100.0 if self.geometry.lonlat else 10 * extent
        return bool(extent and (np.abs(new - new.clip(low, high)).max(axis=1) > far).all())

    def warn_if_far(self, coords: Array) -> None:
        """Warn, with the likely cause, if every one of ``coords`` lies far outside the survey."""
        if not self.geometry.dim or not self.are_far(coords):
            return
        cause = "Check their units, and the order of the coordinates."
        is_projected = not self.geometry.lonlat and np.abs(self.coords).max() > 360
        if is_projected and (np.abs(coords[:, :2]) <= 180).all():
            cause = "They look like degrees, and the model's coordinates are not."
        warnings.warn(
            "Every new site lies far outside the survey, so each prediction is the trend alone. "
            f"{cause}",
            DataWarning,
            stacklevel=4,
        )

    def with_coordinates(self, sites: Any) -> pd.DataFrame:
        """Return a GeoDataFrame or GeoSeries as a plain table with the model's coordinates."""
        points, names = sites.geometry, list(self.names)
        attributes = sites.drop(columns=points.name) if sites.ndim == 2 else {}
        table = pd.DataFrame(attributes, sites.index)
        crs = self.crs or ("EPSG:4326" if self.geometry.lonlat else None)
        if crs and points.crs is not None:
            points = points.to_crs(crs)
        elif set(names) <= set(table.columns):
            self._require_agreement(table, points)
            return table
        elif points.crs is not None and points.crs.is_geographic:
            raise ValueError(
                "The new sites are in degrees, but the model's coordinates are not, and it does "
                "not know their system. Convert the sites to it first, with to_crs."
            )
        # A third coordinate may be a column, such as a depth, beside flat points.
        takes_z = points.has_z.all() and not set(names[2:]) <= set(table.columns)
        dim = min(len(names), 3 if takes_z else 2)
        return table.assign(**dict(zip(names, as_coordinates(points, dim).T, strict=False)))

    def _require_agreement(self, table: pd.DataFrame, points: Any) -> None:
        """Refuse coordinate columns that differ from ``points`` which could as well be meant."""
        if self.geometry.dim != 2 or not (points.geom_type == "Point").all():
            return
        columns, xy = as_coordinates(table[list(self.names)]), as_coordinates(points, 2)
        is_degrees = points.crs is not None and points.crs.is_geographic
        if not (columns_match_points(columns, points) or is_degrees or self.are_far(xy)):
            raise ValueError(
                f"The new sites' columns {' and '.join(map(repr, self.names))} are not where their "
                "geometry is. Drop those columns, or the geometry."
            )
