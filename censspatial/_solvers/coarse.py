"""Vecchia's approximation, with the terms that take few values handled exactly beside it.

A laboratory's offset, or the spatial field at forty wells visited for years, is shared by far more
rows than a neighbour set holds. Such *coarse* terms are ``Z K Z'``, where ``Z`` (n, L) marks each
row's level and ``K`` is the covariance of the levels. With ``V`` the rest, ``K = R R'`` and
``M = I + R' Z' V^-1 Z R``, Woodbury's identity gives

    S^-1 = V^-1 - V^-1 Z R M^-1 R' Z' V^-1,    log|S| = log|V| + log|M|.

The levels' effects are sampled with the censored values, as further free coordinates.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from censspatial._covariance.covariance import Covariance
from censspatial._covariance.terms import Term
from censspatial._inputs import Inputs
from censspatial._parameters import Values
from censspatial._solvers.blocks import marks, shifts
from censspatial._solvers.interface import Kriging, Residuals, Solver, System
from censspatial._solvers.sparse import SparseFactorisation, SparseKriging
from censspatial._solvers.vecchia import VecchiaSolver
from truncell._support import Array

_MOST_LEVELS = 128  # in all; each adds a dense column to a sweep, and these four times its cost
_FEWEST_PLACES = 2  # to a level, on average; with fewer, neighbour sets hold a level's rows


def coarse_parts(inputs: Inputs, covariance: Covariance) -> list[Covariance]:
    """The terms to handle exactly, joined where they divide the rows into the same levels. Those
    with the most levels are always left to Vecchia."""
    if len(covariance.terms) == 1:
        return []
    alike: dict[tuple[int, bytes], list[Term]] = {}
    for term in covariance.terms:
        first, group, _ = inputs.only(term.inputs).grouping()
        alike.setdefault((len(first), first[group].tobytes()), []).append(term)
    read = (name for term in covariance.terms for name in term.inputs)
    places = len(inputs.only(read).grouping().sizes)
    parts, total = [], 0
    for (levels, _), terms in sorted(alike.items(), key=lambda item: item[0][0])[:-1]:
        total += levels
        if total <= _MOST_LEVELS and _FEWEST_PLACES * levels <= places:
            parts.append(replace(covariance, terms=tuple(terms)))
    return parts


class CoarseSolver(Solver):
    def __init__(
        self,
        inputs: Inputs,
        covariance: Covariance,
        n_neighbors: int,
        values: Values,
        parts: list[Covariance],
    ):
        super().__init__(inputs, covariance)
        coarse = [term for part in parts for term in part.terms]
        rest = tuple(term for term in covariance.terms if term not in coarse)
        self.fine = VecchiaSolver(inputs, replace(covariance, terms=rest), n_neighbors, values)
        self.parts = parts
        groupings = [inputs.only(part.terms[0].inputs).grouping() for part in parts]
        self.levels = [inputs.take(grouping.first) for grouping in groupings]
        self.marks = sparse.hstack([marks(grouping.group) for grouping in groupings], "csr")

    def factorise(self, values: Values, varied: Sequence[str] = ()) -> CoarseFactorisation:
        return CoarseFactorisation(self, values, varied)

    def among_levels(self, values: Values, varied: Sequence[str]) -> tuple[Array, dict[str, Array]]:
        """``K``, and its derivatives."""
        found = [
            part.pairs(part.crossed_lags(levels, levels), values, varied)
            for part, levels in zip(self.parts, self.levels, strict=True)
        ]
        names = [name for _, changes in found for name in changes]
        derivatives = {
            name: linalg.block_diag(*(changes.get(name, 0 * block) for block, changes in found))
            for name in names
        }
        return linalg.block_diag(*(block for block, _ in found)), derivatives


class CoarseFactorisation(SparseFactorisation):
    """With ``F`` the root of ``V^-1``, the columns ``Q = [F Z R; -I] M^(-1/2)`` are orthonormal,
    and the root of ``S^-1`` is ``(I - Q Q') [F; 0]``."""

    def __init__(self, solver: CoarseSolver, values: Values, varied: Sequence[str]):
        self._solver = solver
        self._values = values
        self._among, by_name = solver.among_levels(values, varied)
        self._is_coarse = np.array([name in by_name for name in varied], dtype=bool)
        self._changes = [by_name[name] for name in varied if name in by_name]
        self._fine = solver.fine.factorise(values, [name for name in varied if name not in by_name])

        # The symmetric root moves smoothly with the parameters, as chains that live on need.
        eigenvalues, vectors = np.linalg.eigh(self._among)
        root = vectors * np.sqrt(np.maximum(eigenvalues, 0)) @ vectors.T
        stacked = np.vstack([self._fine.whiten(solver.marks @ root), -np.eye(len(root))])
        triangle = np.linalg.cholesky(stacked.T @ stacked)
        inverse = linalg.solve_triangular(triangle, np.eye(len(root)), lower=True).T
        self.log_det = self._fine.log_det + 2 * float(np.log(triangle.diagonal()).sum())
        self._q = stacked @ inverse
        self._q_top = self._q[: len(solver.inputs)]
        self._effect_root = solver.marks @ (root @ inverse)  # of the effects' covariance given data

    def _by_parameter(self, fine: Array, coarse: list[Array] | list[float]) -> Array:
        merged = np.empty((len(self._is_coarse), *fine.shape[1:]))
        merged[~self._is_coarse] = fine
        merged[self._is_coarse] = np.reshape(coarse, (-1, *fine.shape[1:]))
        return merged

    @cached_property
    def summaries(self) -> Array:
        """``Z' S^-1``."""
        return self.solve(self._solver.marks.toarray()).T

    @cached_property
    def _level_precision(self) -> Array:
        """``Z' S^-1 Z``."""
        return self.summaries @ self._solver.marks

    @cached_property
    def traces(self) -> Array:
        fine = self._fine.traces - self._fine.forms(self._effect_root).sum(axis=1)
        coarse = [float(np.vdot(self._level_precision, each)) for each in self._changes]
        return self._by_parameter(fine, coarse)

    @cached_property
    def information(self) -> Array:
        """Exact among the coarse terms; for the rest, as if the effects were known. It only scales
        steps, so that serves."""
        information = np.zeros((len(self._is_coarse), len(self._is_coarse)))
        information[np.ix_(~self._is_coarse, ~self._is_coarse)] = self._fine.information
        products = [self._level_precision @ each for each in self._changes]
        among = [[np.vdot(first.T, second) / 2 for first in products] for second in products]
        information[np.ix_(self._is_coarse, self._is_coarse)] = among
        return information

    def _padded(self, white: Array) -> Array:
        return np.concatenate([white, np.zeros((self._q.shape[1], *white.shape[1:]))])

    def whiten(self, columns: Array) -> Array:
        white = self._fine.whiten(columns)
        return self._padded(white) - self._q @ (self._q_top.T @ white)

    def solve(self, columns: Array) -> Array:
        return self._fine.from_white(self.whiten(columns)[: len(columns)])

    def forms(self, columns: Array) -> Array:
        # S^-1 r is V^-1 times what the effects leave of r.
        summed = self.summaries @ columns
        fine = self._fine.forms(columns - self._solver.marks @ (self._among @ summed))
        coarse = [np.einsum("ij,ij->j", each @ summed, summed) for each in self._changes]
        return self._by_parameter(fine, coarse)

    def precision_block(self, rows: Array) -> Array:
        explained = self._fine.root(rows).T @ self._q_top
        return self._fine.precision_block(rows) - explained @ explained.T

    def known_trend_system(self, residuals: Residuals) -> System:
        root, shift, lower, upper, directions = self._fine.system(residuals)
        # A level's censored rows move with the effects, which take up what they can of the change.
        by_level = shifts(self._solver.marks, residuals.censored, least=1)
        effects = sparse.csc_array(-((root @ by_level).T @ self._q_top).T)
        joint = sparse.block_array([[directions, by_level], [None, effects]], format="csc")
        root.resize(len(self._q), root.shape[1])
        padded = System(root, self._padded(shift), lower, upper, directions)
        return padded.with_free(self._q)._replace(directions=joint)

    def kriging(self, sites: Inputs) -> Kriging:
        """The fine weights ``w`` leave ``c = k - K Z' w`` of a site's covariances ``k`` with the
        levels, which is kriged from the summaries."""
        solver, values = self._solver, self._values
        fine = self._fine.kriging(sites)
        pairs = zip(solver.parts, solver.levels, strict=True)
        with_levels = np.hstack([part.between(sites, levels, values) for part, levels in pairs])
        by_level = (fine.weights @ solver.marks).toarray()
        left = with_levels - by_level @ self._among
        prior = sum(part.field_variance(values) for part in solver.parts)
        explained = by_level * (with_levels + left) + left * (left @ self._level_precision)
        variance = fine.variance + prior - explained.sum(axis=1)
        weights = sparse.hstack([fine.weights, sparse.csr_array(left)], "csr")
        return _CoarseKriging(weights, np.maximum(variance, 0.0), len(solver.inputs))


@dataclass(frozen=True)
class _CoarseKriging(SparseKriging):
    n: int

    @property
    def rows(self) -> Array:
        return np.arange(self.n)
