"""The log-likelihood, with its Monte Carlo error."""

import math

import numpy as np

import truncell as tc
from censspatial._model.chains import CHAINS, THIN, reflecting_chains
from censspatial._model.problem import Problem
from censspatial._parameters import Values
from censspatial._solvers.interface import Effort, Residuals
from truncell._support import Array, serial_blas

_LARGEST_BLOCK = 200  # censored rows that the Vecchia solver will integrate as a dense block
_LEAST_ERROR = 1.2e-3  # of a box's log-probability; it then costs no more than a small fit
_ERROR_PER_ROW = 2e-5

_NODES = 12  # of the path's rule
# The logit's poles lie this far before the path, and this far beyond where the noise would vanish.
_BEFORE, _BEYOND = 0.02, 1e-3
# At each node, a chain's rows times steps and times burn-in: about as long as the fit, in all.
_PATH_VALUES, _PATH_STEPS = 5e5, (4, 128)
_SETTLING_VALUES, _SETTLING_SWEEPS = 2e6, (30, 80)


@serial_blas()
def log_likelihood(problem: Problem, params: Values, rng: np.random.Generator) -> tc.Estimate:
    """Of the modelled response, with no Jacobian."""
    problem = problem.at(params)
    residuals = problem.residuals(problem.exog @ problem.beta(params))
    if problem.covariance.field_variance(params) == 0:
        noise = problem.covariance.noise.variances(problem.inputs, params)
        return tc.Estimate(_independent(residuals, noise), 0.0)
    if problem.is_approximate and len(problem.censored) > _LARGEST_BLOCK:
        return _along_path(problem, residuals, params, rng)
    return _density_times_probability(problem, residuals, params, rng)


def _independent(residuals: Residuals, variances: Array) -> float:
    terms = -(np.log(2 * math.pi * variances) + residuals.exact**2 / variances) / 2
    sd = np.sqrt(variances[residuals.censored])
    boxes = tc.normal_interval(0.0, sd, residuals.lower, residuals.upper)
    terms[residuals.censored] = boxes.log_probability
    return float(terms.sum())


def _density_times_probability(
    problem: Problem, residuals: Residuals, params: Values, rng: np.random.Generator
) -> tc.Estimate:
    """``log p(exact rows) + log P(censored rows in their box | exact rows)``."""
    factorisation = problem.solver(params).factorise(params)
    censored = problem.censored
    residual = residuals.exact.copy()
    log_det = factorisation.log_det
    probability = tc.Estimate(0.0, 0.0)
    if len(censored):
        # With the censored rows at their conditional mean, the joint form is the exact rows'.
        residual[censored], scale = factorisation.conditional(residuals)
        log_det -= np.linalg.slogdet(scale)[1]
        block = tc.TruncatedElliptical(residual[censored], scale, residuals.lower, residuals.upper)
        tol = max(_LEAST_ERROR, _ERROR_PER_ROW * len(censored))
        probability = block.log_probability(tol=tol, rng=rng)
    white = factorisation.whiten(residual)
    n_exact = len(problem) - len(censored)
    density = -(n_exact * math.log(2 * math.pi) + log_det + white @ white) / 2
    return tc.Estimate(float(density + probability.value), probability.se)


def _path_rule(noise_ratio: float) -> tuple[Array, Array]:
    """Nodes and weights on [0, 1]: Gauss-Legendre in a logit, since the score changes fastest at
    both ends."""
    beyond = noise_ratio + _BEYOND
    width = 1 + _BEFORE + beyond
    ends = math.log(_BEFORE / (1 + beyond)), math.log((1 + _BEFORE) / beyond)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    along = 1 / (1 + np.exp(-np.interp(nodes, (-1, 1), ends)))
    return along * width - _BEFORE, weights * (ends[1] - ends[0]) / 2 * along * (1 - along) * width


def _along_path(
    problem: Problem, residuals: Residuals, params: Values, rng: np.random.Generator
) -> tc.Estimate:
    """Integrate the score from independence, where the likelihood is known, to ``params``.

    At ``t`` on the path each term has ``t`` times its variance, and the noise holds the rest
    (path sampling: Gelman and Meng 1998, Statistical Science 13, 163).
    """
    covariance = problem.covariance
    field_variance = covariance.field_variance(params)
    noise = covariance.noise.variances(problem.inputs, params)
    velocity = {name: params[name] for name in covariance.field_variances}
    velocity |= dict.fromkeys(covariance.noise.names, -field_variance)

    chains = reflecting_chains(rng)
    steps = int(np.clip(_PATH_VALUES / len(problem), *_PATH_STEPS))
    burn_in = int(np.clip(_SETTLING_VALUES / len(problem), *_SETTLING_SWEEPS))
    effort = Effort(CHAINS * steps, THIN, burn_in)
    by_chain = np.full(CHAINS, _independent(residuals, field_variance + noise))
    for t, weight in zip(*_path_rule(noise.min() / field_variance), strict=True):
        values = {name: value - (1 - t) * velocity.get(name, 0.0) for name, value in params.items()}
        factorisation = problem.solver(params).factorise(values, list(velocity))
        statistic = factorisation.draw_forms(residuals)
        forms = factorisation.censored_moments(residuals, chains, effort, statistic, 1).statistics
        assert forms is not None
        scores = (forms.mean(axis=1) - factorisation.traces) / 2
        by_chain += weight * scores @ list(velocity.values())
    # Each chain has travelled the whole path by itself, so the totals are independent.
    return tc.Estimate(float(by_chain.mean()), float(by_chain.std(ddof=1) / math.sqrt(CHAINS)))
