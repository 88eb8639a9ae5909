"""The validated problem that samplers and estimators work on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from truncell._families.base import Family
from truncell._types import Array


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

    @property
    def moment_limit(self) -> float:
        """Coordinates that are not bounded on both sides have moments below this order."""
        return self.family._tail_index(self.dim) + int(self.bounded.sum())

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
        )
