"""The validated problem that samplers and estimators work on."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from truncell._families.base import Family
from truncell._families.builtin import Normal, PearsonType
from truncell._linalg import invert_lower
from truncell._regions.polytope import Polytope
from truncell._types import Array


class Faces(NamedTuple):
    """Constraints on a block's truncated coordinates, beyond their box.

    The chains of a block that has these, even with no rows, move along oblique lines.
    """

    polytope: Polytope
    interior: Array  # a point strictly within both the polytope and the box


@dataclass(frozen=True, eq=False)
class EllipticalBlock:
    """An elliptical vector in a box.

    ``n_free`` further coordinates have been integrated out: the generator is that of
    ``len(loc) + n_free`` dimensions, and they enter only through their squared radius.
    """

    loc: Array
    scale: Array
    cholesky: Array
    lower: Array
    upper: Array
    family: Family
    n_free: int = 0
    faces: Faces | None = None
    whitener: Array | None = None  # the inverse of ``cholesky``, if it is already known

    @classmethod
    def from_precision(
        cls,
        precision: Array,
        linear: Array,
        lower: Array,
        upper: Array,
        cholesky: Callable[[Array], Array] = np.linalg.cholesky,
    ) -> EllipticalBlock:
        """Return the normal ``exp(-x' precision x / 2 - linear'x)`` in a box.

        ``cholesky`` returns a lower factor, and so decides what a singular matrix raises.
        """
        # In reverse order, Cholesky's factor is the transpose of a lower triangular whitener.
        whitener = cholesky(precision[::-1, ::-1])[::-1, ::-1].T
        root = invert_lower(whitener)
        loc = -root @ (linear @ root)
        return cls(loc, root @ root.T, root, lower, upper, Normal(), whitener=whitener)

    @property
    def dim(self) -> int:
        """The dimension of the generator."""
        return len(self.loc) + self.n_free

    @property
    def truncated(self) -> Array:
        """Whether each coordinate has at least one finite limit."""
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    @property
    def bounded(self) -> Array:
        """Whether each coordinate has two finite limits."""
        return np.isfinite(self.lower) & np.isfinite(self.upper)

    @property
    def is_normal_or_t(self) -> bool:
        """Whether the family is the normal or a scaled t, for which minimax tilting works."""
        return isinstance(self.family, Normal | PearsonType)

    @property
    def has_closed_form(self) -> bool:
        """Whether this is one normal or t coordinate in an interval."""
        return len(self.loc) == 1 and self.is_normal_or_t and not self.faces

    @cached_property
    def region(self) -> Polytope:
        """The whole region, with the box's rows first and then any extra faces."""
        p = len(self.loc)
        if not self.faces:
            return Polytope(np.eye(p), self.lower, self.upper)
        matrix, lower, upper = self.faces.polytope
        return Polytope(
            np.vstack([np.eye(p), matrix @ np.eye(p)[self.truncated]]),
            np.append(self.lower, lower),
            np.append(self.upper, upper),
        )

    @cached_property
    def unbounded_directions(self) -> Array:
        """Columns that span the directions in which the region is unbounded."""
        if self.faces:
            return self.region.unbounded_directions()
        return np.eye(len(self.loc))[:, ~self.bounded]

    @property
    def n_bounded(self) -> int:
        """The number of independent directions that are bounded on both sides."""
        if self.faces:
            return len(self.loc) - self.unbounded_directions.shape[1]
        return int(self.bounded.sum())

    @property
    def moment_limit(self) -> float:
        """The order below which the unbounded coordinates have moments."""
        tail = self.family._tail_index(self.dim)
        return tail + self.n_bounded if tail < math.inf else tail

    def truncated_part(self) -> EllipticalBlock:
        """Return the marginal block of the truncated coordinates: the paper's X_1."""
        keep = self.truncated
        kept = int(keep.sum())
        if kept == len(keep):
            return self
        scale = self.scale[np.ix_(keep, keep)]
        marginal = self.family._marginal(kept, self.dim)
        return EllipticalBlock(
            self.loc[keep],
            scale,
            np.linalg.cholesky(scale),
            self.lower[keep],
            self.upper[keep],
            marginal or self.family,
            0 if marginal else self.dim - kept,
            self.faces,
        )
