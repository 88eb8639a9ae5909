"""Distances between two sets of points."""

import math

import numpy as np

from truncell._support import Array, kernel


def distances(first: Array, second: Array) -> Array:
    """Return the distances (m, n) between points (m, d) and (n, d), more quickly than ``cdist``."""
    out = np.empty((len(first), len(second)))
    _fill(np.ascontiguousarray(first, float), np.ascontiguousarray(second.T, float), out)
    return out


@kernel
def _fill(points: Array, by_axis: Array, out: Array) -> None:
    """Fill ``out`` (m, n) with the distances from ``points`` (m, d) to those ``by_axis`` (d, n)."""
    for i in range(len(points)):
        row = out[i]
        for j in range(len(row)):
            row[j] = 0.0
        for axis in range(len(by_axis)):
            coordinate, others = points[i, axis], by_axis[axis]
            for j in range(len(row)):
                row[j] += (coordinate - others[j]) ** 2
        for j in range(len(row)):
            row[j] = math.sqrt(row[j])
