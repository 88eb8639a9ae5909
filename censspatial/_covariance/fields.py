"""Unconditional draws of the smooth field."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from censspatial._covariance.kernel import Kernel, Values
from censspatial._covariance.solver import NEIGHBOURS
from censspatial._covariance.vecchia import VecchiaCovariance
from truncell._types import Array

_LARGEST_EXACT = 2500
_ROUGHNESS = 1e-9  # Keeps very smooth neighbour sets solvable; far below any Monte Carlo error.


def field_sampler(
    points: Array, kernel: Kernel, values: Values
) -> Callable[[int, np.random.Generator], Array]:
    """A function that gives zero-mean draws at ``points``, of shape (n, draws)."""
    if values["sigma2"] == 0:
        return lambda draws, rng: np.zeros((len(points), draws))
    places, location = np.unique(points, axis=0, return_inverse=True)
    location = location.ravel()
    if len(places) <= _LARGEST_EXACT:
        # Pivoting copes with the numerical rank of a smooth field.
        factor, pivots, rank, _ = linalg.lapack.dpstrf(
            kernel.between(places, places, values), lower=True
        )
        root = np.tril(factor)[np.argsort(pivots), :rank]
        return lambda draws, rng: (root @ rng.standard_normal((rank, draws)))[location]
    smooth = {**values, "tau2": _ROUGHNESS * values["sigma2"]}
    sparse = VecchiaCovariance(places, kernel, 2 * NEIGHBOURS).factor(smooth)
    return lambda draws, rng: sparse.colour(rng.standard_normal((len(places), draws)))[location]
