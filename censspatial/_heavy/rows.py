"""What each row says of the field there, under t noise."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

import truncell as tc
from censspatial._covariance.tails import Weights
from censspatial._model.problem import Problem
from censspatial._parameters import Values
from censspatial._solvers.dense import DenseSolver
from truncell._support import Array

# An uncertain coefficient gets a normal prior with this many times a row's variance. The weights
# then hardly differ from those under a flat one, and the algebra keeps its digits.
_VAGUE = 25


class Rows(NamedTuple):
    """``lower <= trend + field + noise <= upper``, at one value of the parameters."""

    lower: Array
    upper: Array
    trend: Array
    field: Array  # (n, n): its covariance
    scale2: Array  # (n,): tau2
    weights: Weights
    log_volume: float = 0.0  # turns the vague prior of any coefficients into a flat one

    @classmethod
    def of(
        cls,
        problem: Problem,
        values: Values,
        trend: Array,
        solver: DenseSolver,
        uncertain: Array | None = None,
    ) -> Rows:
        """The coefficients of the ``uncertain`` columns (n, k) become part of the field."""
        noise = problem.covariance.noise
        scale2 = noise.variances(problem.inputs, values)
        if not scale2.all():
            raise ValueError("t noise needs a nugget, but it is 0. Use noise='normal'.")
        field, log_volume = solver.field(values), 0.0
        variance = problem.covariance.field_variance(values)
        reach = (np.abs(problem.rough_values - trend).max() + math.sqrt(variance)) ** 2
        if uncertain is not None and uncertain.size:
            prior = _VAGUE * (variance + scale2.mean()) * len(problem)
            basis = np.linalg.qr(uncertain)[0]
            field += prior * basis @ basis.T
            log_volume = basis.shape[1] * math.log(prior) / 2
        weights = Weights.of(noise.df(values), reach / scale2.min())
        return cls(problem.lower, problem.upper, trend, field, scale2, weights, log_volume)

    @property
    def noise(self) -> Array:
        """Each row's variance at each node of the weights; shape (n, nodes)."""
        return self.scale2[:, None] / self.weights.nodes


class Tilted(NamedTuple):
    """A row's probability ``Z`` when trend plus field is normal there, with mean ``m``. The last
    three have a column for each node of the weights."""

    log_mass: Array  # log Z
    shares: Array  # of Z
    slopes: Array  # Z' / Z, by m
    bends: Array  # Z'' / Z, which is also twice the derivative by either variance over Z

    def average(self, by_node: Array) -> Array:
        return (self.shares * by_node).sum(axis=1)


def tilted(lower: Array, upper: Array, mean: Array, variances: Array, log_prior: Array) -> Tilted:
    """For measurements of this ``mean`` (n,), and these ``variances`` (n, nodes) with the noise."""
    is_censored = lower != upper
    gaps = np.repeat(np.where(is_censored, 0.0, lower - mean)[:, None], len(log_prior), axis=1)
    logs = -(gaps**2 / variances + np.log(2 * math.pi * variances)) / 2
    spreads = np.zeros_like(gaps)
    if is_censored.any():
        ends = ((end - mean)[is_censored, None] for end in (lower, upper))
        found = tc.normal_interval(0.0, np.sqrt(variances[is_censored]), *ends)
        logs[is_censored], gaps[is_censored], spreads[is_censored] = found
    logs += log_prior
    highest = logs.max(axis=1)
    shares = np.exp(logs - highest[:, None])
    total = shares.sum(axis=1)
    slopes = gaps / variances
    bends = slopes**2 + (spreads / variances - 1) / variances
    return Tilted(highest + np.log(total), shares / total[:, None], slopes, bends)
