"""A normal's integral over a box, its mean there and a few draws, from one weighted sample."""

import math
from typing import NamedTuple

import numpy as np

from truncell._block import Block
from truncell._probability.points import REPLICATES, SobolPoints, per_replicate
from truncell._probability.proposal import Proposal
from truncell._types import Array


class Resampled(NamedTuple):
    log_integral: float
    se: float
    mean: Array  # (p,)
    draws: Array  # (p, REPLICATES): independent, and nearly exact where ``se`` is small


def resampled_normal(
    precision: Array, force: Array, lower: Array, upper: Array, n: int, rng: np.random.Generator
) -> Resampled:
    """Of ``exp(-force'x - x' precision x / 2)``, on ``n`` tilted Sobol points. Each replicate
    gives one of its points as a draw, chosen by weight."""
    p, size = len(force), per_replicate(n)
    # Factorised from the last coordinate, its inverse is the covariance's Cholesky factor.
    whitener = np.linalg.cholesky(precision[::-1, ::-1])[::-1, ::-1].T
    normal = Block.of_whitener(whitener, force, lower, upper)
    untruncated = (p * math.log(2 * math.pi) - force @ normal.loc) / 2
    untruncated -= np.log(whitener.diagonal()).sum()
    proposal = Proposal(normal)

    blocks = SobolPoints(p, rng).blocks(slice(0, REPLICATES), 0, size)
    points = np.concatenate([block.reshape(REPLICATES, -1, p) for block in blocks], axis=1)
    drawn = proposal(points.reshape(-1, p))
    values = proposal.to_data(drawn).reshape(points.shape)
    log_weights = drawn.log_weight.reshape(REPLICATES, size)
    top = log_weights.max()
    weights = np.exp(log_weights - top)
    chosen = (log_weights + rng.gumbel(size=log_weights.shape)).argmax(axis=1)
    return Resampled(
        log_integral=float(untruncated + top + math.log(weights.mean())),
        se=float(weights.mean(axis=1).std(ddof=1) / weights.mean() / math.sqrt(REPLICATES)),
        mean=np.tensordot(weights, values) / weights.sum(),
        draws=values[np.arange(REPLICATES), chosen].T,
    )
