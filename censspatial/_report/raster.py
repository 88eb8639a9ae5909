"""A grid of predictions as a GeoTIFF."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from censspatial._messages import unknown_name
from censspatial._prediction.grid import GridPrediction


def chosen_bands(columns: list[str], wanted: list[str] | None) -> list[str]:
    """``wanted`` may hold several names in one text, between commas."""
    names = [name.strip() for text in wanted or () for name in text.split(",")]
    for name in names:
        if name not in columns:
            raise ValueError(unknown_name("band", name, columns))
    return list(dict.fromkeys(names)) or columns


def write_geotiff(
    grid: GridPrediction, bands: pd.DataFrame, crs: Any, path: Path, is_masked: bool
) -> None:
    """One named band for each column, north up; if it ``is_masked``, NoData where a map is grey."""
    import rasterio

    dx, dy = grid.x[1] - grid.x[0], grid.y[1] - grid.y[0]
    corner = rasterio.Affine(dx, 0, grid.extent[0], 0, -dy, grid.extent[3])
    shape = {
        "width": len(grid.x),
        "height": len(grid.y),
        "count": bands.shape[1],
        "dtype": "float32",
    }
    with rasterio.open(
        path,
        "w",
        "GTiff",
        crs=crs.to_wkt(),
        nodata=np.nan,
        transform=corner,
        compress="deflate",
        interleave="band",
        **shape,
    ) as raster:
        for number, (name, values) in enumerate(bands.items(), 1):
            raster.write(grid.image(values.to_numpy(np.float32), masked=is_masked)[::-1], number)
            raster.set_band_description(number, name)
