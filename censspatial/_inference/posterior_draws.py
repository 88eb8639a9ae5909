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
from censspatial._model.parameters.working import ParameterMap
from censspatial._model.problem import Problem
from censspatial._model.record import Fit
from censspatial._observation.choice import observation_of
from censspatial._solvers.interface import SingularCovarianceError
from truncell._support import Array, serial_blas

MOST_SAMPLED = 300  # rows; importance sampling then takes a few seconds
_KEPT, _KEPT_IF_LARGE = 64, 16  # Each costs a run of the censored values' chains.
_ROUNDS = (1, 1, 2)  # their sizes, as multiples of...
_TRIES_PER_PARAMETER = 24  # ...this, which leaves about a hundred effective draws
_DF = 5  # of the proposal, whose tails must be heavier than the target's
_WIDEST = 1.2  # The first proposal's scale, at most, on any axis.
_LEAST_SHARE = 0.1  # of the total: where a variance estimated at 0 is first sought
_OUTLANDISH = 3  # in the prior's log-density
_LEFT_BEHIND = 6  # of its own scale: a proposal so far from the mass says nothing of its shape
_CENTRE_PASSES, _NEARBY_PASSES = 8, 2  # of EP: at a proposal's centre, and from there to each draw
_EP_TOLERANCE = 0.1  # The true likelihood corrects what this leaves.
_LIKELIHOOD_POINTS = 256  # The importance weights are then right to a few percent.


class Plausible(NamedTuple):
    params: list[dict[str, float]]  # from the least total variance to the most
    weights: Array


class _Proposal(NamedTuple):
    """A multivariate t."""

    centre: Array
    root: Array  # the lower Cholesky factor of its scale
    size: int

    def draw(self, rng: np.random.Generator) -> Array:
        half = rng.standard_normal((self.size // 2, len(self.centre)))
        half /= np.sqrt(rng.chisquare(_DF, (len(half), 1)) / _DF)
        return self.centre + np.vstack([half, -half]) @ self.root.T

    def log_density(self, u: Array) -> Array:
        """Times its size, and up to a constant that all proposals share."""
        squares = (np.linalg.solve(self.root, (u - self.centre).T) ** 2).sum(axis=0)
        log_volume = np.log(self.root.diagonal()).sum()
        return (
            np.log(self.size) - log_volume - (_DF + len(self.centre)) / 2 * np.log1p(squares / _DF)
        )


class _RestrictedLikelihood:
    """The likelihood of the covariance and the transform, with the trend integrated out."""

    def __init__(self, fit: Fit, mapping: ParameterMap):
        self._mapping = mapping
        self._columns = fit.free_columns
        trend = mapping.offset + mapping.basis @ mapping.working(fit.named)[: mapping.n_trend]
        rows = observation_of(mapping.problem).row_likelihood(fit.named, trend, mapping.variance)
        self._sites = first_sites(rows, trend)

    def _response(self, values: dict[str, float]) -> tuple[Problem, float]:
        """Return the problem under the transform at ``values``, and its exact rows' Jacobian."""
        if not self._mapping.rescaling:
            return self._mapping.problem, 0.0
        frame = self._mapping.rescaling.frame(values)
        return frame.problem, exact_rows_jacobian(frame)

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


@serial_blas()
def plausible_parameters(fit: Fit, rng: np.random.Generator) -> Plausible:
    mapping = ParameterMap(fit.problem, fit.fixed, fit.bounds)
    prior = Prior(fit, mapping)
    centre, scale = _normal_approximation(fit, mapping, prior)
    if len(fit.problem) <= MOST_SAMPLED:
        u, weights = _sampled(_RestrictedLikelihood(fit, mapping), prior, fit, centre, scale, rng)
    else:
        u = _normal_draws(centre, scale, rng).clip(prior.lower, prior.upper)
        u = u[np.argsort([_total_variance(fit, prior.values(each)) for each in u])]
        weights = np.full(len(u), 1 / len(u))
    return Plausible([_natural(mapping, prior.values(each)) for each in u], weights)


def _total_variance(fit: Fit, values: dict[str, float]) -> float:
    return sum(values[name] for name in fit.problem.covariance.variances)


def _natural(mapping: ParameterMap, values: dict[str, float]) -> dict[str, float]:
    """The variances were drawn for the rescaled response, and go back to the transform's units."""
    if not mapping.rescaling:
        return values
    frame, problem = mapping.rescaling.frame(values), mapping.problem
    variances = {name: values[name] * frame.factor**2 for name in problem.covariance.variances}
    return values | variances | dict(zip(problem.coefficient_names, frame.centre, strict=True))


def _normal_approximation(fit: Fit, mapping: ParameterMap, prior: Prior) -> tuple[Array, Array]:
    """The estimate and its covariance on the prior's axes, kept off the boundaries and finite."""
    estimates, total = fit.named, _total_variance(fit, fit.named)
    is_small = len(fit.problem) <= MOST_SAMPLED
    for name in set(fit.problem.covariance.variances) & set(prior.names):
        if is_small or name in fit.at_bound:
            share = _LEAST_SHARE if is_small else 1 / len(fit.problem)
            estimates[name] = max(estimates[name], share * total)
    centre = np.array(
        [a.forward(estimates[n]) for n, a in zip(prior.names, prior.axes, strict=True)]
    )

    # The fit's covariance, back in working coordinates, and then on these axes.
    x, own = mapping.working(fit.named), slice(mapping.n_trend, None)
    free = [fit.problem.names.index(name) for name in mapping.free]
    cov = fit.cov[np.ix_(free, free)]
    is_known = np.isfinite(cov.diagonal())
    inverse = np.linalg.inv(mapping.jacobian(x)[own, own])
    slopes = [
        mapping.axis(name).slope(working) / axis.slope(value)
        for name, axis, working, value in zip(prior.names, prior.axes, x[own], centre, strict=True)
    ]
    to_axes = np.diag(slopes) @ inverse
    cov = to_axes @ np.nan_to_num(cov[own, own]) @ to_axes.T
    cov[~is_known[own]] = cov[:, ~is_known[own]] = 0.0
    cov += np.diag(np.where(is_known[own], 0.0, _WIDEST**2))
    variances, directions = np.linalg.eigh(cov)
    scale = directions * np.clip(variances, 1e-12, _WIDEST**2) @ directions.T
    # A start that lies on an end of the prior's range would waste half its draws.
    inward = np.minimum(np.sqrt(scale.diagonal()), prior.upper - prior.lower) / 2
    return (centre.clip(prior.lower + inward, prior.upper - inward) if is_small else centre), scale


def _normal_draws(centre: Array, scale: Array, rng: np.random.Generator) -> Array:
    """In opposite pairs, with exactly this mean and, as far as so few can have it, covariance."""
    pairs = max(_KEPT_IF_LARGE // 2, len(centre))
    white = np.linalg.qr(rng.standard_normal((pairs, len(centre))))[0] * np.sqrt(pairs)
    return centre + np.vstack([white, -white]) @ np.linalg.cholesky(scale).T


class _Tries:
    """All the draws so far, weighted as if they came from the mixture of their proposals."""

    def __init__(self, likelihood: _RestrictedLikelihood, prior: Prior):
        self._likelihood = likelihood
        self._prior = prior
        self._proposals: list[_Proposal] = []
        self._log_prior = np.empty(0)
        self.u = np.empty((0, len(prior.names)))
        self.heights = np.empty(0)  # the approximate log-likelihood

    def add(self, proposal: _Proposal, rng: np.random.Generator) -> Array:
        """Draw from ``proposal``, and return every draw's weight."""
        prior = self._prior
        self._likelihood.centre_on(prior.values(proposal.centre))
        self._proposals.append(proposal)
        new = proposal.draw(rng)
        densities = [prior.log_density(each) for each in new]
        heights = [
            self._likelihood.approximate(prior.values(each)) if density > -np.inf else -np.inf
            for each, density in zip(new, densities, strict=True)
        ]
        self.u = np.vstack([self.u, new])
        self._log_prior = np.append(self._log_prior, densities)
        self.heights = np.append(self.heights, heights)
        proposed = special.logsumexp([each.log_density(self.u) for each in self._proposals], axis=0)
        return _normalised(self._log_prior + self.heights - proposed)


def _sampled(
    likelihood: _RestrictedLikelihood,
    prior: Prior,
    fit: Fit,
    centre: Array,
    scale: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    size = _TRIES_PER_PARAMETER * max(len(centre), 2)
    tries = _Tries(likelihood, prior)
    # An estimate that the prior finds outlandish may be a spike, with little of the mass near it.
    usual = prior.usual(centre)
    if prior.log_density(usual) > prior.log_density(centre) + _OUTLANDISH:
        tries.add(_Proposal(usual, _WIDEST * np.eye(len(usual)), 2 * size), rng)
    for multiple in _ROUNDS:
        weights = tries.add(_Proposal(centre, np.linalg.cholesky(scale), multiple * size), rng)
        # With few effective draws, the new scale leans on the old.
        effective = 1 / (weights @ weights)
        trust = effective / (effective + 2 * len(centre))
        moved = weights @ tries.u - centre
        centre = centre + moved
        spread = weights * (tries.u - centre).T @ (tries.u - centre)
        if moved @ np.linalg.solve(scale, moved) > _LEFT_BEHIND**2:
            scale = _WIDEST**2 * np.eye(len(centre)) / 2
        scale = trust * spread + (1 - trust) * scale

    u, heights = tries.u, tries.heights
    order = np.argsort([_total_variance(fit, prior.values(each)) for each in u])
    chosen = order[systematic_resampling(weights[order], _KEPT, rng)]
    true = {k: likelihood.true(prior.values(u[k]), rng) for k in dict.fromkeys(chosen.tolist())}
    return u[chosen], _normalised(np.array([true[k] for k in chosen.tolist()]) - heights[chosen])


def _normalised(log_weights: Array) -> Array:
    if not np.isfinite(log_weights.max()):
        raise SingularCovarianceError
    return special.softmax(log_weights)
