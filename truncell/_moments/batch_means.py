"""Batch means of Markov chains, accumulated as the draws are made."""

import numpy as np

from truncell._kernels.elementary import total
from truncell._kernels.lanes import WIDTH, kernel, load, splat, store
from truncell._sampling.chains import Chains
from truncell._sampling.targets import Target
from truncell._types import Array, Statistic


@kernel
def _add_to_batches(draws: Array, batch: Array, sums: Array, squares: Array) -> None:
    """Add ``draws`` (p, n, 8) to their batches' ``sums`` (p, batches, 8) and to ``squares``."""
    p, n = draws.shape[:2]
    for j in range(p):
        square = splat(0.0)
        for step in range(n):
            value, slot = load(draws, j * n + step), j * sums.shape[1] + batch[step]
            store(sums, slot, load(sums, slot) + value)
            square += value * value
        squares[j] += total(square)


class BatchMeans:
    """Batch means and statistics of exactly ``n`` draws, in constant memory."""

    def __init__(
        self, chains: Chains, target: Target, n: int, batches: int, statistic: Statistic | None
    ):
        self._unit, self._n_chains = target.unit, chains.n_chains
        self._statistic = statistic and (lambda draws: statistic(target.to_data(draws)))
        self._full_steps, remainder = divmod(n, chains.n_chains)
        self.steps = self._full_steps + bool(remainder)
        self._batches = self._full_steps if self._full_steps <= 2 * batches else batches
        chain = np.arange(chains._n_groups * WIDTH).reshape(-1, WIDTH)
        self._lengths = (chain < chains.n_chains) * (self._full_steps + (chain < remainder))
        p = len(target.unit)
        # A last, incomplete step goes to a batch of its own, which the errors ignore.
        self.sums = np.zeros((chains._n_groups, p, self._batches + bool(remainder), WIDTH))
        self.squares = np.zeros((chains._n_groups, p))
        self._statistics: list[list[Array]] = [[] for _ in chain]

    def add(self, group: int, kept: slice, draws: Array) -> Array:
        """Add a group's draws (p, steps, 8), and return their weights (steps, 8).

        Draws beyond the first ``n`` are set to 0 and have weight 0. The others have weight 1.
        """
        steps = np.arange(kept.start, kept.stop)
        if self._statistic:
            values = self._statistic(draws.reshape(len(draws), -1))
            self._statistics[group].append(values.reshape(-1, len(steps), WIDTH))
        counted = steps[:, None] < self._lengths[group]
        if not counted.all():
            draws[:, ~counted] = 0.0
        batch = steps * self._batches // max(self._full_steps, 1)
        _add_to_batches(draws, batch, self.sums[group], self.squares[group])
        return counted.astype(float)

    def means(self) -> Array:
        """Return the batch means (chains, batches, p) in data units, less the target's origin."""
        edges = -(-np.arange(self._batches + 1) * self._full_steps // max(self._batches, 1))
        means = self.sums[:, :, : self._batches] / np.diff(edges)[:, None]
        shape = len(means) * WIDTH, self._batches, means.shape[1]
        return means.transpose(0, 3, 2, 1).reshape(shape)[: self._n_chains] * self._unit

    def statistics(self) -> Array | None:
        """Return every draw's statistic (chains, steps, k), once the run has ended."""
        if not self._statistic:
            return None
        by_group = [np.concatenate(blocks, axis=1).T for blocks in self._statistics]
        self._statistic, self._statistics = None, []  # The function may be large, or not pickle.
        return np.concatenate(by_group)[: self._n_chains]
