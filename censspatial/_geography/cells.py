"""A region cut into cells, which are smaller where the samples are closer; and subsets of them."""

from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from censspatial._geography.surveyed import KM_PER_DEGREE, sampled_locations
from censspatial._model.specification import Specification
from truncell._support import Array

_MAX_CELLS_ACROSS = 500  # This bounds the work for a region that fills little of its bounding box.
_MAX_HALVINGS = 5  # of a cell's side, however close two samples are
_MAX_GROWTH = 3  # Small cells may take the number to this many times that asked.
_STRIP_RATIO = 5  # A survey more elongated than this gets cells of its own shape.
_OFF_CENTRE = 1e-6  # of a cell, so that its point is never a sample's own site


class Cells(NamedTuple):
    """The cells of a region, each with the point at which it is predicted."""

    shapes: Array  # of polygons
    points: Array  # (cells, 2)
    areas: Array  # in the coordinates' units squared, or km2 for degrees

    def take(self, rows: Array) -> "Cells":
        return Cells(self.shapes[rows], self.points[rows], self.areas[rows])


def discretise(spec: Specification, region: shapely.Geometry, n_cells: int) -> Cells:
    """Cut a region into about ``n_cells`` cells, then quarter those near two sampled locations."""
    locations = sampled_locations(spec)
    origin, far_corner = np.reshape(region.bounds, (2, 2))
    spans = np.ptp(locations, axis=0)
    is_strip = spans.max() > _STRIP_RATIO * spans.min() > 0
    shape = spans if is_strip else np.ones(2)
    target_size = shape * np.sqrt(region.area / n_cells / shape.prod())
    counts = np.clip(np.ceil((far_corner - origin) / target_size), 1, _MAX_CELLS_ACROSS).astype(int)
    cell_size = (far_corner - origin) / counts
    shapely.prepare(region)

    def boxes(corners: Array, sides: Array) -> Array:
        low, high = origin + corners * cell_size, origin + (corners + sides[:, None]) * cell_size
        return shapely.box(*low.T, *high.T)

    corners = np.indices(counts).reshape(2, -1).T.astype(float)
    corners = corners[shapely.intersects(region, boxes(corners, np.ones(len(corners))))]
    tree = KDTree((locations - origin) / cell_size)
    corners, sides = _refine(corners, tree, _MAX_GROWTH * n_cells)
    shapes = boxes(corners, sides)
    is_clipped = ~shapely.contains(region, shapes)
    shapes[is_clipped] = shapely.intersection(shapes[is_clipped], region)
    shapes = shapes[shapely.area(shapes) > 0]

    points = shapely.get_coordinates(shapely.centroid(shapes))
    is_outside = ~shapely.intersects_xy(region, *points.T)
    points[is_outside] = shapely.get_coordinates(shapely.point_on_surface(shapes[is_outside]))
    areas = shapely.area(shapes)
    if spec.geometry.lonlat:
        areas *= KM_PER_DEGREE**2 * np.cos(np.radians(points[:, 1]))
    return Cells(shapes, points + _OFF_CENTRE * cell_size, areas)


def _refine(corners: Array, locations: KDTree, max_cells: int) -> tuple[Array, Array]:
    """Quarter the unit squares near two ``locations``, repeatedly, as in a quadtree.

    Return the lower left corner (cells, 2) and the side (cells,) of each square that results.
    """
    sides = np.ones(len(corners))
    offsets = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) / 2
    for level in range(_MAX_HALVINGS):
        side = 2.0**-level
        second_nearest, _ = locations.query(corners + sides[:, None] / 2, [2], p=np.inf)
        is_split = (sides == side) & (second_nearest.ravel() < side)
        if len(corners) + 3 * is_split.sum() > max_cells:
            break
        quarters = (corners[is_split, None] + side * offsets).reshape(-1, 2)
        corners = np.vstack([corners[~is_split], quarters])
        sides = np.append(sides[~is_split], np.full(len(quarters), side / 2))
    return corners, sides


def systematic_sample(
    positions: Array, weights: Array, importance: Array, size: int
) -> tuple[Array, Array]:
    """Return about ``size`` evenly spread rows, and weights under which they stand for all.

    Half are taken in proportion to ``weights``, and half to ``weights * importance``: systematic
    sampling along a k-d tree's order, with Horvitz-Thompson weights scaled to the same total.
    """
    if len(weights) <= size:
        return np.arange(len(weights)), weights
    tilted = weights * importance
    shares = weights / weights.sum()
    if 0 < tilted.sum() < np.inf:
        shares = (shares + tilted / tilted.sum()) / 2
    inclusion = np.minimum(size * shares, 1.0)
    order = KDTree(positions / np.maximum(np.ptp(positions, axis=0), 1e-300), leafsize=1).indices
    is_certain = inclusion[order] == 1
    n_taken = np.floor(np.cumsum(np.where(is_certain, 0, inclusion[order])) + 0.5)
    rows = order[is_certain | (np.diff(n_taken, prepend=0) > 0)]
    new_weights = weights[rows] / inclusion[rows]
    return rows, new_weights * weights.sum() / new_weights.sum()
