"""Conditional simulation: an unconditional field, corrected by kriging to honour the data.

If ``(F, Z*)`` is an unconditional draw at the new sites and the data's, then ``F - W Z*`` has the
kriging error's distribution (Chilès and Delfiner 2012, Geostatistics, section 7.3).
"""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from censspatial._covariance.terms import Term
from censspatial._model.specification import Sites
from censspatial._prediction.kriging.posterior import CensoredPosterior
from censspatial._solvers.fields import any_root, field_sampler
from truncell._support import Array, serial_blas, slices, thread_map

_BATCH_VALUES = 2**23  # A batch of so many sites times draws takes 64 MB.


def pick_draws(posterior: CensoredPosterior, n: int) -> Array:
    """Return the positions of ``n`` of the posterior's draws, as far apart as they can be."""
    total = posterior.draws.shape[1]
    return np.arange(n) * max(total // n, 1) % total


def simulate(
    posterior: CensoredPosterior,
    sites: Sites,
    n: int,
    obs: bool,
    rng: np.random.Generator,
    without: Collection[Term] = (),
) -> Iterator[Array]:
    """Yield ``n`` joint draws in batches (sites, draws), of measurements or of the field.

    They leave out the terms in ``without``, which these sites must share with no row of the data.
    """
    problem, params = posterior.problem, posterior.params
    parts = slices(len(sites), posterior.chunk_size)
    chunks = thread_map(lambda part: posterior.krige(sites[part]), parts)
    simple = [kriged.simple for kriged in chunks]
    # Rows that carry no weight need no simulating.
    used = np.unique(np.concatenate([kriging.rows for kriging in simple]))
    data_inputs, covariance = problem.inputs.take(used), problem.covariance
    inputs = sites.inputs.followed_by(data_inputs)
    distribution = covariance.noise.distribution.at(params)
    new_sd = np.sqrt(covariance.noise.variances(sites.inputs, params))[:, None]
    data_sd = np.sqrt(posterior.model.noise[used])[:, None]
    with serial_blas():
        shared = tuple(term for term in covariance.terms if term not in without)
        draw_shared = field_sampler(inputs, replace(covariance, terms=shared), params)
        draw_omitted = field_sampler(data_inputs, replace(covariance, terms=tuple(without)), params)

    chosen = pick_draws(posterior, n)
    for batch in slices(n, _BATCH_VALUES // len(inputs)):
        with serial_blas():
            size = batch.stop - batch.start
            field, data = np.split(draw_shared(size, rng), [len(sites)])
            data += data_sd * rng.standard_normal(data.shape) + draw_omitted(size, rng)
            deviations = posterior.draws[:, chosen[batch]]
            coefficients = rng.standard_normal((len(posterior.model.uncertain), size))
            for part, kriged in zip(parts, chunks, strict=True):
                field[part] += kriged.means_given(deviations)
                field[part] += kriged.residual_exog @ coefficients
            field -= posterior.model.simple_kriging(simple, used, data)
        yield field + new_sd * distribution.standard_draws(field.shape, rng) if obs else field


def simulate_directly(
    posterior: CensoredPosterior,
    sites: Sites,
    n: int,
    rng: np.random.Generator,
    without: Collection[Term],
) -> Iterator[Array]:
    """Yield draws of the field as `simulate` does, for a few sites and exact weights ``W``. The
    kriging error then has the covariance ``K_ss - W K_ds``, and no data need be drawn."""
    problem, params = posterior.problem, posterior.params
    between = problem.covariance.between
    with serial_blas():
        kriged = posterior.krige(sites)
        error_cov = between(sites.inputs, sites.inputs, params)
        error_cov -= kriged.simple.weights @ between(problem.inputs, sites.inputs, params)
        error_cov.flat[:: len(sites) + 1] -= sum(params[term.variance_name] for term in without)
        root = any_root(error_cov)
    chosen = pick_draws(posterior, n)
    for batch in slices(n, _BATCH_VALUES // len(sites)):
        with serial_blas():
            size = batch.stop - batch.start
            field = root @ rng.standard_normal((root.shape[1], size))
            field += kriged.means_given(posterior.draws[:, chosen[batch]])
            coefficients = rng.standard_normal((len(posterior.model.uncertain), size))
            field += kriged.residual_exog @ coefficients
        yield field
