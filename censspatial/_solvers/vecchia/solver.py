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
from censspatial._solvers.blocks import TIED_CORRELATION, with_ties
from censspatial._solvers.interface import (
    Factorisation,
    Kriging,
    Residuals,
    SingularCovarianceError,
    Solver,
    Statistic,
    System,
)
from censspatial._solvers.vecchia.arrangement import arrange
from censspatial._solvers.vecchia.kernels import accumulate, innovation_forms
from censspatial._solvers.vecchia.regressions import Places, regress
from truncell._support import WIDTH, Array, empty_lanes, slices, thread_map

_CACHED_CHUNKS = 16  # The neighbours of so many chunks of new sites take a few tens of MB.
# Above _PRUNED_FROM censored rows, chains ignore a neighbour that moves an innovation by less than
# _NEGLIGIBLE standard deviations. In a national survey most do.
_NEGLIGIBLE, _PRUNED_FROM = 1e-5, 1000
_DOMINANT_WEIGHT = 0.8  # A neighbour with this weight determines a place almost alone.


def _contrasts(place: Array, counts: Array) -> sparse.csr_array:
    """Return orthonormal contrasts (n - places, n) within places, given each row's ``place`` and
    each place's count of rows. They are Haar wavelets, so a row is in only log2(count) of them."""
    n = len(place)
    rows = np.argsort(place, kind="stable")
    place = place[rows]
    start = (np.cumsum(counts) - counts)[place]
    position = np.arange(n) - start
    contrasts, span = sparse.csr_array((n - len(counts), n)), 1
    while span < counts.max():
        # Each contrast sets the ``span`` rows before a split against up to as many after it.
        split = position - position % (2 * span) + span
        n_after = np.minimum(counts[place] - split, span)
        used = n_after > 0
        split, n_after = split[used], n_after[used]
        norm = np.sqrt(span * n_after * (span + n_after))
        value = np.where(position[used] < split, n_after, -span) / norm
        entries = value, (start[used] + split - place[used] - 1, rows[used])
        contrasts = contrasts + sparse.csr_array(entries, shape=contrasts.shape)
        span *= 2
    return contrasts


def _prune(matrix: sparse.csr_array, negligible: float) -> sparse.csr_array:
    """Remove zeros and entries below ``negligible`` in size from ``matrix``, and return it."""
    if negligible:
        matrix.data *= np.abs(matrix.data) >= negligible
    matrix.eliminate_zeros()
    return matrix


class VecchiaSolver(Solver):
    """Vecchia's solver, with neighbours chosen for ``values`` if given, or else by distance."""

    def __init__(
        self, inputs: Inputs, covariance: Covariance, n_neighbors: int, values: Values | None = None
    ):
        super().__init__(inputs, covariance)
        self.n_neighbors = n_neighbors
        self.first, self.place, self.counts = self.inputs.grouping()
        self.places = Places(self.inputs.take(self.first), 1 / self.counts)
        entries = self.places.noise_share[self.place], (self.place, np.arange(len(inputs)))
        self.averages = sparse.csr_array(entries)
        self.has_repeats = len(self.counts) < len(inputs)
        # This matrix (n, n) maps the rows to each place's mean, and then to each contrast.
        self.split = sparse.vstack([self.averages, _contrasts(self.place, self.counts)], "csr")
        self.arrangement = arrange(covariance, values, self.places, n_neighbors)
        self._cache: dict[bytes, Array] = {}

    @cached_property
    def neighbours(self) -> Array:
        """The earlier places (places, m) on which each place is conditioned, padded with -1."""
        return self.arrangement.earlier_neighbours(self.n_neighbors)

    @cached_property
    def sparsity(self) -> tuple[Array, Array]:
        """The CSR indices and index pointers of the innovations: each place with its neighbours,
        and then each contrast alone. The indices count the rows of `split`; or where no place is
        repeated, those of the data."""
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

    def site_neighbours(self, sites: Places) -> Array:
        """Return the neighbours of new sites. The last few answers are cached, since each draw of
        the parameters asks for the same."""
        key = sites.inputs.matrix().tobytes()
        if (neighbours := self._cache.get(key)) is None:
            if len(self._cache) >= _CACHED_CHUNKS:
                self._cache.clear()
            neighbours = self.arrangement.site_neighbours(sites, self.n_neighbors)
            self._cache[key] = neighbours
        return neighbours

    def factorise(self, values: Values, varied: Sequence[str] = ()) -> VecchiaFactorisation:
        return VecchiaFactorisation(self, values, varied)


class VecchiaFactorisation(Factorisation):
    """A factorisation whose whitener ``F`` has a row for each place's standardised innovation
    ``(z_i - b' z_neighbours) / sqrt(v)``, and then one for each contrast."""

    def __init__(self, solver: VecchiaSolver, values: Values, varied: Sequence[str]):
        self._solver = solver
        self._values = values
        places, noise = solver.places, solver.covariance.noise
        self._weights, self._variances, self._mean_information = regress(
            solver.covariance, values, varied, places, places, solver.neighbours
        )
        variance = self._variances[:, 0]

        contrasts = places.inputs.take(np.repeat(np.arange(len(variance)), solver.counts - 1))
        self._contrast_noise = noise.variances(contrasts, values)
        if not self._contrast_noise.all():
            raise SingularCovarianceError
        derivatives = noise.derivatives(contrasts, varied)
        # These are the derivatives (q, contrasts) of the log of each contrast's variance.
        self._contrast_slopes = np.zeros((len(varied), len(contrasts)))
        for k, name in enumerate(varied):
            self._contrast_slopes[k] = derivatives.get(name, 0.0) / self._contrast_noise

        log_det = np.log(variance / places.noise_share).sum() + np.log(self._contrast_noise).sum()
        self.log_det = float(log_det)

    @cached_property
    def traces(self) -> Array:
        variances = self._variances
        return (1 / variances[:, 0]) @ variances[:, 1:] + self._contrast_slopes.sum(axis=1)

    @cached_property
    def information(self) -> Array:
        return self._mean_information + self._contrast_slopes @ self._contrast_slopes.T / 2

    @cached_property
    def _innovations(self) -> sparse.csr_array:
        """The matrix ``A`` (n, n) with ``F = A @ split`` if places repeat, and else ``F = A``."""
        columns, starts = self._solver.sparsity
        sites, m = self._solver.neighbours.shape
        data = np.empty(len(columns))
        place_rows = data[: starts[sites]].reshape(sites, m + 1)
        place_rows[:, 0] = self._variances[:, 0] ** -0.5
        np.multiply(self._weights[:, 0], -place_rows[:, :1], out=place_rows[:, 1:])
        data[starts[sites] :] = self._contrast_noise**-0.5
        return sparse.csr_array((data, columns, starts), shape=(len(starts) - 1,) * 2)

    def root(self, rows: Array, negligible: float = 0.0) -> sparse.csc_array:
        """Return the columns of ``F`` for these ``rows``, without ``negligible`` entries."""
        innovations = self._innovations
        if not self._solver.has_repeats:
            return _prune(innovations[:, rows], negligible).tocsc()
        if negligible:
            # A mean's weights are at most 1, so what is negligible here is so in the product.
            innovations = _prune(innovations.copy(), negligible)
        return _prune(innovations @ self._solver.split[:, rows], negligible).tocsc()

    def whiten(self, columns: Array) -> Array:
        if self._solver.has_repeats:
            columns = self._solver.split @ columns
        return self._innovations @ columns

    def whiten_transposed(self, white: Array) -> Array:
        """Return ``F.T @ white``."""
        columns = self._innovations.T @ white
        return self._solver.split.T @ columns if self._solver.has_repeats else columns

    def solve(self, columns: Array) -> Array:
        return self.whiten_transposed(self.whiten(columns))

    def forms(self, columns: Array) -> Array:
        count, split = columns.shape[1], self._solver.split
        halves = slices(count, WIDTH * math.ceil(count / (2 * WIDTH)))  # in whole vectors
        forms = thread_map(lambda half: self._split_forms(split @ columns[:, half]), halves)
        return np.hstack(forms)

    def quadratic_forms_of_draws(self, residuals: Residuals) -> Statistic:
        exact = (self._solver.split @ residuals.exact)[:, None]
        split_censored = self._solver.split[:, residuals.censored]

        def forms(draws: Array) -> Array:
            split = split_censored @ draws
            split += exact
            return self._split_forms(split)

        return forms

    def _split_forms(self, split: Array) -> Array:
        """Return the `forms` of columns that are already ``split`` into means and contrasts."""
        means, contrasts = np.split(split, [len(self._solver.counts)])
        count = means.shape[1]
        if count % WIDTH:
            means = np.pad(means, [(0, 0), (0, -count % WIDTH)])
        lanes = np.ascontiguousarray(means).reshape(len(means), -1, WIDTH)
        out = np.zeros((len(self._contrast_slopes), means.shape[1]))
        work = empty_lanes(len(out) + WIDTH)
        innovation_forms(self._solver.neighbours, self._weights, self._variances, lanes, work, out)
        return out[:, :count] + self._contrast_slopes / self._contrast_noise @ contrasts**2

    def precision_block(self, rows: Array) -> Array:
        columns = self.root(rows)
        return (columns.T @ columns).toarray()

    def _tied_pairs(self) -> tuple[Array, Array]:
        """Return the first and the second rows of the pairs that must move as one: repeats with
        little noise, and places of which one all but determines the other."""
        solver = self._solver
        tied_variance = (1 - TIED_CORRELATION**2) * solver.covariance.field_variance(self._values)
        places = np.flatnonzero(self._variances[:, 0] < tied_variance)
        slots = self._weights[places, 0].argmax(axis=1)
        is_tied = self._weights[places, 0, slots] > _DOMINANT_WEIGHT
        partners = solver.neighbours[places, slots]
        noise = solver.covariance.noise.variances(solver.inputs, self._values)
        repeats = np.flatnonzero((2 * noise < tied_variance) & (solver.counts[solver.place] > 1))
        first = np.append(solver.first[places[is_tied]], repeats)
        return first, solver.first[np.append(partners[is_tied], solver.place[repeats])]

    def system(self, residuals: Residuals, trend: Array | None = None) -> System:
        exact, censored, lower, upper = residuals
        negligible = 0.0
        if len(censored) > _PRUNED_FROM:
            total = sum(self._values[name] for name in self._solver.covariance.variances)
            negligible = _NEGLIGIBLE / total**0.5
        root = self.root(censored, negligible)
        shifts = self._solver.block_shifts(censored)
        directions = with_ties(shifts, *self._tied_pairs(), len(exact), censored)
        return self._with_trend(System(root, self.whiten(exact), lower, upper, directions), trend)

    def kriging(self, sites: Inputs) -> Kriging:
        solver, count = self._solver, len(sites)
        noiseless = Places(sites, np.zeros(count))
        neighbours = solver.site_neighbours(noiseless)
        fitted = regress(solver.covariance, self._values, (), noiseless, solver.places, neighbours)
        site, slot = np.nonzero(neighbours >= 0)
        entries = fitted.weights[site, 0, slot], (site, neighbours[site, slot])
        weights = sparse.csr_array(entries, shape=(count, len(solver.counts)))
        return Kriging(weights @ solver.averages, np.maximum(fitted.variances[:, 0], 0.0))

    def unwhiten(self, normals: Array) -> Array:
        """Return draws of the places' means, made from standard ``normals`` (places, draws)."""
        field = normals * np.sqrt(self._variances[:, :1])
        accumulate(self._solver.arrangement.order, self._solver.neighbours, self._weights, field)
        return field
