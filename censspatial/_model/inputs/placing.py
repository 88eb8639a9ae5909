"""Where new sites are, in the model's coordinates."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from censspatial._messages import DataWarning
from censspatial._model.inputs.geometry import Geometry, as_coordinates
from censspatial._samples.coordinates.points import are_the_points
from truncell._support import Array

_FAR = 10  # extents of the survey: beyond any range that it could show


class Footprint(NamedTuple):
    """The model's own locations."""

    coords: Array
    geometry: Geometry
    crs: str | None
    names: tuple[str, ...]

    def are_far(self, coords: Array) -> bool:
        """Whether every one of these sites lies far outside it."""
        if len(coords) > 1 and not self.are_far(coords[:1]):  # It spares a large map the rest.
            return False
        rows = np.arange(max(len(coords), len(self.coords)))
        own, new = (self.geometry.points(each, rows[: len(each)]) for each in (self.coords, coords))
        low, high = own.min(axis=0), own.max(axis=0)
        gaps = np.abs(new - new.clip(low, high)).max(axis=1)
        extent = (high - low).max()
        return bool(
            extent and (gaps > (1 if self.geometry.lonlat else _FAR) * extent + self._slack).all()
        )

    @property
    def _slack(self) -> float:
        """In degrees, swapped axes or a lost sign move a site by at least hundreds of km."""
        return 100.0 if self.geometry.lonlat else 0.0

    def warn_if_far(self, coords: Array) -> None:
        if not self.geometry.dim or not self.are_far(coords):
            return
        cause = "Check their units, and the order of the coordinates."
        if (
            not self.geometry.lonlat
            and (np.abs(coords[:, :2]) <= 180).all()
            and np.abs(self.coords).max() > 360
        ):
            cause = "They look like degrees, and the model's coordinates are not."
        warnings.warn(
            "Every new site lies far outside the survey, so each prediction is the trend alone. "
            f"{cause}",
            DataWarning,
            stacklevel=4,
        )

    def with_coordinates(self, sites: Any) -> pd.DataFrame:
        """A GeoDataFrame or GeoSeries as a plain table, with the model's columns of coordinates."""
        points, names = sites.geometry, list(self.names)
        table = pd.DataFrame(
            sites.drop(columns=points.name) if sites.ndim == 2 else {}, sites.index
        )
        has_columns = set(names) <= set(table.columns)
        crs = self.crs or ("EPSG:4326" if self.geometry.lonlat else None)
        if crs and points.crs is not None:
            points = points.to_crs(crs)
        elif has_columns:
            return self._checked_against(table, points)
        elif points.crs is not None and points.crs.is_geographic:
            raise ValueError(
                "The new sites are in degrees, but the model's coordinates are not, and it does "
                "not know their system. Convert the sites to it first, with to_crs."
            )
        # A third coordinate may be a column, such as a depth, beside flat points.
        dim = min(
            len(names), 3 if points.has_z.all() and not set(names[2:]) <= set(table.columns) else 2
        )
        return table.assign(**dict(zip(names, as_coordinates(points, dim).T, strict=False)))

    def _checked_against(self, table: pd.DataFrame, points: Any) -> pd.DataFrame:
        """Columns are taken at their word, unless the points differ and could be meant instead."""
        if self.geometry.dim != 2 or not (points.geom_type == "Point").all():
            return table
        columns, xy = as_coordinates(table[list(self.names)]), as_coordinates(points, 2)
        is_degrees = points.crs is not None and points.crs.is_geographic
        if are_the_points(columns, points) or is_degrees or self.are_far(xy):
            return table
        raise ValueError(
            f"The new sites' columns {' and '.join(map(repr, self.names))} are not where their "
            "geometry is. Drop those columns, or the geometry."
        )
