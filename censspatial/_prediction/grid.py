"""A regular grid over the survey, for maps."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from censspatial._inputs import COORDINATES
from censspatial._machine import require_memory
from censspatial._messages import unknown_name
from censspatial._model.columns import UNNAMED
from censspatial._model.design import FormulaDesign
from censspatial._model.specification import Sites, Specification
from censspatial._prediction.predictions import Prediction
from truncell._support import Array, count

_MOST_CELLS = 10**8  # whose coordinates alone take gigabytes
_BYTES_PER_CELL = 500  # with every column of a summary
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
        Whether a cell is close enough to the data for a map to show it.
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


def plan_coordinates(spec: Specification) -> Array:
    """The first two coordinates, with longitudes kept together across the antimeridian."""
    if spec.geometry.dim < 2:
        raise ValueError("A map needs two coordinates; predict at your own sites instead.")
    plan = spec.coords[:, :2].copy()
    if spec.geometry.lonlat:
        options = plan[:, 0], plan[:, 0] % 360, (plan[:, 0] + 180) % 360 - 180
        plan[:, 0] = min(options, key=lambda lon: round(float(np.ptp(lon)), 6))
    return plan


def typical_values(spec: Specification) -> dict[str, Any]:
    """For what a grid does not vary: the median of a number or a date, the commonest category."""
    names, columns = spec.coord_names, spec.columns
    typical: dict[str, Any] = {name: float(np.median(spec.coords[:, 2])) for name in names[2:]}

    def middle(name: str, numbers: Array) -> float | str:
        if name in columns.calendar:
            return columns.calendar.typical(name, numbers)
        return float(np.median(numbers))

    for name, values in columns.values.items():
        if name.kind == "number":
            typical[name.column] = middle(name.column, values)
        elif name == spec.covariance.noise.by:
            typical[name.column] = columns.levels[name.column][np.bincount(values).argmax()]
    if isinstance(spec.design, FormulaDesign):
        categories = spec.design.categories
        for name, column in spec.design.covariates.items():
            is_category = name in categories or column.dtype == bool
            typical[name] = column.mode().tolist()[0] if is_category else middle(name, column)
    return {name: value for name, value in typical.items() if name not in names[:2]}


def grid_sites(
    spec: Specification, shape: int | tuple[int, int], hold: Mapping[str, Any]
) -> tuple[Array, Array, Any]:
    """The grid's axes, and its cells as `Specification.new_sites` takes them.

    In a column of labels that is not held, each cell has a new one: it is a new well.
    """
    plan, names, needed = plan_coordinates(spec), spec.coord_names, typical_values(spec)
    unnamed = dict.fromkeys(set(spec.columns.levels) - set(names), UNNAMED)
    for name in hold:
        if name not in needed | unnamed:
            raise ValueError(
                unknown_name("covariate to hold", name, needed | unnamed or ["(none)"])
            )
    if lacking := {name: value for name, value in needed.items() if name not in hold}:
        raise ValueError(
            f"A grid has no values for {', '.join(map(repr, lacking))}. Hold each at a value with "
            f"--hold NAME=VALUE (hold=), for instance {lacking}, or predict at your own sites."
        )
    sizes = [count(size, "The grid's size", 2) for size in np.broadcast_to(shape, 2).tolist()]
    if sizes[0] * sizes[1] > _MOST_CELLS:
        raise ValueError(
            f"A grid may have at most {_MOST_CELLS:,} cells, not {sizes[0] * sizes[1]:,}. A map "
            "seldom needs over 1,000 a side."
        )
    what = f"A grid of {sizes[0]:,} by {sizes[1]:,} cells"
    require_memory(
        _BYTES_PER_CELL * sizes[0] * sizes[1], what, "A map seldom needs over 1,000 a side."
    )
    span = np.ptp(plan, axis=0)
    margin = _MARGIN * np.where(span > 0, span, span.max())
    low, high = plan.min(axis=0) - margin, plan.max(axis=0) + margin
    if spec.geometry.lonlat:
        low, high = np.maximum(low, (-360, -90)), np.minimum(high, (360, 90))
    x, y = (
        np.linspace(a, b, 2 * size + 1)[1::2] for a, b, size in zip(low, high, sizes, strict=True)
    )
    centres = {names[0]: np.tile(x, len(y)), names[1]: np.repeat(y, len(x))}
    cells = pd.DataFrame({**centres, **unnamed, **hold})
    if isinstance(spec.design, FormulaDesign) and (
        spec.design.coord_names or len(cells.columns) > len(names)
    ):
        return x, y, cells
    return x, y, cells[list(names)].to_numpy(float)


def near_data(spec: Specification, sites: Sites, effective_range: float) -> Array:
    """Within half the effective range of a result.

    That is kept below a sixth of the extent, so that a long range does not map empty land; and
    above both twice the spacing and a hundredth of the extent, so that a short one leaves a map.
    """
    inputs = spec.problem.inputs
    spacing, extent = inputs.distances(COORDINATES)
    reach = max(np.fmin(effective_range / 2, extent / 6), 2 * spacing, extent / 100)
    tree = KDTree(inputs[COORDINATES])
    return np.isfinite(tree.query(sites.inputs[COORDINATES], distance_upper_bound=reach)[0])
