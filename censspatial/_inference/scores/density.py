"""The scores' density before their order is known: ``z ~ N(X beta, S)``.

Ranks say nothing of the scores' level or scale, and may set no upper bound on a coefficient. So
``beta`` has a wide normal prior, in units of the scores' standard deviation, and is integrated out.
"""

import math
from dataclasses import replace

import numpy as np

from censspatial._model.record import Fit
from censspatial._model.targeting import TARGETED
from censspatial._parameters import Values
from censspatial._solvers.interface import Factorisation
from truncell._support import Array, OrderedChain

# The priors' standard deviations: of each of the trend's orthonormal directions, and of the level
# of targeted samples. With them, a trend may explain nine tenths of the scores' variance.
_TREND_SD, _TARGETED_SD = 3.0, 2.0


class ScoreDensity:
    """The density ``N(offset, S + B B')``, for a ``factorisation`` of S and a ``trend`` B (n,
    k)."""

    def __init__(self, factorisation: Factorisation, trend: Array, offset: Array):
        self._factorisation, self._trend, self._offset = factorisation, trend, offset
        white = factorisation.whiten(trend)
        root = np.linalg.cholesky(white.T @ white + np.eye(trend.shape[1]))
        self._explained = np.linalg.solve(root, white.T)
        self._log_det = factorisation.log_det + 2 * np.log(root.diagonal()).sum()

    def form(self, z: Array) -> float:
        """Return ``z' (S + B B')^-1 z``, by Woodbury's identity."""
        white = self._factorisation.whiten(z)
        explained = self._explained @ white
        return float(white @ white - explained @ explained)

    def log_density(self, z: Array) -> float:
        """Return the log-density of the scores ``z``, up to a constant."""
        return -(self._log_det + self.form(z - self._offset)) / 2

    def set_in(self, chain: OrderedChain) -> None:
        """Make this the density from which the chain draws."""
        root, effects = self._factorisation.whitener(len(self._offset))
        size = self._trend.shape[1]
        prior_rows = [np.zeros((size, effects.shape[1])), np.eye(size)]
        free = np.block([[effects, -(root @ self._trend)], prior_rows])
        chain.set_density(root, -(root @ self._offset), free)


class ScoreModel:
    """The `ScoreDensity` of a fit's rows, at any parameters.

    Attributes
    ----------
    solver : Solver
        Of the fit's own covariance.
    has_smooth_form : bool
        Whether the covariance has a `Covariance.smoothed` form that differs from it.
    has_free_level : bool
        Whether the free part of the trend can shift every row alike.
    """

    def __init__(self, fit: Fit):
        problem, names = fit.problem, fit.problem.coefficient_names
        self._covariance = problem.covariance
        self._offset = problem.exog @ [fit.fixed.get(name, 0.0) for name in names]

        targeted = [k for k in fit.free_columns if names[k] == TARGETED]
        others = problem.exog[:, [k for k in fit.free_columns if k not in targeted]]
        basis = np.linalg.qr(others)[0] * math.sqrt(len(problem))
        self._trend = np.hstack([_TREND_SD * basis, _TARGETED_SD * problem.exog[:, targeted]])
        self.has_free_level = np.allclose(basis @ basis.mean(axis=0), 1)

        smoothed = problem.covariance.smoothed(set(problem.names) - set(fit.fixed))
        self.has_smooth_form = smoothed != problem.covariance
        self.solver = problem.solver(fit.named)
        self._smooth_problem, self._estimates = replace(problem, covariance=smoothed), fit.named

    def sd(self, params: Values) -> float:
        """Return the standard deviation of a typical row about the trend."""
        noise = np.mean([params[name] for name in self._covariance.noise.names])
        return math.sqrt(self._covariance.field_variance(params) + noise)

    def density(self, params: Values, sd: float, is_smooth: bool = False) -> ScoreDensity:
        """Return the scores' density, with the trend's prior in units of ``sd``."""
        solver = self._smooth_problem.solver(self._estimates) if is_smooth else self.solver
        return ScoreDensity(solver.factorise(params), sd * self._trend, self._offset)
