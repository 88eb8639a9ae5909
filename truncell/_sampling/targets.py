"""Distributions in the units of the sweep kernels.

A position is ``(x - anchor) / unit``. The anchor lies in the box, so a narrow box far from the
location keeps its precision; the unit is the conditional standard deviation.
"""

import math
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import linalg, sparse

from truncell._block import Block
from truncell._families.base import Family
from truncell._families.builtin import Normal
from truncell._families.table import underflow_error
from truncell._kernels.lanes import WIDTH
from truncell._kernels.sweeps import GIBBS, TABULATED, dense_sweeps, sparse_sweeps
from truncell._types import Array


class Target:
    """What a set of chains needs from a distribution."""

    cost: int  # multiply-adds in a sweep

    def __init__(self, anchor: Array, unit: Array, lower: Array, upper: Array):
        self.anchor, self.unit, self._box = anchor, unit, (lower[:, None], upper[:, None])
        self.lower, self.upper = (lower - anchor) / unit, (upper - anchor) / unit

    def to_data(self, positions: Array) -> Array:
        """Columns of ``positions`` (p, n) in data units; held in the box against rounding."""
        values = positions * self.unit[:, None]
        values += self.anchor[:, None]
        return np.clip(values, *self._box, out=values)

    def from_data(self, values: Array) -> Array:
        positions = (np.clip(values, *self._box) - self.anchor[:, None]) / self.unit[:, None]
        return np.ascontiguousarray(positions)

    def starts(self, rng: np.random.Generator) -> Array:
        """Scattered starting values, (p, 8), in data units."""
        raise NotImplementedError

    def carry(self, position: Array) -> Array:
        """What the sweep keeps up to date beside the position."""
        raise NotImplementedError

    def sweep(self, settings: tuple[int, float, int], state: Any, n: int) -> tuple[Array, Array]:
        """Advance eight chains. Return positions (p, n, 8), and forms and radii (2, n, 8)."""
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
        self._whitener = linalg.lapack.dtrtri(block.cholesky, lower=True)[0]
        anchor = np.clip(block.loc, block.lower, block.upper)
        unit = 1 / np.linalg.norm(self._whitener, axis=0)
        super().__init__(anchor, unit, block.lower, block.upper)
        self._root = self._whitener * unit
        self._shift = self._whitener @ (anchor - block.loc)
        self._precision = np.ascontiguousarray(self._root.T @ self._root)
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

    def starts(self, rng: np.random.Generator) -> Array:
        # Chains start in both shells, so that a failure to cross shows in the diagnostics.
        noise = rng.standard_normal((len(self.unit), WIDTH)) * np.resize(self._shells, WIDTH)
        # Reflected, not clipped: a generator may be infinite at a corner of the box.
        values = self._mode[:, None] + self.block.cholesky @ noise
        return 2 * np.clip(values, *self._box) - values

    def carry(self, position: Array) -> Array:
        form = ((self._root @ position + self._shift[:, None]) ** 2).sum(axis=0)
        radius = self.block.n_free * np.square(self._shells) if self._reach else self._radius
        return np.array([form, np.resize(radius, WIDTH)])

    def sweep(self, settings: tuple[int, float, int], state: Any, n: int) -> tuple[Array, Array]:
        if settings[0] == GIBBS and self.block.family != Normal():
            raise ValueError(f"method='gibbs' is for the normal family, not {self.block.family}.")
        draws, carried = np.empty((len(self.unit), n, WIDTH)), np.empty((2, n, WIDTH))
        self._advance(
            *(*self._generator, self.block.n_free, self._window, self._reach),
            *(*settings, *state, draws, carried),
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
        return np.ascontiguousarray(self._root @ position + self._shift[:, None])

    def sweep(self, settings: tuple[int, float, int], state: Any, n: int) -> tuple[Array, Array]:
        draws = np.empty((len(self.unit), n, WIDTH))
        sparse_sweeps(*self._arrays, self.lower, self.upper, *settings, *state, draws)
        return draws, np.zeros((2, n, WIDTH))
