"""The score by Fisher's identity and the information by Louis's, with their Monte Carlo errors."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

import truncell as tc
from censspatial._fitting.point import Point
from censspatial._fitting.steps import take_step
from censspatial._model.problem import Problem
from truncell._diagnostics import variance_of_mean
from truncell._types import Array

CHAINS = 16
THIN = 3
_COUPLED_DRAWS = 1024  # enough steps for a rerun to forget where it started
_COUPLED_FROM = 500  # censored rows; a rerun's error falls with their number


def scoring_chains(rng: np.random.Generator | None) -> tc.Chains:
    """Reflections cut the slow, field-wide random walk that deep censoring causes."""
    return tc.Chains(CHAINS, overrelax=0.7, rng=rng)


def whole_steps(draws: float) -> int:
    return CHAINS * int(np.ceil(draws / CHAINS))


class Accuracy(NamedTuple):
    """How much Monte Carlo error a fit may keep."""

    shortfall: float  # expected loss of log-likelihood
    relative: float  # of the standard errors
    first_draws: int
    most_draws: int

    @classmethod
    def of(cls, problem: Problem, tol: float | None = None) -> Accuracy:
        """Tight for a small problem, where draws are nearly free. At its loosest, the estimates
        together are a seventh of a standard error from the maximum."""
        size = len(problem.censored)
        default = np.clip(2e-6 * size, 1.5e-4, 0.01) if size else 1e-9
        return cls(
            float(tol or default),
            float(np.clip(2e-3 * np.sqrt(size), 0.015, 0.04)),
            whole_steps(np.clip(4e5 / max(size, 1), 128, 1024)),
            whole_steps(np.clip(5e8 / max(size, 1), 2048, 2**17)),
        )


class ScoredRun:
    """An E-step that keeps each draw's score, and can be rerun on the same random numbers."""

    def __init__(self, point: Point, chains: tc.Chains, n_draws: int):
        # A longer run first lets the chains settle longer.
        settle = int(np.clip(n_draws * THIN // (8 * CHAINS), 15, 200))
        self._options: dict[str, Any] = {
            "scores": True,
            "thin": THIN,
            "burn_in": settle if chains.started else None,
        }
        self.can_rerun = chains.started and len(point.space.problem.censored) >= _COUPLED_FROM
        self._state = chains.state if self.can_rerun else {}
        self.point, self.latent = point, point.expect(chains, n_draws, **self._options)

    def information_along(self, direction: Array) -> Array | None:
        """Each chain's estimate of ``information @ direction``, from the change in its score."""
        assert self.latent.scores is not None
        length = min(0.5, 0.01 / np.abs(direction).max())
        moved = take_step(self.point, length * direction)
        if not np.allclose(moved.x - self.point.x, length * direction):
            return None
        chains, steps = (
            scoring_chains(None),
            min(self.latent.scores.shape[1], _COUPLED_DRAWS // CHAINS),
        )
        chains.state = self._state
        change = (
            self.latent.scores[:, :steps]
            - moved.expect(chains, steps * CHAINS, **self._options).scores
        )
        return change[:, steps // 2 :].mean(axis=1) / length


class Curvature:
    """The likelihood's gradient and curvature at a point, from one E-step.

    Attributes
    ----------
    score : ndarray
        Of the observed data, in working coordinates.
    metric : ndarray
        The observed information, raised in the directions where it is within its error of 0.
    resolved : bool
        Whether there was no such direction.
    decrement, noise : float
        Twice the log-likelihood that ``newton_step`` would gain, and what Monte Carlo error alone
        would make of that.
    """

    def __init__(self, run: ScoredRun, accuracy: Accuracy):
        self.point = point = run.point
        self._accuracy = accuracy
        scores, d = run.latent.scores, len(point.x)
        if scores is None:
            self.score, self.n_draws, centred = point.score(run.latent), 0, np.zeros((2, 1, d))
        else:
            self.score, self.n_draws = scores.mean(axis=(0, 1)), scores[..., 0].size
            centred = scores - self.score
        size = max(centred.shape[1] // 32, 1)
        whole = centred[:, : centred.shape[1] // size * size]
        self._batches = whole.reshape(len(centred), -1, size, d).mean(axis=2)
        missing = centred.transpose(0, 2, 1) @ centred / centred.shape[1]
        self._by_chain = point.complete_information(run.latent) - missing

        free = point.space.movable(point.x, self.score)
        self.metric, self._inverse = point.fisher.copy(), np.zeros((d, d))
        self.resolved, self._coupled, self.noise = True, False, 0.0
        if free.any():
            self._resolve(run, np.flatnonzero(free))
        self.newton_step = self._inverse @ self.score
        self.decrement = float(self.score @ self.newton_step)

    def _resolve(self, run: ScoredRun, free: Array) -> None:
        block = np.ix_(free, free)
        # The ridge makes flat directions count as settled.
        ridge = np.diag(self._accuracy.shortfall + 1e-10 * self.point.fisher.diagonal()[free])
        fisher, by_chain = self.point.fisher[block] + ridge, self._by_chain[:, free[:, None], free]
        observed, error, directions = _observed_shares(by_chain, fisher)

        # Where nearly all the information is missing, Louis's difference drowns in its own
        # noise. The score's change along coupled chains does not.
        louis_draws = self.n_draws * (error / (2 * self._accuracy.relative)) ** 2
        weak = np.flatnonzero(run.can_rerun & (louis_draws > 2 * _COUPLED_DRAWS * observed**2))
        if len(weak):
            rotated = directions.T @ by_chain @ directions
            for k in weak[::-1]:
                along = np.zeros(len(self.score))
                along[free] = directions[:, k]
                if (column := run.information_along(along)) is None:
                    continue
                column = column[:, free] @ directions
                if column[:, k].std() < rotated[:, k, k].std():
                    rotated[:, k], rotated[:, :, k], self._coupled = column, column, True
            by_chain = fisher @ directions @ rotated @ directions.T @ fisher
            self._by_chain[:, free[:, None], free] = by_chain
            observed, error, directions = _observed_shares(by_chain, fisher)

        self.resolved = bool((np.abs(observed) >= 2 * error).all())
        root = (
            fisher @ directions * np.sqrt(np.maximum(np.abs(observed), np.maximum(2 * error, 1e-3)))
        )
        self.metric[block] = root @ root.T + ridge
        whitener = np.zeros((len(free), len(self.score)))
        whitener[:, free] = np.linalg.inv(np.linalg.cholesky(self.metric[block]))
        self._inverse, self.noise = (
            whitener.T @ whitener,
            float(self.score_variance(whitener).sum()),
        )

    def score_variance(self, directions: Array) -> Array:
        """The Monte Carlo variance of ``directions @ score``."""
        return variance_of_mean(self._batches @ directions.T)

    def errors(self, x: Array) -> tuple[Array, Array, Array]:
        """For the free parameters at ``x``: their covariance, the Monte Carlo error of a Newton
        step to them, and the Monte Carlo error of their standard errors."""
        space, chains = self.point.space, len(self._by_chain)
        jacobian, information = space.jacobian(x), self._by_chain.mean(axis=0)
        inside = _determined(information, ~space.at_bound(x))
        left_out = (chains * information - self._by_chain) / (chains - 1)
        blocks = np.concatenate([information[None], left_out])[:, inside][:, :, inside]
        covs = jacobian[:, inside] @ np.linalg.inv(blocks) @ jacobian[:, inside].T
        covs[:, ~inside], covs[:, :, ~inside] = np.nan, np.nan
        jackknife = np.sqrt(np.abs(covs[1:].diagonal(axis1=1, axis2=2)))
        step_error = np.sqrt(self.score_variance(jacobian @ self._inverse))
        return covs[0], step_error, (jackknife - jackknife[0]).std(axis=0) * np.sqrt(chains - 1)

    def draws_needed(self, *, for_step: bool = True) -> int:
        """The draws that would bring the errors within the accuracy asked for."""
        if not self.n_draws:
            return 0
        cov, _, bse_error = self.errors(self.point.x)
        relative = bse_error / np.sqrt(cov.diagonal())
        excess = (relative[np.isfinite(relative)].max(initial=0) / self._accuracy.relative) ** 2
        if for_step:
            excess = max(excess, self.noise / (2 * self._accuracy.shortfall))
        if not self.resolved:
            excess = max(excess, 4)
        needed = max(whole_steps(self.n_draws * excess), self._coupled * _COUPLED_DRAWS)
        return min(needed, self._accuracy.most_draws)

    def more_draws(self, needed: int, growth: float) -> int:
        """A margin above ``needed``, within ``growth``: a small run's errors are rough guides."""
        wanted = np.clip(1.4 * needed, self.n_draws, growth * self.n_draws)
        return min(whole_steps(wanted), self._accuracy.most_draws)


def _observed_shares(by_chain: Array, fisher: Array) -> tuple[Array, Array, Array]:
    """The share of the complete information that is observed, by direction, and its error."""
    shares, directions = linalg.eigh(by_chain.mean(axis=0), fisher)
    each = np.einsum("ij,cik,kj->cj", directions, by_chain, directions)
    return shares, each.std(axis=0, ddof=1) / np.sqrt(len(each)), directions


def _determined(information: Array, inside: Array) -> Array:
    """``inside``, less the parameters along which the likelihood is flat."""
    inside = inside.copy()
    while inside.any():
        eigenvalues, vectors = np.linalg.eigh(information[np.ix_(inside, inside)])
        if eigenvalues[0] > 1e-6:
            break
        inside[np.flatnonzero(inside)[np.argmax(np.abs(vectors[:, 0]))]] = False
    return inside


def measure(point: Point, chains: tc.Chains, accuracy: Accuracy) -> Curvature:
    """The curvature at a fixed point, with draws added until the standard errors are accurate."""
    n_draws = accuracy.first_draws
    while True:
        curvature = Curvature(ScoredRun(point, chains, n_draws), accuracy)
        if (needed := curvature.draws_needed(for_step=False)) <= n_draws:
            return curvature
        n_draws = curvature.more_draws(needed, 8)
