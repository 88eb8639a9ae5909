"""A truncated normal with a sparse precision, at a cost linear in its non-zeros."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from truncell import _checks
from truncell._diagnostics import variance_of_mean, warn_if_poor
from truncell._kernels.lanes import WIDTH
from truncell._moments.batch_means import BatchMeans
from truncell._sampling.chains import Chains, as_chains, flatten_draws
from truncell._sampling.targets import SparseTarget
from truncell._threads import serial_blas
from truncell._types import Array, Seed, Statistic


@dataclass(frozen=True)
class SparseMoments:
    """`Moments` without a p x p matrix.

    Attributes
    ----------
    mean, var, mean_se : ndarray, shape (p,)
    cov_root : ndarray, shape (p, r)
        Centred draws, scaled so that ``cov_root @ cov_root.T`` estimates the covariance.
    n_draws : int
    statistics : ndarray, shape (chains, steps, k), or None
    """

    mean: Array
    var: Array
    mean_se: Array
    cov_root: Array
    n_draws: int
    statistics: Array | None

    @property
    def ess(self) -> Array:
        """How many independent draws would give ``mean_se``."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.var / self.mean_se**2


def _checked_directions(directions: sparse.sparray | None, p: int) -> sparse.csc_array:
    """Return the user's directions as a (p, k) matrix, refusing zero or infinite columns."""
    matrix = sparse.csc_array((p, 0) if directions is None else directions, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if matrix.shape[0] != p:
        raise ValueError(f"Mismatched shapes: directions has {matrix.shape[0]} rows, not {p}.")
    if not (np.isfinite(matrix.data).all() and np.diff(matrix.indptr).all()):
        raise ValueError("Each column of directions must be finite, and not all 0.")
    return matrix


class SparseTruncatedNormal:
    """The density proportional to ``exp(-|root @ x + shift|**2 / 2)`` in a box.

    The precision is ``root.T @ root``, and the location is never solved for. Free coordinates are
    sampled with the others, because integrating them out would fill the precision in.

    Parameters
    ----------
    root : sparse array, shape (m, p)
        Of full column rank, which is not checked beyond empty columns.
    shift : array_like, shape (m,)
    lower, upper : array_like, shape (p,)
    directions : sparse array, shape (p, k), optional
        After the coordinates, each sweep takes a slice step along each column. Coordinates that are
        tightly bound to each other crawl one at a time, and stride when they move together.
    """

    def __init__(
        self,
        root: sparse.sparray,
        shift: ArrayLike,
        lower: ArrayLike,
        upper: ArrayLike,
        *,
        directions: sparse.sparray | None = None,
    ):
        self.root = sparse.csc_array(root, dtype=float)
        self.root.sum_duplicates()
        if not np.isfinite(self.root.data).all():
            raise ValueError("root must be finite, but holds NaN or an infinity.")
        if not abs(self.root).sum(axis=0).all():
            raise ValueError("root has an empty column, so the precision is singular.")
        self.shift = _checks.vector(shift, "shift", self.root.shape[0], finite=True)
        self.lower, self.upper = _checks.bounds(lower, upper, self.root.shape[1])
        self.directions = _checked_directions(directions, self.root.shape[1])

    @cached_property
    def _target(self) -> SparseTarget:
        """The distribution in the units of the sweep kernels."""
        return SparseTarget(self.root, self.shift, self.lower, self.upper, self.directions)

    def sample(
        self,
        n: int,
        *,
        burn_in: int | None = None,
        thin: int = 1,
        method: str | Chains = "slice",
        rng: Seed = None,
    ) -> Array:
        """Draws of shape (n, p), as `TruncatedElliptical.sample` makes them from chains."""
        n, chains = _checks.count(n, "n"), as_chains(method, rng)
        return flatten_draws(chains._draw(self._target, -(-n // chains.n_chains), burn_in, thin), n)

    @serial_blas()
    def moments(
        self,
        n: int = 1000,
        *,
        burn_in: int | None = None,
        thin: int = 3,
        method: str | Chains = "slice",
        statistic: Statistic | None = None,
        max_rank: int | None = None,
        rng: Seed = None,
    ) -> SparseMoments:
        """As `TruncatedElliptical.moments`.

        ``cov_root`` keeps about ``max_rank`` evenly spaced draws: by default as many as fit in
        256 MB, and at least one of each chain.
        """
        n, chains, target = _checks.count(n, "n"), as_chains(method, rng), self._target
        p = len(target.unit)
        batches = BatchMeans(chains, target, n, 1, statistic)
        max_rank = 2**25 // p if max_rank is None else _checks.count(max_rank, "max_rank")
        every = min(-(-n // max(max_rank, 1)), max(n // chains.n_chains, 1))
        kept_draws: list[list[Array]] = [[] for _ in range(0, chains.n_chains, WIDTH)]

        def consume(group: int, kept: slice, draws: Array, _: Array) -> None:
            is_kept = batches.add(group, kept, draws) > 0
            is_kept[np.arange(kept.start, kept.stop) % every != every - 1] = False
            if is_kept.any():
                kept_draws[group].append(draws[:, is_kept])

        chains._run(target, batches.steps, burn_in, thin, consume)
        mean = batches.sums.sum(axis=(0, 2, 3)) / n
        root = np.concatenate([block for group in kept_draws for block in group], axis=1)
        root -= mean[:, None]
        root *= target.unit[:, None] / np.sqrt(root.shape[1])
        result = SparseMoments(
            target.origin + target.unit * mean,
            (batches.squares.sum(axis=0) / n - mean**2) * target.unit**2,
            np.sqrt(variance_of_mean(batches.means())),
            root,
            n,
            batches.statistics(),
        )
        if isinstance(method, str):
            warn_if_poor(result.ess, n)
        return result
