"""What every family provides."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import lru_cache
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from truncell._families.table import EnergyTable
from truncell._kernels.arguments import TABULATED, CompiledGenerator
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
    def _log_generator(self, t: Array, dim: int) -> Array:
        """Return ``log g(t)`` for a flat array ``t``."""

    def _check(self, dim: int) -> None:  # noqa: B027  Most families suit every dimension.
        """Refuse parameters that are out of range in this dimension."""

    def _table(self, dim: int) -> EnergyTable:
        """Return the table of ``-log g`` in ``dim`` dimensions."""
        return _cached_table(self, dim)

    def _compiled_generator(self, dim: int) -> CompiledGenerator:
        """Return the generator in the form that the sweep kernels take."""
        table = self._table(dim)
        return CompiledGenerator(TABULATED, pieces=table.pieces, guide=table.guide)

    def _tail_index(self, dim: int) -> float:
        """Return the order from which untruncated moments cease to exist."""
        return math.inf

    def _log_radial_integral(self, order: float, dim: int) -> float:
        """Return the log of the integral of ``t**(order - 1) * g(t)`` over ``t > 0``."""
        return self._table(dim).log_integral(order)

    def _log_normaliser(self, dim: int) -> float:
        """Return the log of the integral of ``g(x'x)`` over all space: the paper's ``-log c_p``."""
        half = dim / 2
        return half * math.log(math.pi) - math.lgamma(half) + self._log_radial_integral(half, dim)

    def _marginal(self, kept: int, dim: int) -> Family | None:
        """Return the family of ``kept`` of the ``dim`` coordinates, if it has a closed form."""
        return None

    def _covariance_factor(self, form: Array, dim: int) -> Array:
        """Return the paper's ``h`` at the quadratic form of ``dim`` marginal coordinates.

        Given those, the other coordinates' covariance is ``h`` times their conditional scale.
        """
        raise NotImplementedError

    def _require(self, name: str, low: float, high: float = math.inf) -> None:
        """Refuse the parameter ``name`` unless it is a number strictly between the limits."""
        value = getattr(self, name)
        if not (isinstance(value, Real) and low < float(value) < high):
            allowed = f"above {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
            raise ValueError(
                f"{type(self).__name__}: {name} must be a finite number {allowed}, not {value!r}."
            )


@lru_cache(maxsize=16)
def _cached_table(family: Family, dim: int) -> EnergyTable:
    """Tabulate ``-log g`` once for all equal families."""
    return EnergyTable(lambda t: family._log_generator(t, dim))
