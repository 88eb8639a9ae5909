"""A grid of predictions as a GeoTIFF."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from censspatial._messages import unknown_name
from censspatial._prediction.grid import GridPrediction

SUFFIXES = (".tif", ".tiff")


def chosen_bands(columns: list[str], wanted: list[str] | None) -> list[str]:
    """Return the columns that the comma-separated texts in ``wanted`` name; by default, all."""
    names = [name.strip() for text in wanted or () for name in text.split(",")]
    for name in names:
        if name not in columns:
            raise ValueError(unknown_name("band", name, columns))
    return list(dict.fromkeys(names)) or columns


def write_geotiff(
    grid: GridPrediction, bands: pd.DataFrame, crs: Any, path: Path, is_masked: bool
) -> None:
    """Write a band for each column, north up. If ``is_masked``, a map's grey cells are NoData."""
    import rasterio

    dx, dy = grid.x[1] - grid.x[0], grid.y[1] - grid.y[0]
    corner = rasterio.Affine(dx, 0, grid.extent[0], 0, -dy, grid.extent[3])
    shape = {"width": len(grid.x), "height": len(grid.y), "count": bands.shape[1]}
    placement = {"crs": crs.to_wkt(), "transform": corner}
    storage = {"dtype": "float32", "nodata": np.nan, "compress": "deflate", "interleave": "band"}
    with rasterio.open(path, "w", "GTiff", **shape, **placement, **storage) as raster:
        for number, (name, values) in enumerate(bands.items(), 1):
            raster.write(grid.image(values.to_numpy(np.float32), masked=is_masked)[::-1], number)
            raster.set_band_description(number, name)
