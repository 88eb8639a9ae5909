"""The log-likelihood, with its Monte Carlo error."""

import math
from collections.abc import Mapping

import numpy as np

import truncell as tc
from censspatial._fitting.information import CHAINS, THIN, scoring_chains
from censspatial._model.problem import Problem
from truncell._threads import serial_blas
from truncell._types import Array

_LARGEST_BLOCK = 200  # censored rows that the Vecchia solver will integrate as a dense block
_NODES = 12


@serial_blas()
def log_likelihood(
    problem: Problem, params: Mapping[str, float], rng: np.random.Generator
) -> tc.Estimate:
    trend = problem.exog @ np.array([params[term] for term in problem.terms])
    if params["sigma2"] == 0:
        return tc.Estimate(_independent(problem, trend, params["tau2"]), 0.0)
    if problem.covariance.approximate and len(problem.censored) > _LARGEST_BLOCK:
        return _along_path(problem, trend, params, rng)
    return _density_times_probability(problem, trend, params, rng)


def _independent(problem: Problem, trend: Array, variance: float) -> float:
    residual, box = problem.residuals(trend)
    exact = len(problem) - len(problem.censored)
    density = -(exact * math.log(2 * math.pi * variance) + residual @ residual / variance) / 2
    return float(density + tc.normal_interval(0.0, math.sqrt(variance), *box).log_probability.sum())


def _density_times_probability(
    problem: Problem, trend: Array, params: Mapping[str, float], rng: np.random.Generator
) -> tc.Estimate:
    """The exact rows' density, times the censored block's conditional box probability."""
    factor, censored = problem.covariance.factor(params), problem.censored
    (residual, box), log_det, probability = (
        problem.residuals(trend),
        factor.log_det,
        tc.Estimate(0.0, 0.0),
    )
    if len(censored):
        # With the censored rows at their conditional mean, the joint form is the exact rows'.
        residual[censored], scale = factor.conditional(residual.copy(), censored)
        log_det -= np.linalg.slogdet(scale)[1]
        block = tc.TruncatedElliptical(residual[censored], scale, *box)
        probability = block.log_probability(tol=max(1.2e-3, 2e-5 * len(censored)), rng=rng)
    white = factor.whiten(residual)
    density = (
        -((len(problem) - len(censored)) * math.log(2 * math.pi) + log_det + white @ white) / 2
    )
    return tc.Estimate(float(density + probability.value), probability.se)


def _along_path(
    problem: Problem, trend: Array, params: Mapping[str, float], rng: np.random.Generator
) -> tc.Estimate:
    """Integrate the score from independence, where the likelihood is known, to ``params``.

    The path moves a share ``t`` of ``sigma2`` out of the nugget and into the field. The score
    changes fastest at both ends, so the Gauss-Legendre rule is laid out in a logit of ``t``.
    """
    sigma2, tau2 = params["sigma2"], params["tau2"]
    before, beyond = 0.02, tau2 / sigma2 + 1e-3
    ends = math.log(before / (1 + beyond)), math.log((1 + before) / beyond)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    along = 1 / (1 + np.exp(-np.interp(nodes, (-1, 1), ends)))
    shares = along * (1 + before + beyond) - before
    weights = weights * (ends[1] - ends[0]) / 2 * along * (1 - along) * (1 + before + beyond)

    residual, box = problem.residuals(trend)
    chains, draws = scoring_chains(rng), CHAINS * int(np.clip(5e5 / len(problem), 4, 128))
    burn_in = int(np.clip(2e6 / len(problem), 30, 80))
    value = _independent(problem, trend, sigma2 + tau2)
    by_chain = np.zeros(CHAINS)
    for share, weight in zip(shares, weights, strict=True):
        values = {**params, "sigma2": share * sigma2, "tau2": tau2 + (1 - share) * sigma2}
        factor = problem.covariance.factor(values, ("sigma2", "tau2"))
        forms = (
            factor.censored_block(residual, problem.censored, box)
            .moments(
                draws,
                burn_in=burn_in,
                thin=THIN,
                method=chains,
                statistic=factor.draw_forms(residual, problem.censored),
                max_rank=1,  # type: ignore[call-arg]
            )
            .statistics
        )
        assert forms is not None
        by_chain += weight * sigma2 / 2 * (forms.mean(axis=1) - factor.traces) @ (1, -1)
    # Each chain has travelled the whole path by itself, so the totals are independent.
    return tc.Estimate(
        float(value + by_chain.mean()), float(by_chain.std(ddof=1) / math.sqrt(CHAINS))
    )
