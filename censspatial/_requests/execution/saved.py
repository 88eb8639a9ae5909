"""What the requests that start from a saved model share."""

from pathlib import Path
from typing import Any

from censspatial._api.loading import load
from censspatial._api.model import CensoredSpatialModel
from censspatial._api.results import CensoredSpatialResults
from censspatial._report.folder import MODEL
from censspatial._samples.coordinates.systems import LOCAL, WGS84, parse_system

CSV_SUFFIXES = (".csv", ".txt", "")
LOCAL_SYSTEM_NOTE = "Its coordinate system is a local one. To place it on the Earth, give --crs."


def load_results(path: Path, crs: str | None) -> CensoredSpatialResults:
    """Load a fit from its file, or from the folder that ``fit --out`` wrote."""
    return load(path / MODEL if path.is_dir() else path, crs=crs)


def output_crs(out: Path, model: CensoredSpatialModel) -> Any:
    """Return the pyproj coordinate system in which to write ``out``, or None for a CSV file.
    It is the model's, else WGS 84 for degrees, else a local one."""
    if out.suffix.lower() in CSV_SUFFIXES:
        return None
    if len(model.coord_names) < 2:
        raise ValueError("A GIS file needs two coordinates. Write a .csv file instead.")
    return parse_system(model.about.crs or (WGS84 if model.about.lonlat else LOCAL))
