"""The named inputs of a set of rows: what the parts of a covariance read."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Literal, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from truncell._support import Array

_SPACING_SAMPLE = 2000  # places; enough to fix a median to a few percent


class Input(NamedTuple):
    """Where an input comes from: the coordinates, or a ``column`` read as numbers or as labels."""

    kind: Literal["coordinates", "number", "label"]
    column: str = ""
    function: str = ""  # applied to a number: a key of FUNCTIONS

    @property
    def description(self) -> str:
        """The input's name in messages, such as "location" or "log(depth)"."""
        if self.kind == "coordinates":
            return "location"
        return f"{self.function}({self.column})" if self.function else self.column


COORDINATES = Input("coordinates")
FUNCTIONS = {"log": np.log, "log10": np.log10, "log1p": np.log1p, "sqrt": np.sqrt}


class Distances(NamedTuple):
    """The typical gap between a place and the nearest other, and the extent of all of them."""

    spacing: float
    extent: float


class RowGroups(NamedTuple):
    """Rows grouped by equal inputs."""

    first: Array  # a row of each group
    group: Array  # of each row
    sizes: Array


class Inputs:
    """For each `Input`, a Euclidean point for each of ``n`` rows, as an array (n, d).

    A label is a whole number, so that two rows share it if their distance is 0.
    """

    def __init__(self, n: int, points: Mapping[Input, Array]):
        self._n = n
        self._points = dict(points)
        self._distances: dict[Input, Distances] = {}

    def __len__(self) -> int:
        return self._n

    def __iter__(self) -> Iterator[Input]:
        return iter(self._points)

    def __getitem__(self, name: Input) -> Array:
        return self._points[name]

    def take(self, rows: Array | slice) -> Inputs:
        """Return the inputs of some of the rows."""
        n = len(np.empty((self._n, 0))[rows])
        return Inputs(n, {name: points[rows] for name, points in self._points.items()})

    def only(self, names: Iterable[Input]) -> Inputs:
        """Return some of the inputs, for all the rows."""
        return Inputs(self._n, {name: self[name] for name in names})

    def followed_by(self, other: Inputs) -> Inputs:
        """Return these rows, and then the other's."""
        stacked = {name: np.vstack([self[name], other[name]]) for name in self}
        return Inputs(self._n + len(other), stacked)

    def matrix(self) -> Array:
        """Return every input, side by side in one array (n, total d)."""
        return np.hstack([np.empty((self._n, 0)), *self._points.values()])

    def grouping(self) -> RowGroups:
        """Return the groups of rows that agree in every input, sorted by those inputs."""
        _, first, group, sizes = np.unique(
            self.matrix(), axis=0, return_index=True, return_inverse=True, return_counts=True
        )
        return RowGroups(first, group.ravel(), sizes)

    def distances(self, name: Input) -> Distances:
        """Return the spacing and the extent of one input. Both are 1 if it is constant."""
        if name not in self._distances:
            self._distances[name] = _distances(np.unique(self[name], axis=0))
        return self._distances[name]


def _distances(places: Array) -> Distances:
    """Return distinct places' median distance to the nearest other, and their box's diagonal."""
    if len(places) < 2:
        return Distances(1.0, 1.0)
    sample = places[:: -(-len(places) // _SPACING_SAMPLE)]
    nearest = KDTree(places).query(sample, 2)[0][:, 1]
    return Distances(float(np.median(nearest)), float(np.linalg.norm(np.ptp(places, axis=0))))
