"""The E-step: the paper's ``E[Z | data]`` and ``E[Z Z' | data]``, at the current parameters.

Given the exact rows ``o``, the censored rows ``c`` are a normal truncated to their limits, with

    mean = X_c beta + S_co S_oo^-1 (Z_o - X_o beta),    scale = S_cc - S_co S_oo^-1 S_oc.

The solver forms that distribution, and Algorithm 2 (`truncell._moments.algorithm_2`) gives its
moments from the draws of Algorithm 1. The exact rows keep their values, and have no variance.
"""

import numpy as np

from censspatial._fitting.complete_data import BLOCK_VALUES, CompleteData, LatentMoments
from censspatial._solvers.chains import CHAINS
from censspatial._solvers.interface import Effort, Estimator


def e_step(
    current: CompleteData, estimator: Estimator, effort: Effort, *, scores: bool = False
) -> LatentMoments:
    """Return the response's moments given the data. With ``scores``, keep each draw's score too."""
    problem = current.problem
    mean = problem.lower.copy()
    if not len(problem.censored):
        return LatentMoments(mean, np.zeros((0, 0)), rescaled=current.rescaled)
    residuals = problem.residuals(current.trend)
    statistic, max_rank = None, None
    if scores:
        statistic = current.draw_scores(residuals)
        # The root then serves only the Hessian, which averages over sites as over draws.
        max_rank = max(BLOCK_VALUES // len(mean), CHAINS)
    moments = current.factorisation.censored_moments(
        residuals, estimator, effort, statistic, max_rank
    )
    mean[problem.censored] = current.trend[problem.censored] + moments.mean
    return LatentMoments(mean, moments.root, moments.statistics, current.rescaled)
