"""The compiled step of sequential Monte Carlo, which takes every particle through one row."""

import math

from truncell._support import Array, inlined, interval_draw, kernel

_CELLS = 24  # Particles whose means share a cell share a proposal for the weight's node.
WORKSPACE_ROWS = 3 + 2 * _CELLS  # three vectors, and two tables by cell
_LEAST_CAVITY_SHARE = 1e-12  # against rounding, where a site is nearly all that is known of its row
_LOG_ROOT_2_PI = math.log(2 * math.pi) / 2


@inlined
def _measurement(
    lower: float, upper: float, mean: float, sd: float, log_sd: float, uniform: float
) -> tuple[float, float]:
    """Return a draw of a normal measurement less its ``mean``, given that it lies between ``lower``
    and ``upper``; and the log of that interval's probability, or of an exact value's density."""
    low = (lower - mean) / sd
    if lower == upper:
        return lower - mean, -low * low / 2 - log_sd - _LOG_ROOT_2_PI
    z, log_mass = interval_draw(low, (upper - mean) / sd, (upper - lower) / sd, uniform)
    return z * sd, log_mass


@inlined
def _squeezed(x: float) -> float:
    """Return the coordinate in which cells are even. They widen outwards, so that a stray particle
    coarsens few of them."""
    return x / math.sqrt(1 + abs(x))


@inlined
def _unsqueezed(y: float) -> float:
    """Invert `_squeezed`."""
    return y * (abs(y) + math.sqrt(y * y + 4)) / 2


@inlined
def _first_above(cumulative: Array, cell: int, level: float) -> int:
    """Return the first column in which a row of ``cumulative`` exceeds ``level``, by bisection."""
    k, last = 0, cumulative.shape[1] - 1
    while k < last:
        middle = (k + last) // 2
        is_below = cumulative[cell, middle] <= level
        k, last = (middle + 1 if is_below else k), (last if is_below else middle)
    return k


@kernel
def smc_step(
    lower: float,
    upper: float,
    site_value: float,
    site_variance: float,
    node_variances: Array,
    log_prior: Array,
    means: Array,
    sd: float,
    uniforms: Array,
    innovations: Array,
    node_indices: Array,
    log_weights: Array,
    workspace: Array,
) -> None:
    """Draw a row's latent value and its weight, for every particle.

    Given the row's site approximation, the latent value has these ``means`` and this ``sd``. The
    site is divided out, and the true likelihood put in: a mixture with ``node_variances``.
    ``innovations`` holds standard normal draws, and is left with the latent value less its mean, in
    units of ``sd``. ``node_indices`` receives the mixture's component, and ``log_weights`` is added
    to. ``workspace`` has `WORKSPACE_ROWS` rows, and a column for each node.
    """
    n, size = len(means), len(node_variances)
    variance = sd * sd / max(1 - sd * sd / site_variance, _LEAST_CAVITY_SHARE)
    site_gain, site_total_variance = variance / site_variance, variance + site_variance
    total_sd, log_sd, log_masses = workspace[0], workspace[1], workspace[2]
    for k in range(size):
        total_sd[k] = math.sqrt(variance + node_variances[k])
        log_sd[k] = math.log(total_sd[k])

    least, most, middle = math.inf, -math.inf, 0.0
    for i in range(n):
        mean = means[i] + (means[i] - site_value) * site_gain
        least, most, middle = min(least, mean), max(most, mean), middle + mean / n
    unit = total_sd[size - 1]
    first = _squeezed((least - middle) / unit)
    width = max((_squeezed((most - middle) / unit) - first) / (_CELLS - 1), 1e-300)

    # Each cell proposes the nodes by their shares at its centre.
    cumulative, log_ratio = workspace[3 : 3 + _CELLS], workspace[3 + _CELLS :]
    for cell in range(_CELLS):
        centre, largest = middle + unit * _unsqueezed(first + cell * width), -math.inf
        for k in range(size):
            log_masses[k] = _measurement(lower, upper, centre, total_sd[k], log_sd[k], 0.5)[1]
            largest = max(largest, log_masses[k] + log_prior[k])
        mass = 0.0
        for k in range(size):
            mass += math.exp(log_masses[k] + log_prior[k] - largest)
            cumulative[cell, k] = mass
        for k in range(size):
            log_ratio[cell, k] = largest + math.log(mass) - log_masses[k]

    log_site_constant = -math.log(site_total_variance) / 2 - _LOG_ROOT_2_PI
    for i in range(n):
        mean = means[i] + (means[i] - site_value) * site_gain
        cell = int(
            min(max((_squeezed((mean - middle) / unit) - first) / width + 0.5, 0), _CELLS - 1)
        )
        k = _first_above(cumulative, cell, uniforms[0, i] * cumulative[cell, size - 1])
        error, log_mass = _measurement(lower, upper, mean, total_sd[k], log_sd[k], uniforms[1, i])
        log_site = log_site_constant - (site_value - mean) ** 2 / (2 * site_total_variance)
        log_weights[i] += log_mass + log_ratio[cell, k] - log_site
        gain = variance / (variance + node_variances[k])
        latent = mean + gain * error + math.sqrt(gain * node_variances[k]) * innovations[i]
        innovations[i] = (latent - means[i]) / sd if sd > 0 else 0.0
        node_indices[i] = k
