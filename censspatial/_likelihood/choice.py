"""The log-likelihood with its Monte Carlo error, by the cheapest method that is precise enough."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

import truncell as tc
from censspatial._likelihood.closed_form import gaussian_density, independent_rows
from censspatial._likelihood.interface import Integrand, Method
from censspatial._likelihood.path_sampling.path import path_sampling, path_tolerance
from censspatial._likelihood.quasi_monte_carlo import quasi_monte_carlo
from censspatial._likelihood.sequential_monte_carlo import sequential_monte_carlo
from censspatial._model.problem import Problem
from censspatial._parameters import Values
from censspatial._solvers.interface import SingularCovarianceError
from truncell._support import serial_blas

_LARGEST_BLOCK = 1000  # censored rows; up to here a dense block is quicker than path sampling
_LARGEST_FALLBACK = 4000  # censored rows; a dense block of so many takes up to a minute


@serial_blas()
def log_likelihood(
    problem: Problem,
    params: Values,
    rng: np.random.Generator,
    integrated: Sequence[int] = (),
    n_points: int | None = None,
) -> tc.Estimate:
    """Return the log-likelihood of the modelled response, with no Jacobian.

    ``integrated`` and ``n_points`` are as in `Integrand`.
    """
    integrand = Integrand(problem.at(params), params, integrated, n_points)
    *_, most_precise = _method_for(integrand)(integrand, rng)
    return most_precise


def _method_for(integrand: Integrand) -> Method:
    """Return the method that suits the model, its noise and its size."""
    problem = integrand.problem
    if problem.covariance.field_variance(integrand.params) == 0 and not integrand.integrated:
        return independent_rows
    if problem.covariance.noise.distribution.has_heavy_tails:
        return sequential_monte_carlo
    if not len(problem.censored):
        return gaussian_density
    if problem.solver_plan.has_sparse_weights and not integrand.n_points:
        return _path_or_block
    return quasi_monte_carlo


def _path_or_block(integrand: Integrand, rng: np.random.Generator) -> Iterator[tc.Estimate]:
    """Yield estimates for a sparse precision in order of cost, until one is precise enough.

    A smooth field with little noise is hard for path sampling, and easy as a dense block.
    """
    size = len(integrand.problem.censored)
    tolerance, along_path = path_tolerance(size), path_sampling(integrand, rng)
    if size > _LARGEST_BLOCK:
        yield (first := next(along_path))
        if first.se <= tolerance:
            return
    if size <= _LARGEST_FALLBACK:
        # A block that is singular to rounding is left to path sampling, which never factorises it.
        with suppress(SingularCovarianceError):
            [as_block] = quasi_monte_carlo(integrand, rng)
            if as_block.se <= tolerance:  # A larger error could not itself be trusted.
                yield as_block
                return
    yield from along_path
