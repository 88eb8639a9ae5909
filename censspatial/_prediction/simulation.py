"""Conditional simulation: an unconditional field, corrected by kriging to honour the data.

If ``(F, Z*)`` is an unconditional draw at the new sites and the data's, then ``F - W Z*`` has the
kriging error's distribution (Chilès and Delfiner 2012, Geostatistics, section 7.3).
"""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from censspatial._covariance.terms import Term
from censspatial._model.specification import Sites
from censspatial._prediction.posterior import Posterior
from censspatial._solvers.fields import any_root, field_sampler
from truncell._support import Array, serial_blas, slices, thread_map

_BLOCK_VALUES = 2**23  # sites times draws: 64 MB


def pick_draws(posterior: Posterior, n: int) -> Array:
    """Which of the posterior's draws serve ``n`` simulations: as far apart as they can be."""
    total = posterior.draws.shape[1]
    return np.arange(n) * max(total // n, 1) % total


def simulate(
    posterior: Posterior,
    sites: Sites,
    n: int,
    obs: bool,
    rng: np.random.Generator,
    without: Collection[Term] = (),
) -> Iterator[Array]:
    """Joint draws at ``sites``, in blocks of shape (sites, draws).

    They leave out the terms in ``without``, which these sites must share with no row of the data.
    """
    problem, params = posterior.problem, posterior.params
    parts = slices(len(sites), posterior.chunk_size)
    kriged = thread_map(lambda part: posterior.krige(sites[part]), parts)
    # Rows that carry no weight need no simulating.
    used = np.unique(np.concatenate([each.simple.rows for each in kriged]))
    inputs = sites.inputs.followed_by(problem.inputs.take(used))
    noise = problem.covariance.noise
    distribution = noise.distribution.at(params)
    new_sd = np.sqrt(noise.variances(sites.inputs, params))[:, None]
    data_sd = np.sqrt(posterior.noise[used])[:, None]
    with serial_blas():
        shared = tuple(term for term in problem.covariance.terms if term not in without)
        sampler = field_sampler(inputs, replace(problem.covariance, terms=shared), params)
        apart = replace(problem.covariance, terms=tuple(without))
        of_data_alone = field_sampler(problem.inputs.take(used), apart, params)

    chosen = pick_draws(posterior, n)
    for block in slices(n, _BLOCK_VALUES // len(inputs)):
        with serial_blas():
            size = block.stop - block.start
            field, data = np.split(sampler(size, rng), [len(sites)])
            data += data_sd * rng.standard_normal(data.shape) + of_data_alone(size, rng)
            deviations = posterior.draws[:, chosen[block]]
            coefficients = rng.standard_normal((kriged[0].lever.shape[1], size))
            for part, each in zip(parts, kriged, strict=True):
                field[part] += each.centre[:, None] + each.gains @ deviations
                field[part] += each.lever @ coefficients
            field -= posterior.simple_kriging(kriged, used, data)
        yield field + new_sd * distribution.standard_draws(field.shape, rng) if obs else field


def simulate_directly(
    posterior: Posterior, sites: Sites, n: int, rng: np.random.Generator, without: Collection[Term]
) -> Iterator[Array]:
    """`simulate` for the smooth field at a few sites, where the weights are exact: the kriging
    error then has the covariance ``K_ss - W K_ds``, and no data need be drawn."""
    problem, params = posterior.problem, posterior.params
    covariance = problem.covariance
    with serial_blas():
        kriged = posterior.krige(sites)
        errors = covariance.between(sites.inputs, sites.inputs, params)
        errors -= kriged.simple.weights @ covariance.between(problem.inputs, sites.inputs, params)
        errors.flat[:: len(sites) + 1] -= sum(params[term.variance_name] for term in without)
        root = any_root(errors)
    chosen = pick_draws(posterior, n)
    for block in slices(n, _BLOCK_VALUES // len(sites)):
        with serial_blas():
            size = block.stop - block.start
            field = root @ rng.standard_normal((root.shape[1], size))
            field += kriged.centre[:, None] + kriged.gains @ posterior.draws[:, chosen[block]]
            field += kriged.lever @ rng.standard_normal((kriged.lever.shape[1], size))
        yield field
