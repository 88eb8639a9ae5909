"""The compiled step of the particles: a visit to one row."""

import math

from truncell._support import Array, inlined, interval_draw, kernel

_CELLS = 24  # of a row's mean, in each of which the weight's node is proposed alike
ROOM = 3 + 2 * _CELLS  # rows of work space: three vectors, and two tables by cell
_LEAST_ROOM = 1e-12  # against rounding, where a stand-in is nearly all that is known of its row
_LOG_ROOT_2_PI = math.log(2 * math.pi) / 2


@inlined
def _measurement(
    lower: float, upper: float, mean: float, sd: float, log_sd: float, uniform: float
) -> tuple[float, float]:
    """A draw of its gap from the ``mean``, and the row's log-probability."""
    low = (lower - mean) / sd
    if lower == upper:
        return lower - mean, -low * low / 2 - log_sd - _LOG_ROOT_2_PI
    z, log_mass = interval_draw(low, (upper - mean) / sd, (upper - lower) / sd, uniform)
    return z * sd, log_mass


@inlined
def _squeezed(x: float) -> float:
    """Cells are even in this, so they widen outwards, and a stray particle coarsens few."""
    return x / math.sqrt(1 + abs(x))


@inlined
def _unsqueezed(y: float) -> float:
    return y * (abs(y) + math.sqrt(y * y + 4)) / 2


@inlined
def _first_above(cumulative: Array, cell: int, level: float) -> int:
    k, last = 0, cumulative.shape[1] - 1
    while k < last:
        middle = (k + last) // 2
        is_below = cumulative[cell, middle] <= level
        k, last = (middle + 1 if is_below else k), (last if is_below else middle)
    return k


@kernel
def visit(
    lower: float,
    upper: float,
    value: float,
    known: float,
    noise: Array,
    log_prior: Array,
    means: Array,
    sd: float,
    uniforms: Array,
    white: Array,
    node: Array,
    log_weight: Array,
    room: Array,
) -> None:
    """Draw the field at a row, for every particle.

    The field has these ``means`` and this ``sd``, given the row's stand-in (a ``value`` with
    ``known`` noise). That is divided out, and the true likelihood put in: a mixture with these
    ``noise`` variances. ``white`` holds normal draws, and is left with the field's gap from its
    mean, in units of ``sd``. ``node`` gets the component, and ``log_weight`` is added to. ``room``
    has `ROOM` rows, as long as ``noise``.
    """
    n, size = len(means), len(noise)
    variance = sd * sd / max(1 - sd * sd / known, _LEAST_ROOM)
    release, spread = variance / known, variance + known
    total_sd, log_sd, logs = room[0], room[1], room[2]
    for k in range(size):
        total_sd[k] = math.sqrt(variance + noise[k])
        log_sd[k] = math.log(total_sd[k])

    least, most, middle = math.inf, -math.inf, 0.0
    for i in range(n):
        mean = means[i] + (means[i] - value) * release
        least, most, middle = min(least, mean), max(most, mean), middle + mean / n
    unit = total_sd[size - 1]
    first = _squeezed((least - middle) / unit)
    width = max((_squeezed((most - middle) / unit) - first) / (_CELLS - 1), 1e-300)

    # Each cell proposes the nodes by their shares at its centre.
    cumulative, log_ratio = room[3 : 3 + _CELLS], room[3 + _CELLS :]
    for cell in range(_CELLS):
        centre, highest = middle + unit * _unsqueezed(first + cell * width), -math.inf
        for k in range(size):
            logs[k] = _measurement(lower, upper, centre, total_sd[k], log_sd[k], 0.5)[1]
            highest = max(highest, logs[k] + log_prior[k])
        mass = 0.0
        for k in range(size):
            mass += math.exp(logs[k] + log_prior[k] - highest)
            cumulative[cell, k] = mass
        for k in range(size):
            log_ratio[cell, k] = highest + math.log(mass) - logs[k]

    log_height = -math.log(spread) / 2 - _LOG_ROOT_2_PI
    for i in range(n):
        mean = means[i] + (means[i] - value) * release
        cell = int(
            min(max((_squeezed((mean - middle) / unit) - first) / width + 0.5, 0), _CELLS - 1)
        )
        k = _first_above(cumulative, cell, uniforms[0, i] * cumulative[cell, size - 1])
        gap, log_mass = _measurement(lower, upper, mean, total_sd[k], log_sd[k], uniforms[1, i])
        log_stand_in = log_height - (value - mean) ** 2 / (2 * spread)
        log_weight[i] += log_mass + log_ratio[cell, k] - log_stand_in
        gain = variance / (variance + noise[k])
        field = mean + gain * gap + math.sqrt(gain * noise[k]) * white[i]
        white[i] = (field - means[i]) / sd if sd > 0 else 0.0
        node[i] = k
