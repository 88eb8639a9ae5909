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
from censspatial._fitting.steps import maximisation_step
from censspatial._model.working import ParameterMap
from censspatial._solvers.dense import DenseFactorisation, DenseSolver
from censspatial._solvers.interface import SingularCovarianceError
from truncell._support import Array

_DAMPING = 0.7  # All rows are updated at once, which oscillates if undamped.
_LEAST_SHRINKAGE = 1e-6  # of a cavity's variance; a limit that says nothing gets vast noise
_LEAST_NOISE = 1e-9  # of a cavity's variance, for a very narrow interval
_LEAST_CAVITY = 1e-10  # of the data's variance, against rounding
_FIRST_CAVITY = 2  # times the rough values' variance, which censoring has shrunk
_MOST_STEPS = 60
_SETTLED_HEIGHT, _SETTLED_STEP = 2e-3, 1e-3  # Nearer than this is below the method's own error.


class PseudoData(NamedTuple):
    """A value and a known noise variance for each row; exact rows have no noise."""

    value: Array
    noise: Array

    @property
    def latent(self) -> Latent:
        return Latent(self.value, np.zeros((0, 0)))


class Peak(NamedTuple):
    height: float  # the approximate log-likelihood, less a constant
    x: Array
    pseudo: PseudoData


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

    def at(self, x: Array) -> PseudoEvaluation:
        return PseudoEvaluation(self.solver, self.mapping, x, self.pseudo)


def _matched(mapping: ParameterMap, mean: Array, variance: Array) -> tuple[PseudoData, Array]:
    """Pseudo-data that give the censored rows their truncated moments under these cavities, and
    each row's log-probability."""
    problem, censored = mapping.problem, mapping.problem.censored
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
    return _matched(mapping, trend[censored], variance)[0]


def _updated(here: PseudoEvaluation) -> Peak:
    """One damped pass. A row's cavity is its distribution given all the other pseudo-data."""
    censored, old = here.problem.censored, here.pseudo
    diagonal = here.factorisation.precision_diagonal[censored]
    surprise = here.factorisation.solve(old.value - here.trend)[censored] / diagonal
    variance = np.maximum(1 / diagonal - old.noise[censored], _LEAST_CAVITY * here.mapping.variance)
    new, log_mass = _matched(here.mapping, old.value[censored] - surprise, variance)
    log_pseudo = (np.log(diagonal) - diagonal * surprise**2) / 2
    height = here.q_value(old.latent) + float((log_mass - log_pseudo).sum())

    kept = (1 - _DAMPING) / old.noise[censored]
    taken = _DAMPING / new.noise[censored]
    new.noise[censored] = 1 / (kept + taken)
    new.value[censored] += (old.value - new.value)[censored] * kept / (kept + taken)
    return Peak(height, here.x, new)


def climb(solver: DenseSolver, mapping: ParameterMap, x: Array, pseudo: PseudoData) -> Peak:
    """Alternate a scoring step with a pass over the pseudo-data, up to the nearest peak."""
    peak = Peak(-np.inf, x, pseudo)
    for _ in range(_MOST_STEPS):
        try:
            here = PseudoEvaluation(solver, mapping, peak.x, peak.pseudo, is_climbing=True)
        except SingularCovarianceError:
            if peak.height == -np.inf:
                raise
            break
        last = peak
        peak = _updated(maximisation_step(here, last.pseudo.latent, here.fisher))
        step = peak.x - last.x
        is_level = abs(peak.height - last.height) < _SETTLED_HEIGHT
        if is_level and step @ here.fisher @ step < _SETTLED_STEP:
            break
    return peak
