"""A normal's integral over a box, its mean there and a few draws, from one weighted sample."""

import math
from typing import NamedTuple

import numpy as np

from truncell._regions.block import EllipticalBlock
from truncell._tilting.points import REPLICATES, SobolPoints, per_replicate
from truncell._tilting.proposal import TiltedProposal
from truncell._types import Array


class Resampled(NamedTuple):
    """The log of an integral over a box with its standard error, and the mean and draws there."""

    log_integral: float
    se: float
    mean: Array  # (p,)
    draws: Array  # (p, REPLICATES): independent, and nearly exact where ``se`` is small


def resampled_normal(
    precision: Array, linear: Array, lower: Array, upper: Array, n: int, rng: np.random.Generator
) -> Resampled:
    """Integrate ``exp(-x' precision x / 2 - linear'x)`` over a box, on ``n`` tilted Sobol points.

    Each replicate gives one of its points as a draw, chosen by weight.
    """
    p, size = len(linear), per_replicate(n)
    normal = EllipticalBlock.from_precision(precision, linear, lower, upper)
    untruncated = (p * math.log(2 * math.pi) - linear @ normal.loc) / 2
    untruncated += np.log(normal.cholesky.diagonal()).sum()
    proposal = TiltedProposal(normal)

    blocks = SobolPoints(p, rng).blocks(slice(0, REPLICATES), 0, size)
    points = np.concatenate([block.reshape(REPLICATES, -1, p) for block in blocks], axis=1)
    drawn = proposal(points.reshape(-1, p))
    values = proposal.to_data(drawn).reshape(points.shape)
    log_weights = drawn.log_weight.reshape(REPLICATES, size)
    largest = log_weights.max()
    weights = np.exp(log_weights - largest)
    chosen = (log_weights + rng.gumbel(size=log_weights.shape)).argmax(axis=1)
    return Resampled(
        log_integral=float(untruncated + largest + math.log(weights.mean())),
        se=float(weights.mean(axis=1).std(ddof=1) / weights.mean() / math.sqrt(REPLICATES)),
        mean=np.tensordot(weights, values) / weights.sum(),
        draws=values[np.arange(REPLICATES), chosen].T,
    )
