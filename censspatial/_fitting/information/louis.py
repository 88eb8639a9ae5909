"""The score and the information from the draws of an E-step.

With ``s`` the complete-data score, and expectations taken given the data, the score is ``E[s]``
(Fisher's identity) and the information is ``-E[s'] - Var[s]``: the complete information less the
missing (Louis 1982, Journal of the Royal Statistical Society B 44, 226).

Where nearly all the information is missing, that difference is dominated by Monte Carlo error.
Along such a direction the chains are rerun at nearby parameters on common random numbers, and the
information is the change in their score.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

import truncell as tc
from censspatial._fitting.complete_data import CompleteData
from censspatial._fitting.e_step import e_step
from censspatial._fitting.information.curvature import observed_shares
from censspatial._fitting.information.interface import Accuracy, ScoreSample, ScoreSampler
from censspatial._fitting.steps import take_step
from censspatial._model.problem import Problem
from censspatial._solvers.chains import CHAINS, THIN, reflecting_chains, whole_steps
from censspatial._solvers.interface import Effort
from truncell._support import Array

# The accuracy follows the number of censored rows, between the ends given. It is tight for a small
# problem, where draws are nearly free.
_SHORTFALL_PER_ROW = 2e-6
_SHORTFALLS = 1.5e-4, 0.01  # At 0.01, the estimates together are 1/7 of a standard error off.
_EXACT_SHORTFALL = 1e-9  # With nothing censored there is no noise to stop at.
_RELATIVE_PER_ROOT_ROW = 2e-3
_RELATIVE_ERRORS = 0.015, 0.04  # Few readers use more than a standard error's first digit.
# Where Vecchia's neighbours follow the model, its own error is a tenth of a standard error in the
# estimates and as much in their errors. Once draws are costly, there is no use in going far below.
_MANY_CENSORED, _BESIDE_VECCHIA = 1000, 0.08
_FIRST_VALUES, _LEAST_FIRST_DRAWS = 4e5, 128  # rows times draws: a few hundredths of a second
# A first step with a few times the final noise lands so near that the second is mostly the last.
_DRAWS_BY_SHORTFALL, _AMPLE_FIRST_DRAWS = 0.6, (1024, 4096)
_MOST_VALUES, _MOST_DRAWS = 5e8, (2048, 2**17)  # rows times draws: about a minute

_BURN_IN_SHARE = 4  # Resumed chains first discard one sweep for every four that they will run,
_BURN_IN_SWEEPS = 15, 200  # within these ends.
_BATCHES = 32  # in each chain: enough for the autocorrelations behind the score's error
_COUPLED_DRAWS = 1024  # enough steps for a rerun to forget where it started
_BRIEF = Effort(12 * CHAINS, THIN, burn_in=0)  # Among thousands of wells, that is often enough.
_COUPLED_FROM = 500  # censored rows; a rerun's error falls with their number
_LONG_RUN = 2**15  # draws; a fit that needs so many is dominated by noise, however small it is
# A rerun stays with the first run if it moves at most so many working units, and standard errors.
_COUPLED_MOVE, _COUPLED_LENGTH = 0.01, 0.5


class LouisSampler(ScoreSampler):
    """Chains of the censored values, whose draws give the score and the information."""

    def __init__(self, rng: np.random.Generator):
        self._chains = reflecting_chains(rng)

    iterate = CompleteData

    @property
    def state(self) -> dict[str, Array]:
        """The chains' positions and random numbers, for a checkpoint."""
        return self._chains.state

    @state.setter
    def state(self, state: dict[str, Array]) -> None:
        self._chains.state = state

    @staticmethod
    def accuracy(problem: Problem, tol: float | None = None) -> Accuracy:
        size = len(problem.censored)
        shortfall = np.clip(_SHORTFALL_PER_ROW * size, *_SHORTFALLS) if size else _EXACT_SHORTFALL
        relative = np.clip(_RELATIVE_PER_ROOT_ROW * np.sqrt(size), *_RELATIVE_ERRORS)
        if size >= _MANY_CENSORED and problem.solver_follows_parameters:
            shortfall, relative = max(_SHORTFALLS), _BESIDE_VECCHIA
        shortfall = tol or shortfall
        ample = np.clip(_DRAWS_BY_SHORTFALL / shortfall, *_AMPLE_FIRST_DRAWS)
        return Accuracy(
            float(shortfall),
            float(relative),
            whole_steps(np.clip(_FIRST_VALUES / max(size, 1), _LEAST_FIRST_DRAWS, ample)),
            whole_steps(np.clip(_MOST_VALUES / max(size, 1), *_MOST_DRAWS)),
        )

    def sample(self, current: CompleteData, n_draws: int, is_first: bool = False) -> LouisSample:
        return LouisSample(current, self._chains, n_draws)


class CoupledEstimate(NamedTuple):
    """Each chain's estimate of ``information @ direction``, from a rerun of ``n_draws``."""

    by_chain: Array
    n_draws: int


class LouisSample(ScoreSample):
    """An E-step that keeps each draw's score, and can be rerun on the same random numbers."""

    current: CompleteData
    flat = 1e-6  # Less information than this is a standard error above 1,000.

    def __init__(self, current: CompleteData, chains: tc.Chains, n_draws: int):
        problem = current.problem
        burn_in = int(np.clip(n_draws * THIN // CHAINS // _BURN_IN_SHARE, *_BURN_IN_SWEEPS))
        self._effort = Effort(n_draws, THIN, burn_in if chains.started else None)
        is_large = len(problem.censored) >= _COUPLED_FROM
        self._can_rerun = chains.started and (is_large or n_draws >= _LONG_RUN)
        self._first_state = chains.state if self._can_rerun else {}
        self.current = current
        self.is_worth_caching = is_large and not problem.solver_plan.is_quick_to_refit
        self._latent = e_step(current, chains, self._effort, scores=True)
        # Reflections keep two runs apart. Where blocks move, the chains mix well without them, and
        # a pair of runs without them needs a fifth of the draws.
        self._reflects = not current.solver.blocks.shape[1]
        self._baseline = self._latent.scores if self._reflects else None
        self._may_be_brief = self._can_rerun and not self._reflects
        self._last_state = chains.state if self._may_be_brief else {}

        if (scores := self._latent.scores) is None:
            self.score, self.n_draws = current.score(self._latent), 0
            self._centred = np.zeros((2, 1, len(current.x)))
        else:
            self.score, self.n_draws = scores.mean(axis=(0, 1)), scores[..., 0].size
            self._centred = scores - self.score
        n_chains, steps, d = self._centred.shape
        size = max(steps // _BATCHES, 1)
        batches = self._centred[:, : steps // size * size].reshape(n_chains, -1, size, d)
        self.deviations = batches.mean(axis=2)

    def information(self) -> tuple[Array, Array]:
        complete = self.current.complete_information(self._latent)
        missing = self._centred.transpose(0, 2, 1) @ self._centred / self._centred.shape[1]
        return complete, complete - missing

    def positive(self, reference: Array) -> Array:
        return self.current.scoring_information(self._latent, reference).copy()

    def refine(
        self, by_chain: Array, free: Array, metric: Array, relative: float, is_rough: bool
    ) -> int:
        """Replace Louis's information along each weak direction, where a rerun does better."""
        if not self._can_rerun:
            return 0
        shares = observed_shares(by_chain[:, free[:, None], free], metric)
        louis_draws = self.n_draws * (shares.error / (2 * relative)) ** 2
        weak = np.flatnonzero(louis_draws > 2 * _COUPLED_DRAWS * shares.observed**2)
        directions, is_improved = shares.directions, False
        rotated = directions.T @ by_chain[:, free[:, None], free] @ directions
        for k in weak[::-1]:
            along = np.zeros(len(self.score))
            along[free] = directions[:, k]
            if (coupled := self.information_along(along, _COUPLED_DRAWS, relative)) is None:
                continue
            longer = not is_rough and self._longer_rerun(coupled, along, rotated[:, k, k], relative)
            if longer:
                coupled = self.information_along(along, longer)
                assert coupled is not None
            column = coupled.by_chain[:, free] @ directions
            if column[:, k].std() < rotated[:, k, k].std():
                rotated[:, k] = rotated[:, :, k] = column
                is_improved = True
        if not is_improved:
            return 0
        back = metric @ directions
        by_chain[:, free[:, None], free] = back @ rotated @ back.T
        return _COUPLED_DRAWS

    def _longer_rerun(
        self, short: CoupledEstimate, along: Array, louis: Array, relative: float
    ) -> int:
        """Return the draws for a second rerun along a direction, or 0 if none is worth making.

        One is if the ``short`` one misses the ``relative`` error, and yet at equal length would
        beat the chains' ``louis`` estimates.
        """
        if self.n_draws <= _COUPLED_DRAWS:
            return 0
        coupled = short.by_chain @ along
        # A standard error is half as uncertain as its information. Half of that variance is left
        # to the other directions.
        allowed = 2 * (relative * coupled.mean()) ** 2
        excess = coupled.var(ddof=1) / CHAINS / max(allowed, 1e-300)
        if excess <= 1 or coupled.var() * short.n_draws >= louis.var() * self.n_draws:
            return 0
        # It grows with the run, so that more draws always bring the error down.
        return int(np.clip(excess * short.n_draws, self.n_draws / 4, self.n_draws))

    def information_along(
        self, direction: Array, n_draws: int, within: float = 0.0
    ) -> CoupledEstimate | None:
        """Return the information along a direction, from the change in each chain's score.

        A brief rerun serves if it stops drifting to ``within`` this share. The result is None if
        no step can be taken that way.
        """
        length = min(_COUPLED_LENGTH, _COUPLED_MOVE / np.abs(direction).max())
        moved = take_step(self.current, length * direction)
        if not np.allclose(moved.x - self.current.x, length * direction):
            return None
        if within and self._may_be_brief:
            change = self._brief_baseline - self._rerun(moved, self._last_state, _BRIEF)
            if self.n_draws <= _BRIEF.n_draws or _has_forgotten(change @ direction, within):
                second_half = change[:, change.shape[1] // 2 :]
                return CoupledEstimate(second_half.mean(axis=1) / length, _BRIEF.n_draws)
            self._may_be_brief = False

        steps = min(n_draws, self.n_draws) // CHAINS
        effort = self._effort._replace(n_draws=steps * CHAINS)
        if self._baseline is None or self._baseline.shape[1] < steps:
            self._baseline = self._rerun(self.current, self._first_state, effort)
        change = self._baseline[:, :steps] - self._rerun(moved, self._first_state, effort)
        kept = change[:, min(steps, _COUPLED_DRAWS // CHAINS) // 2 :]
        return CoupledEstimate(kept.mean(axis=1) / length, effort.n_draws)

    def _rerun(self, model: CompleteData, state: dict[str, Array], effort: Effort) -> Array:
        """Return each draw's score (chains, steps, d) under ``model``, from the chains'
        ``state``."""
        chains = reflecting_chains(None) if self._reflects else tc.Chains(CHAINS)
        chains.state = state
        scores = e_step(model, chains, effort, scores=True).scores
        assert scores is not None
        return scores

    @cached_property
    def _brief_baseline(self) -> Array:
        """The scores of a brief rerun at the current parameters, which all directions share."""
        return self._rerun(self.current, self._last_state, _BRIEF)


def _has_forgotten(changes: Array, within: float) -> bool:
    """Return whether a rerun has forgotten its start, before which it overstates the information.

    It has if the second quarter of ``changes`` (chains, steps) agrees with their second half, to
    ``within`` this share, error included.
    """
    _, early, *late = (quarter.mean(axis=1) for quarter in np.split(changes, 4, axis=1))
    drift = early - np.mean(late, axis=0)
    return bool(np.sqrt(drift.mean() ** 2 + drift.var() / CHAINS) < within * np.mean(late))
