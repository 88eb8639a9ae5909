"""Weighted draws of the parameters given the data, under the `Prior`.

On a small survey the likelihood is far from normal, and the nugget is often estimated at 0. So the
draws come from adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert 2012,
Scandinavian Journal of Statistics 39, 798). It explores on the expectation-propagation likelihood,
which is cheap. The few draws that are kept are then weighted by the true one.

On a larger survey they come from the normal approximation at the estimate.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import special

from censspatial._inference.prior import Prior
from censspatial._likelihood.choice import log_likelihood
from censspatial._likelihood.ep_gradient import exact_rows_jacobian
from censspatial._likelihood.expectation_propagation import EPState, first_sites, run_ep
from censspatial._likelihood.sequential_monte_carlo import systematic_resampling
from censspatial._model.parameters.parameter_map import ParameterMap
from censspatial._model.problem import Problem
from censspatial._model.record import Fit
from censspatial._observation.choice import observation_of
from censspatial._solvers.interface import SingularCovarianceError
from truncell._support import Array, serial_blas

IMPORTANCE_SAMPLING_ROWS = 300  # at most; importance sampling then takes a few seconds
# With this many measured values a variance is known to a tenth, and integrating over it widens a
# 95% interval by under 1%.
_AMPLE = 200
_KEPT, _KEPT_IF_LARGE = 64, 16  # Each costs a run of the censored values' chains.
# The rounds' sizes, in multiples of so many draws a parameter, leave about 100 effective draws.
_ROUNDS, _DRAWS_PER_PARAMETER = (1, 1, 2), 24
_DF = 5  # of the proposal, whose tails must be heavier than the target's
_WIDEST = 1.2  # It bounds the first proposal's scale, where the likelihood is flat.
_LEAST_SHARE = 0.1  # of the total: where a variance estimated at 0 is first sought
_IMPROBABLE = 3  # in the prior's log-density: how far below a typical point an estimate is suspect
_FAR_MOVE = 6  # of its own scale: a proposal so far from the mass says nothing of its shape
_CENTRE_PASSES, _NEARBY_PASSES = 8, 2  # of EP: at a proposal's centre, and from there to each draw
_EP_TOLERANCE = 0.1  # The true likelihood corrects what this leaves.
_LIKELIHOOD_POINTS = 256  # The importance weights are then right to a few percent.


class WeightedParameters(NamedTuple):
    """Posterior draws, from the least total variance to the most, and weights that sum to 1."""

    params: list[dict[str, float]]
    weights: Array


class _Proposal(NamedTuple):
    """A multivariate t, and the number of draws to take from it."""

    centre: Array
    root: Array  # the lower Cholesky factor of its scale
    size: int

    def draw(self, rng: np.random.Generator) -> Array:
        """Return its draws (size, d), in antithetic pairs."""
        half = rng.standard_normal((self.size // 2, len(self.centre)))
        half /= np.sqrt(rng.chisquare(_DF, (len(half), 1)) / _DF)
        return self.centre + np.vstack([half, -half]) @ self.root.T

    def log_intensity(self, draws: Array) -> Array:
        """Return ``log(size * density)`` at ``draws``, up to a constant shared by all proposals."""
        squares = (np.linalg.solve(self.root, (draws - self.centre).T) ** 2).sum(axis=0)
        log_factor = np.log(self.size) - np.log(self.root.diagonal()).sum()
        return log_factor - (_DF + len(self.centre)) / 2 * np.log1p(squares / _DF)


class _RestrictedLikelihood:
    """The likelihood of the covariance and the transform, with the trend integrated out."""

    def __init__(self, fit: Fit, mapping: ParameterMap):
        self._mapping = mapping
        self._columns = fit.free_columns
        trend = mapping.offset + mapping.basis @ mapping.to_working(fit.named)[: mapping.n_trend]
        rows = observation_of(mapping.problem).row_likelihood(fit.named, trend, mapping.variance)
        self._sites = first_sites(rows, trend)

    def _response(self, values: dict[str, float]) -> tuple[Problem, float]:
        """Return the problem under the transform at ``values``, and its exact rows' Jacobian."""
        if not self._mapping.rescaling:
            return self._mapping.problem, 0.0
        rescaled = self._mapping.rescaling.rescaled(values)
        return rescaled.problem, exact_rows_jacobian(rescaled)

    def _run_ep(self, values: dict[str, float], n_passes: int) -> tuple[EPState, float]:
        """Return EP's state at ``values``, run from the stored sites, and the Jacobian."""
        mapping, (problem, jacobian) = self._mapping, self._response(values)
        ep = run_ep(
            observation_of(problem).row_likelihood(values, mapping.offset, mapping.variance),
            mapping.problem.dense_solver,
            mapping.offset,
            basis=mapping.basis,
            sites=self._sites,
            n_passes=n_passes,
            tolerance=_EP_TOLERANCE,
        )
        return ep, jacobian

    def centre_on(self, values: dict[str, float]) -> None:
        """Store EP's sites at ``values``, so that a few passes will do nearby."""
        with suppress(SingularCovarianceError):  # The last sites then serve.
            self._sites = self._run_ep(values, _CENTRE_PASSES)[0].updated_sites()

    def approximate(self, values: dict[str, float]) -> float:
        """Return EP's log-likelihood."""
        try:
            ep, jacobian = self._run_ep(values, _NEARBY_PASSES)
        except SingularCovarianceError:  # Such a draw gets no weight.
            return -np.inf
        return ep.log_likelihood + jacobian

    def true(self, values: dict[str, float], rng: np.random.Generator) -> float:
        """Return a Monte Carlo estimate of the true log-likelihood."""
        problem, jacobian = self._response(values)
        values = values | problem.transform.values  # The response has already been moved.
        try:
            estimate = log_likelihood(problem, values, rng, self._columns, _LIKELIHOOD_POINTS)
        except SingularCovarianceError:  # Such a draw gets no weight.
            return -np.inf
        return estimate.value + jacobian


def is_ample(fit: Fit) -> bool:
    """Return whether the data are so many that single sites may take the covariance as known.

    A nugget estimated at 0 never is: a new sample at a sampled place would then be certain.
    """
    has_no_nugget = any(name in fit.at_bound for name in fit.problem.covariance.noise.names)
    is_large = len(fit.problem) > IMPORTANCE_SAMPLING_ROWS and fit.problem.n_measured >= _AMPLE
    return is_large and not has_no_nugget


@serial_blas()
def posterior_draws(fit: Fit, rng: np.random.Generator) -> WeightedParameters:
    """Return draws of the free parameters other than the trend's, which is integrated out."""
    mapping = ParameterMap(fit.problem, fit.fixed, fit.bounds)
    prior = Prior(fit, mapping)
    centre, scale = normal_approximation(fit, mapping, prior)
    if len(fit.problem) <= IMPORTANCE_SAMPLING_ROWS:
        sampler = _ImportanceSampler(_RestrictedLikelihood(fit, mapping), prior, rng)
        draws, weights = sampler.resample(sampler.adapt(centre, scale))
    else:
        draws = _normal_draws(centre, scale, rng).clip(prior.lower, prior.upper)
        draws, weights = draws[prior.order_by_variance(draws)], np.full(len(draws), 1 / len(draws))
    return WeightedParameters([_undo_rescaling(mapping, prior.values(u)) for u in draws], weights)


def _undo_rescaling(mapping: ParameterMap, values: dict[str, float]) -> dict[str, float]:
    """Return ``values``, drawn for the rescaled response, in the units of their own transform."""
    if not mapping.rescaling:
        return values
    rescaled, problem = mapping.rescaling.rescaled(values), mapping.problem
    variances = {name: values[name] * rescaled.factor**2 for name in problem.covariance.variances}
    return values | variances | dict(zip(problem.coefficient_names, rescaled.centre, strict=True))


def normal_approximation(fit: Fit, mapping: ParameterMap, prior: Prior) -> tuple[Array, Array]:
    """Return the estimate and its covariance on the prior's axes, finite and off the boundaries."""
    estimates, variances = fit.named, fit.problem.covariance.variances
    total = sum(estimates[name] for name in variances)
    is_small = len(fit.problem) <= IMPORTANCE_SAMPLING_ROWS
    least = (_LEAST_SHARE if is_small else 1 / len(fit.problem)) * total
    for name in variances:
        if is_small or name in fit.at_bound:
            estimates[name] = max(estimates[name], least)
    axes = dict(zip(prior.names, prior.axes, strict=True))
    centre = np.array([axis.forward(estimates[name]) for name, axis in axes.items()])

    # The delta method takes the covariance back to working coordinates, and then to these axes.
    x, rest = mapping.to_working(fit.named), slice(mapping.n_trend, None)
    slopes = [
        mapping.axis(name).slope(working) / axes[name].slope(u)
        for name, working, u in zip(axes, x[rest], centre, strict=True)
    ]
    to_axes = np.diag(slopes) @ np.linalg.inv(mapping.jacobian(x)[rest, rest])
    positions = [fit.problem.names.index(name) for name in axes]
    cov = fit.cov[np.ix_(positions, positions)]
    is_unknown = ~np.isfinite(cov.diagonal())
    cov = to_axes @ np.nan_to_num(cov) @ to_axes.T
    cov[is_unknown] = cov[:, is_unknown] = 0.0
    eigenvalues, directions = np.linalg.eigh(cov + np.diag(is_unknown * _WIDEST**2))
    scale = directions * np.clip(eigenvalues, 1e-12, _WIDEST**2) @ directions.T
    # A proposal that lies on an end of the prior's range would waste half its draws.
    inward = np.minimum(np.sqrt(scale.diagonal()), prior.upper - prior.lower) / 2
    return (centre.clip(prior.lower + inward, prior.upper - inward) if is_small else centre), scale


def _normal_draws(centre: Array, scale: Array, rng: np.random.Generator) -> Array:
    """Return a few antithetic draws (m, d), with exactly this mean and this covariance."""
    n_pairs = max(_KEPT_IF_LARGE // 2, len(centre))
    white = np.linalg.qr(rng.standard_normal((n_pairs, len(centre))))[0] * np.sqrt(n_pairs)
    return centre + np.vstack([white, -white]) @ np.linalg.cholesky(scale).T


class _ImportanceSampler:
    """Draws from successive proposals, weighted as if they all came from the mixture of those."""

    def __init__(self, likelihood: _RestrictedLikelihood, prior: Prior, rng: np.random.Generator):
        self._likelihood, self._prior, self._rng = likelihood, prior, rng
        self._proposals: list[_Proposal] = []
        self._draws = np.empty((0, len(prior.names)))
        self._log_priors: list[float] = []
        self._ep_log_likelihoods: list[float] = []

    def _add(self, proposal: _Proposal) -> Array:
        """Draw from ``proposal``, and return the weights of all the draws so far."""
        self._likelihood.centre_on(self._prior.values(proposal.centre))
        self._proposals.append(proposal)
        new = proposal.draw(self._rng)
        self._draws = np.vstack([self._draws, new])
        for u in new:
            log_prior, values = self._prior.log_density(u), self._prior.values(u)
            by_ep = self._likelihood.approximate(values) if log_prior > -np.inf else -np.inf
            self._log_priors.append(log_prior)
            self._ep_log_likelihoods.append(by_ep)
        mixture = special.logsumexp([p.log_intensity(self._draws) for p in self._proposals], axis=0)
        return _normalised(np.add(self._log_priors, self._ep_log_likelihoods) - mixture)

    def adapt(self, centre: Array, scale: Array) -> Array:
        """Draw in rounds, first about ``centre`` and then by the weighted moments of all the draws
        so far. Return the draws' weights under EP's likelihood."""
        d, prior = len(centre), self._prior
        size, typical = _DRAWS_PER_PARAMETER * max(d, 2), prior.typical(centre)
        # An estimate that the prior finds improbable may be a spike, with little mass near it.
        if prior.log_density(typical) > prior.log_density(centre) + _IMPROBABLE:
            self._add(_Proposal(typical, _WIDEST * np.eye(d), 2 * size))
        for multiple in _ROUNDS:
            weights = self._add(_Proposal(centre, np.linalg.cholesky(scale), multiple * size))
            move = weights @ self._draws - centre
            centre = centre + move
            covariance = weights * (self._draws - centre).T @ (self._draws - centre)
            if move @ np.linalg.solve(scale, move) > _FAR_MOVE**2:
                scale = _WIDEST**2 * np.eye(d) / 2
            n_effective = 1 / (weights @ weights)  # The fewer, the more of the old scale is kept.
            new_share = n_effective / (n_effective + 2 * d)
            scale = new_share * covariance + (1 - new_share) * scale
        return weights

    def resample(self, weights: Array) -> tuple[Array, Array]:
        """Return a systematic resample of the draws, in order of total variance, and its new
        weights: the ratios of the true likelihood to EP's."""
        order = self._prior.order_by_variance(self._draws)
        chosen = order[systematic_resampling(weights[order], _KEPT, self._rng)].tolist()
        log_ratios = {}
        for k in dict.fromkeys(chosen):
            true = self._likelihood.true(self._prior.values(self._draws[k]), self._rng)
            log_ratios[k] = true - self._ep_log_likelihoods[k]
        return self._draws[chosen], _normalised(np.array([log_ratios[k] for k in chosen]))


def _normalised(log_weights: Array) -> Array:
    """Return weights that sum to 1, or raise `SingularCovarianceError` if no draw has any."""
    if not np.isfinite(log_weights.max()):
        raise SingularCovarianceError
    return special.softmax(log_weights)
