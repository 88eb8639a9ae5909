"""Coordinate systems as text: an authority's code where one matches exactly, and else WKT."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from censspatial._samples.coordinates.degrees import undeclared_degree_warnings
from truncell._support import Array

WGS84 = "EPSG:4326"
LOCAL = 'LOCAL_CS["Survey coordinates",UNIT["unknown",1]]'


def system_as_text(crs: Any) -> str:
    """Return a pyproj CRS as an authority's code if one matches exactly, and else as WKT."""
    code = crs.to_authority(min_confidence=100)
    return ":".join(code) if code else str(crs.to_wkt())


def parse_system(system: Any) -> Any:
    """Return a pyproj CRS from a code, WKT, a PROJ string or another library's object.

    Older model files may hold a PROJ string. One that names a file is refused.
    """
    try:
        import pyproj
    except ImportError:
        raise ImportError(
            "A coordinate system needs the gis extra. In this project's folder, run "
            'pip install ".[gis]".'
        ) from None
    refusal = ValueError(f"{system!r} is not a coordinate system. Try --crs EPSG:32615 (crs=).")
    if isinstance(system, str) and "[" not in system and ("/" in system or "\\" in system):
        raise refusal
    try:
        return pyproj.CRS.from_user_input(system)
    except pyproj.exceptions.CRSError:
        raise refusal from None


def checked_system(system: Any, lonlat: bool, coords: Array, names: Sequence[str]) -> Any:
    """Return ``system`` as a pyproj CRS, or raise an error if the coordinates cannot be in it."""
    crs = parse_system(system)
    if lonlat and not crs.is_geographic:
        raise ValueError(f"The coordinates are degrees, but {crs.name} is a projected system.")
    if crs.is_geographic and not (lonlat or undeclared_degree_warnings(np.asarray(coords), names)):
        raise ValueError(
            f"{crs.name} is a geographic system, in degrees, but the coordinates are plain "
            "distances. Name their projected system or, if they are degrees, fit with --lonlat."
        )
    return crs


def length_unit(crs: str | None) -> str | None:
    """Return the unit of a projected system, "m" or "ft"; None if it is another, or unknown."""
    try:
        unit = parse_system(crs).axis_info[0].unit_name if crs else ""
    except (ImportError, IndexError, ValueError):  # The unit is only a label, so do without it.
        return None
    return "m" if unit == "metre" else "ft" if "foot" in unit else None
