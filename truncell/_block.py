"""The validated problem that samplers and estimators work on."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from truncell._families.base import Family
from truncell._families.builtin import Normal
from truncell._regions.polytope import Polytope
from truncell._types import Array


class Faces(NamedTuple):
    """Constraints on a block's truncated coordinates, beyond their box. The chains of a block that
    has these, even with no rows, move along oblique lines."""

    further: Polytope
    inside: Array  # a point strictly within both them and the box


@dataclass(frozen=True, eq=False)
class Block:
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
    def of_whitener(cls, whitener: Array, pull: Array, lower: Array, upper: Array) -> Block:
        """The normal ``exp(-|whitener @ x|**2 / 2 - pull @ x)``, for a lower triangular
        ``whitener``."""
        root = linalg.lapack.dtrtri(whitener, lower=True)[0]
        loc = -root @ (pull @ root)
        return cls(loc, root @ root.T, root, lower, upper, Normal(), whitener=whitener)

    @property
    def dim(self) -> int:
        """The dimension of the generator."""
        return len(self.loc) + self.n_free

    @property
    def truncated(self) -> Array:
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    @property
    def bounded(self) -> Array:
        return np.isfinite(self.lower) & np.isfinite(self.upper)

    @cached_property
    def region(self) -> Polytope:
        """The box, then any further faces."""
        p = len(self.loc)
        if not self.faces:
            return Polytope(np.eye(p), self.lower, self.upper)
        matrix, lower, upper = self.faces.further
        return Polytope(
            np.vstack([np.eye(p), matrix @ np.eye(p)[self.truncated]]),
            np.append(self.lower, lower),
            np.append(self.upper, upper),
        )

    @cached_property
    def escapes(self) -> Array:
        """Columns that span the directions in which the region is unbounded."""
        return self.region.escapes() if self.faces else np.eye(len(self.loc))[:, ~self.bounded]

    @property
    def n_bounded(self) -> int:
        """The number of independent directions that are bounded on both sides."""
        return len(self.loc) - self.escapes.shape[1] if self.faces else int(self.bounded.sum())

    @property
    def moment_limit(self) -> float:
        """Coordinates that are not bounded on both sides have moments below this order."""
        tail = self.family._tail_index(self.dim)
        return tail + self.n_bounded if tail < math.inf else tail

    def truncated_part(self) -> Block:
        """The truncated coordinates alone: the paper's X1."""
        keep = self.truncated
        kept = int(keep.sum())
        if kept == len(keep):
            return self
        scale = self.scale[np.ix_(keep, keep)]
        marginal = self.family._marginal(kept, self.dim)
        return Block(
            self.loc[keep],
            scale,
            np.linalg.cholesky(scale),
            self.lower[keep],
            self.upper[keep],
            marginal or self.family,
            0 if marginal else self.dim - kept,
            self.faces,
        )
