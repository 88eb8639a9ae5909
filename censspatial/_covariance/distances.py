"""Distances between two sets of points."""

import math

import numpy as np

from truncell._support import Array, kernel


def distances(first: Array, second: Array) -> Array:
    """Shape (len(first), len(second)). On a map's chunks it is quicker than ``cdist``."""
    found = np.empty((len(first), len(second)))
    _fill(np.ascontiguousarray(first, float), np.ascontiguousarray(second.T, float), found)
    return found


@kernel
def _fill(points: Array, by_axis: Array, found: Array) -> None:
    for i in range(len(points)):
        row = found[i]
        for j in range(len(row)):
            row[j] = 0.0
        for axis in range(len(by_axis)):
            own, others = points[i, axis], by_axis[axis]
            for j in range(len(row)):
                row[j] += (own - others[j]) ** 2
        for j in range(len(row)):
            row[j] = math.sqrt(row[j])
