"""What every family provides."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import lru_cache
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from truncell._families.table import EnergyTable
from truncell._kernels.sweeps import TABULATED, Generator
from truncell._types import Array


class Family(ABC):
    """An elliptical family: the density is proportional to ``g((x - loc)' scale^-1 (x - loc))``.

    Every family is an instance of this class. For a generator of your own, use `Custom`.
    """

    # Only the generator is required. The other methods have numerical defaults, which a family
    # overrides where it has a closed form.

    def log_generator(self, t: ArrayLike, dim: int) -> Array:
        """``log g(t)`` in ``dim`` dimensions."""
        t = np.asarray(t, dtype=float)
        with np.errstate(all="ignore"):
            return self._log_generator(t.ravel(), dim).reshape(t.shape)

    @abstractmethod
    def _log_generator(self, t: Array, dim: int) -> Array: ...

    def _check(self, dim: int) -> None:  # noqa: B027  Most families suit every dimension.
        """Refuse parameters that are out of range in this dimension."""

    def _table(self, dim: int) -> EnergyTable:
        return _cached_table(self, dim)

    def _generator(self, dim: int) -> Generator:
        table = self._table(dim)
        return Generator(TABULATED, pieces=table.pieces, guide=table.guide)

    def _tail_index(self, dim: int) -> float:
        """The order from which untruncated moments cease to exist."""
        return math.inf

    def _log_radial_integral(self, order: float, dim: int) -> float:
        """The log of the integral of ``t**(order - 1) * g(t)``."""
        return self._table(dim).log_integral(order)

    def _log_normaliser(self, dim: int) -> float:
        """The log of the integral of ``g(x'x)`` over all space: the paper's ``-log c_p``."""
        half = dim / 2
        return half * math.log(math.pi) - math.lgamma(half) + self._log_radial_integral(half, dim)

    def _marginal(self, kept: int, dim: int) -> Family | None:
        """The family of ``kept`` of the ``dim`` coordinates, if it has a closed form."""
        return None

    def _spread(self, form: Array, dim: int) -> Array:
        """The paper's ``h``, for a marginal family in ``dim`` dimensions: the other coordinates'
        conditional covariance over their conditional scale, given the quadratic form."""
        raise NotImplementedError

    def _require(self, name: str, low: float, high: float = math.inf) -> None:
        value = getattr(self, name)
        if not (isinstance(value, Real) and low < float(value) < high):
            wanted = f"above {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
            raise ValueError(
                f"{type(self).__name__}: {name} must be a finite number {wanted}, not {value!r}."
            )


@lru_cache(maxsize=16)
def _cached_table(family: Family, dim: int) -> EnergyTable:
    return EnergyTable(lambda t: family._log_generator(t, dim))
