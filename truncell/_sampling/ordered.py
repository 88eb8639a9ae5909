"""A chain of a normal vector that keeps the order of a set of intervals.

Coordinate i must lie below coordinate j if i's interval lies wholly below j's. Equal values and
overlapping intervals have no order. This is the constraint of the extended rank likelihood (Hoff
2007, Annals of Applied Statistics 1, 265).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from truncell._kernels.lanes import empty_lanes
from truncell._kernels.ordered import MoveDensity, OrderedState, PartialOrder, ordered_sweeps
from truncell._types import Array

_PIVOTS = 64  # They are even in normal scores, and so closest in the tails, where gaps are widest.


class IntervalCells(NamedTuple):
    """Intervals on the cells into which their K distinct finite ends cut the line.

    Cell ``2 k + 1`` is the point ``ends[k]``, and cell ``2 k`` the open gap below it. An interval
    is open unless it is a point, so "below 5" comes before 5, and that before "above 5".
    """

    ends: Array
    first: Array  # each interval's lowest cell
    last: Array


def interval_cells(lower: Array, upper: Array) -> IntervalCells:
    """Return the cells that each interval from ``lower`` to ``upper`` covers."""
    ends = np.unique([lower, upper])
    ends, is_point = ends[np.isfinite(ends)], lower == upper
    first = 2 * np.searchsorted(ends, lower, "right") - is_point
    return IntervalCells(ends, first, 2 * np.searchsorted(ends, upper) + is_point)


class OrderedChain:
    """One chain, whose density may be changed between its draws.

    It starts at ``position``, which must keep the order of the intervals from ``lower`` to
    ``upper``. Each column of ``blocks`` (n, b) marks coordinates that also move together; those
    among them that have a predecessor are left out.
    """

    def __init__(
        self,
        lower: Array,
        upper: Array,
        position: Array,
        blocks: sparse.sparray,
        rng: np.random.Generator,
    ):
        _, first, last = interval_cells(lower, upper)
        n = len(first)
        by_lower, by_upper = np.lexsort((last, first)), np.argsort(last, kind="stable")
        n_below = np.searchsorted(last[by_upper], first)
        first_above = np.searchsorted(first[by_lower], last, "right")

        blocks = sparse.csc_array(sparse.diags_array(1.0 * (n_below == 0)) @ blocks)
        blocks.eliminate_zeros()
        blocks = blocks[:, np.diff(blocks.indptr) > 1]
        members, block_starts = blocks.indices.astype(np.intp), blocks.indptr.astype(np.intp)

        reach = -special.ndtri(0.5 / (n + 2))
        shares = special.ndtr(np.linspace(-reach, reach, _PIVOTS))
        pivots = ((n + 2) * shares).astype(np.intp) - 1
        self._order = PartialOrder(
            by_lower, by_upper, n_below, first_above, members, block_starts, pivots
        )
        self._moves = sparse.hstack([sparse.eye_array(n), blocks, np.ones((n, 1))], "csc").T
        self._random = empty_lanes(4).view(np.uint64)
        self._random[:] = rng.integers(1, 2**64, self._random.shape, np.uint64)
        self.position = np.array(position, dtype=float)

    def set_density(self, root: Array | sparse.sparray, shift: Array, free: Array) -> None:
        """Sample from ``exp(-|root @ z + shift + free @ u|**2 / 2)``, with ``u`` integrated out.

        ``root`` is (m, n). ``free`` (m or more, k) may have further rows, as for a prior of ``u``.
        """
        self._root, self._shift = root, shift
        self._basis = np.linalg.qr(free)[0][: len(shift)]
        slopes = self._moves @ root.T  # of the residual, with a row for each move
        loadings = np.ascontiguousarray(slopes @ self._basis)
        curvature = (slopes * slopes).sum(axis=1) - np.vecdot(loadings, loadings)
        self._density = MoveDensity(*_compressed_rows(slopes), loadings, np.sqrt(curvature))

    def draw(self, n_draws: int, thin: int) -> Array:
        """Advance by ``n_draws * thin`` sweeps, and return every ``thin``-th as (n_draws, n)."""
        z = self.position
        residual = self._root @ z + self._shift
        projection = residual @ self._basis
        scratch = np.empty(len(z) + 1), np.empty_like(residual), np.empty_like(projection)
        state = OrderedState(z, residual, projection, self._random, *scratch)
        draws = np.empty((n_draws, len(z)))
        ordered_sweeps(self._density, self._order, state, thin, draws)
        return draws


def _compressed_rows(matrix: Array | sparse.csr_array) -> tuple[Array, Array, Array]:
    """Return a matrix's non-zero entries, their columns, and where each row's start."""
    if isinstance(matrix, np.ndarray):  # SciPy's conversion would take longer than the sweeps.
        rows, columns = np.nonzero(matrix)
        starts = np.searchsorted(rows, np.arange(len(matrix) + 1))
        return matrix[rows, columns], columns.astype(np.uint32), starts
    return matrix.data, matrix.indices.astype(np.uint32), matrix.indptr.astype(np.intp)
