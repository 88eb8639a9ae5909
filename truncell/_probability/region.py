"""The probability of any region: directly, or by multilevel splitting.

Splitting serves where the extra faces leave little of the box. The faces are moved outwards from a
central point, and brought back in stages. The share of each stage that lies within the next is
large enough to count among Markov draws, and the shares multiply. A first run chooses the stages
and a second counts, so the choice adds no bias.
"""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from truncell._diagnostics import variance_of_mean
from truncell._kernels.lanes import WIDTH
from truncell._probability.box import Estimate, log_integral
from truncell._regions.block import EllipticalBlock, Faces
from truncell._regions.interval import univariate_moments
from truncell._sampling.chains import Chains
from truncell._sampling.lines import LineTarget
from truncell._types import Array, Seed

# If a trial on so many points has a smaller error than this, more such points beat the stages.
_TRIAL_POINTS, _DIRECT_ERROR = 2**14, 0.1
_SHARE = 0.25  # Each stage keeps this share of the last, which a short run can count.
_MAX_STAGES = 1000  # More would take too long, so the region is refused.
_THIN, _STAGE_BURN_IN = 3, 60  # Chains begin a stage near equilibrium, so few sweeps are needed.
_PILOT_STEPS, _STEP_RANGE = 32, (256, 2**15)  # Choosing a stage needs fewer steps than counting.
_MAX_WORK = 2**32  # So many multiply-adds of a group of chains take a few seconds.
_VARIANCE_PER_DRAW = 10  # A log-share has (1 - share) / share, times the autocorrelation time.


def log_block_probability(block: EllipticalBlock, n: int | None, tol: float, rng: Seed) -> Estimate:
    """Estimate the log-probability of a block's region, by a closed form where there is one."""
    if not block.truncated.any():
        return Estimate(0.0, 0.0)
    part = block.truncated_part()
    if part.has_closed_form:
        return Estimate(float(univariate_moments(part).log_probability), 0.0)
    integral = log_region_integral(part, n, tol, rng)
    value = integral.value - part.family._log_normaliser(part.dim)
    return Estimate(min(float(value), 0.0), integral.se)


def log_region_integral(block: EllipticalBlock, n: int | None, tol: float, rng: Seed) -> Estimate:
    """Estimate `log_integral` for any block, by splitting if few points meet its extra faces."""
    if not block.faces or not len(block.faces.polytope.matrix):
        return log_integral(block, n, tol, rng)
    generator = np.random.default_rng(rng)
    if log_integral(block, _TRIAL_POINTS, tol, generator).se < _DIRECT_ERROR:
        return log_integral(block, n, tol, generator)
    in_box = log_integral(replace(block, faces=None), n, tol, generator)
    share = _Splitting(block, generator).log_share(n, tol)
    return Estimate(in_box.value + share.value, math.hypot(in_box.se, share.se))


class _Splitting:
    """Multilevel splitting, where a stage is named by the factor that scales the extra faces."""

    def __init__(self, block: EllipticalBlock, rng: np.random.Generator):
        assert block.faces
        self._block = block
        self._polytope = block.faces.polytope
        self._rng = rng
        last = LineTarget(block)
        self._centre, self._cost = last.centre, last.cost

    def _gauges(self, chains: Chains, factor: float, steps: int) -> Array:
        """Sample a stage, and return the least factor that holds each draw: (chains, steps)."""
        faces = Faces(self._polytope.scaled_about(self._centre, factor), self._centre)
        target = LineTarget(replace(self._block, faces=faces))
        gauges = np.empty((chains.n_chains, steps))

        def consume(group: int, kept: slice, draws: Array, _: Array) -> None:
            points = target.to_data(draws.reshape(len(draws), -1))
            by_step = self._polytope.gauge(self._centre, points).reshape(-1, WIDTH)
            gauges[group * WIDTH : (group + 1) * WIDTH, kept] = by_step.T

        chains._run(target, steps, _STAGE_BURN_IN if chains.started else None, _THIN, consume)
        return gauges

    def _factors(self) -> list[float]:
        """Choose the stages' factors by a pilot run. They fall from infinity to 1."""
        chains, factors = Chains(rng=self._rng), [math.inf]
        while factors[-1] > 1:
            if len(factors) > _MAX_STAGES:
                raise RuntimeError(
                    "The probability of this region is out of reach: it is below "
                    f"exp({_MAX_STAGES * math.log(_SHARE):.0f})."
                )
            gauges = self._gauges(chains, factors[-1], _PILOT_STEPS)
            factors.append(max(float(np.quantile(gauges, _SHARE)), 1.0))
        return factors

    def log_share(self, n: int | None, tol: float) -> Estimate:
        """Estimate the log of the share of the box's integral that lies within the extra faces."""
        factors = self._factors()
        stages, chains = len(factors) - 1, Chains(rng=self._rng)
        affordable = _MAX_WORK / (self._cost * _THIN) * WIDTH / stages
        needed = _VARIANCE_PER_DRAW * stages / max(tol, 1e-9) ** 2
        draws = n / stages if n else min(affordable, needed)
        steps = int(np.clip(draws / chains.n_chains, *_STEP_RANGE))
        value = variance = 0.0
        for outer, inner in pairwise(factors):
            is_kept = 1.0 * (self._gauges(chains, outer, steps) <= inner)
            value += math.log(is_kept.mean())
            variance += variance_of_mean(is_kept[:, :, None])[0] / is_kept.mean() ** 2
        return Estimate(value, math.sqrt(variance))
