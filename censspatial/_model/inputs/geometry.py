"""From the user's coordinates to Euclidean points."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from censspatial._messages import DataWarning, name_rows
from censspatial._model.inputs.columns import select_columns
from censspatial._samples.alignment import unmasked
from censspatial._samples.coordinates.locations import NO_DATA
from censspatial._samples.coordinates.points import modelled_axes, point_array, system_of
from truncell._support import Array

EARTH_RADIUS = 6371.0  # km


def as_float_columns(values: Any, requirement: str) -> Array:
    """Return floats, with a vector as one column, or else raise with the words ``requirement``."""
    try:
        array = np.array(unmasked(values), dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{requirement}: {error}.") from None
    return array[:, None] if array.ndim == 1 else array


def as_coordinates(coords: Any, dim: int | None = None) -> Array:
    """Return an array (n, d), from numbers or from a GeoSeries or GeoDataFrame of points.

    ``dim`` says how many axes of points to take. By default `modelled_axes` decides.
    """
    if hasattr(coords, "geom_type"):
        if (other := (coords.geom_type != "Point").to_numpy()).any():
            raise ValueError(f"The geometry is not a point in {name_rows(coords.index[other])}.")
        xyz = point_array(coords.geometry)
        if dim is None:
            dim, remark = modelled_axes(xyz, system_of(coords.geometry, False)[1])
            if remark:
                warnings.warn(remark, DataWarning, stacklevel=3)
        coords = xyz[:, :dim]
    array = as_float_columns(coords, "The coordinates must be numbers")
    if array.ndim != 2 or not 1 <= array.shape[1] <= 3:
        raise ValueError(f"The coordinates must have 1 to 3 columns, not shape {array.shape}.")
    return array


def frame_coordinates(frame: pd.DataFrame, names: tuple[str, ...] | None) -> Array:
    """Return the named columns, which may be none, or failing those a GeoDataFrame's points."""
    if names == ():
        return np.empty((len(frame), 0))
    if hasattr(frame, "geom_type") and (names is None or not set(names) <= set(frame.columns)):
        return as_coordinates(frame, None if names is None else len(names))
    if names is None:
        raise ValueError("Pass a GeoDataFrame of points, as in the fit, or an array.")
    columns = select_columns(frame, list(names))
    if (columns.dtypes == np.float64).all():
        return as_coordinates(columns.to_numpy())
    return as_coordinates(np.where(columns.isna(), np.nan, columns.to_numpy(object)))


@dataclass(frozen=True)
class Geometry:
    """The model's space: ``dim`` coordinates, each times its ``scale``, or else the sphere."""

    dim: int
    lonlat: bool
    scale: tuple[float, ...]

    def __post_init__(self) -> None:
        if self.lonlat and self.dim != 2:
            raise ValueError(f"lonlat needs two coordinates, longitude first, not {self.dim}.")
        if len(self.scale) != self.dim or not all(0 < factor < np.inf for factor in self.scale):
            raise ValueError(f"coord_scale must be {self.dim} positive numbers, not {self.scale}.")
        if self.lonlat and set(self.scale) != {1}:
            raise ValueError("Longitude and latitude cannot be scaled.")

    def points(self, coords: Array, rows: Array) -> Array:
        """Return points whose Euclidean distances are the model's: chords in km, for ``lonlat``.
        ``rows`` are the labels by which an error names them."""
        if coords.shape[1] != self.dim:
            raise ValueError(
                f"Wrong dimension: the model has {self.dim} coordinates, but these sites have "
                f"{coords.shape[1]}."
            )
        if (bad := ~np.isfinite(coords).all(axis=1)).any():
            raise ValueError(f"The coordinates are NaN or infinite in {name_rows(rows[bad])}.")
        if (bad := (np.abs(coords) > NO_DATA).any(axis=1)).any():
            raise ValueError(f"The coordinates are a no-data value in {name_rows(rows[bad])}.")
        if not self.lonlat:
            return coords * self.scale
        if (bad := (np.abs(coords) > (360, 90)).any(axis=1)).any():
            raise ValueError(
                f"The latitude is beyond 90 degrees, or the longitude beyond 360, in "
                f"{name_rows(rows[bad])}. Longitude comes first."
            )
        lon, lat = np.radians(coords[:, 0] % 360), np.radians(coords[:, 1])
        unit = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        return EARTH_RADIUS * unit
