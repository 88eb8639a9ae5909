"""The standard normal's distribution and quantile functions on lanes, to about 1e-13."""

import math
from typing import Any

from numpy.polynomial import chebyshev
from scipy.special import erfcx

from truncell._kernels.elementary import exp, log, maximum, minimum, polynomial, total
from truncell._kernels.lanes import Lanes, absolute, if_less, inlined, sqrt
from truncell._kernels.normal import CENTRE, SHOULDER, TAIL

_FARTHEST = 36.0  # The tail there is still a normal double.
# The tail beyond x, over t exp(-x**2 / 2), is smooth in t = 1 / (1 + x / 4), from 0.1 to 1.
_MIDDLE, _HALF_WIDTH = 0.55, 0.45


def _tail_ratio(scaled: Any) -> Any:
    """Return ``Phi(-x) / (t exp(-x**2 / 2))``, where ``scaled`` is ``t`` mapped to [-1, 1]."""
    t = _MIDDLE + _HALF_WIDTH * scaled
    return erfcx(4 * (1 / t - 1) / math.sqrt(2)) / (2 * t)


_TAIL_RATIO = tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(_tail_ratio, 20))[::-1].tolist())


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
