"""The paper's four methods: an E-step, then an M-step. They differ in effort and step length.

MCEM is Wei and Tanner's (1990, Journal of the American Statistical Association 85, 699), and SAEM
Delyon, Lavielle and Moulines's (1999, Annals of Statistics 27, 94).
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

import truncell as tc
from censspatial._fitting.batches import FARTHEST, NEARBY, iterates, mean_stride
from censspatial._fitting.evaluation import Evaluation, Latent
from censspatial._fitting.fitter import Fitter, Info, Options, State, given_or
from censspatial._fitting.steps import maximisation_step
from censspatial._model.problem import Problem
from censspatial._solvers.chains import CHAINS
from censspatial._solvers.interface import Effort, Estimator
from truncell._support import WIDTH, Array, count

_CHECK_EVERY = 10  # iterations, for refreshing the information and for the stopping rule
_DEFAULT_TOL = 1e-5  # of log-likelihood
_SWEEPS_TO_FORGET = 1000  # An E-step of this many draws forgets its start without thinning.
_MOST_THINNING = 8
_TWO_GROUPS_FROM = 500  # draws an iteration; with fewer, a second thread costs more than it saves
_LEAST_AVERAGED = 20  # iterates, for MCEM's mean to be worth testing
# The defaults of the paper's application.
_MCEM_DRAWS = (100, 1000)
_MCEM_THIN = 3
_SAEM_DRAWS = 20
_MEMORYLESS = 0.25
# SAEM's iterations share an E-step while their gains sum to less than this: together they go a
# small part of one M-step.
_BATCH_GAIN = 0.3
# Of MCEM, in iterations and in draws. What a batch shares is then a small part of its cost.
_LARGEST_BATCH, _BATCH_DRAWS = 16, 2**14
_EM_POINTS = 2048  # Their fixed error is then below a hundredth of a standard error.


@dataclass(frozen=True)
class EMState(State):
    fisher: Array | None = None  # It only scales the step, so a recent one will do.
    ahead: Array | None = None  # the iterates of a batch that are still to come
    stride: float = math.inf  # the latest steps' mean square, in complete-data standard errors


class _Alternating(Fitter[EMState]):
    _takes_whole_steps = True

    @abstractmethod
    def _estimator(self, rng: np.random.Generator) -> Estimator: ...

    def _chains(self, method: str, rng: np.random.Generator, reflects: bool = False) -> tc.Chains:
        is_long = max(self.first_draws, self.last_draws) > _TWO_GROUPS_FROM
        overrelax = "auto" if reflects else 0.0
        return tc.Chains(CHAINS if is_long else WIDTH, method=method, overrelax=overrelax, rng=rng)

    def _gain(self, iteration: int) -> float:
        """The weight of the newest E-step."""
        return 1.0

    def init(self, here: Evaluation, rng: np.random.Generator) -> EMState:
        return EMState(here, self._estimator(rng), done=0)

    def _effort(self, done: int) -> Effort:
        growth = (self.last_draws - self.first_draws) * done / max(self.max_iter - 1, 1)
        n_draws = round(self.first_draws + growth)
        return Effort(n_draws, min(max(_SWEEPS_TO_FORGET // n_draws, 1), _MOST_THINNING))

    def _batch_size(self, state: EMState) -> int:
        """The iterations that may share the next E-step."""
        return 1

    def step(self, state: EMState) -> tuple[EMState, Info]:
        effort = self._effort(state.done)
        if state.ahead is None:
            size = min(self._batch_size(state), self.max_iter - state.done)
            if size <= 1 or not len(state.here.problem.censored):
                return self._alone(state, effort), Info(effort.n_draws)
            state = self._with_batch(state, size)
        assert state.ahead is not None
        there = Evaluation(state.here.mapping, state.ahead[0], state.here.solver, is_lazy=True)
        rest = state.ahead[1:] if len(state.ahead) > 1 else None
        return replace(state, here=there, done=state.done + 1, ahead=rest), Info(effort.n_draws)

    def _information(self, state: EMState, latent: Latent, size: int) -> Array:
        """For the next ``size`` iterations."""
        last = state.done + size
        is_due = last <= _CHECK_EVERY or last // _CHECK_EVERY > state.done // _CHECK_EVERY
        if state.fisher is None or is_due:
            return state.here.scoring_information(latent)
        return state.fisher

    def _alone(self, state: EMState, effort: Effort) -> EMState:
        here, iteration = state.here, state.done + 1
        latent = here.expect(state.estimator, effort)
        fisher = self._information(state, latent, 1)
        is_noisy = isinstance(state.estimator, tc.Chains) and len(here.problem.censored)
        trusted = FARTHEST if is_noisy else 0.0  # So short a step is mostly its draws' noise.
        there = maximisation_step(here, latent, fisher, self._gain(iteration), trusted)
        stride = mean_stride(np.array([here.x, there.x]), fisher)
        return EMState(there, state.estimator, iteration, fisher, stride=stride)

    def _with_batch(self, state: EMState, size: int) -> EMState:
        here, dones = state.here, range(state.done, state.done + size)
        counts = [self._effort(done).n_draws for done in dones]
        effort = self._effort(state.done)._replace(n_draws=sum(counts))
        latent = here.expect(state.estimator, effort, scores=True)
        fisher = self._information(state, latent, size)
        gains = [self._gain(done + 1) for done in dones]
        ahead = iterates(
            here, latent, fisher, counts, gains, takes_whole_steps=self._takes_whole_steps
        )
        stride = mean_stride(np.vstack([here.x, ahead]), fisher)
        return replace(state, fisher=fisher, ahead=ahead, stride=stride)

    def is_settled(self, state: EMState, trace: list[Array]) -> bool:
        """Whether the last quarter of the run has moved the estimate by less than ``tol``."""
        tol = given_or(self.options.tol, _DEFAULT_TOL)
        if state.done < self.least_iterations or state.done % _CHECK_EVERY or tol == 0:
            return False
        rows = np.array(trace)
        change = self.estimate(rows) - self.estimate(rows[: 1 + 3 * state.done // 4])
        return bool(change @ state.fisher @ change / 2 < tol)

    def memory(self, state: EMState) -> dict[str, Array]:
        fields = {"fisher": state.fisher, "ahead": state.ahead, "stride": state.stride}
        return {name: np.asarray(value) for name, value in fields.items() if value is not None}

    def remembering(self, state: EMState, memory: Mapping[str, Array]) -> EMState:
        stride = float(memory.get("stride", math.inf))
        return replace(state, fisher=memory.get("fisher"), ahead=memory.get("ahead"), stride=stride)


class EM(_Alternating):
    """The E-step is an integral on fixed points, so the iterates are smooth."""

    def __init__(self, problem: Problem, options: Options):
        problem.require_dense("method='em'", "Use 'auto', 'mcem', 'saem' or 'saem-ss'.")
        super().__init__(options, _EM_POINTS)

    def _estimator(self, rng: np.random.Generator) -> Estimator:
        return tc.QuasiMonteCarlo(rng=rng)


class MCEM(_Alternating):
    """The E-step is a mean of slice draws, and the estimate a mean of the later iterates."""

    own_options = ("burn_in", "thin")

    def __init__(self, problem: Problem, options: Options):
        super().__init__(options, _MCEM_DRAWS)
        self._burn_in = None if options.burn_in is None else count(options.burn_in, "burn_in", 0)
        if (self._burn_in or 0) >= self.max_iter:
            raise ValueError(f"burn_in must be below max_iter, which is {self.max_iter}.")
        self._thin = count(given_or(options.thin, _MCEM_THIN), "thin")

    def _estimator(self, rng: np.random.Generator) -> Estimator:
        return self._chains("slice", rng, reflects=True)

    def _batch_size(self, state: EMState) -> int:
        nearby = int(NEARBY / max(state.stride, NEARBY / _LARGEST_BATCH))
        return min(nearby, _BATCH_DRAWS // self._effort(state.done).n_draws)

    def estimate(self, trace: Array) -> Array:
        burn_in = given_or(self._burn_in, (len(trace) - 1) // 2)
        return trace[min(burn_in + 1, len(trace) - 1) :: self._thin].mean(axis=0)

    def is_settled(self, state: EMState, trace: list[Array]) -> bool:
        has_averaged = 3 * len(trace) // 4 > (self._burn_in or 0) + _LEAST_AVERAGED
        return has_averaged and super().is_settled(state, trace)


class SAEM(_Alternating):
    """Few draws, by Gibbs or (SAEM-SS) by slices, with a gain of 1 and then 1/2, 1/3, ..."""

    own_options = ("memoryless",)
    _takes_whole_steps = False

    def __init__(self, problem: Problem, options: Options):
        super().__init__(options, _SAEM_DRAWS)
        fraction = given_or(options.memoryless, _MEMORYLESS)
        if not (isinstance(fraction, Real) and 0 <= float(fraction) <= 1):
            raise ValueError(f"memoryless must be between 0 and 1, not {fraction!r}.")
        self._memoryless: int = int(float(fraction) * self.max_iter)

    def _estimator(self, rng: np.random.Generator) -> Estimator:
        return self._chains("gibbs" if self.options.method == "saem" else "slice", rng)

    def _gain(self, iteration: int) -> float:
        return 1 / max(iteration - self._memoryless, 1)

    def _batch_size(self, state: EMState) -> int:
        return int(_BATCH_GAIN / self._gain(state.done + 1))

    def is_settled(self, state: EMState, trace: list[Array]) -> bool:
        return 3 * len(trace) // 4 > self._memoryless and super().is_settled(state, trace)
