"""The proposal for the factor that turns a normal vector into a t vector."""

import math

import numpy as np

from truncell._types import Array

_CELLS = 4000


class StretchProposal:
    """Draws ``r`` nearly in proportion to its chi density times ``exp(slope * (r - centre))``.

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
            wide = log_centre + min(scale, 1) * np.sinh(np.linspace(-8, 6, 4 * _CELLS))
            wide = wide[np.abs(wide) < 340]
            heights = log_envelope(wide)
        inside = np.flatnonzero(heights > np.nanmax(heights) - 40)
        self._edges = wide[inside[0] : inside[-1] + 1]
        heights = heights[inside[0] : inside[-1] + 1]
        top = np.maximum(heights[:-1], heights[1:])
        mass = np.exp(top - top.max()) * np.diff(self._edges)
        self._cumulative = np.append(0.0, np.cumsum(mass)) / mass.sum()
        total = top.max() + math.log(mass.sum())
        self._log_proposal = top - total
        self.log_bound = total + 1e-5  # The peak may lie inside a cell.

    def _log_density(self, log_r: Array) -> Array:
        """Of ``log r``, where ``nu * r**2`` is chi-squared with ``df`` degrees of freedom."""
        half = self._df / 2
        log_gamma = 2 * log_r + math.log(self._nu / 2)
        return half * log_gamma - np.exp(log_gamma) + math.log(2) - math.lgamma(half)

    def __call__(self, uniform: Array) -> tuple[Array, Array]:
        """Values of ``r`` and their log-weights."""
        log_r = np.interp(uniform, self._cumulative, self._edges)
        cell = np.minimum(np.searchsorted(self._edges, log_r, "right"), len(self._edges) - 1) - 1
        return np.exp(log_r), self._log_density(log_r) - self._log_proposal[cell]
