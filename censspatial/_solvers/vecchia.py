"""Vecchia's approximation: each place depends on a few earlier ones, so cost is linear.

The density is the product over places of ``p(z_i | z at i's neighbours)`` (Vecchia 1988, Journal of
the Royal Statistical Society B 50, 297). A place is a set of rows with the same inputs. Its rows
are split, exactly, into their mean and their contrasts. The contrasts are pure noise, and only the
means are approximated, so repeats never use up a neighbour set.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from censspatial._covariance.covariance import Covariance
from censspatial._inputs import Inputs
from censspatial._parameters import Values
from censspatial._solvers import local
from censspatial._solvers.arrangement import arrange
from censspatial._solvers.blocks import TIED, with_ties
from censspatial._solvers.interface import (
    Residuals,
    SingularCovarianceError,
    Solver,
    Statistic,
    System,
)
from censspatial._solvers.local_kernels import accumulate, innovation_forms
from censspatial._solvers.sparse import SparseFactorisation, SparseKriging
from truncell._support import WIDTH, Array, empty_lanes, slices, thread_map

_KEPT_CHUNKS = 16  # of new sites: a few tens of MB
# Among many censored rows, chains ignore a neighbour that moves an innovation by less than this
# many standard deviations. In a national survey most do.
_NEGLIGIBLE, _PRUNED_FROM = 1e-5, 1000
_LEADING_WEIGHT = 0.8  # A neighbour with this much is one that a place follows almost alone.


def _contrasts(place: Array, counts: Array) -> sparse.csr_array:
    """Orthonormal contrasts within each place. Haar's put each row in only log2(count)."""
    n = len(place)
    rows = np.argsort(place, kind="stable")
    at = place[rows]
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


def _pruned(matrix: sparse.csr_array, negligible: float) -> sparse.csr_array:
    """In place."""
    matrix.data *= np.abs(matrix.data) >= negligible
    matrix.eliminate_zeros()
    return matrix


class VecchiaSolver(Solver):
    """Its neighbours suit a covariance near ``values``. With none, they go by plain distance."""

    def __init__(
        self, inputs: Inputs, covariance: Covariance, n_neighbors: int, values: Values | None = None
    ):
        super().__init__(inputs, covariance)
        self.n_neighbors = n_neighbors
        self.first, self.place, self.counts = self.inputs.grouping()
        self.places = local.Places(self.inputs.take(self.first), 1 / self.counts)
        entries = self.places.share[self.place], (self.place, np.arange(len(inputs)))
        self.averages = sparse.csr_array(entries)
        self.has_repeats = len(self.counts) < len(inputs)
        # From the rows to each place's mean, and then to each contrast: shape (n, n).
        self.split = sparse.vstack([self.averages, _contrasts(self.place, self.counts)], "csr")
        self.arrangement = arrange(covariance, values, self.places, n_neighbors)
        self._around: dict[bytes, Array] = {}

    @cached_property
    def neighbours(self) -> Array:
        return self.arrangement.earlier(self.n_neighbors)

    @cached_property
    def pattern(self) -> tuple[Array, Array]:
        """The columns and the rows' starts of a sparse matrix that holds each place with its
        neighbours, and then each contrast alone. Its columns are the rows of `split`; or where no
        place is repeated, already those of the data."""
        n, (sites, m) = len(self.inputs), self.neighbours.shape
        index_type = sparse.get_index_dtype(maxval=n + sites * m)
        # Padding has no weight, and is pointed at any place.
        columns = np.column_stack([np.arange(sites, dtype=index_type), self.neighbours.clip(0)])
        if not self.has_repeats:
            columns = self.first.astype(index_type)[columns]
        columns = np.append(columns, np.arange(sites, n, dtype=index_type))
        columns.flags.writeable = False  # Every root shares them, so none may sort them.
        rows = np.arange(n + 1, dtype=index_type)
        return columns, rows + m * np.minimum(rows, sites)

    def around(self, sites: local.Places) -> Array:
        """The neighbours of new sites. The last few sets are kept, since each draw of the
        parameters asks for the same."""
        key = sites.inputs.matrix().tobytes()
        if (near := self._around.get(key)) is None:
            if len(self._around) >= _KEPT_CHUNKS:
                self._around.clear()
            near = self._around[key] = self.arrangement.around(sites, self.n_neighbors)
        return near

    def factorise(self, values: Values, varied: Sequence[str] = ()) -> VecchiaFactorisation:
        return VecchiaFactorisation(self, values, varied)


class VecchiaFactorisation(SparseFactorisation):
    """``F`` has a row for each place's innovation ``(z_i - b' z_neighbours) / sqrt(v)``, then one
    for each contrast."""

    def __init__(self, solver: VecchiaSolver, values: Values, varied: Sequence[str]):
        self._solver = solver
        self._values = values
        places, noise = solver.places, solver.covariance.noise
        self._weights, self._variances, among_means = local.regress(
            solver.covariance, values, varied, places, places, solver.neighbours
        )
        variance = self._variances[:, 0]

        contrasts = places.inputs.take(np.repeat(np.arange(len(variance)), solver.counts - 1))
        self._contrast_noise = noise.variances(contrasts, values)
        if not self._contrast_noise.all():
            raise SingularCovarianceError
        changes = noise.derivatives(contrasts, varied)
        # The derivatives of the log of each contrast's variance, shape (q, contrasts).
        self._contrast_changes = np.zeros((len(varied), len(contrasts)))
        for k, name in enumerate(varied):
            self._contrast_changes[k] = changes.get(name, 0.0) / self._contrast_noise

        self.log_det = float(
            np.log(variance / places.share).sum() + np.log(self._contrast_noise).sum()
        )
        self._traces = (1 / variance) @ self._variances[:, 1:] + self._contrast_changes.sum(axis=1)
        self._information = among_means + self._contrast_changes @ self._contrast_changes.T / 2

    @property
    def traces(self) -> Array:
        return self._traces

    @property
    def information(self) -> Array:
        return self._information

    @cached_property
    def _innovations(self) -> sparse.csr_array:
        """``F``, on the solver's `pattern`."""
        columns, starts = self._solver.pattern
        sites, m = self._solver.neighbours.shape
        data = np.empty(len(columns))
        of_places = data[: starts[sites]].reshape(sites, m + 1)
        of_places[:, 0] = self._variances[:, 0] ** -0.5
        np.multiply(self._weights[:, 0], -of_places[:, :1], out=of_places[:, 1:])
        data[starts[sites] :] = self._contrast_noise**-0.5
        return sparse.csr_array((data, columns, starts), shape=(len(starts) - 1,) * 2)

    def root(self, rows: Array, negligible: float = 0.0) -> sparse.csc_array:
        """The columns of ``F`` for these ``rows``, without entries that are ``negligible``."""
        if not self._solver.has_repeats:
            return _pruned(self._innovations[:, rows], negligible).tocsc()
        # A mean's weights are at most 1, so what is negligible before the product is so after it.
        product = _pruned(self._innovations.copy(), negligible) @ self._solver.split[:, rows]
        return _pruned(product, negligible).tocsc()

    def whiten(self, columns: Array) -> Array:
        if self._solver.has_repeats:
            columns = self._solver.split @ columns
        return self._innovations @ columns

    def from_white(self, white: Array) -> Array:
        """``F.T @ white``."""
        columns = self._innovations.T @ white
        return self._solver.split.T @ columns if self._solver.has_repeats else columns

    def solve(self, columns: Array) -> Array:
        return self.from_white(self.whiten(columns))

    def forms(self, columns: Array) -> Array:
        count = columns.shape[1]
        halves = slices(count, WIDTH * math.ceil(count / (2 * WIDTH)))  # in whole vectors
        return np.hstack(
            thread_map(lambda half: self._forms(self._solver.split @ columns[:, half]), halves)
        )

    def draw_forms(self, residuals: Residuals) -> Statistic:
        of_exact = (self._solver.split @ residuals.exact)[:, None]
        by_draw = self._solver.split[:, residuals.censored]

        def forms(draws: Array) -> Array:
            split = by_draw @ draws
            split += of_exact
            return self._forms(split)

        return forms

    def _forms(self, split: Array) -> Array:
        """Of columns that are already `split`."""
        means, contrasts = np.split(split, [len(self._solver.counts)])
        count = means.shape[1]
        if count % WIDTH:
            means = np.pad(means, [(0, 0), (0, -count % WIDTH)])
        lanes = np.ascontiguousarray(means).reshape(len(means), -1, WIDTH)
        out = np.zeros((len(self.traces), means.shape[1]))
        room = empty_lanes(len(out) + WIDTH)
        innovation_forms(self._solver.neighbours, self._weights, self._variances, lanes, room, out)
        return out[:, :count] + self._contrast_changes / self._contrast_noise @ contrasts**2

    def precision_block(self, rows: Array) -> Array:
        columns = self.root(rows)
        return (columns.T @ columns).toarray()

    def _ties(self) -> tuple[Array, Array]:
        """Pairs of rows that move as one: at one place, or at places of which one all but fixes
        the other."""
        solver = self._solver
        field_variance = solver.covariance.field_variance(self._values)
        slight = (1 - TIED**2) * field_variance
        places = np.flatnonzero(self._variances[:, 0] < slight)
        slots = self._weights[places, 0].argmax(axis=1)
        is_led = self._weights[places, 0, slots] > _LEADING_WEIGHT
        leaders = solver.neighbours[places, slots]
        noise = solver.covariance.noise.variances(solver.inputs, self._values)
        repeats = np.flatnonzero((2 * noise < slight) & (solver.counts[solver.place] > 1))
        first = np.append(solver.first[places[is_led]], repeats)
        return first, solver.first[np.append(leaders[is_led], solver.place[repeats])]

    def known_trend_system(self, residuals: Residuals) -> System:
        negligible = 0.0
        if len(residuals.censored) > _PRUNED_FROM:
            total = sum(self._values[name] for name in self._solver.covariance.variances)
            negligible = _NEGLIGIBLE / total**0.5
        root = self.root(residuals.censored, negligible)
        directions = self._solver.block_shifts(residuals.censored)
        directions = with_ties(directions, *self._ties(), root.shape[0], residuals.censored)
        return System(
            root, self.whiten(residuals.exact), residuals.lower, residuals.upper, directions
        )

    def kriging(self, sites: Inputs) -> SparseKriging:
        solver, count = self._solver, len(sites)
        noiseless = local.Places(sites, np.zeros(count))
        near = solver.around(noiseless)
        found = local.regress(solver.covariance, self._values, (), noiseless, solver.places, near)
        site, slot = np.nonzero(near >= 0)
        entries = found.weights[site, 0, slot], (site, near[site, slot])
        weights = sparse.csr_array(entries, shape=(count, len(solver.counts)))
        return SparseKriging(weights @ solver.averages, np.maximum(found.variances[:, 0], 0.0))

    def colour(self, normals: Array) -> Array:
        """Means of places with this covariance, from standard ``normals`` (places, draws)."""
        solver = self._solver
        field = normals * np.sqrt(self._variances[:, :1])
        accumulate(solver.arrangement.order, solver.neighbours, self._weights, field)
        return field
