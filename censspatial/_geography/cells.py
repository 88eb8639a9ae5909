"""A region cut into cells, which are smaller where the samples are closer."""

from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from censspatial._geography.surveyed import KM_PER_DEGREE, sampled_locations
from censspatial._model.specification import Specification
from truncell._support import Array

_MOST_ACROSS = 500  # cells, however little of its bounding box a region fills
_MOST_HALVINGS, _MOST_GROWTH = 5, 3  # Small cells may take the number to three times that asked.
_STRIP = 5  # A survey more elongated than this gets cells of its own shape.
_OFF_CENTRE = 1e-6  # of a cell, so that its point is never a sample's own site
_QUARTERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) / 2


class Cells(NamedTuple):
    shapes: Array  # of polygons
    points: Array  # (cells, 2)
    areas: Array  # in the coordinates' units squared, or km2 for degrees

    def take(self, rows: Array) -> "Cells":
        return Cells(self.shapes[rows], self.points[rows], self.areas[rows])


def cut(spec: Specification, region: shapely.Geometry, number: int) -> Cells:
    """About ``number`` cells. Those with two sampled locations nearby are then quartered."""
    locations = sampled_locations(spec)
    origin, far = np.reshape(region.bounds, (2, 2))
    spans = np.ptp(locations, axis=0)
    is_strip = spans.max() > _STRIP * spans.min() > 0
    shape = spans if is_strip else np.ones(2)
    wanted = shape * np.sqrt(region.area / number / shape.prod())
    counts = np.clip(np.ceil((far - origin) / wanted), 1, _MOST_ACROSS).astype(int)
    unit = (far - origin) / counts
    shapely.prepare(region)

    def boxes(corners: Array, sides: Array) -> Array:
        low, high = origin + corners * unit, origin + (corners + sides[:, None]) * unit
        return shapely.box(*low.T, *high.T)

    corners = np.indices(counts).reshape(2, -1).T.astype(float)
    corners = corners[shapely.intersects(region, boxes(corners, np.ones(len(corners))))]
    corners, sides = _refined(corners, KDTree((locations - origin) / unit), _MOST_GROWTH * number)
    shapes = boxes(corners, sides)
    is_cut = ~shapely.contains(region, shapes)
    shapes[is_cut] = shapely.intersection(shapes[is_cut], region)
    shapes = shapes[shapely.area(shapes) > 0]

    points = shapely.get_coordinates(shapely.centroid(shapes))
    is_outside = ~shapely.intersects_xy(region, *points.T)
    points[is_outside] = shapely.get_coordinates(shapely.point_on_surface(shapes[is_outside]))
    areas = shapely.area(shapes)
    if spec.geometry.lonlat:
        areas *= KM_PER_DEGREE**2 * np.cos(np.radians(points[:, 1]))
    return Cells(shapes, points + _OFF_CENTRE * unit, areas)


def _refined(corners: Array, locations: KDTree, most: int) -> tuple[Array, Array]:
    """Lower left corners and sides, in units of the first cells."""
    sides = np.ones(len(corners))
    for level in range(_MOST_HALVINGS):
        side = 2.0**-level
        second_nearest = locations.query(corners + sides[:, None] / 2, [2], p=np.inf)[0][:, 0]
        is_split = (sides == side) & (second_nearest < side)
        if len(corners) + 3 * is_split.sum() > most:
            break
        quarters = (corners[is_split, None] + side * _QUARTERS).reshape(-1, 2)
        corners = np.vstack([corners[~is_split], quarters])
        sides = np.append(sides[~is_split], np.full(len(quarters), side / 2))
    return corners, sides


def thinned(positions: Array, weights: Array, interest: Array, size: int) -> tuple[Array, Array]:
    """About ``size`` rows, evenly spread, and new weights under which they stand for all.

    Half are taken in proportion to ``weights``, and half to ``weights * interest``: systematic
    sampling along a k-d tree's order, with Horvitz-Thompson weights.
    """
    if len(weights) <= size:
        return np.arange(len(weights)), weights
    keen = weights * interest
    wish = weights / weights.sum()
    if 0 < keen.sum() < np.inf:
        wish = (wish + keen / keen.sum()) / 2
    chance = np.minimum(size * wish, 1.0)
    order = KDTree(positions / np.maximum(np.ptp(positions, axis=0), 1e-300), leafsize=1).indices
    is_sure = chance[order] == 1
    passed = np.floor(np.cumsum(np.where(is_sure, 0, chance[order])) + 0.5)
    rows = order[is_sure | (np.diff(passed, prepend=0) > 0)]
    new = weights[rows] / chance[rows]
    return rows, new * weights.sum() / new.sum()
