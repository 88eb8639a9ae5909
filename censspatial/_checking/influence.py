"""Local influence on the Q function.

With residuals ``r``, precision ``P`` and ``M = E[r r']``, a perturbation ``w`` changes Q by

- response, ``z_i + w_i``: ``-(P E[r])_i``;
- scale, the variance of row i divided by ``1 + w_i``: ``1/2 - (P M)_ii / 2``;
- covariate, ``x_ij + w_i``: ``beta_j (P E[r])_i``.

Differentiating these by the parameters gives the matrix ``Delta``. Row i's influence is its share
of the trace of ``Delta' (-Q'')^-1 Delta`` (Zhu and Lee 2001, Journal of the Royal Statistical
Society B 63, 111).
"""

import numpy as np
import pandas as pd

from censspatial._fitting.complete_data import CompleteData, LatentMoments
from censspatial._messages import unknown_name
from censspatial._model.parameters.working import ParameterMap
from censspatial._model.record import Fit
from censspatial._model.specification import Specification
from censspatial._prediction.posterior import Posterior
from censspatial._solvers.chains import CHAINS
from truncell._support import Array, serial_blas

SCHEMES = ("response", "scale", "covariate")
_INFLUENTIAL = 3  # standard deviations above the mean share


def _change_of_q(here: CompleteData, latent: LatentMoments, scheme: str, term: str | None) -> Array:
    """The formulas of this module's docstring, less their constants; shape (n,)."""
    solve = here.factorisation.solve
    if scheme == "scale":
        blocks = [(solve(each) * each).sum(axis=1) for each in here.second_moment(latent)]
        return -np.sum(blocks, axis=0) / 2
    solved = solve(latent.mean - here.trend)
    if term is None:
        return -solved
    return here.mapping.natural(here.x)[here.problem.names.index(term)] * solved


@serial_blas()
def influence_table(
    spec: Specification, fit: Fit, posterior: Posterior, scheme: str, term: str | None
) -> pd.DataFrame:
    problem = fit.problem
    if scheme not in SCHEMES:
        raise ValueError(unknown_name("perturbation", scheme, SCHEMES))
    if (scheme == "covariate") != (term is not None):
        raise ValueError(
            "The 'covariate' perturbation, and no other, takes a term of "
            f"{problem.coefficient_names}."
        )
    if term is not None and term not in problem.coefficient_names:
        raise ValueError(unknown_name("term", term, problem.coefficient_names))
    mapping = ParameterMap(problem, fit.fixed_on_its_scale, fit.bounds)
    if not mapping.free:
        raise ValueError("Every parameter was fixed, so no row has any influence.")
    here = CompleteData(mapping, mapping.working(fit.named))
    inside = ~mapping.at_bound(here.x)
    nudges = [here.perturbed(j) for j in np.flatnonzero(inside).tolist()]

    def moments(draws: Array) -> LatentMoments:
        mean, shift = posterior.mean.copy(), draws.mean(axis=1)
        mean[problem.censored] += shift
        return LatentMoments(mean, (draws - shift[:, None]) / np.sqrt(draws.shape[1]))

    information = here.complete_information(moments(posterior.components))
    inverse = np.linalg.pinv(information[np.ix_(inside, inside)], 1e-9, hermitian=True)

    def shares(draws: Array) -> Array:
        latent = moments(draws)
        centre = _change_of_q(here, latent, scheme, term)
        delta = np.array(
            [
                (_change_of_q(beside, latent, scheme, term) - centre) / step
                for beside, step in nudges
            ]
        )
        curvature = (delta * (inverse @ delta)).sum(axis=0)
        return curvature / curvature.sum()

    by_chain = np.column_stack(
        [shares(part) for part in np.split(posterior.components, CHAINS, axis=1)]
    )
    table = spec.by_row(
        {"influence": shares(posterior.components), "mc_se": posterior.error_of_mean(by_chain)}
    )
    share = table["influence"]
    return table.assign(influential=share > share.mean() + _INFLUENTIAL * share.std())
