"""Distributions in the units of the sweep kernels.

A position is ``(x - anchor) / unit``. The anchor lies in the box, so a narrow box far from the
location keeps its precision; the unit is the conditional standard deviation.
"""

import math
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from truncell._block import Block
from truncell._families.base import Family
from truncell._families.builtin import Normal
from truncell._families.table import underflow_error
from truncell._kernels.lanes import WIDTH, as_lanes, empty_lanes
from truncell._kernels.sweeps import (
    GIBBS,
    NORMAL,
    PULLS,
    TABULATED,
    dense_sweeps,
    normal_sweeps,
    sparse_sweeps,
    to_data_units,
)
from truncell._types import Array

# Reflections speed a coordinate's mean, and slow its square. They pay where the other coordinates
# hem it in, so their chance is this times the share of its variance that the others explain.
_MOST_REFLECTED = 0.8
_MOST_EXCHANGES = 12  # It mostly ends within five, if at all.
_AT_MODE = 1e-9  # conditional standard deviations


def _within(values: Array, lower: Array, upper: Array) -> Array:
    """``np.clip``, which with arrays for limits is several times slower."""
    raised = np.maximum(values, lower)
    return np.minimum(raised, upper, out=raised)


class Settings(NamedTuple):
    """How to sweep."""

    update: int
    overrelax: float | None  # None leaves it to the target
    thin: int


class Target:
    """What a set of chains needs from a distribution."""

    cost: int  # multiply-adds in a sweep

    def __init__(self, anchor: Array, unit: Array, lower: Array, upper: Array):
        self.anchor, self.unit, self._box = anchor, unit, np.array([lower, upper])[..., None]
        self.lower, self.upper = (lower - anchor) / unit, (upper - anchor) / unit

    def to_data(self, positions: Array) -> Array:
        """Columns of ``positions`` (p, n) in data units; held in the box against rounding."""
        values, box = np.empty(positions.shape), self._box[..., 0]
        to_data_units(np.ascontiguousarray(positions), self.anchor, self.unit, *box, values)
        return values

    def from_data(self, values: Array) -> Array:
        positions = (_within(values, *self._box) - self.anchor[:, None]) / self.unit[:, None]
        return as_lanes(positions)

    def starts(self, rng: np.random.Generator) -> Array:
        """Scattered starting values, (p, 8), in data units."""
        raise NotImplementedError

    def carry(self, position: Array) -> Array:
        """What the sweep keeps up to date beside the position."""
        raise NotImplementedError

    def sweep(self, settings: Settings, state: Any, n: int) -> tuple[Array, Array]:
        """Advance eight chains. Return positions (p, n, 8), and forms and radii (2, n, 8), which
        for the normal may be left at 0."""
        raise NotImplementedError


@lru_cache(maxsize=64)
def _radius_scales(family: Family, n_free: int, dim: int) -> tuple[float, float]:
    """A typical squared radius for the free coordinates, and a slice window for its log."""
    log_t, log_density = family._table(dim).radial_density(n_free / 2)
    bulk = log_t[log_density > log_density.max() - 3]
    return float(np.exp(log_t[np.argmax(log_density)])), float(np.clip(np.ptp(bulk), 0.1, 20) * 1.5)


@lru_cache(maxsize=64)
def _shells(family: Family, dim: int) -> tuple[float, float]:
    """The innermost and outermost scales at which the radius has a mode, if it has several.

    A mixture of scales separates into shells as the dimension grows, and coordinate updates then
    never cross between them.
    """
    if family._generator(dim).kind != TABULATED:
        return 1.0, 1.0
    log_t, log_density = family._table(dim).radial_density(dim / 2)
    log_t, log_density = log_t[::20], log_density[::20]
    inner = log_density[1:-1]
    peaks = (
        (inner > log_density[:-2] + 1e-6) & (inner >= log_density[2:]) & (inner > inner.max() - 30)
    )
    scales = np.sqrt(np.exp(log_t[1:-1][peaks]) / dim)
    return (scales[0], scales[-1]) if len(scales) > 1 else (1.0, 1.0)


class DenseTarget(Target):
    def __init__(self, block: Block):
        self.block = block
        whitener = block.whitener
        if whitener is None:
            whitener = linalg.lapack.dtrtri(block.cholesky, lower=True)[0]
        anchor = _within(block.loc, block.lower, block.upper)
        unit = 1 / np.sqrt(np.einsum("ij,ij->j", whitener, whitener))
        super().__init__(anchor, unit, block.lower, block.upper)
        self._root = whitener * unit
        self._shift = whitener @ (anchor - block.loc)
        self._precision = np.ascontiguousarray(self._root.T @ self._root)
        self._padded = np.zeros((len(unit), len(unit) + -len(unit) % PULLS))
        self._padded[:, : len(unit)] = self._precision
        self._pull = self._root.T @ self._shift
        self._generator = block.family._generator(block.dim)
        self._radius, self._window = (
            _radius_scales(block.family, block.n_free, block.dim) if block.n_free else (0.0, 0.0)
        )
        self._shells = inner, outer = _shells(block.family, block.dim)
        self._reach = 1.1 * math.log(outer / inner)
        self.cost = len(unit) * (len(unit) + 100)

    @cached_property
    def _mode(self) -> Array:
        if not self._shift.any():
            return self.anchor
        if (position := self._mode_by_faces()) is not None:
            return self.anchor + self.unit * position
        from scipy.optimize import nnls  # Slow to import.

        # The shortest whitened vector in the box, by Lawson and Hanson's reduction to
        # non-negative least squares. The box is eased a little, so that rounding cannot empty it.
        block, sd = self.block, np.sqrt(self.block.scale.diagonal())
        needed = (np.array([block.lower - block.loc, block.loc - block.upper]) / sd).ravel()
        faces, reach = np.isfinite(needed), needed.max()
        normals = np.vstack([block.cholesky / sd[:, None], -block.cholesky / sd[:, None]])
        system = np.vstack([normals[faces].T, np.maximum(needed[faces] / reach - 1e-9, -1e12)])
        goal = np.append(np.zeros(len(sd)), 1.0)
        gap = system @ nnls(system, goal, maxiter=50 * len(needed))[0] - goal
        white = gap[:-1] * reach / max(-gap[-1], 1e-15)
        return np.clip(block.loc + block.cholesky @ white, block.lower, block.upper)

    def _mode_by_faces(self) -> Array | None:
        """By the primal-dual active-set method, which is quick and may go round in circles."""
        position, force = np.zeros(len(self.unit)), self._pull
        for _ in range(_MOST_EXCHANGES):
            wanted = position - force
            position = _within(wanted, self.lower, self.upper)
            is_free = position == wanted
            force = self._pull + self._precision @ np.where(is_free, 0.0, position)
            try:
                position[is_free] = -np.linalg.solve(
                    self._precision[np.ix_(is_free, is_free)], force[is_free]
                )
            except np.linalg.LinAlgError:
                return None
            force = self._pull + self._precision @ position
            if (
                np.abs(_within(position - force, self.lower, self.upper) - position).max()
                < _AT_MODE
            ):
                return _within(position, self.lower, self.upper)
        return None

    def starts(self, rng: np.random.Generator) -> Array:
        # Chains start in both shells, so that a failure to cross shows in the diagnostics.
        noise = rng.standard_normal((len(self.unit), WIDTH)) * np.resize(self._shells, WIDTH)
        # Reflected, not clipped: a generator may be infinite at a corner of the box.
        values = self._mode[:, None] + self.block.cholesky @ noise
        return 2 * np.clip(values, *self._box) - values

    def carry(self, position: Array) -> Array:
        if self._generator.kind == NORMAL:  # No step depends on its form.
            return np.zeros((2, WIDTH))
        form = ((self._root @ position + self._shift[:, None]) ** 2).sum(axis=0)
        radius = self.block.n_free * np.square(self._shells) if self._reach else self._radius
        return np.array([form, np.resize(radius, WIDTH)])

    @cached_property
    def _reflections(self) -> Array:
        """The chance of one at each coordinate, where the chains do not say."""
        explained = 1 - self.unit**2 / self.block.scale.diagonal()
        return _MOST_REFLECTED * np.maximum(explained, 0.0)

    def sweep(self, settings: Settings, state: Any, n: int) -> tuple[Array, Array]:
        update, overrelax, thin = settings
        if update == GIBBS and self.block.family != Normal():
            raise ValueError(f"method='gibbs' is for the normal family, not {self.block.family}.")
        chances = self._reflections if overrelax is None else np.full(len(self.unit), overrelax)
        draws, carried = np.empty((len(self.unit), n, WIDTH)), np.zeros((2, n, WIDTH))
        if self._generator.kind == NORMAL and update != GIBBS and not self.block.faces:
            normal_sweeps(
                *(self._padded, self._pull, self.lower, self.upper),
                *(update, chances, thin, state.position, empty_lanes(PULLS), state.random, draws),
            )
            return draws, carried
        self._advance(
            *(*self._generator, self.block.n_free, self._window, self._reach),
            *(update, chances, thin, *state, draws, carried),
        )
        if self._generator.kind == TABULATED:
            end = self._generator.pieces[-1, 0]
            if carried[:, -1].sum(axis=0).max() > 0.9 * end:
                raise underflow_error(end)
        return draws, carried

    def _advance(self, *common: object) -> None:
        """Call the kernel, whose ``common`` arguments begin at the generator."""
        at_anchor = self._pull, self._shift @ self._shift
        dense_sweeps(self._precision, *at_anchor, self.lower, self.upper, *common)


def _unit_columns(matrix: sparse.csc_array) -> tuple[sparse.csc_array, Array]:
    """The columns scaled to length 1, and the factor of each."""
    factors = 1 / np.sqrt(np.add.reduceat(matrix.data**2, matrix.indptr[:-1]))
    scaled = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csc_array((scaled, matrix.indices, matrix.indptr), shape=matrix.shape), factors


def _by_columns(matrix: sparse.csc_array) -> tuple[Array, Array, Array]:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data


class SparseTarget(Target):
    def __init__(
        self,
        root: sparse.csc_array,
        shift: Array,
        lower: Array,
        upper: Array,
        directions: sparse.csc_array,
    ):
        self._root, unit = _unit_columns(root)
        super().__init__(np.clip(0.0, lower, upper), unit, lower, upper)
        self._shift = shift + root @ self.anchor
        columns, rates = self._root, directions
        if directions.shape[1]:
            along, lengths = _unit_columns((root @ directions).tocsc())
            columns = sparse.hstack([columns, along], "csc")
            rates = (
                sparse.diags_array(1 / unit) @ directions @ sparse.diags_array(lengths)
            ).tocsc()
        self._arrays = *_by_columns(columns), *_by_columns(rates)
        self.cost = 3 * (columns.nnz + rates.nnz) + 100 * columns.shape[1]

    def starts(self, rng: np.random.Generator) -> Array:
        return self.to_data(rng.standard_normal((len(self.unit), WIDTH)))

    def carry(self, position: Array) -> Array:
        return as_lanes(self._root @ position + self._shift[:, None])

    def sweep(self, settings: Settings, state: Any, n: int) -> tuple[Array, Array]:
        # What the other coordinates explain is not known without the inverse.
        settings = settings._replace(overrelax=settings.overrelax or 0.0)
        draws = empty_lanes(len(self.unit), n)
        sparse_sweeps(*self._arrays, self.lower, self.upper, *settings, *state, draws)
        return draws, np.zeros((2, n, WIDTH))
