"""Patterns that suggest that a table is not what it seems."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from censspatial._files.tables.headers import fold
from censspatial._messages import name_rows
from censspatial._samples.cells.columns import refuse_cells
from censspatial._samples.censored import Censored

_LATITUDE = re.compile(r"(?<![a-z])(?:dec|dd)?lat(?:itude|dd|deg|(?![a-z]))", re.IGNORECASE)
_LONGITUDE = re.compile(
    r"(?<![a-z])(?:dec|dd)?(?:long?|lng)(?:itude|dd|deg|(?![a-z]))", re.IGNORECASE
)
_ORDER = "--coords (coords=) takes longitude first, then latitude."
_SHORTEST_RUN = 5


def swapped_names(first: str, second: str) -> list[str]:
    if _LATITUDE.search(first) and _LONGITUDE.search(second):
        return [f"{first!r} and {second!r} are in the wrong order: {_ORDER}"]
    return []


def check_degrees(longitude: pd.Series, latitude: pd.Series) -> list[str]:
    """Refuse what cannot be longitude and latitude, and warn of what may not be."""
    first, second = str(longitude.name), str(latitude.name)
    projected = "For projected coordinates, leave out --lonlat (lonlat=)."
    refuse_cells(
        latitude, (latitude.abs() > 90).to_numpy(), f"is a latitude beyond 90. {_ORDER} {projected}"
    )
    refuse_cells(
        longitude, ~longitude.between(-180, 360).to_numpy(), f"is not a longitude. {projected}"
    )
    if swapped := swapped_names(first, second):
        raise ValueError(*swapped)
    warnings = []
    named = _LONGITUDE.search(first) and _LATITUDE.search(second)
    if not named and longitude.abs().max() <= 90:
        warnings.append(
            f"{first!r} was taken as longitude and {second!r} as latitude, but files often put "
            f"latitude first. Check the order: {_ORDER}"
        )
    origin = (longitude == 0) & (latitude == 0)
    if origin.any():
        warnings.append(
            f"Longitude and latitude are both 0 in {name_rows(longitude.index[origin])}, "
            "which often stands for an unknown location."
        )
    return warnings


def unannounced_degrees(coords: np.ndarray, names: Sequence[str]) -> list[str]:
    """Warn if coordinates that will be used as distances look like degrees."""
    if len(names) < 2:
        return []
    plane = coords[:, :2]
    reach = np.abs(plane).max(axis=0)
    if reach.min() > 90 or reach.max() > 360:
        return []
    named = any(_LATITUDE.search(name) or _LONGITUDE.search(name) for name in names)
    # A local grid starts near its origin, or has whole numbers.
    far_out = reach.max() <= 180 and (reach > 2 * np.ptp(plane, axis=0)).any()
    if not named and not (far_out and (plane % 1).any()):
        return []
    return [
        f"{names[0]!r} and {names[1]!r} may be degrees, but are used as plain distances. "
        f"If they are degrees, pass --lonlat (lonlat=True); {_ORDER}"
    ]


def substituted_limit(response: Censored) -> list[str]:
    """Warn if nothing is flagged but many values are tied at the minimum."""
    kind = response.kind
    values, counts = np.unique(response.lower[kind == "exact"], return_counts=True)
    if (kind == "left").any() or len(values) == 0:
        return []
    # Coarse rounding ties the next value about as often.
    if counts[0] < max(4, 0.1 * counts.sum(), 2 * counts[1:2].sum()):
        return []
    return [
        f"{counts[0]:,} of {counts.sum():,} values are tied at the minimum, {values[0]:g}, and "
        "none is flagged. If a limit was substituted for non-detects, write them as '<limit' or "
        "flag them with --censored (censored=)."
    ]


def zero_limits(response: Censored) -> list[str]:
    """Warn of non-detects "below 0" among results that are all positive."""
    kind = response.kind
    is_zero = (kind == "left") & (response.upper == 0)
    measured = response.lower[kind == "exact"]
    if not is_zero.any() or not len(measured) or measured.min() <= 0:
        return []
    return [
        f"The limit is 0 in {name_rows(response.rows[is_zero])}. If the file does not hold the "
        "real one, give it with --limit-value (limit_value=)."
    ]


def copied_results(response: Censored) -> list[str]:
    """Warn of runs of one detected value that are too long for chance."""
    values = np.where(response.lower == response.upper, response.lower, np.nan)
    starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
    lengths = np.diff(starts, append=len(values))
    starts, lengths = starts[lengths >= _SHORTEST_RUN], lengths[lengths >= _SHORTEST_RUN]
    detected = values[~np.isnan(values)]
    distinct, counts = np.unique(detected, return_counts=True)
    steps = np.diff(detected)
    if len(distinct) > 10 and ((steps >= 0).all() or (steps <= 0).all()):
        return []  # Sorting by result puts equal values side by side.
    share_elsewhere = (counts[np.searchsorted(distinct, values[starts])] - lengths) / len(values)
    unlikely = len(values) * share_elsewhere ** (lengths - 1) < 0.01
    if not unlikely.any():
        return []
    longest = np.argmax(lengths * unlikely)
    start, length = starts[longest], lengths[longest]
    others = f" Such runs in the table: {unlikely.sum():,}." if unlikely.sum() > 1 else ""
    return [
        f"{length:,} neighbouring rows, {response.rows[start]} to "
        f"{response.rows[start + length - 1]}, carry the same detected value, {values[start]:g}. "
        f"One result copied over many rows is not replication: if so, keep one row.{others}"
    ]


def near_duplicate_categories(labels: pd.Series) -> list[str]:
    """Warn of categories that differ only in case, spaces or a final period."""
    seen: dict[str, str] = {}
    for label in labels.unique():
        if (other := seen.setdefault(fold(label).rstrip("."), label)) != label:
            return [f"Column {labels.name!r} has both {other!r} and {label!r}, as two categories."]
    return []
