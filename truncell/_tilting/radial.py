"""The proposal for the radial variable ``r``, by which a normal vector is divided to give a t."""

import math

import numpy as np

from truncell._types import Array

_GRID_POINTS = 16_000  # With cells so fine, the weights are nearly constant.


class RadialProposal:
    """A proposal for ``r`` that follows its chi density times ``exp(slope * (r - centre))``.

    The proposal is uniform in ``log r`` on each cell of a grid that is fine near the centre and
    reaches out until the density has fallen by exp(-40). The weights correct for the cells.
    """

    def __init__(self, df: float, nu: float, centre: float, slope: float):
        self._df, self._nu = df, nu
        scale = 1 / math.sqrt(df + nu * centre**2)
        log_centre = math.log(centre)

        def log_envelope(log_r: Array) -> Array:
            return self._log_density(log_r) + slope * (np.exp(log_r) - centre)

        with np.errstate(over="ignore", invalid="ignore"):
            grid = log_centre + min(scale, 1) * np.sinh(np.linspace(-8, 6, _GRID_POINTS))
            grid = grid[np.abs(grid) < 340]
            envelope = log_envelope(grid)
        inside = np.flatnonzero(envelope > np.nanmax(envelope) - 40)
        self._edges = grid[inside[0] : inside[-1] + 1]
        envelope = envelope[inside[0] : inside[-1] + 1]
        cell_maxima = np.maximum(envelope[:-1], envelope[1:])
        mass = np.exp(cell_maxima - cell_maxima.max()) * np.diff(self._edges)
        self._cumulative = np.append(0.0, np.cumsum(mass)) / mass.sum()
        log_total = cell_maxima.max() + math.log(mass.sum())
        self._log_proposal = cell_maxima - log_total
        self.log_bound = log_total + 1e-5  # The peak may lie inside a cell.

    def _log_density(self, log_r: Array) -> Array:
        """Return the log-density of ``log r``, where ``nu * r**2`` is chi-squared on ``df``."""
        half = self._df / 2
        log_gamma = 2 * log_r + math.log(self._nu / 2)
        return half * log_gamma - np.exp(log_gamma) + math.log(2) - math.lgamma(half)

    def __call__(self, uniform: Array) -> tuple[Array, Array]:
        """Return the quantiles ``r`` at ``uniform``, and their log importance weights."""
        log_r = np.interp(uniform, self._cumulative, self._edges)
        cell = np.minimum(np.searchsorted(self._edges, log_r, "right"), len(self._edges) - 1) - 1
        return np.exp(log_r), self._log_density(log_r) - self._log_proposal[cell]
