"""Distributions in the units of the sweep kernels.

A position is ``(x - origin) / unit``. The origin lies in the box, so a narrow box far from the
location keeps its precision; the unit is the conditional standard deviation.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from truncell._families.base import Family
from truncell._families.builtin import Normal
from truncell._families.table import underflow_error
from truncell._kernels.algorithm_1 import slice_sweeps
from truncell._kernels.arguments import (
    GIBBS,
    NORMAL,
    TABULATED,
    ChainGroup,
    SweepDensity,
    SweepSettings,
)
from truncell._kernels.lanes import WIDTH, as_lanes, empty_lanes, kernel
from truncell._kernels.sweeps import TILE, SparseColumns, normal_sweeps, sparse_sweeps
from truncell._linalg import invert_lower
from truncell._regions.block import EllipticalBlock
from truncell._sampling.mode import clip, mode_by_active_set, mode_by_least_squares
from truncell._types import Array

# Reflections speed a coordinate's mean, and slow its square. They pay where it depends strongly
# on the rest, so their chance is this times the share of its variance that the rest explain.
_MAX_OVERRELAX = 0.8


@kernel
def _to_data_units(positions: Array, origin: Array, unit: Array, box: Array, values: Array) -> None:
    """Fill ``values`` (p, n) from ``positions``, held in the ``box`` (2, p, 1) against rounding."""
    for j in range(len(values)):
        shift, scale, low, high = origin[j], unit[j], box[0, j, 0], box[1, j, 0]
        for k in range(values.shape[1]):
            values[j, k] = min(max(positions[j, k] * scale + shift, low), high)


class Target(ABC):
    """A distribution as a set of chains needs it."""

    cost: int  # the multiply-adds in a sweep

    def __init__(self, origin: Array, unit: Array, lower: Array, upper: Array):
        self.origin, self.unit, self._box = origin, unit, np.array([lower, upper])[..., None]
        self.lower, self.upper = (lower - origin) / unit, (upper - origin) / unit

    def to_data(self, positions: Array) -> Array:
        """Return ``positions`` (p, n) in data units."""
        values = np.empty(positions.shape)
        _to_data_units(np.ascontiguousarray(positions), self.origin, self.unit, self._box, values)
        return values

    def from_data(self, values: Array) -> Array:
        """Return the positions (p, 8) of ``values`` in data units, moved into the region."""
        return as_lanes((clip(values, *self._box) - self.origin[:, None]) / self.unit[:, None])

    def auto_overrelax(self) -> Array:
        """Return each coordinate's chance of a reflection under ``overrelax="auto"``."""
        return np.zeros(len(self.unit))

    @abstractmethod
    def starts(self, rng: np.random.Generator) -> Array:
        """Return scattered starting values (p, 8), in data units."""

    @abstractmethod
    def auxiliary(self, position: Array) -> Array:
        """Return the `ChainGroup.auxiliary` that goes with a position (p, 8)."""

    @abstractmethod
    def sweep(self, settings: SweepSettings, chains: ChainGroup, n: int) -> tuple[Array, Array]:
        """Advance eight chains by ``n`` kept steps.

        Return their positions (p, n, 8), and their quadratic forms and free squared radii
        (2, n, 8). The normal may leave the latter at 0.
        """


@lru_cache(maxsize=64)
def _radius_scales(family: Family, n_free: int, dim: int) -> tuple[float, float]:
    """Return a typical squared radius for the free coordinates, and a slice window for its log."""
    log_t, log_density = family._table(dim).radial_density(n_free / 2)
    bulk = log_t[log_density > log_density.max() - 3]
    return float(np.exp(log_t[np.argmax(log_density)])), float(np.clip(np.ptp(bulk), 0.1, 20) * 1.5)


@lru_cache(maxsize=64)
def _modal_scales(family: Family, dim: int) -> tuple[float, float]:
    """Return the least and greatest scales at which the radius has a mode; (1, 1) if unimodal.

    A mixture of scales separates into shells as the dimension grows, and coordinate updates then
    never cross between them.
    """
    if family._compiled_generator(dim).kind != TABULATED:
        return 1.0, 1.0
    log_t, log_density = family._table(dim).radial_density(dim / 2)
    log_t, log_density = log_t[::20], log_density[::20]
    inner = log_density[1:-1]
    is_mode = (inner > log_density[:-2] + 1e-6) & (inner >= log_density[2:])
    scales = np.sqrt(np.exp(log_t[1:-1][is_mode & (inner > inner.max() - 30)]) / dim)
    return (scales[0], scales[-1]) if len(scales) > 1 else (1.0, 1.0)


class DenseTarget(Target):
    """A block of any family, whose chains update one coordinate at a time."""

    def __init__(self, block: EllipticalBlock):
        self.block = block
        family, dim, n_free = block.family, block.dim, block.n_free
        whitener = invert_lower(block.cholesky) if block.whitener is None else block.whitener
        origin = clip(block.loc, block.lower, block.upper)
        unit = 1 / np.sqrt(np.einsum("ij,ij->j", whitener, whitener))
        super().__init__(origin, unit, block.lower, block.upper)
        # A position's quadratic form is |root @ position + shift|**2.
        self._root = whitener * unit
        self._shift = whitener @ (origin - block.loc)
        self._precision = np.ascontiguousarray(self._root.T @ self._root)
        self._padded = np.zeros((len(unit), len(unit) + -len(unit) % TILE))
        self._padded[:, : len(unit)] = self._precision
        self._generator = family._compiled_generator(dim)
        self._typical_radius, window = _radius_scales(family, n_free, dim) if n_free else (0.0, 0.0)
        self._modal_scales = inner, outer = _modal_scales(family, dim)
        self._density = SweepDensity(
            generator=self._generator,
            linear=self._root.T @ self._shift,
            constant=self._shift @ self._shift,
            lower=self.lower,
            upper=self.upper,
            dim=dim,
            n_free=n_free,
            radius_window=window,
            max_log_scaling=1.1 * math.log(outer / inner),
        )
        self.cost = len(unit) * (len(unit) + 100)

    @cached_property
    def _mode(self) -> Array:
        """The point of the box with the least quadratic form, in data units."""
        if not self._shift.any():
            return self.origin
        position = mode_by_active_set(self._precision, self._density.linear, self.lower, self.upper)
        if position is None:
            return mode_by_least_squares(self.block)
        return self.origin + self.unit * position

    def _start_noise(self, rng: np.random.Generator) -> Array:
        """Draw normal noise (p, 8) at both modal scales, so that a failure to cross shows."""
        return rng.standard_normal((len(self.unit), WIDTH)) * np.resize(self._modal_scales, WIDTH)

    def starts(self, rng: np.random.Generator) -> Array:
        values = self._mode[:, None] + self.block.cholesky @ self._start_noise(rng)
        # They are reflected, not clipped: a generator may be infinite at a corner of the box.
        return 2 * np.clip(values, *self._box) - values

    def auxiliary(self, position: Array) -> Array:
        if self._generator.kind == NORMAL:  # No step depends on its form.
            return np.zeros((2, WIDTH))
        form = ((self._root @ position + self._shift[:, None]) ** 2).sum(axis=0)
        modal_radii = self.block.n_free * np.square(self._modal_scales)
        radius = modal_radii if self._density.max_log_scaling else self._typical_radius
        return np.array([form, np.resize(radius, WIDTH)])

    def auto_overrelax(self) -> Array:
        explained = 1 - self.unit**2 / self.block.scale.diagonal()
        return _MAX_OVERRELAX * np.maximum(explained, 0.0)

    def sweep(self, settings: SweepSettings, chains: ChainGroup, n: int) -> tuple[Array, Array]:
        if settings.update == GIBBS and self.block.family != Normal():
            raise ValueError(f"method='gibbs' is for the normal family, not {self.block.family}.")
        draws, forms = np.empty((len(self.unit), n, WIDTH)), np.zeros((2, n, WIDTH))
        self._fill(settings, chains, draws, forms)
        if self._generator.kind == TABULATED:
            end = self._generator.pieces[-1, 0]
            if forms[:, -1].sum(axis=0).max() > 0.9 * end:
                raise underflow_error(end)
        return draws, forms

    def _fill(
        self, settings: SweepSettings, chains: ChainGroup, draws: Array, forms: Array
    ) -> None:
        """Fill the two results of `sweep`, by the kernel that suits this target."""
        if self._generator.kind == NORMAL and settings.update != GIBBS:
            normal_sweeps(self._padded, self._density, settings, chains, empty_lanes(TILE), draws)
        else:
            slice_sweeps(self._precision, self._density, settings, chains, draws, forms)


def _unit_columns(matrix: sparse.csc_array) -> tuple[sparse.csc_array, Array]:
    """Return the matrix with its columns scaled to length 1, and the factor of each."""
    factors = 1 / np.sqrt(np.add.reduceat(matrix.data**2, matrix.indptr[:-1]))
    scaled = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csc_array((scaled, matrix.indices, matrix.indptr), shape=matrix.shape), factors


def _kernel_columns(matrix: sparse.csc_array) -> SparseColumns:
    """Return the matrix's arrays with fixed index types, so that the kernel compiles once."""
    rows = matrix.indices.astype(np.int32, copy=False)
    return SparseColumns(matrix.indptr.astype(np.int64), rows, matrix.data)


class SparseTarget(Target):
    """The target of a `SparseTruncatedNormal`, which takes the same arguments.

    It has no automatic reflections, since their chances would need the precision's inverse.
    """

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
        self._shift = shift + root @ self.origin
        columns, lines = self._root, directions
        if directions.shape[1]:
            line_columns, factors = _unit_columns((root @ directions).tocsc())
            columns = sparse.hstack([columns, line_columns], "csc")
            lines = sparse.diags_array(1 / unit) @ directions @ sparse.diags_array(factors)
        self._columns, self._lines = _kernel_columns(columns), _kernel_columns(lines.tocsc())
        self.cost = 3 * (columns.nnz + lines.nnz) + 100 * columns.shape[1]

    def starts(self, rng: np.random.Generator) -> Array:
        return self.to_data(rng.standard_normal((len(self.unit), WIDTH)))

    def auxiliary(self, position: Array) -> Array:
        return as_lanes(self._root @ position + self._shift[:, None])

    def sweep(self, settings: SweepSettings, chains: ChainGroup, n: int) -> tuple[Array, Array]:
        draws = empty_lanes(len(self.unit), n)
        sparse_sweeps(self._columns, self._lines, self.lower, self.upper, settings, chains, draws)
        return draws, np.zeros((2, n, WIDTH))
