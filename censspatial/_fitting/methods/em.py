"""The paper's four methods: an E-step, then an M-step. They differ in effort and step length.

MCEM is Wei and Tanner's (1990, Journal of the American Statistical Association 85, 699), and SAEM
Delyon, Lavielle and Moulines's (1999, Annals of Statistics 27, 94). `_Alternating._iteration` is
the plain iteration. Near the maximum, several share one E-step, as `shared_e_steps` describes.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

import truncell as tc
from censspatial._fitting.complete_data import CompleteData, LatentMoments
from censspatial._fitting.e_step import e_step
from censspatial._fitting.m_step import m_step
from censspatial._fitting.methods.fitter import Fitter, Options, State, StepInfo, or_default
from censspatial._fitting.methods.shared_e_steps import (
    LONGEST_BATCH,
    PLANNED_BATCH,
    batch_iterates,
    mean_squared_step,
)
from censspatial._model.problem import Problem
from censspatial._solvers.chains import CHAINS
from censspatial._solvers.interface import Effort, Estimator
from truncell._support import WIDTH, Array, count

_CHECK_EVERY = 10  # iterations, for refreshing the information and for the stopping rule
_DEFAULT_TOL = 1e-5  # of log-likelihood: under a two-hundredth of a standard error
_SWEEPS_TO_FORGET = 1000  # An E-step of this many draws forgets its start without thinning.
_MOST_THINNING = 8  # Successive draws are by then nearly independent.
_TWO_GROUPS_FROM = 500  # draws an iteration; with fewer, a second thread costs more than it saves
_LEAST_AVERAGED = 20  # iterates, for MCEM's mean to be worth testing
# These four are the settings of the paper's application.
_MCEM_DRAWS, _MCEM_THIN, _SAEM_DRAWS, _MEMORYLESS = (100, 1000), 3, 20, 0.25
# SAEM's iterations share an E-step while their gains sum to less than this: together they go a
# small part of one M-step.
_BATCH_GAIN = 0.3
# MCEM's batches stop at so many iterations or draws. What they share is by then a small cost.
_LARGEST_BATCH, _BATCH_DRAWS = 16, 2**14
_EM_POINTS = 2048  # Their fixed error is then below a hundredth of a standard error.


@dataclass(frozen=True)
class EMState(State):
    """The state of the paper's methods."""

    current: CompleteData
    estimator: Estimator
    fisher: Array | None = None  # It only scales the step, so a recent one will do.
    pending: Array | None = None  # the iterates of a batch that are still to come
    squared_step: float = math.inf  # the latest steps' mean, in complete-data standard errors


class _Alternating(Fitter[EMState]):
    """A method that alternates E-steps and M-steps."""

    _takes_whole_steps = True

    @abstractmethod
    def _estimator(self, rng: np.random.Generator) -> Estimator:
        """Return what the E-step estimates its moments with."""

    def _chains(self, method: str, rng: np.random.Generator, reflects: bool = False) -> tc.Chains:
        """Return chains of the sampler ``method``, as many as the E-step's draws can keep busy."""
        is_long = max(self.first_draws, self.last_draws) > _TWO_GROUPS_FROM
        overrelax = "auto" if reflects else 0.0
        return tc.Chains(CHAINS if is_long else WIDTH, method=method, overrelax=overrelax, rng=rng)

    def _gain(self, iteration: int) -> float:
        """Return the weight of this iteration's E-step, the paper's delta_k."""
        return 1.0

    def _effort(self, n_iterations: int) -> Effort:
        """Return the draws and the thinning of the E-step that follows so many iterations."""
        growth = (self.last_draws - self.first_draws) * n_iterations / max(self.max_iter - 1, 1)
        n_draws = round(self.first_draws + growth)
        return Effort(n_draws, min(max(_SWEEPS_TO_FORGET // n_draws, 1), _MOST_THINNING))

    def _batch_size(self, state: EMState) -> int:
        """Return how many iterations may share the next E-step."""
        return 1

    def init(self, start: CompleteData, rng: np.random.Generator) -> EMState:
        return EMState(start, self._estimator(rng), n_iterations=0)

    def step(self, state: EMState) -> tuple[EMState, StepInfo]:
        effort = self._effort(state.n_iterations)
        info = StepInfo(effort.n_draws if len(state.current.problem.censored) else 0)
        if state.pending is None:
            size = min(self._batch_size(state), self.max_iter - state.n_iterations)
            if size <= 1 or not info.n_draws:
                return self._iteration(state, effort), info
            state = self._with_batch(state, size)
        current, pending = state.current, state.pending
        assert pending is not None
        state = replace(
            state,
            current=CompleteData(current.mapping, pending[0], current.solver, is_lazy=True),
            n_iterations=state.n_iterations + 1,
            pending=pending[1:] if len(pending) > 1 else None,
        )
        return state, info

    def _iteration(self, state: EMState, effort: Effort) -> EMState:
        """Return the state after one E-step and one M-step."""
        current, iteration = state.current, state.n_iterations + 1
        latent = e_step(current, state.estimator, effort)
        fisher = self._information(state, latent, 1)
        is_noisy = isinstance(state.estimator, tc.Chains) and len(current.problem.censored)
        trusted = LONGEST_BATCH if is_noisy else 0.0  # So short a step is mostly its draws' noise.
        following = m_step(current, latent, fisher, self._gain(iteration), trusted)
        squared_step = mean_squared_step(np.array([current.x, following.x]), fisher)
        return EMState(following, state.estimator, iteration, fisher, squared_step=squared_step)

    def _information(self, state: EMState, latent: LatentMoments, size: int) -> Array:
        """Return the scoring matrix of the next ``size`` iterations: a new one, if one is due."""
        last = state.n_iterations + size
        is_due = last <= _CHECK_EVERY or last // _CHECK_EVERY > state.n_iterations // _CHECK_EVERY
        if state.fisher is None or is_due:
            return state.current.scoring_information(latent)
        return state.fisher

    def _with_batch(self, state: EMState, size: int) -> EMState:
        """Return the state with up to ``size`` iterates pending, all from one long E-step."""
        current, batch = state.current, range(state.n_iterations, state.n_iterations + size)
        counts = [self._effort(k).n_draws for k in batch]
        effort = self._effort(state.n_iterations)._replace(n_draws=sum(counts))
        latent = e_step(current, state.estimator, effort, scores=True)
        fisher = self._information(state, latent, size)
        gains = [self._gain(k + 1) for k in batch]
        # Whole steps need the true curvature. For SAEM's short ones, its expectation serves.
        complete = current.complete_information(latent) if self._takes_whole_steps else fisher
        pending = batch_iterates(current, latent, fisher, complete, counts, gains)
        squared_step = mean_squared_step(np.vstack([current.x, pending]), fisher)
        return replace(state, fisher=fisher, pending=pending, squared_step=squared_step)

    def has_converged(self, state: EMState, trace: list[Array]) -> bool:
        """Return whether the last quarter of the run has moved the estimate by under ``tol``."""
        tol, n_iterations = or_default(self.options.tol, _DEFAULT_TOL), state.n_iterations
        if n_iterations < self.least_iterations or n_iterations % _CHECK_EVERY or tol == 0:
            return False
        rows = np.array(trace)
        change = self.estimate(rows) - self.estimate(rows[: 1 + 3 * n_iterations // 4])
        return bool(change @ state.fisher @ change / 2 < tol)

    def saved_fields(self, state: EMState) -> dict[str, Array]:
        fields = {"fisher": state.fisher, "ahead": state.pending, "stride": state.squared_step}
        return {name: np.asarray(value) for name, value in fields.items() if value is not None}

    def restored(self, state: EMState, saved: Mapping[str, Array]) -> EMState:
        return replace(
            state,
            fisher=saved.get("fisher"),
            pending=saved.get("ahead"),
            squared_step=float(saved.get("stride", math.inf)),
        )


class EM(_Alternating):
    """EM: the E-step is an integral on fixed points, so the iterates are smooth."""

    def __init__(self, problem: Problem, options: Options):
        problem.solver_plan.require_dense("method='em'", "Use 'auto', 'mcem', 'saem' or 'saem-ss'.")
        super().__init__(options, _EM_POINTS)

    def _estimator(self, rng: np.random.Generator) -> Estimator:
        return tc.QuasiMonteCarlo(rng=rng)


class MCEM(_Alternating):
    """MCEM: the E-step is a mean of slice draws, and the estimate a mean of the later iterates."""

    own_options = ("burn_in", "thin")

    def __init__(self, problem: Problem, options: Options):
        super().__init__(options, _MCEM_DRAWS)
        self._burn_in = None if options.burn_in is None else count(options.burn_in, "burn_in", 0)
        if (self._burn_in or 0) >= self.max_iter:
            raise ValueError(f"burn_in must be below max_iter, which is {self.max_iter}.")
        self._thin = count(or_default(options.thin, _MCEM_THIN), "thin")

    def _estimator(self, rng: np.random.Generator) -> Estimator:
        return self._chains("slice", rng, reflects=True)

    def _batch_size(self, state: EMState) -> int:
        by_distance = int(PLANNED_BATCH / max(state.squared_step, PLANNED_BATCH / _LARGEST_BATCH))
        return min(by_distance, _BATCH_DRAWS // self._effort(state.n_iterations).n_draws)

    def estimate(self, trace: Array) -> Array:
        burn_in = or_default(self._burn_in, (len(trace) - 1) // 2)
        return trace[min(burn_in + 1, len(trace) - 1) :: self._thin].mean(axis=0)

    def has_converged(self, state: EMState, trace: list[Array]) -> bool:
        has_averaged = 3 * len(trace) // 4 > (self._burn_in or 0) + _LEAST_AVERAGED
        return has_averaged and super().has_converged(state, trace)


class SAEM(_Alternating):
    """SAEM: few draws, by Gibbs or (SAEM-SS) by slices, with a gain of 1 and then 1/2, 1/3, ..."""

    own_options = ("memoryless",)
    _takes_whole_steps = False

    def __init__(self, problem: Problem, options: Options):
        super().__init__(options, _SAEM_DRAWS)
        fraction = or_default(options.memoryless, _MEMORYLESS)
        if not (isinstance(fraction, Real) and 0 <= float(fraction) <= 1):
            raise ValueError(f"memoryless must be between 0 and 1, not {fraction!r}.")
        self._memoryless: int = int(float(fraction) * self.max_iter)

    def _estimator(self, rng: np.random.Generator) -> Estimator:
        return self._chains("gibbs" if self.options.method == "saem" else "slice", rng)

    def _gain(self, iteration: int) -> float:
        return 1 / max(iteration - self._memoryless, 1)

    def _batch_size(self, state: EMState) -> int:
        return int(_BATCH_GAIN / self._gain(state.n_iterations + 1))

    def has_converged(self, state: EMState, trace: list[Array]) -> bool:
        return 3 * len(trace) // 4 > self._memoryless and super().has_converged(state, trace)
