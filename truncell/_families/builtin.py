"""The named families."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
from scipy import special

from truncell._families.base import Family
from truncell._kernels.arguments import NORMAL, PEARSON, CompiledGenerator
from truncell._types import Array


def _log_gamma_integral(order: float, rate: float, power: float = 1.0) -> float:
    """Return the log of the integral of ``t**(order - 1) * exp(-rate * t**power)``."""
    return math.lgamma(order / power) - order / power * math.log(rate) - math.log(power)


class _ClosedUnderMarginals(Family):
    """A family whose marginals belong to it, with the same parameters."""

    def _marginal(self, kept: int, dim: int) -> Family:
        """Return this same family, which any of its coordinates also have."""
        return self


@dataclass(frozen=True)
class Normal(_ClosedUnderMarginals):
    """``g(t) = exp(-t / 2)``."""

    def _log_generator(self, t: Array, dim: int) -> Array:
        return -t / 2

    def _compiled_generator(self, dim: int) -> CompiledGenerator:
        return CompiledGenerator(NORMAL)

    def _log_radial_integral(self, order: float, dim: int) -> float:
        return _log_gamma_integral(order, 0.5)

    def _covariance_factor(self, form: Array, dim: int) -> Array:
        return np.ones_like(form)


class PearsonType(Family):
    """A family with ``g(t) = (1 + t / nu)**-m``: a t distribution, up to its scale."""

    def _m_and_nu(self, dim: int) -> tuple[float, float]:
        """Return the generator's ``m`` and ``nu`` in ``dim`` dimensions."""
        raise NotImplementedError

    def _log_generator(self, t: Array, dim: int) -> Array:
        m, nu = self._m_and_nu(dim)
        return -m * np.log1p(t / nu)

    def _compiled_generator(self, dim: int) -> CompiledGenerator:
        m, nu = self._m_and_nu(dim)
        return CompiledGenerator(PEARSON, float(m), float(nu))

    def _tail_index(self, dim: int) -> float:
        # It is rounded so that m = 1.5 + 1e-16 does not gain a moment.
        return round(2 * self._m_and_nu(dim)[0] - dim, 12)

    def _log_radial_integral(self, order: float, dim: int) -> float:
        m, nu = self._m_and_nu(dim)
        return order * math.log(nu) + special.betaln(order, m - order) if m > order else math.inf

    def _covariance_factor(self, form: Array, dim: int) -> Array:
        m, nu = self._m_and_nu(dim)
        return (nu + form) / (2 * m - 2)


@dataclass(frozen=True)
class StudentT(_ClosedUnderMarginals, PearsonType):
    """``g(t) = (1 + t / df)**(-(df + p) / 2)``, for any ``df > 0``."""

    df: float

    def __post_init__(self) -> None:
        self._require("df", 0)

    def _m_and_nu(self, dim: int) -> tuple[float, float]:
        return (self.df + dim) / 2, self.df


@dataclass(frozen=True)
class PearsonVII(PearsonType):
    """``g(t) = (1 + t / nu)**-m``, for ``m > p / 2`` and ``nu > 0``."""

    m: float
    nu: float

    def __post_init__(self) -> None:
        self._require("m", 0.5)
        self._require("nu", 0)

    def _check(self, dim: int) -> None:
        if self.m <= dim / 2:
            raise ValueError(f"PearsonVII: m must be above p / 2 = {dim / 2:g}, not {self.m!r}.")

    def _m_and_nu(self, dim: int) -> tuple[float, float]:
        return self.m, self.nu

    def _marginal(self, kept: int, dim: int) -> Family:
        return PearsonVII(self.m - (dim - kept) / 2, self.nu)


@dataclass(frozen=True)
class PowerExponential(Family):
    """``g(t) = exp(-t**beta / 2)``, for ``beta > 0``."""

    beta: float

    def __post_init__(self) -> None:
        self._require("beta", 0)

    def _log_generator(self, t: Array, dim: int) -> Array:
        return -(t**self.beta) / 2

    def _log_radial_integral(self, order: float, dim: int) -> float:
        return _log_gamma_integral(order, 0.5, self.beta)


@dataclass(frozen=True)
class Laplace(PowerExponential):
    """``g(t) = exp(-sqrt(t) / 2)``: the power exponential with ``beta = 1/2``."""

    beta: float = field(default=0.5, init=False, repr=False)


@dataclass(frozen=True)
class Slash(_ClosedUnderMarginals):
    """``g(t)`` is the integral of ``u**(nu + p/2 - 1) * exp(-u t / 2)`` over (0, 1); ``nu > 0``."""

    nu: float

    def __post_init__(self) -> None:
        self._require("nu", 0)

    def _log_generator(self, t: Array, dim: int) -> Array:
        shape, x = self.nu + dim / 2, t / 2
        result = np.empty_like(x)
        small = x < shape  # There the incomplete gamma function can underflow.
        near, far = x[small], x[~small]
        result[small] = np.log(special.hyp1f1(1, shape + 1, near) / shape) - near
        result[~small] = (
            math.lgamma(shape) + np.log(special.gammainc(shape, far)) - shape * np.log(far)
        )
        return result

    def _tail_index(self, dim: int) -> float:
        return 2 * self.nu

    def _log_radial_integral(self, order: float, dim: int) -> float:
        excess = self.nu + dim / 2 - order
        return _log_gamma_integral(order, 0.5) - math.log(excess) if excess > 0 else math.inf

    def _covariance_factor(self, form: Array, dim: int) -> Array:
        # The ratio of generators at nu - 1 and nu, integrated by parts, holds for nu <= 1 too.
        return (form / 2 + np.exp(self._table(dim)(form) - form / 2)) / (self.nu + dim / 2 - 1)


@dataclass(frozen=True)
class ContaminatedNormal(_ClosedUnderMarginals):
    """``g(t) = nu * rho**(p/2) * exp(-rho t / 2) + (1 - nu) * exp(-t / 2)``; both in (0, 1)."""

    nu: float
    rho: float

    def __post_init__(self) -> None:
        self._require("nu", 0, 1)
        self._require("rho", 0, 1)

    def _log_weights(self, dim: int) -> tuple[float, float]:
        """Return the logs of the factors of ``exp(-rho t / 2)`` and ``exp(-t / 2)`` in ``g``."""
        return math.log(self.nu) + dim / 2 * math.log(self.rho), math.log1p(-self.nu)

    def _log_generator(self, t: Array, dim: int) -> Array:
        wide, narrow = self._log_weights(dim)
        return np.logaddexp(wide - self.rho * t / 2, narrow - t / 2)

    def _log_radial_integral(self, order: float, dim: int) -> float:
        wide, narrow = self._log_weights(dim)
        mixed = np.logaddexp(wide - order * math.log(self.rho), narrow)
        return float(mixed) + _log_gamma_integral(order, 0.5)

    def _covariance_factor(self, form: Array, dim: int) -> Array:
        wide, narrow = self._log_weights(dim)
        return 1 + (1 / self.rho - 1) * special.expit(wide - narrow + (1 - self.rho) * form / 2)


@dataclass(frozen=True)
class Logistic(Family):
    """``g(t) = exp(-t) / (1 + exp(-t))**2``."""

    def _log_generator(self, t: Array, dim: int) -> Array:
        return -t - 2 * np.log1p(np.exp(-t))


@dataclass(frozen=True)
class Kotz(Family):
    """``g(t) = t**(N - 1) * exp(-r * t**s)``, for ``r, s > 0`` and ``1 - p/2 < N <= 1``."""

    r: float
    s: float
    N: float

    def __post_init__(self) -> None:
        self._require("r", 0)
        self._require("s", 0)
        if not (isinstance(self.N, Real) and self.N <= 1):
            raise ValueError(f"Kotz: N must be at most 1 for g to be decreasing, not {self.N!r}.")

    def _check(self, dim: int) -> None:
        if 2 * self.N + dim <= 2:
            raise ValueError(f"Kotz: N must be above 1 - p/2 = {1 - dim / 2:g}, not {self.N!r}.")

    def _log_generator(self, t: Array, dim: int) -> Array:
        return special.xlogy(self.N - 1, t) - self.r * t**self.s

    def _log_radial_integral(self, order: float, dim: int) -> float:
        return _log_gamma_integral(order + self.N - 1, self.r, self.s)
