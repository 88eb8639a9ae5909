"""A generator tabulated over the whole range of doubles, for the compiled sweep."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from truncell._kernels.lookup import GUIDE_SHIFT, GUIDE_START, PIECE_SHIFT, energies
from truncell._types import Array

_LOG_STEP = 0.005  # The trapezoidal rule in log t then has about four nodes in each piece.


def _grid(start: float, stop: float, shift: int) -> Array:
    """Return every double from ``start`` to ``stop`` whose low ``shift`` bits are zero."""
    first, last = np.array([start, stop]).view(np.int64) >> shift
    return (np.arange(first, last + 1) << shift).view(np.float64)


class EnergyTable:
    """A piecewise-quadratic ``E(t) = -log g(t)``, checked to be increasing.

    The sampler is exact for the tabulated generator, whose log differs from the true one by
    about 5e-7 times the local power ``t E'(t)``.
    """

    def __init__(self, log_generator: Callable[[Array], Array]):
        t = _grid(2.0**-300, 2.0**1000, PIECE_SHIFT - 1)  # knots and midpoints, alternating
        with np.errstate(all="ignore"):
            energy = -log_generator(t)
        usable = _usable_range(t, energy)
        t, energy = t[usable], np.maximum.accumulate(energy[usable])
        rise = np.diff(energy[::2], append=energy[-1])
        bulge = np.append(energy[1::2] - energy[:-1:2], 0.0)
        curvature = np.clip(2 * rise - 4 * bulge, -0.99 * rise, 0.99 * rise)
        self.pieces = np.column_stack([t[::2], energy[::2], rise - curvature, curvature])
        cells = (energy[::2] - energy[0] + 1.0).view(np.int64) >> GUIDE_SHIFT
        self.guide = np.maximum(
            np.searchsorted(cells, np.arange(GUIDE_START, cells[-1] + 2)) - 1, 0
        )
        self.end = float(t[-1])

    def __call__(self, t: Array) -> Array:
        out = np.empty(len(t))
        energies(self.pieces, t, out)
        return out

    @cached_property
    def end_powers(self) -> tuple[float, float]:
        """The powers ``a`` with which ``g`` goes as ``t**-a``, at zero and at infinity."""
        t, energy = self.pieces[:, 0], self.pieces[:, 1]
        first, earlier, last = (
            float((energy[i + 16] - energy[i]) / np.log(t[i + 16] / t[i])) for i in (0, -49, -17)
        )
        return round(first, 6), round(last, 6) if last < earlier * 1.01 + 1e-6 else np.inf

    def radial_density(self, order: float) -> tuple[Array, Array]:
        """Return an even grid of ``log t``, and the log of ``t**order * g(t)`` on it."""
        log_t = np.arange(np.log(self.pieces[0, 0]), np.log(self.end), _LOG_STEP)
        return log_t, order * log_t - self(np.exp(log_t))

    def log_integral(self, order: float) -> float:
        """Return the log of the integral of ``t**(order - 1) * g(t)`` over ``t > 0``."""
        at_zero, at_infinity = self.end_powers
        if not at_zero < order < at_infinity:
            return np.inf
        log_density = self.radial_density(order)[1]
        if np.isinf(at_infinity) and log_density[-1] > log_density.max() - 20:
            raise underflow_error(self.end)
        weights = np.full(len(log_density), _LOG_STEP)
        weights[[0, -1]] = _LOG_STEP / 2 + 1 / np.array([order - at_zero, at_infinity - order])
        return float(logsumexp(log_density, b=weights))


def underflow_error(end: float) -> ValueError:
    """Return the error for a distribution that has mass beyond its table's ``end``."""
    return ValueError(
        f"The generator underflows beyond t = {end:.3g}, where this distribution has mass. "
        "Give its logarithm instead: Custom(log_g, log=True)."
    )


def _usable_range(t: Array, energy: Array) -> slice:
    """Return the knots between overflow near 0 and underflow far out, or refuse the generator."""
    finite = np.flatnonzero(np.abs(energy) < 1e300)
    if len(finite) < 200:
        raise ValueError("The generator must be positive and finite for t > 0.")
    with np.errstate(invalid="ignore"):
        rising = np.diff(energy) < -1e-9 * (1 + np.abs(energy[1:]))
    faults = np.flatnonzero(rising | ~(np.abs(energy[:-1]) < 1e300))
    faults = faults[(faults >= finite[0]) & (faults < finite[-1])]
    start, stop = finite[0], finite[-1]
    if len(faults):
        # A formula such as (1 - exp(-t)) / t is only rounding noise near zero, where it is flat.
        start = faults[-1] + 1
        if t[start] > 1e-5 or np.ptp(energy[start : start + 128]) > 1e-4:
            worst = faults[np.argmin(np.abs(np.log(t[faults])))]
            fault = "increases" if np.isfinite(energy[worst]) else "is not positive and finite"
            raise ValueError(
                f"The generator must be decreasing, but it {fault} at t = {t[worst]:.3g}."
            )
    if t[start] > 1e-5:
        raise ValueError(f"The generator must be positive and finite below t = {t[start]:.3g}.")
    if energy[stop] - energy[start] < 1e-6:
        raise ValueError("The generator must be decreasing, but it is constant.")
    if t[stop] < 1e100 and energy[stop] - energy[start] < 100:
        raise ValueError(
            "The generator must be positive and decreasing for every t, but it is not positive "
            f"beyond t = {t[stop]:.3g}."
        )
    return slice(start + start % 2, stop - stop % 2 + 1)
