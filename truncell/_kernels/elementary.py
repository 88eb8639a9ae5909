"""Elementary functions on lanes, to nearly full double precision and without branches."""

import math

import numpy as np

from truncell._kernels.lanes import (
    WIDTH,
    Lanes,
    binary_exponent,
    if_less,
    inlined,
    lane,
    load,
    power_of_two,
    splat,
)
from truncell._types import Array

_LOG_2 = math.log(2.0)
_ROUNDER = 1.5 * 2.0**52  # Adding this and subtracting it again rounds to a whole number.
_ATANH_SERIES = tuple(2.0 / (2 * k + 1) for k in range(8, -1, -1))
_EXP_SERIES = tuple(1.0 / math.factorial(k) for k in range(11, -1, -1))


@inlined
def minimum(a: Lanes, b: Lanes) -> Lanes:
    return if_less(a, b, a, b)


@inlined
def maximum(a: Lanes, b: Lanes) -> Lanes:
    return if_less(b, a, a, b)


@inlined
def clip(x: Lanes, low: Lanes, high: Lanes) -> Lanes:
    return minimum(maximum(x, low), high)


@inlined
def total(vector: Lanes) -> float:
    """Return the sum of the lanes."""
    result = 0.0
    for index in range(WIDTH):
        result += lane(vector, index)
    return result


@inlined
def dot(matrix: Array, row: int, vectors: Array, start: int, stop: int) -> Lanes:
    """Return ``matrix[row, start:stop] @ vectors[start:stop]``, in four sums that hide latency."""
    a = b = c = d = splat(0.0)
    k, last = np.uintp(start), np.uintp(stop)
    one, two, three, four = np.uintp(1), np.uintp(2), np.uintp(3), np.uintp(4)
    while k + three < last:
        a += load(vectors, k) * matrix[row, k]
        b += load(vectors, k + one) * matrix[row, k + one]
        c += load(vectors, k + two) * matrix[row, k + two]
        d += load(vectors, k + three) * matrix[row, k + three]
        k += four
    while k < last:
        d += load(vectors, k) * matrix[row, k]
        k += one
    return (a + b) + (c + d)


@inlined
def polynomial(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    """Evaluate a polynomial by Horner's rule. The highest power's coefficient comes first."""
    value = splat(coefficients[0])
    for k in range(1, len(coefficients)):
        value = value * x + coefficients[k]
    return value


@inlined
def log(x: Lanes) -> Lanes:
    """Return the logarithm of positive numbers that are not subnormal."""
    exponent = binary_exponent(x * math.sqrt(2.0))
    mantissa = x * power_of_two(0.0 - exponent)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return ratio * polynomial(_ATANH_SERIES, ratio * ratio) + exponent * _LOG_2


@inlined
def exp(x: Lanes) -> Lanes:
    """Return the exponential, with arguments held to [-708, 708]."""
    x = clip(x, -708.0, 708.0)
    exponent = (x * (1.0 / _LOG_2) + _ROUNDER) - _ROUNDER
    return polynomial(_EXP_SERIES, x - exponent * _LOG_2) * power_of_two(exponent)
