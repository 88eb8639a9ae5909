"""A grid of predictions as a GeoTIFF."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from censspatial._api.about import About
from censspatial._prediction.grid import GridPrediction

_LOCAL = 'LOCAL_CS["Survey coordinates",UNIT["unknown",1]]'


def coordinate_system(about: About, given: str | None) -> Any:
    """The one given, else the model's, else WGS 84 for degrees, else a local one."""
    try:
        from rasterio import Env
        from rasterio.crs import CRS
    except ImportError:
        raise ImportError(
            "GeoTIFF needs rasterio: install censspatial[gis], or write CSV."
        ) from None
    text = given or about.crs or ("EPSG:4326" if about.lonlat else _LOCAL)
    try:
        with Env():
            crs = (
                CRS.from_user_input(text)
                if given
                else CRS.from_wkt(text)
                if "[" in text
                else CRS.from_authority(*text.split(":"))
            )
    except (TypeError, ValueError):
        raise ValueError(f"{text!r} is not a coordinate system. Try --crs EPSG:32615.") from None
    if about.lonlat and not crs.is_geographic:
        raise ValueError(f"The model's coordinates are degrees, but {text} is a projected system.")
    return crs


def write_geotiff(grid: GridPrediction, bands: pd.DataFrame, crs: Any, path: Path) -> None:
    """One named band for each column, north up."""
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
        crs=crs,
        transform=corner,
        compress="deflate",
        interleave="band",
        **shape,
    ) as raster:
        for number, (name, values) in enumerate(bands.items(), 1):
            raster.write(grid.image(values.to_numpy(np.float32), masked=False)[::-1], number)
            raster.set_band_description(number, name)
