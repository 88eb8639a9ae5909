"""Coordinate systems as text: an authority's code where one matches exactly, and else WKT."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from censspatial._samples.interpreting.checks import unannounced_degrees
from truncell._support import Array

WGS84 = "EPSG:4326"
LOCAL = 'LOCAL_CS["Survey coordinates",UNIT["unknown",1]]'

_NAMES_A_FILE = re.compile(r"[/\\]")


def as_text(crs: Any) -> str:
    """Of a pyproj CRS."""
    code = crs.to_authority(min_confidence=100)
    return ":".join(code) if code else str(crs.to_wkt())


def parse_system(given: Any) -> Any:
    """A pyproj CRS, from a code, WKT, a PROJ string or another library's object.

    Older model files may hold a PROJ string. One that names a file is not followed.
    """
    try:
        import pyproj
    except ImportError:
        raise ImportError(
            "A coordinate system needs the gis extra. In this project's folder, run "
            'pip install ".[gis]".'
        ) from None
    refusal = ValueError(f"{given!r} is not a coordinate system. Try --crs EPSG:32615 (crs=).")
    if isinstance(given, str) and "[" not in given and _NAMES_A_FILE.search(given):
        raise refusal
    try:
        return pyproj.CRS.from_user_input(given)
    except pyproj.exceptions.CRSError:
        raise refusal from None


def labelled(given: Any, lonlat: bool, coords: Array, names: Sequence[str]) -> Any:
    """The system ``given``, if these coordinates can be in it."""
    crs = parse_system(given)
    if lonlat and not crs.is_geographic:
        raise ValueError(f"The coordinates are degrees, but {crs.name} is a projected system.")
    if crs.is_geographic and not lonlat and not unannounced_degrees(np.asarray(coords), names):
        raise ValueError(
            f"{crs.name} is a geographic system, in degrees, but the coordinates are plain "
            "distances. Name their projected system or, if they are degrees, fit with --lonlat."
        )
    return crs


def length_unit(crs: str | None) -> str | None:
    """Of a projected system, "m" or "ft"; None if it is another, or cannot be looked up."""
    try:
        unit = parse_system(crs).axis_info[0].unit_name if crs else ""
    except (ImportError, IndexError, ValueError):
        return None
    return "m" if unit == "metre" else "ft" if "foot" in unit else None
