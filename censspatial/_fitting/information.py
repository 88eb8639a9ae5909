"""The score by Fisher's identity and the information by Louis's, with their Monte Carlo errors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

import truncell as tc
from censspatial._fitting.point import Latent, Point
from censspatial._model.problem import Problem
from truncell._diagnostics import variance_of_mean
from truncell._types import Array

CHAINS = 16
THIN = 3


def scoring_chains(rng: np.random.Generator) -> tc.Chains:
    """Reflections cut the slow, field-wide random walk that deep censoring causes."""
    return tc.Chains(CHAINS, overrelax=0.7, rng=rng)


class Accuracy(NamedTuple):
    """How much Monte Carlo error a fit may keep."""

    shortfall: float  # expected loss of log-likelihood
    relative: float  # of the standard errors
    first_draws: int
    most_draws: int

    @classmethod
    def of(cls, problem: Problem, tol: float | None = None) -> Accuracy:
        """Tight for a small problem, where draws are nearly free; never above a fifth of a
        standard error in the estimates."""
        size = len(problem.censored)
        default = np.clip(2e-6 * size, 1e-4, 0.02) if size else 1e-9
        return cls(
            float(tol or default),
            float(np.clip(1e-3 * np.sqrt(size), 0.01, 0.05)),
            _whole(np.clip(4e5 / max(size, 1), 128, 8192)),
            _whole(np.clip(5e8 / max(size, 1), 1024, 2**18)),
        )


def _whole(draws: float) -> int:
    return CHAINS * int(np.ceil(draws / CHAINS))


class Curvature:
    """The likelihood's gradient and curvature at a point, from one E-step.

    Attributes
    ----------
    score, information : ndarray
        Of the observed data, in working coordinates.
    free : ndarray of bool
        The parameters that are not held against a bound.
    metric : ndarray
        ``information``, raised in the directions where it is within its own error of 0.
    decrement, noise : float
        Twice the log-likelihood that a Newton step would gain, and what Monte Carlo error alone
        would make of that.
    """

    def __init__(self, point: Point, latent: Latent, accuracy: Accuracy):
        self.point, self._accuracy, d = point, accuracy, len(point.x)
        self._complete = point.complete_information(latent)
        if latent.scores is None:
            self.score, self.n_draws = point.score(latent), 0
            self._centred = np.zeros((2, 1, d))
        else:
            self.score, self.n_draws = latent.scores.mean(axis=(0, 1)), latent.scores[..., 0].size
            self._centred = latent.scores - self.score
        self._missing = self._centred.transpose(0, 2, 1) @ self._centred / self._centred.shape[1]
        self.information = self._complete - self._missing.mean(axis=0)
        self.free = free = point.space.movable(point.x, self.score)

        block = np.ix_(free, free)
        ridge = accuracy.shortfall * np.eye(free.sum())  # Flat directions then count as settled.
        fisher = point.fisher[block] + ridge
        observed, directions = (
            linalg.eigh(self.information[block], fisher) if free.any() else (np.zeros(0), ridge)
        )
        by_chain = np.einsum(
            "ij,cik,kj->cj", directions, self._missing[:, free][:, :, free], directions
        )
        error = by_chain.std(axis=0, ddof=1) / np.sqrt(len(by_chain))
        self.resolved = bool((np.abs(observed) >= 2 * error).all())
        root = (
            fisher @ directions * np.sqrt(np.maximum(np.abs(observed), np.maximum(2 * error, 1e-3)))
        )
        self.metric = point.fisher.copy()
        self.metric[block] = root @ root.T + ridge
        whitener = np.zeros((free.sum(), d))
        whitener[:, free] = np.linalg.inv(np.linalg.cholesky(self.metric[block]))
        self._inverse = whitener.T @ whitener
        self.newton_step = self._inverse @ self.score
        self.decrement = float(self.score @ self.newton_step)
        self.noise = float(self.score_variance(whitener).sum())

    def score_variance(self, directions: Array) -> Array:
        """The Monte Carlo variance of ``directions @ score``."""
        chains, steps, d = self._centred.shape
        size = max(steps // 32, 1)
        batches = self._centred[:, : steps - steps % size].reshape(chains, -1, size, d).mean(axis=2)
        return variance_of_mean(batches @ directions.T) if len(directions) else np.zeros(0)

    def errors(self, x: Array) -> tuple[Array, Array, Array]:
        """For the free parameters at ``x``: their covariance, the Monte Carlo error of a Newton
        step to them, and the Monte Carlo error of their standard errors."""
        space = self.point.space
        jacobian, inside = space.jacobian(x), ~space.at_bound(x)
        missing = self._missing.sum(axis=0)
        left_out = (missing - self._missing) / (len(self._missing) - 1)
        covs = np.array(
            [
                _invert(each, inside, jacobian)
                for each in (self.information, *(self._complete - left_out))
            ]
        )
        jackknife = np.sqrt(covs[1:].diagonal(axis1=1, axis2=2)).std(axis=0) * np.sqrt(
            len(left_out) - 1
        )
        return covs[0], np.sqrt(self.score_variance(jacobian @ self._inverse)), jackknife

    def draws_needed(self, *, for_step: bool = True) -> int:
        """The draws that would bring the errors within the accuracy asked for."""
        if not self.n_draws:
            return 0
        cov, _, bse_error = self.errors(self.point.x)
        relative = (bse_error / np.sqrt(cov.diagonal()))[np.isfinite(bse_error)]
        excess = (relative.max(initial=0) / self._accuracy.relative) ** 2
        if for_step:
            excess = max(excess, self.noise / (2 * self._accuracy.shortfall))
        if not self.resolved:
            excess = max(excess, 4)
        return min(_whole(self.n_draws * excess), self._accuracy.most_draws)

    def more_draws(self, needed: int) -> int:
        """A next size: a margin above ``needed``, but a small run's errors are rough guides."""
        wanted = np.clip(1.4 * needed, self.n_draws, 16 * self.n_draws)
        return min(_whole(wanted), self._accuracy.most_draws)


def _invert(information: Array, inside: Array, jacobian: Array) -> Array:
    """The covariance of the natural parameters; NaN for those that the data do not determine."""
    inside = inside.copy()
    while inside.any():
        eigenvalues, vectors = np.linalg.eigh(information[np.ix_(inside, inside)])
        if eigenvalues[0] > 1e-6:
            break
        inside[np.flatnonzero(inside)[np.argmax(np.abs(vectors[:, 0]))]] = False
    kept = jacobian[:, inside]
    cov = kept @ np.linalg.inv(information[np.ix_(inside, inside)]) @ kept.T
    cov[~inside], cov[:, ~inside] = np.nan, np.nan
    return cov


def scored_latent(point: Point, chains: tc.Chains, n_draws: int) -> Latent:
    """An E-step that keeps each draw's score. A longer run first lets the chains settle longer."""
    new = not chains.started
    burn_in = None if new else int(np.clip(n_draws * THIN // (8 * CHAINS), 15, 200))
    return point.expect(chains, n_draws, scores=True, thin=THIN, burn_in=burn_in)


def measure(point: Point, chains: tc.Chains, accuracy: Accuracy) -> Curvature:
    """The curvature at a fixed point, with draws added until the standard errors are accurate."""
    n_draws = accuracy.first_draws
    while True:
        curvature = Curvature(point, scored_latent(point, chains, n_draws), accuracy)
        if (needed := curvature.draws_needed(for_step=False)) <= n_draws:
            return curvature
        n_draws = curvature.more_draws(needed)
