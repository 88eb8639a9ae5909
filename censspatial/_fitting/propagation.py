"""Expectation propagation, which replaces each censored row by a noisy Gaussian observation.

That makes the likelihood Gaussian, so it can be climbed and scanned without Monte Carlo. The
updates are those of Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, section
3.6.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

import truncell as tc
from censspatial._fitting.evaluation import Evaluation, Latent
from censspatial._model.parameters.working import ParameterMap
from censspatial._model.problem import Problem
from censspatial._parameters import Values
from censspatial._solvers.dense import DenseFactorisation, DenseSolver
from truncell._support import Array

_DAMPING = 0.7  # All rows are updated at once, which oscillates if undamped.
_LEAST_SHRINKAGE = 1e-6  # of a cavity's variance; a limit that says nothing gets vast noise
_LEAST_NOISE = 1e-9  # of a cavity's variance, for a very narrow interval
_LEAST_CAVITY = 1e-10  # of the data's variance, against rounding
_AVERAGED_FROM = 100  # rows; with fewer, one sample is a poor guide and the expectation is cheap
_FIRST_CAVITY = 2  # times the rough values' variance, which censoring has shrunk


class PseudoData(NamedTuple):
    """A value and a known noise variance for each row; exact rows have no noise."""

    value: Array
    noise: Array

    @property
    def latent(self) -> Latent:
        return Latent(self.value, np.zeros((0, 0)))


class PseudoEvaluation(Evaluation):
    """The Gaussian model of pseudo-data. It has derivatives only if it ``is_climbing``."""

    solver: DenseSolver
    factorisation: DenseFactorisation

    def __init__(
        self,
        solver: DenseSolver,
        mapping: ParameterMap,
        x: Array,
        pseudo: PseudoData,
        is_climbing: bool = False,
    ):
        self._varied = mapping.varied if is_climbing else ()
        self.pseudo = pseudo
        super().__init__(mapping, x, solver)

    def _factorise(self) -> DenseFactorisation:
        return self.solver.factorise(self.mapping.values(self.x), self._varied, self.pseudo.noise)

    @property
    def _covariance_information(self) -> Array:
        if len(self.problem) < _AVERAGED_FROM:
            return self.factorisation.information
        return self.factorisation.average_information(self.pseudo.value - self.trend)

    def at(self, x: Array) -> PseudoEvaluation:
        return PseudoEvaluation(self.solver, self.mapping, x, self.pseudo)


def _matched(problem: Problem, mean: Array, variance: Array) -> tuple[PseudoData, Array]:
    """Pseudo-data that give the censored rows their truncated moments under these cavities, and
    each row's log-probability."""
    censored = problem.censored
    lower, upper = problem.lower[censored], problem.upper[censored]
    tilted = tc.normal_interval(mean, np.sqrt(variance), lower, upper)
    total = variance / np.maximum(1 - tilted.var / variance, _LEAST_SHRINKAGE)
    value = problem.lower.copy()
    value[censored] = mean + (tilted.mean - mean) * total / variance
    noise = np.zeros(len(problem))
    noise[censored] = np.maximum(total - variance, _LEAST_NOISE * variance)
    return PseudoData(value, noise), tilted.log_probability


def first_pseudo_data(mapping: ParameterMap, x: Array) -> PseudoData:
    """As if the rows were independent about the trend at ``x``."""
    censored = mapping.problem.censored
    trend = mapping.offset + mapping.basis @ x[: mapping.n_trend]
    variance = np.full(len(censored), _FIRST_CAVITY * mapping.variance)
    return _matched(mapping.problem, trend[censored], variance)[0]


def _one_pass(
    problem: Problem, old: PseudoData, diagonal: Array, solved: Array, variance: float
) -> tuple[float, PseudoData]:
    """What the limits add to the pseudo-data's log-likelihood, and better pseudo-data.

    With the precision's ``diagonal``, and ``solved`` its product with the residuals, a row's cavity
    is its distribution given all the others. ``variance`` is the data's.
    """
    censored = problem.censored
    diagonal = diagonal[censored]
    surprise = solved[censored] / diagonal
    cavity = np.maximum(1 / diagonal - old.noise[censored], _LEAST_CAVITY * variance)
    new, log_mass = _matched(problem, old.value[censored] - surprise, cavity)
    log_pseudo = (np.log(diagonal) - diagonal * surprise**2) / 2

    kept = (1 - _DAMPING) / old.noise[censored]
    taken = _DAMPING / new.noise[censored]
    new.noise[censored] = 1 / (kept + taken)
    new.value[censored] += (old.value - new.value)[censored] * kept / (kept + taken)
    return float((log_mass - log_pseudo).sum()), new


def updated(here: PseudoEvaluation) -> tuple[float, PseudoData]:
    """The approximate log-likelihood less a constant, and better pseudo-data."""
    old, factorisation = here.pseudo, here.factorisation
    solved = factorisation.solve(old.value - here.trend)
    diagonal = factorisation.precision_diagonal
    of_limits, new = _one_pass(here.problem, old, diagonal, solved, here.mapping.variance)
    return here.q_value(old.latent) + of_limits, new


def restricted_pass(
    solver: DenseSolver, problem: Problem, mapping: ParameterMap, values: Values, old: PseudoData
) -> tuple[float, PseudoData]:
    """The height with the free trend integrated out under a flat prior, and better pseudo-data."""
    factorisation = solver.factorise(values, (), old.noise)
    solved_basis = factorisation.solve(mapping.basis)
    root = np.linalg.cholesky(mapping.basis.T @ solved_basis)
    explained = np.linalg.solve(root, solved_basis.T)
    residual = old.value - mapping.offset
    solved = factorisation.solve(residual) - explained.T @ (explained @ residual)
    diagonal = factorisation.precision_diagonal - (explained**2).sum(axis=0)
    diagonal = np.maximum(diagonal, _LEAST_SHRINKAGE * factorisation.precision_diagonal)
    of_limits, new = _one_pass(problem, old, diagonal, solved, mapping.variance)
    height = -(factorisation.log_det + residual @ solved) / 2 - np.log(root.diagonal()).sum()
    return height + of_limits, new
