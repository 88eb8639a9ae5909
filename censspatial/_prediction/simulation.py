"""Conditional simulation: an unconditional field, corrected by kriging to honour the data."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from censspatial._covariance.fields import field_sampler
from censspatial._prediction.posterior import Posterior
from truncell._threads import serial_blas, slices, thread_map
from truncell._types import Array


def pick_draws(posterior: Posterior, n: int) -> Array:
    """Which of the posterior's draws serve ``n`` simulations: as far apart as they can be."""
    total = posterior.draws.shape[1]
    return np.arange(n) * max(total // n, 1) % total


def simulate(
    posterior: Posterior, points: Array, exog: Array, n: int, obs: bool, rng: np.random.Generator
) -> Iterator[Array]:
    """Joint draws at ``points``, in blocks of shape (sites, draws)."""
    problem, params, nugget = (
        posterior.problem,
        posterior.params,
        math.sqrt(posterior.params["tau2"]),
    )
    parts = slices(len(points), posterior.chunk_size)
    kriged = thread_map(lambda part: posterior.krige(points[part], exog[part]), parts)
    used = np.arange(len(problem))
    if sparse.issparse(kriged[0].weights):  # Rows that carry no weight need no simulating.
        used = np.unique(np.concatenate([each.weights.indices for each in kriged]))
    with serial_blas():
        sampler = field_sampler(np.vstack([points, problem.points[used]]), problem.kernel, params)
    chosen = pick_draws(posterior, n)
    for block in slices(n, 2**23 // (len(points) + len(used))):
        with serial_blas():
            size = block.stop - block.start
            field, data = np.split(sampler(size, rng), [len(points)])
            data += nugget * rng.standard_normal(data.shape)
            deviations = posterior.draws[:, chosen[block]]
            coefficients = rng.standard_normal((kriged[0].lever.shape[1], size))
            for part, each in zip(parts, kriged, strict=True):
                field[part] += each.centre[:, None] + each.gains @ deviations
                field[part] += each.lever @ coefficients - each.weights[:, used] @ data
        yield field + nugget * rng.standard_normal(field.shape) if obs else field
