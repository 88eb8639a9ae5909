"""Estimators of the truncated block's moments."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from truncell._block import Block
from truncell._families.builtin import Normal
from truncell._kernels.lanes import WIDTH
from truncell._kernels.sweeps import add_to_batches
from truncell._moments.univariate import one_coordinate
from truncell._probability.points import REPLICATES, SobolPoints, per_replicate
from truncell._probability.proposal import Proposal, is_tiltable
from truncell._sampling.chains import Chains
from truncell._sampling.exact import exact_draws
from truncell._sampling.lines import dense_target
from truncell._sampling.targets import Target
from truncell._threads import slices, thread_map
from truncell._types import Array, Seed, Statistic

_BATCHES = 32  # per chain, for the error of the mean
_PARTS = 8  # per group of chains, for the error of the covariance


@dataclass
class BlockMoments:
    """The paper's xi_1, Omega_11 and omega_2.1, and the partial results that give their errors."""

    mean: Array
    cov: Array
    spread: float
    n_draws: int = 0
    batch_means: Callable[[], Array] | None = None  # (chains, batches, p), less any constant
    parts: Callable[[], list[tuple[Array, float]]] | None = None  # each one's cov and spread
    statistics: Array | None = None


class _Sums:
    """Weighted sums, in each of several parts of a run, about a common origin."""

    def __init__(self, parts: int, p: int):
        self.weight, self.spread = np.zeros(parts), np.zeros(parts)
        self.first, self.second = np.zeros((parts, p)), np.zeros((parts, p, p))

    def add(self, part: int, columns: Array, weights: Array, spread: Array) -> None:
        """``columns`` (p, n) are already multiplied by the square roots of their weights."""
        self.weight[part] += weights.sum()
        self.spread[part] += weights @ spread
        self.first[part] += columns @ np.sqrt(weights)
        self.second[part] += columns @ columns.T

    def moments(self, origin: Array, unit: Array, n_draws: int) -> BlockMoments:
        total = self.weight.sum()
        self._mean = mean = self.first.sum(axis=0) / total
        self._unit = unit
        cov, spread = self._cov(self.second.sum(axis=0) / total, mean), self.spread.sum() / total
        return BlockMoments(origin + unit * mean, cov, spread, n_draws, self._means, self._parts)

    def _means(self) -> Array:
        used = self.weight > 0
        return (self.first[used] / self.weight[used, None] * self._unit)[:, None]

    def _cov(self, second: Array, first: Array) -> Array:
        cross = (first - self._mean / 2)[:, None] * self._mean
        return (second - (cross + cross.T)) * (self._unit[:, None] * self._unit)

    def _parts(self) -> list[tuple[Array, float]]:
        sums = zip(self.weight, self.first, self.second, self.spread, strict=True)
        return [(self._cov(two / w, one / w), spread / w) for w, one, two, spread in sums if w]


def spreads(block: Block, form: Array, radius: Array | None = None) -> Array:
    """Each draw's estimate of the paper's omega."""
    if radius is not None and block.n_free:
        return radius / block.n_free
    if block.family._marginal(len(block.loc), block.dim) is None or block.moment_limit <= 2:
        return np.ones_like(form)  # Unused: nothing is free, or the variances are infinite.
    return block.family._spread(form, block.dim)


def closed_form(block: Block) -> BlockMoments:
    _, mean, var = one_coordinate(block)
    with np.errstate(invalid="ignore"):
        form = (var + (mean - block.loc) ** 2) / block.scale[0]
    # The spread is linear in the quadratic form for these families.
    return BlockMoments(np.array([mean]), np.array([[var]]), spreads(block, form)[0])


class ChainTally:
    """Batch means and statistics of exactly ``n`` draws, in constant memory."""

    def __init__(
        self, chains: Chains, target: Target, n: int, batches: int, statistic: Statistic | None
    ):
        self._unit, self._n_chains = target.unit, chains.n_chains
        self._statistic = statistic and (lambda draws: statistic(target.to_data(draws)))
        self._whole, rest = divmod(n, chains.n_chains)
        self.steps = self._whole + bool(rest)
        self._batches = self._whole if self._whole <= 2 * batches else batches
        chain = np.arange(chains._n_groups * WIDTH).reshape(-1, WIDTH)
        self._lengths = np.where(chain < chains.n_chains, self._whole + (chain < rest), 0)
        p = len(target.unit)
        # A last, incomplete step goes to a batch of its own, which the errors ignore.
        self.sums = np.zeros((chains._n_groups, p, self._batches + bool(rest), WIDTH))
        self.squares = np.zeros((chains._n_groups, p))
        self._values: list[list[Array]] = [[] for _ in chain]

    def add(self, group: int, kept: slice, draws: Array) -> Array:
        """Tally a block. Draws beyond ``n`` are set to zero; return 1 for the others, else 0."""
        steps = np.arange(kept.start, kept.stop)
        if self._statistic:
            values = self._statistic(draws.reshape(len(draws), -1))
            self._values[group].append(values.reshape(-1, len(steps), WIDTH))
        counted = steps[:, None] < self._lengths[group]
        if not counted.all():
            draws[:, ~counted] = 0.0
        batch = steps * self._batches // max(self._whole, 1)
        add_to_batches(draws, batch, self.sums[group], self.squares[group])
        return counted.astype(float)

    def batch_means(self) -> Array:
        edges = -(-np.arange(self._batches + 1) * self._whole // max(self._batches, 1))
        means = self.sums[:, :, : self._batches] / np.diff(edges)[:, None]
        shape = len(means) * WIDTH, self._batches, means.shape[1]
        return means.transpose(0, 3, 2, 1).reshape(shape)[: self._n_chains] * self._unit

    def statistics(self) -> Array | None:
        """At the end. It lets go of the statistic, which may be large or not pickle."""
        if not self._statistic:
            return None
        by_chain = np.concatenate([np.concatenate(blocks, axis=1).T for blocks in self._values])
        self._statistic, self._values = None, []
        return by_chain[: self._n_chains]


def from_chains(
    block: Block,
    chains: Chains,
    n: int,
    burn_in: int | None,
    thin: int,
    statistic: Statistic | None,
) -> BlockMoments:
    target = dense_target(block)
    tally = ChainTally(chains, target, n, _BATCHES, statistic)
    parts = min(max(tally.steps // 64, 1), _PARTS)
    edges = [-(-part * tally.steps // parts) for part in range(parts + 1)]
    sums = _Sums(chains._n_groups * parts, len(block.loc))

    def consume(group: int, kept: slice, draws: Array, carried: Array) -> None:
        weights = tally.add(group, kept, draws)
        spread = spreads(block, carried[0].ravel(), carried[1].ravel()).reshape(weights.shape)
        for part, (first, last) in enumerate(pairwise(edges)):
            if last <= kept.start or first >= kept.stop:
                continue
            piece = slice(max(first - kept.start, 0), last - kept.start)
            columns = draws[:, piece].reshape(len(draws), -1)
            sums.add(group * parts + part, columns, weights[piece].ravel(), spread[piece].ravel())

    chains._run(target, tally.steps, burn_in, thin, consume)
    result = sums.moments(target.anchor, target.unit, n)
    result.batch_means, result.statistics = tally.batch_means, tally.statistics()
    return result


def _from_weighted(
    block: Block, parts: list[Iterable[tuple[Array, Array]]], n: int
) -> BlockMoments:
    """From independent parts, each a series of draws (k, p) with their weights."""
    origin = np.clip(block.loc, block.lower, block.upper)
    whitener = np.linalg.inv(block.cholesky)
    sums = _Sums(len(parts), len(origin))

    def add(part: int) -> None:
        for values, weights in parts[part]:
            form = np.zeros(len(values))  # The normal's spread does not depend on it.
            if block.family != Normal():
                form = (((values - block.loc) @ whitener.T) ** 2).sum(axis=1)
            sums.add(part, (values - origin).T * np.sqrt(weights), weights, spreads(block, form))

    thread_map(add, range(len(parts)))
    if block.faces and not sums.weight.all():
        raise RuntimeError("Too few points meet all the constraints. Use method='slice'.")
    return sums.moments(origin, np.ones(len(origin)), n)


def from_exact_draws(block: Block, n: int, rng: Seed) -> BlockMoments:
    sizes = [part.stop - part.start for part in slices(n, -(-n // 64))]
    draw, streams = exact_draws(block, n), np.random.default_rng(rng).spawn(len(sizes))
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
        return {
            "seed": np.array(self._seed),
            **({} if self._order is None else {"order": self._order}),
        }

    @state.setter
    def state(self, state: dict[str, Array]) -> None:
        self._seed, self._order = int(state["seed"]), state.get("order")

    def _moments(self, block: Block, n: int) -> BlockMoments:
        if not is_tiltable(block):
            raise ValueError(f"Quasi-Monte Carlo is for the normal and t, not {block.family}.")
        if self._order is not None and len(self._order) != len(block.loc):
            raise ValueError(f"This rule was made for {len(self._order)} truncated coordinates.")
        proposal, size = Proposal(block, self._order), per_replicate(n)
        self._order, points = proposal.order, SobolPoints(proposal.size, self._seed)

        def replicate(index: int) -> Iterable[tuple[Array, Array]]:
            for drawn in map(proposal, points.blocks(slice(index, index + 1), 0, size)):
                yield proposal.to_data(drawn), np.exp(drawn.log_weight - proposal.log_bound)

        return _from_weighted(block, list(map(replicate, range(REPLICATES))), size * REPLICATES)
