"""The integral over a block whose further faces leave little of its box.

The faces are moved outwards from a central point, and brought back in stages. The share of each
stage that lies within the next is large enough to count among Markov draws, and the shares multiply
(multilevel splitting). A first run chooses the stages and a second counts, so the choice adds no
bias.
"""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from truncell._block import Block, Faces
from truncell._diagnostics import variance_of_mean
from truncell._kernels.lanes import WIDTH
from truncell._probability.box import Estimate, log_integral
from truncell._sampling.chains import Chains
from truncell._sampling.lines import LineTarget
from truncell._types import Array, Seed

_TRIAL_POINTS = 2**14
_DIRECT_ERROR = 0.1  # at the trial: with less, more of the same points beat the stages
_SHARE = 0.25  # of a stage, that the next keeps
_MOST_STAGES = 1000
_THIN = 3
_SETTLING = 60  # sweeps, after the chains are drawn into a new stage
_PILOT_STEPS, _STEPS = 32, (256, 2**15)  # of each chain, in a stage
_WORK = 2**32  # multiply-adds of a group of chains, in all stages together: a few seconds
_VARIANCE_PER_DRAW = 10  # of a stage's log-share: (1 - share) / share, times the autocorrelation


def log_region_integral(block: Block, n: int | None, tol: float, rng: Seed) -> Estimate:
    """`log_integral`, for any block."""
    if not block.faces or not len(block.faces.further.matrix):
        return log_integral(block, n, tol, rng)
    generator = np.random.default_rng(rng)
    if log_integral(block, _TRIAL_POINTS, tol, generator).se < _DIRECT_ERROR:
        return log_integral(block, n, tol, generator)
    of_box = log_integral(replace(block, faces=None), n, tol, generator)
    share = _Stages(block, generator).log_share(n, tol)
    return Estimate(of_box.value + share.value, math.hypot(of_box.se, share.se))


class _Stages:
    """A stage is named by the factor by which its further faces have grown."""

    def __init__(self, block: Block, rng: np.random.Generator):
        assert block.faces
        self._block = block
        self._further = block.faces.further
        self._rng = rng
        last = LineTarget(block)
        self._centre, self._cost = last.centre, last.cost

    def _gauges(self, chains: Chains, factor: float, steps: int) -> Array:
        """For each draw (chains, steps) of a stage, the least factor that holds it."""
        faces = Faces(self._further.grown(self._centre, factor), self._centre)
        target = LineTarget(replace(self._block, faces=faces))
        found = np.empty((chains.n_chains, steps))

        def consume(group: int, kept: slice, draws: Array, _: Array) -> None:
            points = target.to_data(draws.reshape(len(draws), -1))
            gauges = self._further.gauge(self._centre, points).reshape(-1, WIDTH)
            found[group * WIDTH : (group + 1) * WIDTH, kept] = gauges.T

        chains._run(target, steps, _SETTLING if chains.started else None, _THIN, consume)
        return found

    def _factors(self) -> list[float]:
        chains, factors = Chains(rng=self._rng), [math.inf]
        while factors[-1] > 1:
            if len(factors) > _MOST_STAGES:
                raise RuntimeError(
                    "The probability of this region is out of reach: it is below "
                    f"exp({_MOST_STAGES * math.log(_SHARE):.0f})."
                )
            gauges = self._gauges(chains, factors[-1], _PILOT_STEPS)
            factors.append(max(float(np.quantile(gauges, _SHARE)), 1.0))
        return factors

    def log_share(self, n: int | None, tol: float) -> Estimate:
        """Of the box's integral, that lies within the further faces."""
        factors = self._factors()
        stages, chains = len(factors) - 1, Chains(rng=self._rng)
        affordable = _WORK / (self._cost * _THIN) * WIDTH / stages
        needed = _VARIANCE_PER_DRAW * stages / max(tol, 1e-9) ** 2
        draws = n / stages if n else min(affordable, needed)
        steps = int(np.clip(draws / chains.n_chains, *_STEPS))
        value = variance = 0.0
        for outer, inner in pairwise(factors):
            is_kept = 1.0 * (self._gauges(chains, outer, steps) <= inner)
            value += math.log(is_kept.mean())
            variance += variance_of_mean(is_kept[:, :, None])[0] / is_kept.mean() ** 2
        return Estimate(value, math.sqrt(variance))
