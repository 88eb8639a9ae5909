"""Steps 2 and 3 of Algorithm 2: estimators of the truncated coordinates' moments."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from truncell._families.builtin import Normal
from truncell._moments.algorithm_2 import BlockMoments, h
from truncell._moments.batch_means import BatchMeans
from truncell._regions.block import EllipticalBlock
from truncell._regions.interval import univariate_moments
from truncell._sampling.chains import Chains
from truncell._sampling.exact import exact_sampler
from truncell._sampling.lines import dense_target
from truncell._threads import slices, thread_map
from truncell._tilting.points import REPLICATES, SobolPoints, per_replicate
from truncell._tilting.proposal import TiltedProposal
from truncell._types import Array, Seed, Statistic

_BATCHES = 32  # So many batch means of each chain give the error of the mean.
_MAX_PARTS = 8  # The covariance's error costs a p x p matrix for each part of a group's run.


class _WeightedSums:
    """The weighted sums of ``1``, `h`, ``z`` and ``z z'`` in each of several parts of a run.

    A draw in data units is ``origin + unit * z``.
    """

    def __init__(self, parts: int, origin: Array, unit: Array):
        p, self._origin, self._unit = len(origin), origin, unit
        self.weight, self._h = np.zeros(parts), np.zeros(parts)
        self._first, self._second = np.zeros((parts, p)), np.zeros((parts, p, p))

    def add(self, part: int, columns: Array, weights: Array, h_values: Array) -> None:
        """Add the draws ``columns`` (p, n), already multiplied by their weights' square roots."""
        self.weight[part] += weights.sum()
        self._h[part] += weights @ h_values
        self._first[part] += columns @ np.sqrt(weights)
        self._second[part] += columns @ columns.T

    def moments(self, n_draws: int) -> BlockMoments:
        """Return the moments of all parts together, in data units."""
        total = self.weight.sum()
        self._mean = self._first.sum(axis=0) / total
        xi_1 = self._origin + self._unit * self._mean
        Omega_11 = self._cov(self._second.sum(axis=0) / total, self._mean)
        omega_21 = self._h.sum() / total
        return BlockMoments(xi_1, Omega_11, omega_21, n_draws, self._part_means, self._part_covs)

    def _cov(self, second: Array, first: Array) -> Array:
        """Return the covariance about the grand mean, from averages of ``z z'`` and ``z``."""
        cross = (first - self._mean / 2)[:, None] * self._mean
        return (second - (cross + cross.T)) * (self._unit[:, None] * self._unit)

    def _part_means(self) -> Array:
        """Return the mean, less the origin, of each part that has weight: (parts, 1, p)."""
        used = self.weight > 0
        return (self._first[used] / self.weight[used, None] * self._unit)[:, None]

    def _part_covs(self) -> list[tuple[Array, float]]:
        """Return the ``Omega_11`` and ``omega_21`` of each part that has weight."""
        sums = zip(self.weight, self._first, self._second, self._h, strict=True)
        return [(self._cov(zz / w, z / w), h_sum / w) for w, z, zz, h_sum in sums if w]


def closed_form(block: EllipticalBlock) -> BlockMoments:
    """Return the exact moments of one truncated normal or t coordinate."""
    _, mean, var = univariate_moments(block)
    with np.errstate(invalid="ignore"):
        form = (var + (mean - block.loc) ** 2) / block.scale[0]
    # h is linear in the quadratic form for these families.
    return BlockMoments(np.array([mean]), np.array([[var]]), h(block, form)[0])


def from_chains(
    block: EllipticalBlock,
    chains: Chains,
    n: int,
    burn_in: int | None,
    thin: int,
    statistic: Statistic | None,
) -> BlockMoments:
    """Estimate the moments from ``n`` draws of Algorithm 1, without storing the draws."""
    target = dense_target(block)
    batches = BatchMeans(chains, target, n, _BATCHES, statistic)
    parts = min(max(batches.steps // 64, 1), _MAX_PARTS)
    edges = [-(-part * batches.steps // parts) for part in range(parts + 1)]
    sums = _WeightedSums(chains._n_groups * parts, target.origin, target.unit)

    def consume(group: int, kept: slice, draws: Array, forms: Array) -> None:
        """Add a group's draws to the batch means, and to each part that they overlap."""
        weights = batches.add(group, kept, draws)
        form, radius = forms.reshape(2, -1)
        h_values = h(block, form, radius).reshape(weights.shape)
        for part, (first, last) in enumerate(pairwise(edges)):
            if last <= kept.start or first >= kept.stop:
                continue
            piece = slice(max(first - kept.start, 0), last - kept.start)
            columns = draws[:, piece].reshape(len(draws), -1)
            slot = group * parts + part
            sums.add(slot, columns, weights[piece].ravel(), h_values[piece].ravel())

    chains._run(target, batches.steps, burn_in, thin, consume)
    result = sums.moments(n)
    result.batch_means, result.statistics = batches.means, batches.statistics()
    return result


def _from_weighted(
    block: EllipticalBlock, parts: list[Iterable[tuple[Array, Array]]], n: int
) -> BlockMoments:
    """Estimate the moments from independent parts, each a series of draws (k, p) and weights."""
    origin = np.clip(block.loc, block.lower, block.upper)
    whitener = np.linalg.inv(block.cholesky)
    sums = _WeightedSums(len(parts), origin, np.ones(len(origin)))

    def add(part: int) -> None:
        for values, weights in parts[part]:
            form = np.zeros(len(values))  # The normal's h does not depend on it.
            if block.family != Normal():
                form = (((values - block.loc) @ whitener.T) ** 2).sum(axis=1)
            sums.add(part, (values - origin).T * np.sqrt(weights), weights, h(block, form))

    thread_map(add, range(len(parts)))
    if block.faces and not sums.weight.all():
        raise RuntimeError("Too few points meet all the constraints. Use method='slice'.")
    return sums.moments(n)


def from_exact_draws(block: EllipticalBlock, n: int, rng: Seed) -> BlockMoments:
    """Estimate the moments from ``n`` independent draws, made in at most 64 parts."""
    sizes = [part.stop - part.start for part in slices(n, -(-n // 64))]
    draw, streams = exact_sampler(block, n), np.random.default_rng(rng).spawn(len(sizes))
    parts: list[Iterable[tuple[Array, Array]]] = [
        ((values, np.ones(len(values))) for values in draw(size, stream))
        for size, stream in zip(sizes, streams, strict=True)
    ]
    return _from_weighted(block, parts, n)


class QuasiMonteCarlo:
    """Moments of a truncated normal or t by integration on fixed, tilted Sobol points.

    Pass one as the ``method`` of ``moments``. It keeps its points and its order of integration
    between calls, so its results are a smooth function of the distribution's parameters.

    Parameters
    ----------
    rng : int or Generator, optional
        Randomises the points, once.
    """

    def __init__(self, *, rng: Seed = None):
        self._seed = int(np.random.default_rng(rng).integers(2**63))
        self._order: Array | None = None

    @property
    def state(self) -> dict[str, Array]:
        """Arrays that, assigned to another instance, make it use the same rule."""
        order = {} if self._order is None else {"order": self._order}
        return {"seed": np.array(self._seed), **order}

    @state.setter
    def state(self, state: dict[str, Array]) -> None:
        self._seed, self._order = int(state["seed"]), state.get("order")

    def _moments(self, block: EllipticalBlock, n: int) -> BlockMoments:
        """Estimate the block's moments on at least ``n`` of this rule's points."""
        if not block.is_normal_or_t:
            raise ValueError(f"Quasi-Monte Carlo is for the normal and t, not {block.family}.")
        if self._order is not None and len(self._order) != len(block.loc):
            raise ValueError(f"This rule was made for {len(self._order)} truncated coordinates.")
        proposal, size = TiltedProposal(block, self._order), per_replicate(n)
        self._order, points = proposal.order, SobolPoints(proposal.size, self._seed)

        def replicate(index: int) -> Iterable[tuple[Array, Array]]:
            for drawn in map(proposal, points.blocks(slice(index, index + 1), 0, size)):
                yield proposal.to_data(drawn), np.exp(drawn.log_weight - proposal.log_bound)

        return _from_weighted(block, list(map(replicate, range(REPLICATES))), size * REPLICATES)
