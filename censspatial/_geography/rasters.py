"""A covariate read from a raster."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from censspatial._samples.coordinates.systems import parse_system
from truncell._support import Array

# These formats hold their own numbers. Others, such as VRT, can point at any file or address.
_DRIVERS = {".tif": "GTiff", ".tiff": "GTiff", ".asc": "AAIGrid", ".img": "HFA"}
_TILE = 1024  # pixels a side read at once, so that a raster of any size fits in memory


@dataclass(frozen=True)
class Raster:
    """The first band of a GeoTIFF, ASCII grid or Imagine file. As a value in ``hold``, it gives a
    covariate its value at each place. It needs the ``gis`` extra."""

    path: str | Path

    def __str__(self) -> str:
        return Path(self.path).name

    def at(self, coords: ArrayLike, crs: str | None = None) -> Array:
        """Return the value of the pixel under each point; NaN for NoData or outside the raster.

        The points are converted from ``crs`` to the raster's system, where both are known.
        """
        x, y = np.asarray(coords, dtype=float)[:, :2].T
        with self._open() as raster:
            raster_crs = parse_system(raster.crs.to_wkt()) if raster.crs else None
            if crs and raster_crs and not raster_crs.is_engineering:
                from pyproj import Transformer

                to_raster = Transformer.from_crs(parse_system(crs), raster_crs, always_xy=True)
                x, y = to_raster.transform(x, y)
            with np.errstate(invalid="ignore"):
                to_pixels = np.reshape(~raster.transform, (3, 3))[[1, 0]]  # row, then column
                pixels = np.floor(np.column_stack([x, y, np.ones(len(x))]) @ to_pixels.T)
            inside = np.flatnonzero(((pixels >= 0) & (pixels < raster.shape)).all(axis=1))
            if not len(inside):
                raise ValueError(
                    f"The raster {self} covers none of these places. If it is in another "
                    "coordinate system, name the samples' own with --crs (crs=)."
                )
            values = np.full(len(pixels), np.nan)
            values[inside] = _read_pixels(raster, pixels[inside].astype(int))
            return values * raster.scales[0] + raster.offsets[0]

    def _open(self) -> Any:
        """Return the open rasterio dataset, or raise an error that says why there is none."""
        try:
            import rasterio
        except ImportError:
            raise ImportError("A raster needs rasterio: install censspatial[gis].") from None
        path = Path(self.path).expanduser()
        if not path.is_file():
            raise FileNotFoundError(f"There is no raster {path}.")
        if path.suffix.lower() not in _DRIVERS:
            raise ValueError(f"A raster's name must end in {', '.join(_DRIVERS)}; {self} does not.")
        not_georeferenced = rasterio.errors.NotGeoreferencedWarning
        try:
            with warnings.catch_warnings(action="error", category=not_georeferenced):
                return rasterio.open(path.absolute(), driver=_DRIVERS[path.suffix.lower()])
        except not_georeferenced:
            raise ValueError(f"The raster {self} does not say where it lies.") from None
        except rasterio.errors.RasterioError as error:
            raise ValueError(f"{self} cannot be read as a raster ({error}).") from None


def _read_pixels(raster: Any, pixels: Array) -> Array:
    """Return the first band at each (row, column) of ``pixels``, reading a tile at a time."""
    values = np.empty(len(pixels))
    tiles, tile_of = np.unique(pixels // _TILE * _TILE, axis=0, return_inverse=True)
    for k, corner in enumerate(tiles):
        window = tuple(zip(corner, np.minimum(corner + _TILE, raster.shape), strict=True))
        tile = raster.read(1, window=window, masked=True).astype(float).filled(np.nan)
        in_tile = tile_of.ravel() == k
        values[in_tile] = tile[tuple((pixels[in_tile] - corner).T)]
    return values
