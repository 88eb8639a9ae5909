"""Elementary functions on lanes, to nearly full double precision and without branches."""

import math

from truncell._kernels.lanes import (
    WIDTH,
    Lanes,
    binary_exponent,
    if_less,
    inlined,
    lane,
    power_of_two,
    splat,
)

_LOG_2 = math.log(2.0)
_ROUNDER = 1.5 * 2.0**52
_ATANH_SERIES = tuple(2.0 / (2 * k + 1) for k in range(8, -1, -1))
_EXP_SERIES = tuple(1.0 / math.factorial(k) for k in range(11, -1, -1))


@inlined
def minimum(a: Lanes, b: Lanes) -> Lanes:
    return if_less(a, b, a, b)


@inlined
def maximum(a: Lanes, b: Lanes) -> Lanes:
    return if_less(b, a, a, b)


@inlined
def total(vector: Lanes) -> float:
    result = 0.0
    for index in range(WIDTH):
        result += lane(vector, index)
    return result


@inlined
def polynomial(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    """Horner's rule, highest power first."""
    value = splat(coefficients[0])
    for k in range(1, len(coefficients)):
        value = value * x + coefficients[k]
    return value


@inlined
def log(x: Lanes) -> Lanes:
    """The logarithm of positive, normal numbers."""
    exponent = binary_exponent(x * math.sqrt(2.0))
    mantissa = x * power_of_two(0.0 - exponent)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return ratio * polynomial(_ATANH_SERIES, ratio * ratio) + exponent * _LOG_2


@inlined
def exp(x: Lanes) -> Lanes:
    """The exponential, with arguments held to [-708, 708]."""
    x = minimum(maximum(x, -708.0), 708.0)
    exponent = (x * (1.0 / _LOG_2) + _ROUNDER) - _ROUNDER
    return polynomial(_EXP_SERIES, x - exponent * _LOG_2) * power_of_two(exponent)
