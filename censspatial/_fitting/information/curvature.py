"""Newton's step, the standard errors, and the draws that they need, from a measured score."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from censspatial._fitting.information.interface import Accuracy, ScoreSample, ScoreSampler
from censspatial._fitting.steps import Iterate
from censspatial._solvers.chains import whole_steps
from truncell._support import Array, variance_of_mean

_RESOLVED = 2  # Information this many errors from 0 is taken as measured.
_UNMISTAKABLE = 4  # errors, for a test that is made at every iteration
_LEAST_SHARE = 1e-3  # of the complete information: what bounds a step where none is observed
_NEGLIGIBLE = 0.01  # Less information is a standard error above 10, whose error does not matter.
_UNRESOLVED_GROWTH = 4  # Four times the draws halve the error.
_ROUGH_EXCESS = 1.05  # just enough to ask for another iteration
_MARGIN = 1.4  # on the draws needed, which are themselves an estimate
_MEASURING_GROWTH = 8  # at most, in one round, since a small run's errors are rough guides


class Errors(NamedTuple):
    """The errors of the free parameters, in their own units."""

    cov: Array
    mc_se: Array  # of the estimates
    bse_mc_se: Array  # of their standard errors
    on_boundary: Array


class CachedInformation(NamedTuple):
    """Information that was costly to measure ``at`` some point, and the draws that it
    ``needed``."""

    at: Array
    complete: Array
    by_chain: Array
    needed: int


class ObservedShares(NamedTuple):
    """The share of the complete information that is observed, by direction, and its error."""

    observed: Array
    error: Array
    directions: Array  # columns, orthonormal under the complete information


def observed_shares(by_chain: Array, complete: Array | None = None) -> ObservedShares:
    """Solve the eigenproblem of the chains' mean information, relative to any ``complete`` one."""
    shares, directions = linalg.eigh(by_chain.mean(axis=0), complete)
    of_chains = np.einsum("ij,cik,kj->cj", directions, by_chain, directions)
    error = of_chains.std(axis=0, ddof=1) / np.sqrt(len(by_chain))
    return ObservedShares(shares, error, directions)


class Curvature:
    """The likelihood's gradient and curvature at one iterate.

    If it ``is_rough``, it need only show the way, and little is spent on refining it. Information
    that was ``cached`` nearby serves for a step, and then only the score is new.

    Attributes
    ----------
    score : ndarray
        That of the observed data, in working coordinates.
    metric : ndarray
        The observed information, raised in the directions where it is within its error of 0.
    is_resolved : bool
        Whether there was no such direction.
    decrement, noise : float
        Twice the log-likelihood that ``newton_step`` would gain, and what Monte Carlo error alone
        would make of that.
    """

    def __init__(
        self,
        sample: ScoreSample,
        accuracy: Accuracy,
        *,
        is_rough: bool = False,
        cached: CachedInformation | None = None,
    ):
        self.current, self.score, self.n_draws = sample.current, sample.score, sample.n_draws
        self._deviations, self._flat = sample.deviations, sample.flat
        self._is_worth_caching = sample.is_worth_caching
        self._accuracy, self._is_rough, self._cached = accuracy, is_rough, cached
        self._complete, self._by_chain = (
            (cached.complete, cached.by_chain) if cached else sample.information()
        )
        self.metric = sample.positive(self._complete)
        self.is_resolved, self.noise = True, 0.0
        self._inverse = np.zeros_like(self.metric)
        self._refined_draws = 0
        self._has_vanished = self._vanished_nuggets()
        self.score = np.where(self._has_vanished, 0.0, self.score)
        self.metric[self._has_vanished] = self.metric[:, self._has_vanished] = 0.0
        is_free = self.current.mapping.is_movable(self.current.x, self.score) & ~self._has_vanished
        if is_free.any():
            self._set_metric(sample, np.flatnonzero(is_free))
        self.newton_step = self._inverse @ self.score
        self.decrement = float(self.score @ self.newton_step)

    def _vanished_nuggets(self) -> Array:
        """Return which entries are nuggets so near 0 that only unseen values could tell them from
        0.

        Repeated non-detects keep such a nugget from reaching 0, and make its score pure noise.
        """
        is_near = self.current.mapping.near_zero(self.current.x)
        if not self.n_draws or not is_near.any():
            return np.zeros_like(is_near)
        diagonals = self._by_chain.diagonal(axis1=1, axis2=2)
        error = diagonals.std(axis=0, ddof=1) / np.sqrt(len(diagonals))
        at_least = diagonals.mean(axis=0) - _UNMISTAKABLE * error
        is_unseen = at_least < _LEAST_SHARE * self._complete.diagonal()
        is_rising = self.score > _UNMISTAKABLE * np.sqrt(self.score_variance(np.eye(len(is_near))))
        return is_near & is_unseen & ~is_rising

    def _set_metric(self, sample: ScoreSample, free: Array) -> None:
        """Put the observed information in the metric's block of ``free`` entries, and invert it."""
        block = np.ix_(free, free)
        # The ridge makes flat directions count as converged.
        ridge = np.diag(self._accuracy.shortfall + 1e-10 * self.metric.diagonal()[free])
        reference = self.metric[block] + ridge
        if not self._cached:
            self._refined_draws = sample.refine(
                self._by_chain, free, reference, self._accuracy.relative, self._is_rough
            )
        shares = observed_shares(self._by_chain[:, free[:, None], free], reference)
        size, doubt = np.abs(shares.observed), _RESOLVED * shares.error
        self.is_resolved = bool((size >= doubt).all())
        raised = np.maximum(size, np.maximum(doubt, _LEAST_SHARE))
        root = reference @ shares.directions * np.sqrt(raised)
        self.metric[block] = root @ root.T + ridge
        whitener = np.zeros((len(free), len(self.score)))
        whitener[:, free] = np.linalg.inv(np.linalg.cholesky(self.metric[block]))
        self._inverse = whitener.T @ whitener
        self.noise = float(self.score_variance(whitener).sum())

    @property
    def information(self) -> Array:
        """The information of the observed data, in working coordinates."""
        return self._by_chain.mean(axis=0)

    @property
    def to_cache(self) -> CachedInformation | None:
        """The information, if it is worth keeping. Short reruns overstate it."""
        if not self.is_resolved:
            return None
        if self._cached or not self._is_worth_caching or self.n_draws < self._refined_draws:
            return self._cached
        needed = self.draws_needed(for_step=False)
        return CachedInformation(self.current.x, self._complete, self._by_chain, needed)

    def on_boundary(self, x: Array) -> Array:
        """Return which entries of ``x`` are at an end of their range, or as good as there."""
        return self.current.mapping.at_bound(x) | self._has_vanished

    def is_dominated_by_noise(self, x: Array) -> bool:
        """Return whether some direction seems to have no information, but only within its error."""
        inside = ~self.on_boundary(x)
        sizes, errors, _ = observed_shares(self._by_chain[:, inside][:, :, inside])
        return bool(((sizes <= self._flat) & (sizes + _RESOLVED * errors > _NEGLIGIBLE)).any())

    def score_variance(self, directions: Array) -> Array:
        """Return the Monte Carlo variance of ``directions @ score``."""
        return variance_of_mean(self._deviations @ directions.T)

    def errors(self, x: Array) -> Errors:
        """Return the errors of an estimate ``x``.

        They are the inverse information, by the delta method; the error of a Newton step; and that
        of the standard errors, by a jackknife that leaves out one chain at a time.
        """
        n_chains, information = len(self._by_chain), self.information
        jacobian = self.current.mapping.jacobian(x)
        inside = determined(information, ~self.on_boundary(x), self._flat)
        left_out = (n_chains * information - self._by_chain) / (n_chains - 1)
        blocks = np.concatenate([information[None], left_out])[:, inside][:, :, inside]
        covs = jacobian[:, inside] @ np.linalg.inv(blocks) @ jacobian[:, inside].T
        covs[:, ~inside] = covs[:, :, ~inside] = np.nan
        jackknife = np.sqrt(np.abs(covs[1:].diagonal(axis1=1, axis2=2)))
        bse_error = (jackknife - jackknife[0]).std(axis=0) * np.sqrt(n_chains - 1)
        step_error = np.sqrt(self.score_variance(jacobian @ self._inverse))
        return Errors(covs[0], step_error, bse_error, self.on_boundary(x))

    @cached_property
    def _excess(self) -> float:
        """The factor on the draws that the standard errors' own errors call for."""
        if self._cached:
            return self._cached.needed / self.n_draws
        errors = self.errors(self.current.x)
        relative = errors.bse_mc_se / np.sqrt(errors.cov.diagonal())
        excess = (relative[np.isfinite(relative)].max(initial=0) / self._accuracy.relative) ** 2
        if self._is_rough and self._refined_draws:  # More draws are not what that error lacks.
            return min(excess, _ROUGH_EXCESS)
        return excess

    def draws_needed(self, *, for_step: bool = True) -> int:
        """Return the draws that would bring the errors within the accuracy asked for."""
        if not self.n_draws:
            return 0
        excess = self._excess
        if for_step:
            excess = max(excess, self.noise / (2 * self._accuracy.shortfall))
        if not self.is_resolved:
            excess = max(excess, _UNRESOLVED_GROWTH)
        needed = max(whole_steps(self.n_draws * excess), self._refined_draws)
        return min(needed, self._accuracy.most_draws)

    def more_draws(self, needed: int, growth: float) -> int:
        """Return a margin above the ``needed`` draws, but at most ``growth`` times the present."""
        draws = np.clip(_MARGIN * needed, self.n_draws, growth * self.n_draws)
        return min(whole_steps(draws), self._accuracy.most_draws)


def determined(information: Array, inside: Array, flat: float) -> Array:
    """Return the mask ``inside``, less the parameters along which the information is ``flat``."""
    inside = inside.copy()
    while inside.any():
        eigenvalues, vectors = np.linalg.eigh(information[np.ix_(inside, inside)])
        if eigenvalues[0] > flat:
            break
        inside[np.flatnonzero(inside)[np.argmax(np.abs(vectors[:, 0]))]] = False
    return inside


def measure(current: Iterate, sampler: ScoreSampler) -> Curvature:
    """Return the curvature at fixed parameters, with draws added until it is accurate."""
    accuracy = sampler.accuracy(current.problem)
    n_draws = accuracy.first_draws
    while True:
        curvature = Curvature(sampler.sample(current, n_draws), accuracy)
        if (needed := curvature.draws_needed(for_step=False)) <= n_draws:
            return curvature
        n_draws = curvature.more_draws(needed, _MEASURING_GROWTH)
