"""The score and the information of the observed data, with their Monte Carlo errors.

With ``s`` the complete-data score, and expectations taken given the data, the score is ``E[s]``
(Fisher's identity) and the information is ``-E[s'] - Var[s]``: the complete information less the
missing (Louis 1982, Journal of the Royal Statistical Society B 44, 226).
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

import truncell as tc
from censspatial._fitting.accuracy import Accuracy
from censspatial._fitting.evaluation import Evaluation
from censspatial._fitting.steps import take_step
from censspatial._solvers.chains import CHAINS, THIN, reflecting_chains, whole_steps
from censspatial._solvers.interface import Effort
from truncell._support import Array, variance_of_mean

_SETTLING_SHARE = 4  # Resumed chains first discard one sweep for every four that they will run,
_SETTLING_SWEEPS = 15, 200  # within these ends.
_COUPLED_DRAWS = 1024  # enough steps for a rerun to forget where it started
_BRIEF = Effort(12 * CHAINS, THIN, burn_in=0)  # Among thousands of wells, that is often enough.
_COUPLED_FROM = 500  # censored rows; a rerun's error falls with their number
_LONG_RUN = 2**15  # draws; a fit that needs so many is drowning in noise, however small it is
_COUPLED_MOVE = 0.01  # in working units: near enough for the two runs to stay together
_COUPLED_LENGTH = 0.5  # at most, in complete-data standard errors
_BATCHES = 32  # a chain, for the score's error
_RESOLVED = 2  # Information this many errors from 0 is taken as measured.
_UNMISTAKABLE = 4  # errors, for a test that is made at every iteration
_LEAST_SHARE = 1e-3  # of the complete information: what bounds a step where none is observed
_FLAT = 1e-6  # Less information than this, in working units, is a standard error above 1,000.
_NEGLIGIBLE = 0.01  # And less than this is one above 10, so its error does not matter.
_UNRESOLVED_GROWTH = 4  # Four times the draws halve the error.
_ROUGH_EXCESS = 1.05  # just enough to ask for another iteration
_MARGIN = 1.4  # on the draws needed, which are themselves an estimate
_MEASURING_GROWTH = 8


class Errors(NamedTuple):
    """Of the free parameters."""

    cov: Array
    mc_se: Array  # of the estimates
    bse_mc_se: Array  # of their standard errors
    on_boundary: Array


class Measured(NamedTuple):
    """Information that was costly to measure, and the draws that its errors called for."""

    at: Array
    complete: Array
    by_chain: Array
    needed: int


class Column(NamedTuple):
    """Each chain's estimate of ``information @ direction``, from a rerun of ``n_draws``."""

    by_chain: Array
    n_draws: int


class ScoredRun:
    """An E-step that keeps each draw's score, and can be rerun on the same random numbers."""

    def __init__(self, here: Evaluation, chains: tc.Chains, n_draws: int):
        sweeps = n_draws * THIN // CHAINS
        settling = int(np.clip(sweeps // _SETTLING_SHARE, *_SETTLING_SWEEPS))
        self._effort = Effort(n_draws, THIN, settling if chains.started else None)
        is_worthwhile = len(here.problem.censored) >= _COUPLED_FROM or n_draws >= _LONG_RUN
        self.can_rerun = chains.started and is_worthwhile
        self._state = chains.state if self.can_rerun else {}
        self.here = here
        self.n_draws = n_draws
        self.latent = here.expect(chains, self._effort, scores=True)
        # Reflections keep two runs apart. Where blocks move, the chains mix well without them, and
        # a pair of runs without them needs a fifth of the draws.
        self._reflects = not here.solver.blocks.shape[1]
        self._baseline = self.latent.scores if self._reflects else None
        self._may_be_brief = self.can_rerun and not self._reflects
        self._last_state = chains.state if self._may_be_brief else {}

    def _rerun(self, where: Evaluation, state: dict[str, Array], effort: Effort) -> Array:
        chains = reflecting_chains(None) if self._reflects else tc.Chains(CHAINS)
        chains.state = state
        scores = where.expect(chains, effort, scores=True).scores
        assert scores is not None
        return scores

    @cached_property
    def _brief_baseline(self) -> Array:
        return self._rerun(self.here, self._last_state, _BRIEF)

    def information_along(
        self, direction: Array, n_draws: int, within: float = 0.0
    ) -> Column | None:
        """From the change in each chain's score. A brief rerun serves if it settles ``within``
        this share."""
        length = min(_COUPLED_LENGTH, _COUPLED_MOVE / np.abs(direction).max())
        beside = take_step(self.here, length * direction)
        if not np.allclose(beside.x - self.here.x, length * direction):
            return None
        if within and self._may_be_brief:
            change = self._brief_baseline - self._rerun(beside, self._last_state, _BRIEF)
            if self.n_draws <= _BRIEF.n_draws or _has_forgotten(change @ direction, within):
                return Column(
                    change[:, change.shape[1] // 2 :].mean(axis=1) / length, _BRIEF.n_draws
                )
            self._may_be_brief = False

        steps = min(n_draws, self.n_draws) // CHAINS
        effort = self._effort._replace(n_draws=steps * CHAINS)
        if self._baseline is None or self._baseline.shape[1] < steps:
            self._baseline = self._rerun(self.here, self._state, effort)
        change = self._baseline[:, :steps] - self._rerun(beside, self._state, effort)
        kept = change[:, min(steps, _COUPLED_DRAWS // CHAINS) // 2 :]
        return Column(kept.mean(axis=1) / length, effort.n_draws)


def _has_forgotten(changes: Array, within: float) -> bool:
    """Whether the second quarter of ``changes`` (chains, steps) agrees with their second half,
    ``within`` this share and error included. Until it does, they overstate the information."""
    _, early, *late = (quarter.mean(axis=1) for quarter in np.split(changes, 4, axis=1))
    drift = early - np.mean(late, axis=0)
    return bool(np.sqrt(drift.mean() ** 2 + drift.var() / CHAINS) < within * np.mean(late))


class Curvature:
    """The likelihood's gradient and curvature, from one E-step.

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

    def __init__(
        self,
        run: ScoredRun,
        accuracy: Accuracy,
        *,
        is_rough: bool = False,
        lent: Measured | None = None,
    ):
        """If it ``is_rough``, it need only show the way, and no long rerun is made. Information
        that is ``lent`` from nearby serves for a step, and then only the score is measured."""
        self._is_rough = is_rough
        self._lent = lent
        self.here = here = run.here
        self._accuracy = accuracy
        scores, d = run.latent.scores, len(here.x)
        if scores is None:
            self.score = here.score(run.latent)
            self.n_draws = 0
            centred = np.zeros((2, 1, d))
        else:
            self.score = scores.mean(axis=(0, 1))
            self.n_draws = scores[..., 0].size
            centred = scores - self.score
        size = max(centred.shape[1] // _BATCHES, 1)
        whole = centred[:, : centred.shape[1] // size * size]
        self._batches = whole.reshape(len(centred), -1, size, d).mean(axis=2)
        missing = centred.transpose(0, 2, 1) @ centred / centred.shape[1]
        self._complete = complete = lent.complete if lent else here.complete_information(run.latent)
        self._by_chain = lent.by_chain if lent else complete - missing

        self.metric = here.scoring_information(run.latent, complete).copy()
        self.resolved = True
        self.noise = 0.0
        self._inverse = np.zeros((d, d))
        self._coupled = False
        self._has_vanished = self._vanished(complete)
        self.score = np.where(self._has_vanished, 0.0, self.score)
        self.metric[self._has_vanished] = self.metric[:, self._has_vanished] = 0.0
        if (free := here.mapping.movable(here.x, self.score) & ~self._has_vanished).any():
            self._resolve(run, np.flatnonzero(free))
        self.newton_step = self._inverse @ self.score
        self.decrement = float(self.score @ self.newton_step)

    def _vanished(self, complete: Array) -> Array:
        """The nuggets that are all but 0, which only unseen values would tell from 0.

        Repeated non-detects keep a nugget from reaching 0, and make its score noise.
        """
        is_near = self.here.mapping.near_zero(self.here.x)
        if not self.n_draws or not is_near.any():
            return np.zeros_like(is_near)
        own = self._by_chain.diagonal(axis1=1, axis2=2)
        at_least = own.mean(axis=0) - _UNMISTAKABLE * own.std(axis=0, ddof=1) / np.sqrt(len(own))
        is_unseen = at_least < _LEAST_SHARE * complete.diagonal()
        is_rising = self.score > _UNMISTAKABLE * np.sqrt(self.score_variance(np.eye(len(is_near))))
        return is_near & is_unseen & ~is_rising

    def on_boundary(self, x: Array) -> Array:
        return self.here.mapping.at_bound(x) | self._has_vanished

    def _resolve(self, run: ScoredRun, free: Array) -> None:
        """Set the metric among the ``free`` entries, which until now is Fisher's information."""
        block = np.ix_(free, free)
        # The ridge makes flat directions count as settled.
        ridge = np.diag(self._accuracy.shortfall + 1e-10 * self.metric.diagonal()[free])
        fisher = self.metric[block] + ridge
        shares = _observed_shares(self._by_chain[:, free[:, None], free], fisher)

        # Where nearly all the information is missing, Louis's difference drowns in its own
        # noise. The score's change along coupled chains does not.
        louis_draws = self.n_draws * (shares.error / (2 * self._accuracy.relative)) ** 2
        weak = np.flatnonzero(louis_draws > 2 * _COUPLED_DRAWS * shares.observed**2)
        if run.can_rerun and len(weak) and not self._lent:
            self._couple(run, free, fisher, shares.directions, weak)
            shares = _observed_shares(self._by_chain[:, free[:, None], free], fisher)

        size, doubt = np.abs(shares.observed), _RESOLVED * shares.error
        self.resolved = bool((size >= doubt).all())
        root = (
            fisher @ shares.directions * np.sqrt(np.maximum(size, np.maximum(doubt, _LEAST_SHARE)))
        )
        self.metric[block] = root @ root.T + ridge
        whitener = np.zeros((len(free), len(self.score)))
        whitener[:, free] = np.linalg.inv(np.linalg.cholesky(self.metric[block]))
        self._inverse = whitener.T @ whitener
        self.noise = float(self.score_variance(whitener).sum())

    def _couple(
        self, run: ScoredRun, free: Array, fisher: Array, directions: Array, weak: Array
    ) -> None:
        """Replace Louis's information along each ``weak`` direction, where a rerun does better."""
        rotated = directions.T @ self._by_chain[:, free[:, None], free] @ directions
        for k in weak[::-1]:
            along = np.zeros(len(self.score))
            along[free] = directions[:, k]
            found = run.information_along(along, _COUPLED_DRAWS, self._accuracy.relative)
            if found is None:
                continue
            if n_draws := self._longer_rerun(found, along, rotated[:, k, k]):
                found = run.information_along(along, n_draws)
                assert found is not None
            column = found.by_chain[:, free] @ directions
            if column[:, k].std() < rotated[:, k, k].std():
                rotated[:, k] = column
                rotated[:, :, k] = column
                self._coupled = True
        back = fisher @ directions
        self._by_chain[:, free[:, None], free] = back @ rotated @ back.T

    def _longer_rerun(self, short: Column, along: Array, louis: Array) -> int:
        """The draws for another rerun, if a short one's estimates by chain are too noisy and yet
        would beat Louis's at equal length; else 0."""
        if self._is_rough or self.n_draws <= _COUPLED_DRAWS:
            return 0
        # A standard error is half as uncertain as its information; half of that is left to the
        # rest.
        coupled = short.by_chain @ along
        allowed = 2 * (self._accuracy.relative * coupled.mean()) ** 2
        excess = coupled.var(ddof=1) / CHAINS / max(allowed, 1e-300)
        if excess <= 1 or coupled.var() * short.n_draws >= louis.var() * self.n_draws:
            return 0
        # It grows with the run, so that more draws always bring the error down.
        return int(np.clip(excess * short.n_draws, self.n_draws / 4, self.n_draws))

    @property
    def information(self) -> Array:
        """Of the observed data, in working coordinates."""
        return self._by_chain.mean(axis=0)

    @property
    def to_lend(self) -> Measured | None:
        """Its information, if that is worth keeping. Short reruns overstate it."""
        if not self.resolved:
            return None
        if self._lent:
            return self._lent
        is_costly = (
            self.here.problem.is_approximate and len(self.here.problem.censored) >= _COUPLED_FROM
        )
        if not is_costly or (self._coupled and self.n_draws < _COUPLED_DRAWS):
            return None
        needed = self.draws_needed(for_step=False)
        return Measured(self.here.x, self._complete, self._by_chain, needed)

    def is_drowned(self, x: Array) -> bool:
        """Whether some direction seems to have no information, but only within Monte Carlo
        error."""
        inside = ~self.on_boundary(x)
        by_chain = self._by_chain[:, inside][:, :, inside]
        sizes, directions = np.linalg.eigh(by_chain.mean(axis=0))
        each = np.einsum("ij,cik,kj->cj", directions, by_chain, directions)
        at_most = sizes + _RESOLVED * each.std(axis=0, ddof=1) / np.sqrt(len(each))
        return bool(((sizes <= _FLAT) & (at_most > _NEGLIGIBLE)).any())

    def score_variance(self, directions: Array) -> Array:
        """The Monte Carlo variance of ``directions @ score``."""
        return variance_of_mean(self._batches @ directions.T)

    def errors(self, x: Array) -> Errors:
        """At ``x``: the inverse information, by the delta method; the error of a Newton step; and
        that of the standard errors, by leaving out one chain at a time."""
        mapping, chains = self.here.mapping, len(self._by_chain)
        jacobian = mapping.jacobian(x)
        information = self.information
        inside = determined(information, ~self.on_boundary(x))
        left_out = (chains * information - self._by_chain) / (chains - 1)
        blocks = np.concatenate([information[None], left_out])[:, inside][:, :, inside]
        covs = jacobian[:, inside] @ np.linalg.inv(blocks) @ jacobian[:, inside].T
        covs[:, ~inside] = np.nan
        covs[:, :, ~inside] = np.nan
        jackknife = np.sqrt(np.abs(covs[1:].diagonal(axis1=1, axis2=2)))
        bse_error = (jackknife - jackknife[0]).std(axis=0) * np.sqrt(chains - 1)
        step_error = np.sqrt(self.score_variance(jacobian @ self._inverse))
        return Errors(covs[0], step_error, bse_error, self.on_boundary(x))

    @cached_property
    def _excess(self) -> float:
        """The factor on the draws that the standard errors' own errors call for."""
        if self._lent:
            return self._lent.needed / self.n_draws
        errors = self.errors(self.here.x)
        relative = errors.bse_mc_se / np.sqrt(errors.cov.diagonal())
        excess = (relative[np.isfinite(relative)].max(initial=0) / self._accuracy.relative) ** 2
        if self._is_rough and self._coupled:  # More draws are not what that error lacks.
            return min(excess, _ROUGH_EXCESS)
        return excess

    def draws_needed(self, *, for_step: bool = True) -> int:
        """The draws that would bring the errors within the accuracy asked for."""
        if not self.n_draws:
            return 0
        excess = self._excess
        if for_step:
            excess = max(excess, self.noise / (2 * self._accuracy.shortfall))
        if not self.resolved:
            excess = max(excess, _UNRESOLVED_GROWTH)
        needed = whole_steps(self.n_draws * excess)
        if self._coupled:
            needed = max(needed, _COUPLED_DRAWS)
        return min(needed, self._accuracy.most_draws)

    def more_draws(self, needed: int, growth: float) -> int:
        """A margin above ``needed``, within ``growth``: a small run's errors are rough guides."""
        draws = np.clip(_MARGIN * needed, self.n_draws, growth * self.n_draws)
        return min(whole_steps(draws), self._accuracy.most_draws)


class _Shares(NamedTuple):
    """The share of the complete information that is observed, by direction, and its error."""

    observed: Array
    error: Array
    directions: Array  # columns, orthonormal under the complete information


def _observed_shares(by_chain: Array, fisher: Array) -> _Shares:
    shares, directions = linalg.eigh(by_chain.mean(axis=0), fisher)
    each = np.einsum("ij,cik,kj->cj", directions, by_chain, directions)
    return _Shares(shares, each.std(axis=0, ddof=1) / np.sqrt(len(each)), directions)


def determined(information: Array, inside: Array, flat: float = _FLAT) -> Array:
    """``inside``, less the parameters along which the likelihood is flat."""
    inside = inside.copy()
    while inside.any():
        eigenvalues, vectors = np.linalg.eigh(information[np.ix_(inside, inside)])
        if eigenvalues[0] > flat:
            break
        inside[np.flatnonzero(inside)[np.argmax(np.abs(vectors[:, 0]))]] = False
    return inside


def measure(here: Evaluation, chains: tc.Chains, accuracy: Accuracy) -> Curvature:
    """The curvature at fixed parameters, with draws added until its errors are small enough."""
    n_draws = accuracy.first_draws
    while True:
        curvature = Curvature(ScoredRun(here, chains, n_draws), accuracy)
        if (needed := curvature.draws_needed(for_step=False)) <= n_draws:
            return curvature
        n_draws = curvature.more_draws(needed, _MEASURING_GROWTH)
