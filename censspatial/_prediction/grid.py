"""A regular grid over the survey, for maps."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from censspatial._geography.regions import read_boundary
from censspatial._geography.surveyed import plan_coordinates
from censspatial._inputs import COORDINATES
from censspatial._machine import require_memory
from censspatial._model.specification import Sites, Specification
from censspatial._prediction.holding import Hold, check_names, held_sites, look_up_rasters
from censspatial._prediction.predictions import Prediction
from truncell._support import Array, count

_MOST_CELLS = 10**8  # The coordinates of so many take gigabytes.
_BYTES_PER_CELL = 500  # This allows for every column of a summary.
_MARGIN = 0.03  # of the survey's width, so that the outermost samples show whole


@dataclass(frozen=True, eq=False)
class GridPrediction:
    """A `Prediction` at the centres of a grid's cells, row by row from the lowest ``y``.

    Attributes
    ----------
    prediction : Prediction
    x, y : ndarray
        The centres, in the data's own coordinates.
    near : ndarray of bool, shape (len(y), len(x))
        Whether a map shows a cell: it is close enough to the data, or inside the boundary.
    held : dict
        The values at which other covariates, and a third coordinate, were held.
    """

    prediction: Prediction
    x: Array
    y: Array
    near: Array
    held: dict[str, Any]

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """The grid's left, right, bottom and top edges."""
        dx, dy = (self.x[1] - self.x[0]) / 2, (self.y[1] - self.y[0]) / 2
        return self.x[0] - dx, self.x[-1] + dx, self.y[0] - dy, self.y[-1] + dy

    def image(self, values: Array, *, masked: bool = True) -> Array:
        """One value a cell, as an array (len(y), len(x)); NaN far from the data if ``masked``."""
        image = np.reshape(values, self.near.shape)
        return np.where(self.near, image, np.nan) if masked else image


def _survey_axes(spec: Specification, shape: int | tuple[int, int]) -> tuple[Array, Array]:
    """Return the x and the y of the centres of ``shape`` cells that cover the survey."""
    plan = plan_coordinates(spec)
    sizes = _columns_and_rows(shape)
    _check_size(*sizes)
    span = np.ptp(plan, axis=0)
    margin = _MARGIN * np.where(span > 0, span, span.max())
    low, high = plan.min(axis=0) - margin, plan.max(axis=0) + margin
    if spec.geometry.lonlat:
        low, high = np.maximum(low, (-360, -90)), np.minimum(high, (360, 90))
    x, y = (
        np.linspace(a, b, 2 * size + 1)[1::2] for a, b, size in zip(low, high, sizes, strict=True)
    )
    return x, y


def _square_axes(
    bounds: tuple[float, ...], shape: int | tuple[int, int], cell_size: float | None
) -> tuple[Array, Array]:
    """Return the x and the y of the centres of square cells that cover ``bounds``.

    Their edges are at multiples of ``cell_size``, which by default gives about ``shape`` cells.
    """
    low, high = np.reshape(bounds, (2, 2))
    if cell_size is None:
        cell_area = (high - low).prod() / np.prod(_columns_and_rows(shape), dtype=float)
        cell_size = float(f"{np.sqrt(cell_area):.2g}")
    if not 0 < cell_size < np.inf:
        raise ValueError(f"--cell-size (cell_size=) must be a positive number, not {cell_size}.")
    first = np.floor(low / cell_size)
    columns, rows = (max(int(size), 2) for size in np.ceil(high / cell_size) - first)
    _check_size(columns, rows)
    x, y = first[0] + np.arange(columns), first[1] + np.arange(rows)
    return (x + 0.5) * cell_size, (y + 0.5) * cell_size


def _columns_and_rows(shape: int | tuple[int, int]) -> list[int]:
    """Return a grid's numbers of columns and rows, from one number or two."""
    return [count(size, "The grid's size", 2) for size in np.broadcast_to(shape, 2).tolist()]


def _check_size(columns: int, rows: int) -> None:
    """Refuse a grid that has too many cells, or that would not fit in memory."""
    advice = "A map seldom needs over 1,000 a side."
    if columns * rows > _MOST_CELLS:
        raise ValueError(
            f"A grid may have at most {_MOST_CELLS:,} cells, not {columns * rows:,}. {advice}"
        )
    what = f"A grid of {columns:,} by {rows:,} cells"
    require_memory(_BYTES_PER_CELL * columns * rows, what, advice)


class Layout(NamedTuple):
    """A grid before anything is predicted on it."""

    x: Array
    y: Array
    sites: Sites
    is_shown: Array  # (cells,)


def lay_out(
    spec: Specification,
    shape: int | tuple[int, int],
    hold: Hold,
    cell_size: float | None,
    boundary: Any,
    effective_range: float,
    exog: Any = None,
) -> Layout:
    """Return the cells of the grid that ``predict_grid`` makes from these arguments."""
    plan_coordinates(spec)  # This refuses a model that has no map.
    check_names(spec, hold)
    area = None
    if cell_size is None and boundary is None:
        x, y = _survey_axes(spec, shape)
    else:
        area = read_boundary(spec, boundary)
        x, y = _square_axes(area.bounds, shape, cell_size)
    points = np.column_stack([np.tile(x, len(y)), np.repeat(y, len(x))])
    if spec.geometry.lonlat:
        points[:, 1] = points[:, 1].clip(-90, 90)
    values, is_known = look_up_rasters(spec, points, hold)
    sites = held_sites(spec, points, values, exog)
    if area is None:
        return Layout(x, y, sites, is_known & _is_near_data(spec, sites, effective_range))
    return Layout(x, y, sites, is_known & shapely.intersects_xy(area, *points.T))


def _is_near_data(spec: Specification, sites: Sites, effective_range: float) -> Array:
    """Return whether each site is within half the effective range of a result.

    That is kept below a sixth of the extent, so that a long range does not map empty land; and
    above both twice the spacing and a hundredth of the extent, so that a short one leaves a map.
    """
    inputs = spec.problem.inputs
    spacing, extent = inputs.distances(COORDINATES)
    reach = max(np.fmin(effective_range / 2, extent / 6), 2 * spacing, extent / 100)
    nearest, _ = KDTree(inputs[COORDINATES]).query(
        sites.inputs[COORDINATES], distance_upper_bound=reach
    )
    return np.isfinite(nearest)
