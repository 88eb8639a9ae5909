"""Each row's likelihood as a function of a Gaussian latent value, for expectation propagation.

If the latent value is normal with mean ``m`` and variance ``v``, the row has the probability
``Z(m, v)``. The *tilted* distribution is that normal times the row's likelihood. Its mean and
variance follow from the first two derivatives of ``log Z`` by ``m``.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

import truncell as tc
from censspatial._model.problem import Problem
from censspatial._parameters import Values
from truncell._support import Array

_LEAST_SHRINKAGE = 1e-6  # of a cavity's variance; a limit that says nothing gets a vast variance
_LEAST_INTERVAL_VARIANCE = 1e-9  # of a cavity's variance, for a very narrow interval
_LEAST_CAVITY = 1e-10  # of the data's variance, against rounding
_FIRST_CAVITY = 2  # times the rough values' variance, which censoring has shrunk
_LEAST_PRECISION = 1e-4  # of an ordinary row's; an outlier's own would be negative
_LEAST_SITE_VARIANCE = 1e-3  # of tau2, against rounding


class TiltedMoments(NamedTuple):
    """What expectation propagation needs of ``log Z``, for each row that has a site."""

    log_mass: Array  # log Z
    gradient: Array  # its derivative by m
    precision: Array  # minus its second derivative, raised to be positive
    least_site_variance: Array


class RowLikelihood(ABC):
    """The rows' likelihoods at one value of the parameters.

    Attributes
    ----------
    problem : Problem
    rows : ndarray
        The positions of the rows that need a site approximation. The others are Gaussian.
    latent_values : mapping
        The covariance parameters of the latent values.
    first_variance, least_variance : float
        The cavities' variance before the first pass, and the least that it may be.
    damping : float
        The share of an update that is taken. All sites move at once, which oscillates if undamped.
    is_log_concave : bool
        Whether each likelihood is, so that a pass or two from nearby sites is enough.
    """

    problem: Problem
    rows: Array
    latent_values: Values
    first_variance: float
    least_variance = 0.0
    damping: float
    is_log_concave: bool

    @abstractmethod
    def tilted(self, mean: Array, variance: Array) -> TiltedMoments:
        """Return the tilted moments of `rows`, whose cavities have this mean and variance."""


class IntervalRows(RowLikelihood):
    """Normal noise. The latent value is the measurement, and a censored one lies in its interval.

    ``data_variance`` is that of the rough values about their trend.
    """

    damping = 0.7
    is_log_concave = True

    def __init__(self, problem: Problem, values: Values, data_variance: float):
        self.problem = problem
        self.rows = problem.censored
        self.latent_values = values
        self.first_variance = _FIRST_CAVITY * data_variance
        self.least_variance = _LEAST_CAVITY * data_variance

    def tilted(self, mean: Array, variance: Array) -> TiltedMoments:
        lower, upper = self.problem.lower[self.rows], self.problem.upper[self.rows]
        truncated = tc.normal_interval(mean, np.sqrt(variance), lower, upper)
        return TiltedMoments(
            log_mass=truncated.log_probability,
            gradient=(truncated.mean - mean) / variance,
            precision=np.maximum(1 - truncated.var / variance, _LEAST_SHRINKAGE) / variance,
            least_site_variance=_LEAST_INTERVAL_VARIANCE * variance,
        )


class NodeTerms(NamedTuple):
    """A row's probability ``Z``, divided among the nodes of a scale mixture.

    All but the first have shape (n, nodes).
    """

    log_mass: Array  # log Z
    shares: Array  # of Z: the posterior probability of each node
    first_derivatives: Array  # Z' / Z by m, of each node's own probability
    second_derivatives: Array  # Z'' / Z, which is also twice the derivative of log Z by v

    def average(self, by_node: Array) -> Array:
        """Return each row's posterior mean of values given for each node."""
        return (self.shares * by_node).sum(axis=1)


class ScaleMixtureRows(RowLikelihood):
    """Noise that is a scale mixture of normals. The latent value is the trend plus the field.

    The likelihood is not log-concave, and an outlier would need a site of negative variance
    (Jylänki, Vanhatalo and Vehtari 2011, Journal of Machine Learning Research 12, 3227). Here it
    keeps its gradient and gets a vast variance, so that the algebra always holds.

    Attributes
    ----------
    scale2 : ndarray, shape (n,)
        Each row's ``tau2``.
    mixture : ScaleMixture
    node_variances : ndarray, shape (n, nodes)
    """

    damping = 0.85
    is_log_concave = False

    def __init__(self, problem: Problem, values: Values, trend: Array):
        noise = problem.covariance.noise
        self.problem = problem
        self.rows = np.arange(len(problem))
        self.latent_values = {**values, **dict.fromkeys(noise.names, 0.0)}
        self.first_variance = problem.covariance.field_variance(values)
        self.scale2 = noise.variances(problem.inputs, values)
        largest_error = np.abs(problem.rough_values - trend).max() + math.sqrt(self.first_variance)
        reach = largest_error**2 / self.scale2.min() if self.scale2.all() else math.inf
        self.mixture = noise.distribution.at(values).scale_mixture(reach)
        self.node_variances = self.scale2[:, None] / self.mixture.nodes

    def by_node(self, mean: Array, variance: Array, problem: Problem | None = None) -> NodeTerms:
        """Return each row's ``Z`` by node. Another ``problem`` may give the rows' ends."""
        problem = self.problem if problem is None else problem
        variances, censored = variance[:, None] + self.node_variances, problem.censored
        errors = np.where(problem.lower == problem.upper, problem.lower - mean, 0.0)
        errors = np.repeat(errors[:, None], variances.shape[1], axis=1)
        log_masses = -(errors**2 / variances + np.log(2 * math.pi * variances)) / 2
        error_variances = np.zeros_like(errors)
        if len(censored):
            ends = ((end - mean)[censored, None] for end in (problem.lower, problem.upper))
            truncated = tc.normal_interval(0.0, np.sqrt(variances[censored]), *ends)
            log_masses[censored], errors[censored], error_variances[censored] = truncated
        log_masses += self.mixture.log_prior
        largest = log_masses.max(axis=1)
        masses = np.exp(log_masses - largest[:, None])
        total = masses.sum(axis=1)
        first = errors / variances
        second = first**2 + (error_variances / variances - 1) / variances
        return NodeTerms(largest + np.log(total), masses / total[:, None], first, second)

    def tilted(self, mean: Array, variance: Array) -> TiltedMoments:
        terms = self.by_node(mean, variance)
        gradient = terms.average(terms.first_derivatives)
        precision = gradient**2 - terms.average(terms.second_derivatives)
        return TiltedMoments(
            log_mass=terms.log_mass,
            gradient=gradient,
            precision=np.maximum(precision, _LEAST_PRECISION / (variance + self.scale2)),
            least_site_variance=_LEAST_SITE_VARIANCE * self.scale2,
        )
