"""The standard normal on an interval, accurate in far tails and on very narrow intervals.

Each function takes the interval's ``width`` beside its ends, because shifting both ends of a
narrow interval rounds their difference away.
"""

import math

import numpy as np

from truncell._kernels.lanes import inlined, kernel
from truncell._types import Array

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
NARROW = 1e-4  # In a narrower interval a difference of probabilities cancels.
FAR = 30.0  # A little beyond, a probability underflows.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)

# Numerators and denominators of Wichura's rational approximations (algorithm AS 241).
# fmt: off
CENTRE = (
    (2.5090809287301226727e3, 3.3430575583588128105e4, 6.7265770927008700853e4,
     4.5921953931549871457e4, 1.3731693765509461125e4, 1.9715909503065514427e3,
     1.3314166789178437745e2, 3.3871328727963666080),
    (5.2264952788528545610e3, 2.8729085735721942674e4, 3.9307895800092710610e4,
     2.1213794301586595867e4, 5.3941960214247511077e3, 6.8718700749205790830e2,
     4.2313330701600911252e1, 1.0),
)
SHOULDER = (
    (7.74545014278341407640e-4, 2.27238449892691845833e-2, 2.41780725177450611770e-1,
     1.27045825245236838258, 3.64784832476320460504, 5.76949722146069140550,
     4.63033784615654529590, 1.42343711074968357734),
    (1.05075007164441684324e-9, 5.47593808499534494600e-4, 1.51986665636164571966e-2,
     1.48103976427480074590e-1, 6.89767334985100004550e-1, 1.67638483018380384940,
     2.05319162663775882187, 1.0),
)
TAIL = (
    (2.01033439929228813265e-7, 2.71155556874348757815e-5, 1.24266094738807843860e-3,
     2.65321895265761230930e-2, 2.96560571828504891230e-1, 1.78482653991729133580,
     5.46378491116411436990, 6.65790464350110377720),
    (2.04426310338993978564e-15, 1.42151175831644588870e-7, 1.84631831751005468180e-5,
     7.86869131145613259100e-4, 1.48753612908506148525e-2, 1.36929880922735805310e-1,
     5.99832206555887937690e-1, 1.0),
)
# fmt: on


@inlined
def _rational(coefficients: tuple[tuple[float, ...], ...], x: float) -> float:
    """Return the ratio at ``x`` of two polynomials of degree 7, each highest power first."""
    numerator = denominator = 0.0
    for k in range(8):
        numerator = numerator * x + coefficients[0][k]
        denominator = denominator * x + coefficients[1][k]
    return numerator / denominator


@inlined
def _quantile(probability: float) -> float:
    """Return the standard normal's quantile, by Wichura's algorithm AS 241."""
    centred = probability - 0.5
    if abs(centred) <= 0.425:
        return centred * _rational(CENTRE, 0.180625 - centred * centred)
    r = math.sqrt(-math.log(probability if centred < 0 else max(1.0 - probability, 1e-17)))
    size = _rational(SHOULDER, r - 1.6) if r <= 5 else _rational(TAIL, r - 5.0)
    return math.copysign(size, centred)


@inlined
def _cdf(x: float) -> float:
    """Return the standard normal's distribution function."""
    return 0.0 if x == -math.inf else 0.5 * math.erfc(-x * math.sqrt(0.5))


@kernel
def _hazard(x: float) -> float:
    """Return the density over the upper tail at ``x > FAR``, by Laplace's continued fraction."""
    value = x
    for k in range(8, 0, -1):
        value = x + k / value
    return value


@kernel
def _far_tail_draw(near: float, width: float, uniform: float) -> tuple[float, float]:
    """Invert the normal's upper tail on ``(near, near + width)``, for ``near > FAR``.

    Return the distance from ``near`` beyond which a share ``uniform`` of the interval's probability
    lies, and the log of that probability.
    """
    hazard = _hazard(near)
    beyond = 0.0
    if width < math.inf:
        beyond = math.exp(-width * (near + 0.5 * width)) * hazard / _hazard(near + width)
    log_drop = -math.log(beyond + uniform * (1.0 - beyond))
    offset = log_drop / hazard
    for _ in range(4):
        hazard_at_offset = _hazard(near + offset)
        error = offset * (near + 0.5 * offset) + math.log(hazard_at_offset / hazard) - log_drop
        offset -= error / hazard_at_offset
    return offset, math.log1p(-beyond) - math.log(hazard) - 0.5 * near * near - _LOG_ROOT_2PI


@kernel
def interval_draw(lower: float, upper: float, width: float, uniform: float) -> tuple[float, float]:
    """Return the truncated normal's quantile at ``uniform``, and the interval's log-probability."""
    if width * max(1.0, abs(lower)) < NARROW:
        middle = lower + 0.5 * width
        log_density = (width * width * (middle * middle - 1) / 12 - middle * middle) / 2
        fraction = uniform * (1 - 0.5 * middle * width * (1 - uniform))
        return lower + width * fraction, math.log(width) + log_density - _LOG_ROOT_2PI
    sign = 1.0
    if lower > -upper:  # Only the lower tail has full relative precision.
        sign, lower, upper, uniform = -1.0, -upper, -lower, 1.0 - uniform
    if upper < -FAR:
        offset, log_mass = _far_tail_draw(-upper, width, uniform)
        return sign * (upper - offset), log_mass
    below = _cdf(lower)
    mass = _cdf(upper) - below
    return sign * min(max(_quantile(below + uniform * mass), lower), upper), math.log(mass)


@kernel
def interval_moments(lower: float, upper: float, width: float) -> tuple[float, float, float]:
    """Return the interval's log-probability, and the truncated normal's mean and variance."""
    sign = 1.0
    if lower > -upper:
        sign, lower, upper = -1.0, -upper, -lower
    if upper > -4 and width > 0.5:
        mass = _cdf(upper) - _cdf(lower)
        mean, second = 0.0, 1.0
        for end, side in ((lower, 1.0), (upper, -1.0)):
            if math.isfinite(end):
                density = side * math.exp(-0.5 * end * end - _LOG_ROOT_2PI) / mass
                mean += density
                second += end * density
        return math.log(mass), sign * mean, second - mean * mean
    # Here the closed form cancels. Integrate the distance from the near end instead, out to
    # where the density has fallen by exp(-40).
    span = min(width, 80.0 / (math.sqrt(upper * upper + 80.0) - upper))
    mass = first = second = 0.0
    for k in range(len(_NODES)):
        offset = 0.5 * span * (_NODES[k] + 1.0)
        weight = _WEIGHTS[k] * math.exp(offset * (upper - 0.5 * offset))
        mass += weight
        first += weight * offset
        second += weight * offset * offset
    first /= mass
    log_mass = math.log(0.5 * span * mass) - 0.5 * upper * upper - _LOG_ROOT_2PI
    return log_mass, sign * (upper - first), second / mass - first * first


@kernel
def fill_interval_moments(lower: Array, upper: Array, width: Array, out: Array) -> None:
    """Fill ``out`` (3, n) with the `interval_moments` of each interval."""
    for i in range(len(lower)):
        out[0, i], out[1, i], out[2, i] = interval_moments(lower[i], upper[i], width[i])
