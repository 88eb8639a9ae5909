"""Correlation families, as functions of ``h = distance / phi``."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from scipy import special

from censspatial._messages import unknown_name
from censspatial._parameters import Axis, Domain, Parameter
from truncell._support import Array

_STEP = 1e-4  # With this relative step, a central difference is right to about 1e-8.
PROBES = np.geomspace(0.01, 10, 16)  # A user's own correlation is known by its values here.
_NEGLIGIBLE = 0.05  # This is the correlation at the effective range, by convention.
_MATERN_REACH = 1.58  # At smoothness 1.5, its effective range is so many times the exponential's.


def _declare_shape(
    name: str, meaning: str, axis: Axis, ceiling: float = np.inf, usual: tuple[float, ...] = ()
) -> Parameter:
    """Declare a family's shape parameter, at whose ``usual`` values it is a simpler family."""
    return Parameter(
        name, meaning, Domain.POSITIVE, axis, ceiling, is_refinement=True, special_values=usual
    )


class Correlation:
    """Subclass this, define ``__call__``, and optionally ``slope``, to add a family."""

    _shape: ClassVar[Parameter | None] = None

    def __call__(self, h: Array) -> Array:
        """The correlation at each scaled distance; 1 at 0."""
        raise NotImplementedError

    def slope(self, h: Array, value: Array) -> Array:
        """``h`` times the derivative, given ``value = self(h)``. By default, numerical."""
        return (self(h * np.exp(_STEP)) - self(h * np.exp(-_STEP))) / (2 * _STEP)

    def __repr__(self) -> str:
        return type(self).__name__

    def __post_init__(self) -> None:
        if self._shape and (value := getattr(self, self._shape.name)) is not None:
            name, high = self._shape.name, self._highest_shape
            if not (isinstance(value, Real) and 0 < float(value) <= high):
                raise ValueError(
                    f"{name} must be above 0 and at most {high:g}, or None to estimate it, "
                    f"not {value!r}."
                )

    @property
    def _may_be_multimodal(self) -> bool:
        """Whether it reaches 0 or rises, which may give the likelihood many maxima in the range."""
        if self._estimated:
            return False
        values = self(PROBES)
        return bool((values <= 0).any() or (np.diff(values) > 0).any())

    @property
    def _highest_shape(self) -> float:
        """The largest value that the family's shape parameter may take."""
        assert self._shape and isinstance(self._shape.axis, Axis)
        return self._shape.axis.high

    @property
    def _estimated(self) -> Parameter | None:
        """The shape parameter, if the family has one that is left to be estimated."""
        return self._shape if self._shape and getattr(self, self._shape.name) is None else None

    def _with_shape(self: Any, value: float) -> Correlation:
        """Return this family with its shape parameter set to ``value``."""
        return replace(self, **{self._shape.name: value})

    def _shape_derivative(self, h: Array, value: float) -> Array:
        """Return the derivative by the shape parameter at ``value``, by a central difference."""
        above = min(value * (1 + _STEP), self._highest_shape)
        below = value * (1 - _STEP)
        return (self._with_shape(above)(h) - self._with_shape(below)(h)) / (above - below)

    def _includes(self, other: Correlation) -> bool:
        """Return whether ``other`` is this correlation, at some value of an estimated shape."""
        if identity_of(self) == identity_of(other):
            return True
        cases = {Matern: (Exponential,), PoweredExponential: (Exponential, Gaussian)}
        return bool(self._estimated) and type(other) in (type(self), *cases.get(type(self), ()))

    def _effective_range(self) -> float:
        """Return the scaled distance at which the correlation first falls to 0.05."""
        grid = np.geomspace(1e-9, 1e9, 500)
        first = int(np.argmax(self(grid) <= _NEGLIGIBLE))
        if first == 0:
            return np.inf if self(grid[:1])[0] > _NEGLIGIBLE else 0.0
        from scipy.optimize import brentq  # It is slow to import.

        return brentq(lambda h: self(np.array([h]))[0] - _NEGLIGIBLE, *grid[first - 1 : first + 1])


@dataclass(frozen=True)
class Exponential(Correlation):
    """``exp(-h)``."""

    def __call__(self, h: Array) -> Array:
        return np.exp(-h)

    def slope(self, h: Array, value: Array) -> Array:
        """``-h exp(-h)``."""
        return -h * value

    def _effective_range(self) -> float:
        """Return ``-log(0.05)``, which spares the default model a slow import of the optimisers."""
        return -math.log(_NEGLIGIBLE) if type(self) is Exponential else super()._effective_range()


@dataclass(frozen=True)
class Gaussian(Correlation):
    """``exp(-h**2)``."""

    def __call__(self, h: Array) -> Array:
        return np.exp(-h * h)

    def slope(self, h: Array, value: Array) -> Array:
        """``-2 h**2 exp(-h**2)``."""
        return -2 * h * h * value


@dataclass(frozen=True)
class Spherical(Correlation):
    """``1 - 1.5 h + 0.5 h**3`` up to ``h = 1``, then 0."""

    def __call__(self, h: Array) -> Array:
        h = np.minimum(h, 1.0)
        return 1 - h * (1.5 - 0.5 * h * h)

    def slope(self, h: Array, value: Array) -> Array:
        """``1.5 h (h**2 - 1)`` up to ``h = 1``, then 0."""
        h = np.minimum(h, 1.0)
        return 1.5 * h * (h * h - 1)


@dataclass(frozen=True)
class PoweredExponential(Correlation):
    """``exp(-h**power)``, with ``power`` in (0, 2], or None to estimate it."""

    power: Any = 1.5
    _shape = _declare_shape(
        "power", "How smooth the pattern is", Axis(1.0, 0.1, 2.0), ceiling=2.0, usual=(1, 2)
    )

    def __call__(self, h: Array) -> Array:
        return np.exp(-(h**self.power))

    def slope(self, h: Array, value: Array) -> Array:
        """``-power h**power exp(-h**power)``."""
        return -self.power * h**self.power * value


@dataclass(frozen=True)
class Cauchy(Correlation):
    """``(1 + h**2)**-decay``, with ``decay`` positive, or None to estimate it."""

    decay: Any = 1.0
    _shape = _declare_shape("decay", "How quickly the correlation dies away", Axis(1.0, 0.05, 50.0))

    def __call__(self, h: Array) -> Array:
        return (1 + h * h) ** -float(self.decay)

    def slope(self, h: Array, value: Array) -> Array:
        """``-2 decay h**2 (1 + h**2)**-(decay + 1)``."""
        return -2 * self.decay * h * h * value / (1 + h * h)


@dataclass(frozen=True)
class Matern(Correlation):
    """``h**v * K_v(h) / (2**(v - 1) * gamma(v))``; ``smoothness`` is v, or None to estimate it."""

    smoothness: Any = 1.5
    _shape = _declare_shape(
        "smoothness", "How smooth the pattern is", Axis(1.0, 0.1, 20.0), usual=(0.5, 2.5)
    )
    _POLYNOMIALS: ClassVar = {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1 / 3, 1.0, 1.0]}

    def _bessel_term(self, h: Array, order: float, power: float, at_zero: float) -> Array:
        """Return ``h**power K_order(h) / (2**(v - 1) gamma(v))``, with the limit ``at_zero``."""
        v = self.smoothness
        with np.errstate(all="ignore"):
            term = h**power * special.kv(order, h) / (2 ** (v - 1) * special.gamma(v))
        return np.where(np.isfinite(term), term, np.where(h < 1, at_zero, 0.0))

    def __call__(self, h: Array) -> Array:
        if polynomial := self._POLYNOMIALS.get(self.smoothness):
            return np.polyval(polynomial, h) * np.exp(-h)
        return self._bessel_term(h, self.smoothness, self.smoothness, 1.0)

    def slope(self, h: Array, value: Array) -> Array:
        """``-h**(v + 1) K_(v-1)(h) / (2**(v - 1) gamma(v))``."""
        if polynomial := self._POLYNOMIALS.get(self.smoothness):
            log_derivative = np.polyval(np.polyder(polynomial), h) / np.polyval(polynomial, h)
            return h * value * (log_derivative - 1)
        return -self._bessel_term(h, self.smoothness - 1, self.smoothness + 1, 0.0)


@dataclass(frozen=True)
class SmoothedExponential(Correlation):
    """``(1 + c h) exp(-c h)``: the Matern of smoothness 1.5, with the exponential's reach."""

    def __call__(self, h: Array) -> Array:
        return (1 + _MATERN_REACH * h) * np.exp(-_MATERN_REACH * h)


class _FromFunction(Correlation):
    """A user's function of the scaled distance, as a correlation family."""

    def __init__(self, function: Callable[[Array], Array]):
        self._function = function

    def __call__(self, h: Array) -> Array:
        return np.asarray(self._function(h), dtype=float)

    def __repr__(self) -> str:
        return getattr(self._function, "__name__", "a function")


NAMED: dict[str, type[Correlation]] = {
    "exponential": Exponential,
    "matern": Matern,
    "gaussian": Gaussian,
    "powered-exponential": PoweredExponential,
    "spherical": Spherical,
    "cauchy": Cauchy,
}
CorrelationLike = str | Correlation | Callable[[Array], Array]


def as_correlation(choice: CorrelationLike) -> Correlation:
    """Return the correlation for a family, a function of ``h``, or a name such as "matern:2.5"."""
    if isinstance(choice, str):
        return _from_name(choice)
    if isinstance(choice, type) or not callable(choice):
        raise ValueError(f"correlation must be a name, an instance or a function, not {choice!r}.")
    correlation = choice if isinstance(choice, Correlation) else _FromFunction(choice)
    if name_of(correlation) is None:
        h = np.array([[0.0, 0.01], [0.5, 3.0]])
        value = correlation(h)
        if value.shape != h.shape or abs(value[0, 0] - 1) > 1e-9 or not (abs(value) <= 1).all():
            raise ValueError(
                "A correlation must map an array of scaled distances to values between -1 and 1, "
                f"with 1 at distance 0. At {h.ravel().tolist()} it gave {np.ravel(value).tolist()}."
            )
    return correlation


def _from_name(text: str) -> Correlation:
    """Return the correlation that a name such as "matern:2.5" or "matern:estimate" stands for."""
    name, _, shape = text.strip().lower().replace("é", "e").partition(":")
    name = name.replace("_", "-").replace(" ", "-")
    if name not in NAMED:
        raise ValueError(unknown_name("correlation", name, NAMED))
    family: Any = NAMED[name]
    if not shape:
        return family()
    if family._shape is None:
        raise ValueError(f"The {name} correlation has no parameter to set, as {text!r} does.")
    try:
        value = None if shape == "estimate" else float(shape)
    except ValueError:
        raise ValueError(f"After '{name}:' comes a number or 'estimate', not {shape!r}.") from None
    return family(value)


def identity_of(correlation: Correlation) -> str:
    """Return text that only equal correlations share: a name, or a user's own family's values."""
    return name_of(correlation) or str(np.round(correlation(PROBES), 9).tolist())


def name_of(correlation: Correlation) -> str | None:
    """Return the text that `as_correlation` reads back, or None for a user's own family."""
    name = next((key for key, family in NAMED.items() if type(correlation) is family), None)
    if name is None or correlation._shape is None:
        return name
    value = getattr(correlation, correlation._shape.name)
    return f"{name}:{'estimate' if value is None else float(value)}"
