"""The numbers that a fit works on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from censspatial._covariance.interface import Covariance
from censspatial._covariance.kernel import Kernel
from censspatial._covariance.solver import make_covariance
from truncell._types import Array


@dataclass(frozen=True, eq=False)
class Problem:
    """The informative rows, on the modelled scale.

    A missing response adds nothing to the likelihood, so it has no row here.
    """

    lower: Array
    upper: Array
    exog: Array
    points: Array
    labels: Array  # how messages name each row
    terms: tuple[str, ...]
    kernel: Kernel
    n_neighbors: int | None  # None for the dense covariance

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, rows: Array) -> Problem:
        fields = ("lower", "upper", "exog", "points", "labels")
        return replace(self, **{name: getattr(self, name)[rows] for name in fields})

    def canonical_order(self) -> Array:
        """An order that depends on the rows' contents alone, so shuffled data fit the same."""
        return np.lexsort((*self.exog.T, self.lower, self.upper, *self.points.T[::-1]))

    @property
    def names(self) -> tuple[str, ...]:
        return self.terms + self.kernel.names

    @cached_property
    def censored(self) -> Array:
        """The positions of the rows that are not exact."""
        return np.flatnonzero(self.lower != self.upper)

    @cached_property
    def covariance(self) -> Covariance:
        return make_covariance(self.points, self.kernel, self.n_neighbors)

    @cached_property
    def rough_values(self) -> Array:
        """The limit or the interval's middle, where there is no value. Only for scales."""
        lower = np.where(np.isinf(self.lower), self.upper, self.lower)
        values = (lower + np.where(np.isinf(self.upper), self.lower, self.upper)) / 2
        # A limit far beyond every result says nothing, and must not set the scale.
        least, most = self.upper.min(), self.lower.max()
        return np.clip(values, least, most) if least < most else values

    @cached_property
    def repeated(self) -> Array:
        """Whether each row shares its location with another."""
        _, location, counts = np.unique(
            self.points, axis=0, return_inverse=True, return_counts=True
        )
        return counts[location.ravel()] > 1

    @cached_property
    def distances(self) -> tuple[float, float]:
        """The typical distance to the nearest other location, and the extent of all of them."""
        places = np.unique(self.points, axis=0)
        if len(places) < 2:
            return 1.0, 1.0
        nearest = KDTree(places).query(places[:: -(-len(places) // 2000)], 2)[0][:, 1]
        return float(np.median(nearest)), float(np.linalg.norm(np.ptp(places, axis=0)))

    def require_dense(self, what: str, instead: str) -> None:
        if self.n_neighbors is not None:
            raise ValueError(f"{what} is not available with the Vecchia solver. {instead}")

    def residuals(self, trend: Array) -> tuple[Array, tuple[Array, Array]]:
        """The residuals, with 0 at censored rows, and the box that holds the censored ones."""
        residual, censored = self.lower - trend, self.censored
        box = residual[censored], self.upper[censored] - trend[censored]
        residual[censored] = 0.0
        return residual, box
