"""Vecchia's approximation: each location depends on a few earlier ones, so cost is linear.

Rows at one location are split, exactly, into their mean and their contrasts. The contrasts are
pure nugget, and only the means are approximated, so repeats never use up a neighbour set.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

import truncell as tc
from censspatial._covariance import local
from censspatial._covariance.interface import Covariance, Factor, SingularCovarianceError
from censspatial._covariance.kernel import Kernel, Values
from censspatial._covariance.neighbours import earlier_neighbours, maximin_order
from truncell._kernels.lanes import WIDTH
from truncell._types import Array


def _contrasts(location: Array, counts: Array) -> sparse.csr_array:
    """Orthonormal contrasts within each location. Haar's put each row in only log2(count)."""
    n = len(location)
    rows = np.argsort(location, kind="stable")
    at = location[rows]
    first = (np.cumsum(counts) - counts)[at]
    position, result, span = np.arange(n) - first, sparse.csr_array((n - len(counts), n)), 1
    while span < counts.max():
        split = position - position % (2 * span) + span
        right = np.minimum(counts[at] - split, span)
        used = right > 0
        split, right = split[used], right[used]
        value = np.where(position[used] < split, right, -span) / np.sqrt(
            span * right * (span + right)
        )
        entries = value, (first[used] + split - at[used] - 1, rows[used])
        result, span = result + sparse.csr_array(entries, shape=result.shape), 2 * span
    return result


class VecchiaCovariance(Covariance):
    approximate = True

    def __init__(self, points: Array, kernel: Kernel, n_neighbors: int):
        super().__init__(points, kernel)
        self.n_neighbors = n_neighbors
        self.description = f"Vecchia, {n_neighbors} neighbours"
        self.places, self.location, counts = np.unique(
            points, axis=0, return_inverse=True, return_counts=True
        )
        self.location = self.location.ravel()
        self.shares = 1 / counts
        n = len(points)
        self.averages = sparse.csr_array(
            (self.shares[self.location], (self.location, np.arange(n)))
        )
        self.contrasts = _contrasts(self.location, counts)

    @cached_property
    def order(self) -> Array:
        return maximin_order(self.places)

    @cached_property
    def neighbours(self) -> Array:
        size = max(min(self.n_neighbors, len(self.places) - 1), 1)
        return earlier_neighbours(self.places, self.order, size)

    @cached_property
    def real_neighbours(self) -> Array:
        """`neighbours`, with padding (whose weight is 0) pointed at the first location."""
        return np.where(self.neighbours < 0, np.int32(self.order[0]), self.neighbours)

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.places)

    def factor(self, values: Values, wanted: Sequence[str] = ()) -> "VecchiaFactor":
        return VecchiaFactor(self, values, wanted)


class VecchiaFactor(Factor):
    def __init__(self, covariance: VecchiaCovariance, values: Values, wanted: Sequence[str]):
        self._covariance, self._values = covariance, values
        members = covariance.places, covariance.shares
        self._weights, self._variances, self.information = local.regress(
            covariance.kernel, values, wanted, *members, *members, covariance.neighbours
        )
        self._weights *= (covariance.neighbours >= 0)[:, None]
        variance = self._variances[:, 0]
        self.log_det = float(np.log(variance / covariance.shares).sum())
        self.traces = (1 / variance) @ self._variances[:, 1:]
        self._is_nugget = np.array([name == "tau2" for name in wanted], dtype=float)
        if repeats := covariance.contrasts.shape[0]:
            if (tau2 := values["tau2"]) == 0:
                raise SingularCovarianceError
            self.log_det += repeats * np.log(tau2)
            self.traces += self._is_nugget * repeats / tau2
            self.information += np.diag(self._is_nugget) * repeats / (2 * tau2**2)

    @cached_property
    def _root(self) -> sparse.csr_array:
        """F: a row for each location's innovation, then the contrasts."""
        covariance = self._covariance
        sites, m = covariance.neighbours.shape
        data = np.column_stack([np.ones(sites), -self._weights[:, 0]])
        data /= np.sqrt(self._variances[:, :1])
        index_type = sparse.get_index_dtype(maxval=data.size)
        columns = np.column_stack([np.arange(sites, dtype=index_type), covariance.real_neighbours])
        starts = np.arange(sites + 1, dtype=index_type) * (m + 1)
        root = sparse.csr_array((data.ravel(), columns.ravel(), starts), shape=(sites, sites))
        root = root @ covariance.averages
        if covariance.contrasts.shape[0]:
            root = sparse.vstack(
                [root, covariance.contrasts / np.sqrt(self._values["tau2"])], "csr"
            )
        return root

    def whiten(self, columns: Array) -> Array:
        return self._root @ columns

    def solve(self, columns: Array) -> Array:
        return self._root.T @ self.whiten(columns)

    def forms(self, columns: Array) -> Array:
        covariance, count = self._covariance, columns.shape[1]
        means = covariance.averages @ columns
        if spare := -count % WIDTH:
            means = np.pad(means, ((0, 0), (0, spare)))
        out = np.zeros((len(self.traces), means.shape[1]))
        lanes = means.reshape(len(means), -1, WIDTH)
        local.innovation_forms(
            covariance.real_neighbours, self._weights, self._variances, lanes, out
        )
        out = out[:, :count]
        if covariance.contrasts.shape[0]:
            within = covariance.contrasts @ columns
            squares = np.einsum("ij,ij->j", within, within) / self._values["tau2"] ** 2
            out += np.outer(self._is_nugget, squares)
        return out

    def precision_block(self, rows: Array) -> Array:
        columns = self._root[:, rows]
        return (columns.T @ columns).toarray()

    def censored_block(
        self, residual: Array, censored: Array, box: tuple[Array, Array], trend: Array | None = None
    ) -> tc.SparseTruncatedNormal:
        root, (lower, upper) = self._root[:, censored].tocsc(), box
        if trend is not None:
            # Integrating the coefficients out would fill the precision in, so they are sampled.
            root = sparse.hstack([root, sparse.csc_array(-self.whiten(trend))], "csc")
            free = np.full(trend.shape[1], np.inf)
            lower, upper = np.append(lower, -free), np.append(upper, free)
        return tc.SparseTruncatedNormal(root, self.whiten(residual), lower, upper)

    def kriging(self, points: Array) -> tuple[sparse.csr_array, Array]:
        covariance, sites = self._covariance, len(points)
        # A new site has no later ones to lean on, so it takes twice the neighbours.
        m = min(2 * covariance.n_neighbors, len(covariance.places))
        near = covariance.tree.query(points, m)[1].reshape(sites, m)
        members = covariance.places, covariance.shares
        found = local.regress(
            covariance.kernel, self._values, (), points, np.zeros(sites), *members, near
        )
        entries = found.weights.ravel(), near.ravel(), np.arange(sites + 1) * m
        weights = sparse.csr_array(entries, shape=(sites, len(covariance.places)))
        return weights @ covariance.averages, np.maximum(found.variances[:, 0], 0.0)

    def colour(self, noise: Array) -> Array:
        """Location means with this covariance, from standard normals (locations, draws)."""
        covariance, field = self._covariance, noise * np.sqrt(self._variances[:, :1])
        local.accumulate(covariance.order, covariance.real_neighbours, self._weights, field)
        return field
