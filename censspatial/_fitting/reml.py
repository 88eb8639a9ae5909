"""Restricted maximum likelihood: the covariance is fitted with the trend integrated out.

The coefficients are then their mean given the data. With ``b(Z)`` the generalised least-squares fit
of complete data, ``s(Z)`` their score, and ``V`` the covariance of the other estimates,

    beta = E[b],    Cov(beta) = (X' S^-1 X)^-1 + Var[b] + J V J',    J = Cov[b, s].

``J`` is how the imputed values, and so the trend, follow the covariance's parameters. With nothing
censored only the first term is left.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from censspatial._fitting.information.louis import LouisSampler
from censspatial._model.parameters.parameter_map import ParameterMap
from censspatial._model.record import Fit
from censspatial._seeds import Stream
from censspatial._solvers.chains import CHAINS, THIN, reflecting_chains
from censspatial._solvers.interface import Effort
from censspatial._solvers.restricted import RestrictedFactorisation
from truncell._support import Array

_BURN_IN = 400  # sweeps, as for prediction on large data
_GROWTH = 4  # Each round of so many times the draws halves the errors.


def restricted(mapping: ParameterMap) -> ParameterMap:
    """Return ``mapping`` with its free coefficients integrated out."""
    if mapping.free_transform:
        raise ValueError(
            "reml=True cannot estimate a transform: the restricted likelihood of one scale cannot "
            "be compared with that of another. Fit without it, then fix the power, as in "
            "transform='boxcox:0.2'."
        )
    if bounded := set(mapping.bounds) & set(mapping.free[: mapping.n_trend]):
        raise ValueError(
            f"reml=True integrates the trend out, so {', '.join(sorted(bounded))} cannot have "
            "bounds."
        )
    return mapping.for_reml()


class _TrendEstimate(NamedTuple):
    """The estimates of k coefficients, beside q other parameters that have errors."""

    shift: Array  # (k,): from where they stood
    cov: Array  # (k, k + q)
    mc_se: Array
    bse_mc_se: Array


def with_trend(fit: Fit) -> Fit:
    """Return ``fit`` with estimates of its free coefficients, which have so far been arbitrary."""
    columns = np.array(fit.free_columns, dtype=int)
    if not len(columns):
        return fit
    others = np.flatnonzero(np.isfinite(fit.cov.diagonal()))
    estimate = _estimate_trend(fit, others)

    params, trace, cov = fit.params.copy(), fit.trace.copy(), fit.cov.copy()
    params[columns] += estimate.shift
    trace[:, columns] = params[columns]
    if len(others) or not fit.failure:  # A failed fit that gave no errors gets none here.
        both = np.append(columns, others)
        cov[np.ix_(columns, both)] = estimate.cov
        cov[np.ix_(both, columns)] = estimate.cov.T
    mc_se, bse_mc_se = fit.params_mc_se.copy(), fit.bse_mc_se.copy()
    mc_se[columns], bse_mc_se[columns] = estimate.mc_se, estimate.bse_mc_se
    return replace(
        fit, params=params, trace=trace, cov=cov, params_mc_se=mc_se, bse_mc_se=bse_mc_se
    )


def _estimate_trend(fit: Fit, others: Array) -> _TrendEstimate:
    """Estimate the trend by this module's formulas, with draws added until it is accurate.

    ``others`` are the positions of the parameters that have standard errors.
    """
    problem, k = fit.problem, len(fit.free_columns)
    inner = problem.solver(fit.named).factorise(fit.named, [problem.names[j] for j in others])
    factorisation = RestrictedFactorisation(inner, problem.exog[:, fit.free_columns])
    residuals = problem.residuals(fit.trend)
    to_coefficients = factorisation.to_basis @ factorisation.least_squares
    if_complete = factorisation.to_basis @ factorisation.to_basis.T
    if not len(residuals.censored):
        cov = np.hstack([if_complete, np.zeros((k, len(others)))])
        return _TrendEstimate(to_coefficients @ residuals.exact, cov, np.zeros(k), np.zeros(k))

    def fit_and_score(draws: Array) -> Array:
        columns = residuals.completed(draws)
        return np.vstack([to_coefficients @ columns, factorisation.forms(columns) / 2])

    chains, accuracy = reflecting_chains(Stream.TREND.of(fit.seed)), LouisSampler.accuracy(problem)
    n_draws = accuracy.first_draws
    while True:
        n_draws = min(_GROWTH * n_draws, accuracy.most_draws)
        effort = Effort(n_draws, THIN, _BURN_IN)
        draws = factorisation.censored_moments(
            residuals, chains, effort, fit_and_score, 1
        ).statistics
        assert draws is not None
        estimate = _from_draws(draws, if_complete, fit.cov[np.ix_(others, others)])
        allowed = accuracy.relative * np.sqrt(estimate.cov.diagonal())
        is_accurate = (np.maximum(estimate.mc_se, estimate.bse_mc_se) <= allowed).all()
        if is_accurate or n_draws == accuracy.most_draws:
            return estimate


def _from_draws(draws: Array, if_complete: Array, of_others: Array) -> _TrendEstimate:
    """Apply this module's formulas to ``draws`` (chains, steps, k + q) of ``b`` and ``s``.

    ``if_complete`` is ``(X' S^-1 X)^-1``, and ``of_others`` is ``V``.
    """
    k = len(if_complete)

    def covariance(chains: Array) -> Array:
        spread = np.atleast_2d(np.cov(np.vstack(list(chains)).T))
        with_others = spread[:k, k:] @ of_others
        return np.hstack([if_complete + spread[:k, :k] + with_others @ spread[k:, :k], with_others])

    by_chain = draws[..., :k].mean(axis=1)
    left_out = [covariance(np.delete(draws, chain, axis=0)).diagonal() for chain in range(CHAINS)]
    return _TrendEstimate(
        shift=by_chain.mean(axis=0),
        cov=covariance(draws),
        mc_se=by_chain.std(axis=0, ddof=1) / np.sqrt(CHAINS),
        bse_mc_se=np.sqrt(left_out).std(axis=0) * np.sqrt(CHAINS - 1),
    )
