"""Vecchia's approximation, with the terms that take few values handled exactly beside it.

A laboratory's offset, or the spatial field at forty wells visited for years, is shared by far more
rows than a neighbour set holds. Such *coarse* terms are ``Z K Z'``, where ``Z`` (n, L) indicates
each row's level and ``K`` is the covariance of the levels. With ``V`` the rest, ``K = R R'`` and
``M = I + R' Z' V^-1 Z R``, Woodbury's identity gives

    S^-1 = V^-1 - V^-1 Z R M^-1 R' Z' V^-1,    log|S| = log|V| + log|M|.

The levels' effects are sampled with the censored values, as further free coordinates.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from censspatial._covariance.covariance import Covariance
from censspatial._covariance.factors.base import Derivatives
from censspatial._covariance.terms import Term
from censspatial._inputs import Inputs
from censspatial._parameters import Values
from censspatial._solvers.blocks import indicators, shift_directions
from censspatial._solvers.interface import Factorisation, Kriging, Residuals, Solver, System
from censspatial._solvers.vecchia.solver import VecchiaSolver
from truncell._support import Array

_MOST_LEVELS = 128  # Each adds a dense column to a sweep, and so many quadruple its cost.
_FEWEST_PLACES = 2  # to a level, on average; with fewer, neighbour sets hold a level's rows


def coarse_parts(inputs: Inputs, covariance: Covariance) -> list[Covariance]:
    """Return the terms to handle exactly, joined where they divide the rows into the same levels.
    The terms with the most levels are always left to Vecchia."""
    if len(covariance.terms) == 1:
        return []
    by_partition: dict[tuple[int, bytes], list[Term]] = {}
    for term in covariance.terms:
        first, group, _ = inputs.only(term.inputs).grouping()
        by_partition.setdefault((len(first), first[group].tobytes()), []).append(term)
    places = len(inputs.only(factor.input for factor in covariance.factors).grouping().sizes)
    parts, total = [], 0
    for (levels, _), terms in sorted(by_partition.items(), key=lambda item: item[0][0])[:-1]:
        total += levels
        if total <= _MOST_LEVELS and _FEWEST_PLACES * levels <= places:
            parts.append(replace(covariance, terms=tuple(terms)))
    return parts


class CoarseSolver(Solver):
    """A solver that is exact in the coarse ``parts``, and leaves the other terms to Vecchia."""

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
        self.levels = [inputs.take(rows.first) for rows in groupings]
        self.indicators = sparse.hstack([indicators(rows.group) for rows in groupings], "csr")

    def factorise(self, values: Values, varied: Sequence[str] = ()) -> CoarseFactorisation:
        return CoarseFactorisation(self, values, varied)

    def level_covariance(self, values: Values, varied: Sequence[str]) -> tuple[Array, Derivatives]:
        """Return the block-diagonal ``K`` (L, L), and its derivatives by parameter."""
        blocks = [
            part.pairs(part.crossed_lags(levels, levels), values, varied)
            for part, levels in zip(self.parts, self.levels, strict=True)
        ]
        derivatives = {
            name: linalg.block_diag(*(by_name.get(name, 0 * block) for block, by_name in blocks))
            for name in varied
            if any(name in by_name for _, by_name in blocks)
        }
        return linalg.block_diag(*(block for block, _ in blocks)), derivatives


class CoarseFactorisation(Factorisation):
    """A factorisation by Woodbury's identity. With ``F`` the whitener of ``V``, the columns
    ``Q = [F Z R; -I] M^(-1/2)`` are orthonormal, and the whitener of S is ``(I - Q Q') [F; 0]``."""

    def __init__(self, solver: CoarseSolver, values: Values, varied: Sequence[str]):
        self._solver = solver
        self._values = values
        self._level_covariance, by_name = solver.level_covariance(values, varied)
        self._is_coarse = np.array([name in by_name for name in varied], dtype=bool)
        self._derivatives = list(by_name.values())
        self._fine = solver.fine.factorise(values, [name for name in varied if name not in by_name])

        # The symmetric root moves smoothly with the parameters, as persistent chains need.
        eigenvalues, vectors = np.linalg.eigh(self._level_covariance)
        root = vectors * np.sqrt(np.maximum(eigenvalues, 0)) @ vectors.T
        stacked = np.vstack([self._fine.whiten(solver.indicators @ root), -np.eye(len(root))])
        triangle = np.linalg.cholesky(stacked.T @ stacked)
        inverse = linalg.solve_triangular(triangle, np.eye(len(root)), lower=True).T
        self.log_det = self._fine.log_det + 2 * float(np.log(triangle.diagonal()).sum())
        self._q = stacked @ inverse
        self._q_top = self._q[: len(solver.inputs)]
        self._effect_root = solver.indicators @ (root @ inverse)  # a root of Z R M^-1 R' Z'

    def _merged(self, fine: Array, coarse: list[Array] | list[float]) -> Array:
        """Return the results for the fine and the coarse parameters, in the order ``varied``."""
        merged = np.empty((len(self._is_coarse), *fine.shape[1:]))
        merged[~self._is_coarse] = fine
        merged[self._is_coarse] = np.reshape(coarse, (-1, *fine.shape[1:]))
        return merged

    @cached_property
    def summaries(self) -> Array:
        """The matrix ``Z' S^-1`` (L, n)."""
        return self.solve(self._solver.indicators.toarray()).T

    @cached_property
    def _level_precision(self) -> Array:
        """The matrix ``Z' S^-1 Z`` (L, L)."""
        return self.summaries @ self._solver.indicators

    @cached_property
    def traces(self) -> Array:
        fine = self._fine.traces - self._fine.forms(self._effect_root).sum(axis=1)
        coarse = [float(np.vdot(self._level_precision, slope)) for slope in self._derivatives]
        return self._merged(fine, coarse)

    @cached_property
    def information(self) -> Array:
        """The information: exact among the coarse terms, and for the rest as if the effects were
        known, which is good enough to scale steps."""
        information = np.zeros((len(self._is_coarse), len(self._is_coarse)))
        information[np.ix_(~self._is_coarse, ~self._is_coarse)] = self._fine.information
        products = [self._level_precision @ slope for slope in self._derivatives]
        coarse = [[np.vdot(first.T, second) / 2 for first in products] for second in products]
        information[np.ix_(self._is_coarse, self._is_coarse)] = coarse
        return information

    def _padded(self, white: Array) -> Array:
        """Return ``white`` with a row of zeros appended for each level."""
        return np.concatenate([white, np.zeros((self._q.shape[1], *white.shape[1:]))])

    def whiten(self, columns: Array) -> Array:
        white = self._fine.whiten(columns)
        return self._padded(white) - self._q @ (self._q_top.T @ white)

    def solve(self, columns: Array) -> Array:
        return self._fine.whiten_transposed(self.whiten(columns)[: len(columns)])

    def forms(self, columns: Array) -> Array:
        # S^-1 r is V^-1 times what the effects leave of r.
        sums = self.summaries @ columns
        fine = self._fine.forms(columns - self._solver.indicators @ (self._level_covariance @ sums))
        coarse = [np.einsum("ij,ij->j", slope @ sums, sums) for slope in self._derivatives]
        return self._merged(fine, coarse)

    def precision_block(self, rows: Array) -> Array:
        root = self._fine.root(rows)
        explained = root.T @ self._q_top
        return (root.T @ root).toarray() - explained @ explained.T

    def system(self, residuals: Residuals, trend: Array | None = None) -> System:
        root, shift, lower, upper, directions = self._fine.system(residuals)
        # A level's censored rows move with the effects, which take up what they can of the change.
        by_level = shift_directions(self._solver.indicators, residuals.censored, least=1)
        effects = sparse.csc_array(-((root @ by_level).T @ self._q_top).T)
        joint = sparse.block_array([[directions, by_level], [None, effects]], format="csc")
        root.resize(len(self._q), root.shape[1])
        padded = System(root, self._padded(shift), lower, upper, directions)
        return self._with_trend(padded.with_free(self._q)._replace(directions=joint), trend)

    def kriging(self, sites: Inputs) -> Kriging:
        """Krige with the fine weights ``w``. Of a site's covariances ``k`` with the levels they
        leave ``k - K Z' w``, which is kriged from the summaries."""
        solver, values = self._solver, self._values
        fine = self._fine.kriging(sites)
        pairs = zip(solver.parts, solver.levels, strict=True)
        with_levels = np.hstack([part.between(sites, levels, values) for part, levels in pairs])
        by_level = (fine.weights @ solver.indicators).toarray()
        remainder = with_levels - by_level @ self._level_covariance
        prior_variance = sum(part.field_variance(values) for part in solver.parts)
        explained = by_level * (with_levels + remainder)
        explained += remainder * (remainder @ self._level_precision)
        variance = fine.variance + prior_variance - explained.sum(axis=1)
        weights = sparse.hstack([fine.weights, sparse.csr_array(remainder)], "csr")
        return Kriging(weights, np.maximum(variance, 0.0), n_summaries=remainder.shape[1])
