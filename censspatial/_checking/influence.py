"""Local influence on the Q function.

With residuals ``r``, precision ``P`` and ``M = E[r r']``, a perturbation ``w`` changes Q by

- response, ``z_i + w_i``: ``-(P E[r])_i``;
- scale, the variance of row i divided by ``1 + w_i``: ``1/2 - (P M)_ii / 2``;
- covariate, ``x_ij + w_i``: ``beta_j (P E[r])_i``.

Differentiating these by the parameters gives the matrix ``Delta``. Row i's influence is its share
of the trace of ``Delta' (-Q'')^-1 Delta`` (Zhu and Lee 2001, Journal of the Royal Statistical
Society B 63, 111).
"""

from functools import partial

import numpy as np
import pandas as pd

from censspatial._fitting.complete_data import CompleteData, LatentMoments
from censspatial._messages import unknown_name
from censspatial._model.parameters.parameter_map import ParameterMap
from censspatial._model.record import Fit
from censspatial._model.specification import Specification
from censspatial._prediction.kriging.posterior import CensoredPosterior
from censspatial._solvers.chains import CHAINS
from truncell._support import Array, serial_blas

_PERTURBATIONS = ("response", "scale", "covariate")
_INFLUENTIAL_SD = 3  # A share so many standard deviations above the mean is marked, by convention.


def _q_derivative(
    latent: LatentMoments, perturbation: str, term: str | None, complete: CompleteData
) -> Array:
    """Return the derivative (n,) of Q by each row's ``perturbation``, up to a constant."""
    solve = complete.factorisation.solve
    if perturbation == "scale":
        blocks = [(solve(root) * root).sum(axis=1) for root in complete.second_moment(latent)]
        return -np.sum(blocks, axis=0) / 2
    solved = solve(latent.mean - complete.trend)
    if term is None:
        return -solved
    return complete.mapping.to_natural(complete.x)[complete.problem.names.index(term)] * solved


@serial_blas()
def influence_table(
    spec: Specification, fit: Fit, posterior: CensoredPosterior, perturbation: str, term: str | None
) -> pd.DataFrame:
    """Return the table of `CensoredSpatialResults.influence`, which describes the arguments."""
    problem = fit.problem
    if perturbation not in _PERTURBATIONS:
        raise ValueError(unknown_name("perturbation", perturbation, _PERTURBATIONS))
    if (perturbation == "covariate") != (term is not None):
        raise ValueError(
            "The 'covariate' perturbation, and no other, takes a term of "
            f"{problem.coefficient_names}."
        )
    if term is not None and term not in problem.coefficient_names:
        raise ValueError(unknown_name("term", term, problem.coefficient_names))
    mapping = ParameterMap(problem, fit.fixed_on_its_scale, fit.bounds)
    if not mapping.free:
        raise ValueError("Every parameter was fixed, so no row has any influence.")
    complete = CompleteData(mapping, mapping.to_working(fit.named))
    is_interior = ~mapping.at_bound(complete.x)
    steps = [complete.perturbed(j) for j in np.flatnonzero(is_interior).tolist()]

    def moments(draws: Array) -> LatentMoments:
        """Return the moments of the response, from these deviations of its censored values."""
        mean, shift = posterior.mean.copy(), draws.mean(axis=1)
        mean[problem.censored] += shift
        return LatentMoments(mean, (draws - shift[:, None]) / np.sqrt(draws.shape[1]))

    information = complete.complete_information(moments(posterior.components))
    inverse = np.linalg.pinv(information[np.ix_(is_interior, is_interior)], 1e-9, hermitian=True)

    def shares(draws: Array) -> Array:
        """Return each row's share of the influence, estimated from these deviations."""
        derivative = partial(_q_derivative, moments(draws), perturbation, term)
        at_estimates = derivative(complete)
        delta = np.array([(derivative(moved) - at_estimates) / step for moved, step in steps])
        curvature = (delta * (inverse @ delta)).sum(axis=0)
        return curvature / curvature.sum()

    by_chain = [shares(chain) for chain in np.split(posterior.components, CHAINS, axis=1)]
    error = posterior.error_of_mean(np.column_stack(by_chain))
    table = spec.by_row({"influence": shares(posterior.components), "mc_se": error})
    share = table["influence"]
    return table.assign(influential=share > share.mean() + _INFLUENTIAL_SD * share.std())
