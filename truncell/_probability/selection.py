"""A generator integrated over the selection of a skew distribution.

At a point whose own quadratic form is ``t``, that is the integral of ``g(t + w'w)`` over the ``w``
for which ``centre + root @ w > 0``.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from truncell._block import Block
from truncell._families.base import Family
from truncell._families.builtin import Normal, PearsonType, PearsonVII
from truncell._probability.box import log_integral
from truncell._types import Array

DENSITY_TOL = 2e-4  # of a log-density, where it needs quasi-Monte Carlo
_QUADRATURE_TOL = 1e-11
_LEAST_FORM = 1e-80  # A generator may be infinite at 0, where the integral over w is still finite.


@dataclass(frozen=True)
class _Shifted(Family):
    """``g(form + t) / g(form)``, for the generator of ``family`` in ``whole`` dimensions."""

    family: Family
    whole: int
    form: float

    def _log_generator(self, t: Array, dim: int) -> Array:
        shifted = self.family.log_generator(self.form + t, self.whole)
        return shifted - self.family.log_generator(self.form, self.whole)

    def _tail_index(self, dim: int) -> float:
        return self.family._tail_index(self.whole) + self.whole - dim


def _conditional(family: Family, dim: int, form: float) -> Family:
    """The same as `_Shifted`, by name where there is one."""
    if isinstance(family, PearsonType):
        m, nu = family._shape(dim)
        return PearsonVII(m, nu + form)
    return family if isinstance(family, Normal) else _Shifted(family, dim, form)


def log_selected_generator(
    family: Family, dim: int, forms: Array, centres: Array, root: Array
) -> Array:
    """For ``forms`` (n,) and ``centres`` (n, q), with the generator of ``dim`` dimensions."""
    q = len(root)
    if q == 1:
        return _above(family, dim, forms, -centres[:, 0] / root[0, 0])
    forms = np.maximum(forms, _LEAST_FORM)
    found = family.log_generator(forms, dim)
    orthant = np.zeros(q), np.full(q, np.inf)
    for k in np.flatnonzero(np.isfinite(found)):
        given = _conditional(family, dim, float(forms[k]))
        block = Block(centres[k], root @ root.T, root, *orthant, given)
        found[k] += log_integral(block, None, DENSITY_TOL, 0).value
    return found


def _above(family: Family, dim: int, forms: Array, limits: Array) -> Array:
    """The log of the integral of ``g(form + w**2)`` over ``w > limit``."""
    if isinstance(family, Normal):
        return math.log(2 * math.pi) / 2 - forms / 2 + special.log_ndtr(-limits)
    from scipy.integrate import tanhsinh  # Slow to import.

    def integrand(s: Array, form: Array, start: Array, unit: Array) -> Array:
        return family.log_generator(form + (start + unit * s) ** 2, dim).copy()  # It is written to.

    def tail(start: Array) -> Array:
        """In units of the point's distance, over which a heavy tail changes."""
        unit = np.sqrt(1 + forms + start**2)
        found = tanhsinh(
            integrand,
            0.0,
            np.inf,
            args=(forms, start, unit),
            log=True,
            minlevel=4,
            rtol=math.log(_QUADRATURE_TOL),
        )
        return np.where(np.isnan(found.integral), -np.inf, found.integral.real) + np.log(unit)

    beyond, whole = tail(np.abs(limits)), tail(np.zeros(len(limits))) + math.log(2)
    with np.errstate(invalid="ignore"):
        within = whole + np.log1p(-np.exp(np.fmin(beyond - whole, -math.log(2))))
    return np.where(limits < 0, within, beyond)
