"""Reading the coordinates, and finding those that are placeholders or outliers."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from censspatial._files.tables.table import without_rows
from censspatial._messages import name_rows
from censspatial._samples.cells.columns import read_column
from censspatial._samples.cells.covariates import (
    checked_numbers,
    covariate_na_codes,
    read_covariate,
)
from censspatial._samples.cells.spellings import Mark
from censspatial._samples.messages import ReadingLog
from censspatial._samples.options import ReadingOptions

NO_DATA = 1e30  # GIS programs write the largest float, single or double, for an unknown location.

# A 0 is a placeholder if it lies so many of the survey's extents away. One 0 alone may be real.
_EXTENTS_IF_BOTH_ZERO, _EXTENTS_IF_ONE_ZERO = 3, 20
_OUTLIER_RATIO = 100  # An outlier is so many times farther from the median than 90% of the rows.


def checked_scale(
    coords: list[str], coord_scale: Sequence[float] | None, lonlat: bool
) -> tuple[float, ...]:
    """Return a positive factor for each coordinate, after checking that the options agree."""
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


def is_placeholder(coords: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Return whether each row is at a no-data value, or at a 0 that lies far from the survey."""
    is_no_data = np.asarray((np.isfinite(coords) & (np.abs(coords) > NO_DATA)).any(axis=1))
    xy = coords[:, :2]
    is_zero = xy == 0
    survey = xy[~is_no_data & ~is_zero.any(axis=1) & np.isfinite(xy).all(axis=1)]
    # Fewer than three locations show no extent.
    if xy.shape[1] < 2 or len(survey) < 3 or not (extent := np.ptp(survey, axis=0).max()):
        return is_no_data
    gaps = np.abs(np.clip(0, survey.min(axis=0), survey.max(axis=0)))
    both_far = is_zero.all(axis=1) & (np.hypot(*gaps) > _EXTENTS_IF_BOTH_ZERO * extent)
    one_far = (is_zero & (gaps > _EXTENTS_IF_ONE_ZERO * extent)).any(axis=1)
    return is_no_data | both_far | one_far


def outlying_location_warnings(coords: NDArray[np.float64], rows: pd.Index) -> list[str]:
    """Return a warning if, among ten locations or more, a few lie very far from the rest."""
    xy = coords[:, :2]
    if len(xy) < 10 or not xy.size:
        return []
    distances = np.abs(xy - np.median(xy, axis=0)).max(axis=1)
    usual = np.quantile(distances, 0.9, method="lower")
    if not usual or not (is_far := distances > _OUTLIER_RATIO * usual).any():
        return []
    return [
        f"The location is very far from the others in {name_rows(rows[is_far])}. "
        "Check for a mistyped or swapped coordinate, or a code for an unknown one."
    ]


def complete_cases(
    cells: pd.DataFrame,
    coords: list[str],
    covariates: list[str],
    options: ReadingOptions,
    log: ReadingLog,
) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """Return the rows that have every coordinate and covariate, and those columns parsed."""
    decimal, codes = options.decimal, covariate_na_codes(options.missing)
    left_out: dict[int, str] = {}

    def leave_out(rows: pd.Index, what: str) -> None:
        """Record that these rows have no ``what``, and raise an error if no row is left."""
        for row in rows.tolist():
            left_out.setdefault(row, f"has no {what}")
        if len(left_out) == len(cells):
            raise ValueError(f"No row is left: the table has no {what} in {name_rows(rows)}.")

    axes = {name: read_column(cells, name, decimal=decimal, missing=codes) for name in coords}
    for name, axis in axes.items():
        leave_out(cells.index[axis.mark == Mark.EMPTY], f"coordinate in column {name!r}")
    numbers = [axis.number for axis in axes.values()]
    if axes and (unknown := is_placeholder(np.column_stack(numbers))).any():
        leave_out(cells.index[unknown], "real location, only a 0 or a no-data value")
        log.warnings.append(
            f"The coordinates are 0 or a no-data value in {name_rows(cells.index[unknown])}, far "
            "from the survey. That stands for an unknown location, so they were left out."
        )
    unlocated = cells.index.isin(left_out)
    parsed = {name: checked_numbers(axis.without(unlocated)) for name, axis in axes.items()}
    for name in covariates:
        if name not in parsed:
            parsed[name] = column = read_covariate(cells.loc[~unlocated], name, decimal, codes)
            leave_out(column.index[column.isna()], f"value in column {name!r}")
    log.left_out |= left_out
    return without_rows(cells, left_out), parsed
