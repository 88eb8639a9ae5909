"""The standard normal's distribution and quantile functions on lanes, to about 1e-13."""

import math

from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from truncell._kernels.elementary import exp, log, maximum, minimum, polynomial, total
from truncell._kernels.lanes import Lanes, absolute, if_less, inlined, sqrt
from truncell._kernels.normal import CENTRE, SHOULDER, TAIL

_FARTHEST = 36.0  # The tail there is still a normal double.
_MIDDLE, _HALF_WIDTH = 0.55, 0.45  # of the range of t, below, as far as that


def tail_ratio_polynomial(
    degree: int, least: float, domain: tuple[float, float] = (-1, 1)
) -> tuple[float, ...]:
    """Return the coefficients, highest first, of ``Phi(-x) / (t exp(-x**2 / 2))`` as a polynomial.

    It is smooth in ``t = 1 / (1 + x / 4)``, and is fitted from ``least`` to 1. The variable is
    ``t``, with its ``domain`` mapped to [-1, 1].
    """
    series = Chebyshev.interpolate(
        lambda t: erfcx(4 * (1 / t - 1) / math.sqrt(2)) / (2 * t), degree, (least, 1.0)
    )
    return tuple(series.convert(domain, Polynomial).coef[::-1].tolist())


_TAIL_RATIO = tail_ratio_polynomial(20, _MIDDLE - _HALF_WIDTH, (_MIDDLE - _HALF_WIDTH, 1.0))


@inlined
def cdf(x: Lanes) -> Lanes:
    """Return ``Phi(x)``, which below 0 keeps its relative precision."""
    size = minimum(absolute(x), _FARTHEST)
    t = 1.0 / (size * 0.25 + 1.0)
    ratio = polynomial(_TAIL_RATIO, (t - _MIDDLE) * (1 / _HALF_WIDTH))
    tail = exp(size * size * -0.5) * t * ratio
    return if_less(x, 0.0, tail, 1.0 - tail)


@inlined
def quantile(probability: Lanes) -> Lanes:
    """Return the inverse of `cdf`, by Wichura's algorithm AS 241."""
    centred = probability - 0.5
    inner = 0.180625 - centred * centred
    smaller = if_less(centred, 0.0, probability, maximum(1.0 - probability, 1e-17))
    r = sqrt(0.0 - log(maximum(smaller, 1e-300)))
    numerator, denominator = polynomial(SHOULDER[0], r - 1.6), polynomial(SHOULDER[1], r - 1.6)
    if total(if_less(5.0, r, 1.0, 0.0)):
        numerator = if_less(5.0, r, polynomial(TAIL[0], r - 5.0), numerator)
        denominator = if_less(5.0, r, polynomial(TAIL[1], r - 5.0), denominator)
    numerator = if_less(centred, 0.0, 0.0 - numerator, numerator)
    numerator = if_less(inner, 0.0, numerator, centred * polynomial(CENTRE[0], inner))
    return numerator / if_less(inner, 0.0, denominator, polynomial(CENTRE[1], inner))
