"""The rows that have a place, and the coordinates that only stand for one."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from censspatial._files.tables.table import without_rows
from censspatial._messages import name_rows
from censspatial._samples.cells.columns import Codes, read_column
from censspatial._samples.cells.covariates import checked_numbers, read_covariate
from censspatial._samples.cells.spellings import Mark
from censspatial._samples.findings import Findings

NO_DATA = 1e30  # GIS programs write the largest float, single or double, for an unknown location.

# A 0 stands for an unknown location if it is this many extents from all the other rows...
_BOTH_ZERO, _ONE_ZERO = 3, 20
_STRAY = 100  # ...and any location is pointed out if it is so many.
_FEWEST_OTHERS, _FEWEST_FOR_STRAYS = 3, 10


def checked_scale(
    coords: list[str], coord_scale: Sequence[float] | None, lonlat: bool
) -> tuple[float, ...]:
    if len(set(coords)) < len(coords):
        raise ValueError(f"--coords (coords=) names a column twice: {', '.join(coords)}.")
    if lonlat and len(coords) != 2:
        raise ValueError("--lonlat (lonlat=) needs two coordinates: longitude, then latitude.")
    if coord_scale is None:
        return (1.0,) * len(coords)
    if lonlat:
        raise ValueError(
            "Degrees cannot be scaled: --coord-scale (coord_scale=) does not go with "
            "--lonlat (lonlat=) or a geographic coordinate system."
        )
    scale = np.array(coord_scale, dtype=float, ndmin=1)
    if scale.shape != (len(coords),) or not (np.isfinite(scale) & (scale > 0)).all():
        raise ValueError(
            f"--coord-scale (coord_scale=) needs one positive factor for each of "
            f"{', '.join(coords)}, not {scale.tolist()}."
        )
    return tuple(scale.tolist())


def placeholders(coords: NDArray[np.float64]) -> NDArray[np.bool_]:
    """The rows at a no-data value, or at a 0 that lies far from the survey."""
    found = np.asarray((np.isfinite(coords) & (np.abs(coords) > NO_DATA)).any(axis=1))
    plan = coords[:, :2]
    is_zero = plan == 0
    others = plan[~found & ~is_zero.any(axis=1) & np.isfinite(plan).all(axis=1)]
    if plan.shape[1] < 2 or len(others) < _FEWEST_OTHERS:
        return found
    extent = np.ptp(others, axis=0).max()
    gaps = np.abs(np.clip(0, others.min(axis=0), others.max(axis=0)))
    found |= is_zero.all(axis=1) & (np.hypot(*gaps) > _BOTH_ZERO * extent > 0)
    return found | (is_zero & (gaps > _ONE_ZERO * extent) & (extent > 0)).any(axis=1)


def strays(coords: NDArray[np.float64], rows: Sequence[object]) -> list[str]:
    """Warn of a few locations that lie very far from the rest."""
    plan = coords[:, :2]
    if len(plan) < _FEWEST_FOR_STRAYS or not plan.size:
        return []
    distances = np.abs(plan - np.median(plan, axis=0)).max(axis=1)
    usual = np.quantile(distances, 0.9, method="lower")
    if not usual or not (is_far := distances > _STRAY * usual).any():
        return []
    return [
        f"The location is very far from the others in {name_rows(np.asarray(rows)[is_far])}. "
        "Check for a mistyped or swapped coordinate, or a code for an unknown one."
    ]


def located(
    cells: pd.DataFrame,
    coords: list[str],
    covariates: list[str],
    decimal: str | None,
    codes: Codes,
    found: Findings,
) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """The rows with every coordinate and covariate, and those columns typed."""
    left_out: dict[int, str] = {}

    def leave_out(rows: pd.Index, what: str) -> None:
        for row in rows.tolist():
            left_out.setdefault(row, f"has no {what}")
        if len(left_out) == len(cells):
            raise ValueError(f"No row is left: the table has no {what} in {name_rows(rows)}.")

    axes = {name: read_column(cells, name, decimal=decimal, missing=codes) for name in coords}
    for name, axis in axes.items():
        leave_out(cells.index[axis.mark == Mark.EMPTY], f"coordinate in column {name!r}")
    if axes and (unknown := placeholders(np.column_stack([a.number for a in axes.values()]))).any():
        leave_out(cells.index[unknown], "real location, only a 0 or a no-data value")
        found.warnings.append(
            f"The coordinates are 0 or a no-data value in {name_rows(cells.index[unknown])}, far "
            "from the survey. That stands for an unknown location, so they were left out."
        )
    unlocated = cells.index.isin(left_out)
    typed = {name: checked_numbers(axis.without(unlocated)) for name, axis in axes.items()}
    for name in covariates:
        if name not in typed:
            typed[name] = column = read_covariate(cells.loc[~unlocated], name, decimal, codes)
            leave_out(column.index[column.isna()], f"value in column {name!r}")
    found.left_out |= left_out
    return without_rows(cells, left_out), typed
