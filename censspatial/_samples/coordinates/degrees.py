"""Checks that degrees are declared as such, with longitude first."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from censspatial._messages import name_rows
from censspatial._samples.cells.columns import refuse_cells

_LATITUDE = re.compile(r"(?i)(?<![a-z])(?:dec|dd)?lat(?:itude|dd|deg|(?![a-z]))")
_LONGITUDE = re.compile(r"(?i)(?<![a-z])(?:dec|dd)?(?:long?|lng)(?:itude|dd|deg|(?![a-z]))")
_ORDER = "--coords (coords=) takes longitude first, then latitude."


def swapped_name_warnings(first: str, second: str) -> list[str]:
    """Return a warning if two headers name latitude and then longitude."""
    if _LATITUDE.search(first) and _LONGITUDE.search(second):
        return [f"{first!r} and {second!r} are in the wrong order: {_ORDER}"]
    return []


def check_degrees(longitude: pd.Series, latitude: pd.Series) -> list[str]:
    """Refuse what cannot be longitude and latitude, and return warnings of what may not be."""
    first, second = str(longitude.name), str(latitude.name)
    projected = "For projected coordinates, leave out --lonlat (lonlat=)."
    refuse_cells(latitude, latitude.abs() > 90, f"is a latitude beyond 90. {_ORDER} {projected}")
    refuse_cells(longitude, ~longitude.between(-180, 360), f"is not a longitude. {projected}")
    if swapped := swapped_name_warnings(first, second):
        raise ValueError(*swapped)
    warnings = []
    is_named = _LONGITUDE.search(first) and _LATITUDE.search(second)
    if not is_named and longitude.abs().max() <= 90:
        warnings.append(
            f"{first!r} was taken as longitude and {second!r} as latitude, but files often put "
            f"latitude first. Check the order: {_ORDER}"
        )
    if (at_origin := (longitude == 0) & (latitude == 0)).any():
        warnings.append(
            f"Longitude and latitude are both 0 in {name_rows(longitude.index[at_origin])}, "
            "which often stands for an unknown location."
        )
    return warnings


def undeclared_degree_warnings(coords: np.ndarray, names: Sequence[str]) -> list[str]:
    """Return a warning if coordinates that will be used as distances look like degrees."""
    if len(names) < 2:
        return []
    xy = coords[:, :2]
    largest = np.abs(xy).max(axis=0)
    if largest.min() > 90 or largest.max() > 360:
        return []
    is_named = any(_LATITUDE.search(name) or _LONGITUDE.search(name) for name in names)
    # A local grid starts near its origin, or has whole numbers.
    is_far_from_origin = largest.max() <= 180 and (largest > 2 * np.ptp(xy, axis=0)).any()
    if not is_named and not (is_far_from_origin and (xy % 1).any()):
        return []
    return [
        f"{names[0]!r} and {names[1]!r} may be degrees, but are used as plain distances. "
        f"If they are degrees, pass --lonlat (lonlat=True); {_ORDER}"
    ]
