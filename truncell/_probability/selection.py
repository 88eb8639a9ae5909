"""A generator integrated over the selection of a skew distribution.

At a point whose own quadratic form is ``t``, that is the integral of ``g(t + w'w)`` over the ``w``
for which ``centre + root @ w > 0``.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from truncell._families.base import Family
from truncell._families.builtin import Normal, PearsonType, PearsonVII
from truncell._probability.box import log_integral
from truncell._regions.block import EllipticalBlock
from truncell._types import Array

DENSITY_TOL = 2e-4  # This is the error of a log-density that needs quasi-Monte Carlo.
_MIN_FORM = 1e-80  # A generator may be infinite at 0, where the integral over w is still finite.


@dataclass(frozen=True)
class _ShiftedFamily(Family):
    """The generator ``g(form + t) / g(form)``, for ``family`` in ``joint_dim`` dimensions."""

    family: Family
    joint_dim: int
    form: float

    def _log_generator(self, t: Array, dim: int) -> Array:
        shifted = self.family.log_generator(self.form + t, self.joint_dim)
        return shifted - self.family.log_generator(self.form, self.joint_dim)

    def _tail_index(self, dim: int) -> float:
        return self.family._tail_index(self.joint_dim) + self.joint_dim - dim


def _conditional_family(family: Family, dim: int, form: float) -> Family:
    """Return the family with generator ``g(form + t) / g(form)``, by name where it has one."""
    if isinstance(family, PearsonType):
        m, nu = family._m_and_nu(dim)
        return PearsonVII(m, nu + form)
    return family if isinstance(family, Normal) else _ShiftedFamily(family, dim, form)


def log_selected_generator(
    family: Family, dim: int, forms: Array, centres: Array, root: Array
) -> Array:
    """Return the log of the integral of ``g(form + w'w)`` over ``centre + root @ w > 0``.

    ``forms`` has shape (n,) and ``centres`` (n, q). The generator is that of ``dim`` dimensions.
    """
    q = len(root)
    if q == 1:
        return _log_integral_above(family, dim, forms, -centres[:, 0] / root[0, 0])
    forms = np.maximum(forms, _MIN_FORM)
    log_integrals = family.log_generator(forms, dim)
    orthant = np.zeros(q), np.full(q, np.inf)
    for k in np.flatnonzero(np.isfinite(log_integrals)):
        conditional = _conditional_family(family, dim, float(forms[k]))
        block = EllipticalBlock(centres[k], root @ root.T, root, *orthant, conditional)
        log_integrals[k] += log_integral(block, None, DENSITY_TOL, 0).value
    return log_integrals


def _log_integral_above(family: Family, dim: int, forms: Array, limits: Array) -> Array:
    """Return the log of the integral of ``g(form + w**2)`` over ``w > limit``."""
    if isinstance(family, Normal):
        return math.log(2 * math.pi) / 2 - forms / 2 + special.log_ndtr(-limits)
    from scipy.integrate import tanhsinh  # It is slow to import.

    def integrand(s: Array, form: Array, start: Array, unit: Array) -> Array:
        return family.log_generator(form + (start + unit * s) ** 2, dim).copy()  # It is written to.

    def log_tail(start: Array) -> Array:
        """Integrate over ``w > start``, in units over which a heavy tail changes."""
        unit = np.sqrt(1 + forms + start**2)
        args, log_rtol = (forms, start, unit), math.log(1e-11)
        result = tanhsinh(integrand, 0.0, np.inf, args=args, log=True, minlevel=4, rtol=log_rtol)
        return np.where(np.isnan(result.integral), -np.inf, result.integral.real) + np.log(unit)

    beyond, whole_line = log_tail(np.abs(limits)), log_tail(np.zeros(len(limits))) + math.log(2)
    with np.errstate(invalid="ignore"):
        within = whole_line + np.log1p(-np.exp(np.fmin(beyond - whole_line, -math.log(2))))
    return np.where(limits < 0, within, beyond)
