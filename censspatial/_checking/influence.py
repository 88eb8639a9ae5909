"""Local influence on the Q function.

With residuals ``r``, precision ``P`` and ``M = E[r r']``, a perturbation ``w`` changes Q by

- response, ``z_i + w_i``: ``-(P E[r])_i``;
- scale, the variance of row i divided by ``1 + w_i``: ``1/2 - (P M)_ii / 2``;
- covariate, ``x_ij + w_i``: ``beta_j (P E[r])_i``.

Differentiating by the parameters, with ``dP = -P dS P``, gives the matrix ``Delta``. Row i's
influence is its share of the trace of ``Delta' (-Q'')^-1 Delta``.
"""

from typing import Any

import numpy as np
import pandas as pd

from censspatial._fitting.driver import Fit
from censspatial._fitting.information import CHAINS
from censspatial._fitting.point import Latent, Point
from censspatial._messages import unknown_name
from censspatial._model.parameters import Space
from censspatial._model.specification import Specification
from censspatial._prediction.posterior import Posterior
from truncell._threads import serial_blas
from truncell._types import Array

SCHEMES = ("response", "scale", "covariate")


def perturbation_matrix(point: Point, latent: Latent, scheme: str, term: str | None) -> Array:
    """``Delta``: the mixed derivatives of Q, by working parameter and row."""
    space, problem = point.space, point.space.problem
    factor: Any = point.factor
    residual, slopes = latent.mean - point.trend, space.slopes(point.x)
    solved, solved_basis = factor.solve(residual), factor.solve(space.basis)
    if scheme == "scale":
        columns = np.zeros((len(residual), 1 + latent.root.shape[1]))
        columns[:, 0], columns[problem.censored, 1:] = residual, latent.root
        moved = factor.moved(columns, factor.solve(columns))
        by_covariance = [(factor.solve(each) * columns).sum(axis=1) / 2 for each in moved]
        by_trend = (solved_basis * residual[:, None] + space.basis * solved[:, None]).T / 2
    else:
        by_covariance = [
            factor.solve(each) for each in factor.moved(residual[:, None], solved[:, None])
        ]
        by_trend = solved_basis.T
    delta = np.vstack([by_trend, np.reshape(by_covariance, (-1, len(residual))) * slopes[:, None]])
    if term is None:
        return delta
    delta *= -space.natural(point.x)[problem.terms.index(term)]
    if term in space.free:
        delta += np.outer(space.jacobian(point.x)[space.free.index(term)], solved)
    return delta


@serial_blas()
def influence_table(
    spec: Specification, fit: Fit, posterior: Posterior, scheme: str, term: str | None
) -> pd.DataFrame:
    problem = fit.problem
    if scheme not in SCHEMES:
        raise ValueError(unknown_name("perturbation", scheme, SCHEMES))
    if (scheme == "covariate") != (term is not None):
        raise ValueError(
            f"The 'covariate' perturbation, and no other, takes a term of {problem.terms}."
        )
    if term is not None and term not in problem.terms:
        raise ValueError(unknown_name("term", term, problem.terms))
    space = Space(problem, fit.fixed, fit.bounds)
    if not space.free:
        raise ValueError("Every parameter was fixed, so no row has any influence.")
    point = Point(space, space.working(fit.named))
    inside = ~space.at_bound(point.x)

    def moments(draws: Array) -> Latent:
        mean, shift = posterior.mean.copy(), draws.mean(axis=1)
        mean[problem.censored] += shift
        return Latent(mean, (draws - shift[:, None]) / np.sqrt(draws.shape[1]))

    information = point.complete_information(moments(posterior.components))
    inverse = np.linalg.pinv(information[np.ix_(inside, inside)], 1e-9, hermitian=True)

    def shares(draws: Array) -> Array:
        delta = perturbation_matrix(point, moments(draws), scheme, term)[inside]
        curvature = (delta * (inverse @ delta)).sum(axis=0)
        return curvature / curvature.sum()

    by_chain = np.column_stack(
        [shares(part) for part in np.split(posterior.components, CHAINS, axis=1)]
    )
    table = spec.by_row(
        {"influence": shares(posterior.components), "mc_se": posterior.error_of_mean(by_chain)}
    )
    share = table["influence"]
    return table.assign(influential=share > share.mean() + 3 * share.std())
