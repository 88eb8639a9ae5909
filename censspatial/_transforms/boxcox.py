"""``boxcox``: a power between the log and the data's own scale, and a little beyond."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from censspatial._parameters import Axis, Domain, Parameter, Values
from censspatial._transforms.base import Identity, Transform
from censspatial._transforms.logarithm import Logarithm
from truncell._support import Array

POWER = Parameter(
    "boxcox",
    "The power of the Box-Cox transform: 0 is the log, and 1 the data's own scale",
    Domain.REAL,
    Axis(0.0, -1.0, 2.0, unit=0.25),  # from the reciprocal to the square
    is_vague=True,
    usual_floor=0.0,  # Below it, no mean in data units exists.
)
_AS_LOG = 1e-8  # A smaller power changes no mean, and its formulas lose their digits.
_LEAST_BESIDE_ONE = 1e-9  # of y**power, which then keeps seven digits once 1 is taken from it
_TABLE_SIZE = 1024  # Between so many entries, a mean is right to about five digits.
_NEGLIGIBLE = 1e-3  # of its peak: how low a mean's integrand must fall before the pole raises it


@dataclass(frozen=True)
class BoxCox(Transform):
    """``z = (y**power - 1) / power``, or ``log(y)`` at 0 (Box and Cox 1964, Journal of the Royal
    Statistical Society B 26, 211).

    No ``y`` maps beyond ``-1 / power``. Under a positive power, a ``z`` below that is a value of 0,
    and so part of any non-detect's interval. Under a negative one, a ``z`` above it is infinite.
    """

    power: float = 0.0
    is_estimated: bool = True

    def with_argument(self, text: str) -> "BoxCox":
        if text == "estimate":
            return self
        try:
            power = float(text)
        except ValueError:
            power = np.nan  # It is refused below, with "nan" and "inf".
        if not np.isfinite(power):
            raise ValueError(f"After 'boxcox:' comes a number or 'estimate', not {text!r}.")
        return BoxCox(power, is_estimated=False)

    @property
    def name(self) -> str:
        return "boxcox" if self.is_estimated else f"boxcox:{self.power!r}".removesuffix(".0")

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (POWER,) if self.is_estimated else ()

    @property
    def values(self) -> dict[str, float]:
        return {POWER.name: self.power} if self.is_estimated else {}

    @property
    def starts(self) -> list[dict[str, float]]:
        """The log, the square root and the data's own scale."""
        return [{POWER.name: power} for power in (0.0, 0.5, 1.0)] if self.is_estimated else []

    def at(self, values: Values) -> "BoxCox":
        return BoxCox(values.get(POWER.name, self.power)) if self.is_estimated else self

    def includes(self, other: Transform) -> bool:
        is_power = isinstance(other, BoxCox | Logarithm | Identity)
        return is_power if self.is_estimated else self == other

    def label(self, response: str) -> str:
        return f"boxcox({response})" if self.is_estimated else f"boxcox({response}, {self.power:g})"

    def forward(self, values: Array) -> Array:
        inside = special.boxcox(np.maximum(values, 0.0), self.power)
        return np.select([values <= 0, values == np.inf], [-np.inf, np.inf], inside)

    def backward(self, values: Array) -> Array:
        with np.errstate(invalid="ignore"):
            is_beyond = self.power * values <= -1
        beyond = 0.0 if self.power > 0 else np.inf
        return np.where(is_beyond, beyond, special.inv_boxcox(values, self.power))

    def log_slope(self, values: Array) -> Array:
        return (self.power - 1) * np.log(values)

    def check_digits(self, values: Array) -> None:
        if len(values) and np.median(values**self.power) < _LEAST_BESIDE_ONE:
            change = "larger" if self.power > 0 else "smaller"
            raise ValueError(
                f"Under a Box-Cox power of {self.power:.3g}, values near {np.median(values):.1g} "
                f"are lost in rounding. Use units in which the numbers are {change}."
            )

    def backward_mean(self, mean: Array, variance: Array | float) -> Array:
        """Return ``E[max(a + b Z, 0)**p]`` for a standard normal Z, with ``a = 1 + power * mean``,
        ``b = |power| sd`` and ``p = 1 / power``."""
        if abs(self.power) < _AS_LOG:
            return Logarithm().backward_mean(mean, variance)
        a = 1 + self.power * mean
        b = abs(self.power) * np.sqrt(np.maximum(variance, 1e-100))
        return (_positive_moment if self.power > 0 else _negative_moment)(a, b, 1 / self.power)


def _positive_moment(a: Array, b: Array, p: float) -> Array:
    """Return ``E[max(a + b Z, 0)**p]`` for ``p > 0``, by Laplace's method in the log of
    ``u = a + b Z``, corrected by a table. The mode is where ``u (u - a) = (p + 1) b**2``."""
    spread = (p + 1) * b * b
    root = np.sqrt(a * a + 4 * spread)
    larger = (root + np.abs(a)) / 2
    mode = np.where(a > 0, larger, spread / larger)  # Neither form cancels.
    z = (p + 1) * b / mode
    share = mode / np.sqrt(mode * mode + spread)
    correction = np.interp(share, *_laplace_corrections(p))
    return np.exp(p * np.log(mode) - z * z / 2) * share * correction


@lru_cache(maxsize=64)
def _laplace_corrections(p: float) -> tuple[Array, Array]:
    """Return a table for `_positive_moment`: the square root of the normal's share of the
    curvature at the mode, and the ratio of the integral to Laplace's approximation."""
    share = np.linspace(0, 1, _TABLE_SIZE)[:, None]
    width = np.sqrt(np.maximum(1 - share**2, 1e-12) / (p + 1))  # of the peak, in log u
    steps, step = np.linspace(-30, 10, 321, retstep=True)  # The lower tail is the heavier.
    rise = np.expm1(steps * width)
    log_integrand = (p + 1) * (steps * width - rise) - (share * rise / width) ** 2 / 2
    return share[:, 0], np.exp(log_integrand).sum(axis=1) * step / np.sqrt(2 * np.pi)


def _negative_moment(a: Array, b: Array, p: float) -> Array:
    """Return ``E[(a + b Z)**p]`` for ``p < 0``. Strictly it is infinite, for a pole at
    ``a + b Z = 0``; but where the integrand has died away before that, the pole is left out."""
    ratios, log_factors = _pole_table(p)
    with np.errstate(all="ignore"):
        factor = np.interp((b / a) ** 2, ratios**2, log_factors, right=np.inf)
        return np.where(a > 0, np.exp(p * np.log(a) + factor), np.inf)


@lru_cache(maxsize=64)
def _pole_table(p: float) -> tuple[Array, Array]:
    """Return a table of c and ``log E[(1 - c Z)**p]``, integrated up to the trough at the larger
    root of ``z (1 - c z) = -p c``. It ends where that trough is no longer negligible."""
    widest = min(1 / np.sqrt(-4 * p), -20 / p)  # The trough is gone, or the mean is astronomical.
    c = np.linspace(0, widest, _TABLE_SIZE, endpoint=False)[1:, None]
    trough = (1 + np.sqrt(1 + 4 * p * c * c)) / (2 * c)
    z = -8 + (np.minimum(trough, 50) + 8) * np.linspace(0, 1, 400)
    log_integrand = p * np.log1p(-c * z) - z * z / 2
    step = z[:, 1] - z[:, 0]
    log_mean = special.logsumexp(log_integrand, axis=1) + np.log(step / np.sqrt(2 * np.pi))
    is_finite = log_integrand[:, -1] - log_integrand.max(axis=1) < np.log(_NEGLIGIBLE)
    return np.append(0.0, c[is_finite, 0]), np.append(0.0, log_mean[is_finite])
