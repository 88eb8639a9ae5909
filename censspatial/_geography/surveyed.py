"""Where the samples lie on a map, and the area that they cover."""

import numpy as np
import shapely

from censspatial._model.inputs.geometry import EARTH_RADIUS
from censspatial._model.specification import Specification
from truncell._support import Array

KM_PER_DEGREE = EARTH_RADIUS * np.pi / 180

_WIDEST_GAP = 2.0  # spacings, as a radius: random sites leave no wider hole by chance
_MARGIN = 0.5  # spacings: around a regular grid, that completes the outermost cells
_MIN_WIDTH = 0.005  # A transect is taken to be this share of its length wide.
_MIN_SPACING = 0.01  # of the extent; a finer outline would only be slower
_SEGMENTS = 8  # to a quarter circle, which is then within 0.5% of round


def plan_coordinates(spec: Specification) -> Array:
    """Return the first two coordinates, with longitudes kept together across the antimeridian."""
    if spec.geometry.dim < 2:
        raise ValueError("A map needs two coordinates; predict at your own sites instead.")
    plan = spec.coords[:, :2].copy()
    if spec.geometry.lonlat:
        options = plan[:, 0], plan[:, 0] % 360, (plan[:, 0] + 180) % 360 - 180
        plan[:, 0] = min(options, key=lambda lon: round(float(np.ptp(lon)), 6))
    return plan


def sampled_locations(spec: Specification) -> Array:
    """Return the distinct plan coordinates, (locations, 2), of the rows that have a result."""
    return np.unique(plan_coordinates(spec)[spec.used], axis=0)


def surveyed_area(spec: Specification) -> shapely.Geometry:
    """Return the sampled locations with their gaps closed, and a margin of half their spacing.

    The spacing is ``sqrt(area of their convex hull / their number)``. It is measured after
    stretching the survey to be as wide as it is long, so the result does not depend on either
    axis's units, and a strip is closed along its length.
    """
    locations = sampled_locations(spec)
    if len(locations) < 2:
        raise ValueError("All the samples are at one place, so they survey no area.")
    centre = locations.mean(axis=0)
    variances, directions = np.linalg.eigh(np.cov(locations.T))
    spread = np.sqrt(np.maximum(variances, _MIN_WIDTH**2 * variances.max()))
    points = (locations - centre) @ directions / spread

    extent = np.ptp(points, axis=0).max()
    hull = shapely.multipoints(points).convex_hull
    spacing = max(np.sqrt(hull.area / len(points)), extent / len(points), _MIN_SPACING * extent)
    # Near neighbours would add nothing to the outline, so one stands for them all.
    _, distinct = np.unique(np.round(points / (spacing / 4)), axis=0, return_index=True)
    centres = shapely.points(points[distinct])
    discs = shapely.buffer(centres, _WIDEST_GAP * spacing, quad_segs=_SEGMENTS)
    closed = shapely.union_all(discs).buffer((_MARGIN - _WIDEST_GAP) * spacing, quad_segs=_SEGMENTS)
    outline = closed.simplify(spacing / 50)
    area = shapely.transform(outline, lambda xy: xy * spread @ directions.T + centre)
    if spec.geometry.lonlat:
        area = area.intersection(shapely.box(-720, -90, 720, 90))
    return area
