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

from censspatial._fitting.propagation import PseudoData, first_pseudo_data, restricted_pass
from censspatial._heavy.particles import evenly, swarms
from censspatial._heavy.propagation import Settled, StandIns, settle
from censspatial._heavy.rows import Rows
from censspatial._heavy.surface import log_jacobian
from censspatial._model.parameters.working import ParameterMap
from censspatial._model.problem import Problem
from censspatial._model.record import Fit
from censspatial._results.likelihood import log_likelihood
from censspatial._results.prior import Prior
from censspatial._solvers.dense import DenseSolver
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
_SETTLING_PASSES = 8
_BOX_POINTS = 256  # The weights are then right to a few percent.
_SWARM, _ROUGHLY = 16, 0.1  # And so they are with these, under t noise.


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


class _Likelihood:
    """Of the covariance's and the transform's parameters, with the trend integrated out."""

    def __init__(self, fit: Fit, mapping: ParameterMap):
        self._mapping = mapping
        self._columns = fit.free_columns
        self._solver = DenseSolver(fit.problem.inputs, fit.problem.covariance)
        self._pseudo = first_pseudo_data(mapping, mapping.working(fit.named))

    def _response(self, values: dict[str, float]) -> tuple[Problem, float]:
        """The problem, and the Jacobian of its exact rows."""
        if not self._mapping.rescaling:
            return self._mapping.problem, 0.0
        frame = self._mapping.rescaling.frame(values)
        return frame.problem, log_jacobian(frame)

    def _passes(self, values: dict[str, float], count: int) -> tuple[float, PseudoData]:
        problem, jacobian = self._response(values)
        is_exact = problem.lower == problem.upper
        pseudo = self._pseudo._replace(value=np.where(is_exact, problem.lower, self._pseudo.value))
        for _ in range(1 if is_exact.all() else count):
            height, pseudo = restricted_pass(self._solver, problem, self._mapping, values, pseudo)
        return height + jacobian, pseudo

    def settle(self, values: dict[str, float]) -> None:
        """Fit the pseudo-data here, so that two passes will do nearby."""
        try:
            self._pseudo = self._passes(values, _SETTLING_PASSES)[1]
        except SingularCovarianceError:
            return

    def approximate(self, values: dict[str, float]) -> float:
        try:
            return self._passes(values, 2)[0]
        except SingularCovarianceError:
            return -np.inf

    def true(self, values: dict[str, float], rng: np.random.Generator) -> float:
        problem, jacobian = self._response(values)
        values = values | problem.transform.values  # The response has already been moved.
        try:
            found = log_likelihood(problem, values, rng, self._columns, _BOX_POINTS)
        except SingularCovarianceError:
            return -np.inf
        return found.value + jacobian


class _HeavyLikelihood(_Likelihood):
    """The same, under t noise."""

    def __init__(self, fit: Fit, mapping: ParameterMap):
        super().__init__(fit, mapping)
        self._trend = mapping.offset + mapping.basis @ mapping.working(fit.named)[: mapping.n_trend]
        self._stand_ins: StandIns | None = None

    def _settled(self, values: dict[str, float]) -> tuple[Settled, float]:
        problem, jacobian = self._response(values)
        rows = Rows.of(problem, values, self._trend, self._solver, self._mapping.basis)
        return settle(rows, self._stand_ins, _ROUGHLY), jacobian

    def settle(self, values: dict[str, float]) -> None:
        with suppress(SingularCovarianceError):
            self._stand_ins = self._settled(values)[0].stand_ins

    def approximate(self, values: dict[str, float]) -> float:
        try:
            here, jacobian = self._settled(values)
        except SingularCovarianceError:
            return -np.inf
        return here.height + jacobian

    def true(self, values: dict[str, float], rng: np.random.Generator) -> float:
        here, jacobian = self._settled(values)
        return swarms(here, _SWARM, rng).log_likelihood.value + jacobian


@serial_blas()
def plausible_parameters(fit: Fit, rng: np.random.Generator) -> Plausible:
    mapping = ParameterMap(fit.problem, fit.fixed, fit.bounds)
    prior = Prior(fit, mapping)
    centre, scale = _normal_approximation(fit, mapping, prior)
    if len(fit.problem) <= MOST_SAMPLED:
        kind = _HeavyLikelihood if fit.problem.covariance.noise.tails else _Likelihood
        u, weights = _sampled(kind(fit, mapping), prior, fit, centre, scale, rng)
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

    def __init__(self, likelihood: _Likelihood, prior: Prior):
        self._likelihood = likelihood
        self._prior = prior
        self._proposals: list[_Proposal] = []
        self._log_prior = np.empty(0)
        self.u = np.empty((0, len(prior.names)))
        self.heights = np.empty(0)  # the approximate log-likelihood

    def add(self, proposal: _Proposal, rng: np.random.Generator) -> Array:
        """Draw from ``proposal``, and return every draw's weight."""
        prior = self._prior
        self._likelihood.settle(prior.values(proposal.centre))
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
    likelihood: _Likelihood,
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
    chosen = order[evenly(weights[order], _KEPT, rng)]
    true = {k: likelihood.true(prior.values(u[k]), rng) for k in dict.fromkeys(chosen.tolist())}
    return u[chosen], _normalised(np.array([true[k] for k in chosen.tolist()]) - heights[chosen])


def _normalised(log_weights: Array) -> Array:
    if not np.isfinite(log_weights.max()):
        raise SingularCovarianceError
    return special.softmax(log_weights)
