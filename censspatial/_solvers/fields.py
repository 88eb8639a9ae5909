"""Unconditional draws of the field."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from censspatial._covariance.covariance import Covariance
from censspatial._covariance.noise import Noise
from censspatial._covariance.terms import Term
from censspatial._inputs import Inputs
from censspatial._parameters import Values
from censspatial._solvers.choice import NEIGHBOURS
from censspatial._solvers.vecchia import VecchiaSolver
from truncell._support import Array

Sampler = Callable[[int, np.random.Generator], Array]

_LARGEST_EXACT = 2500  # places, whose Cholesky factor takes a fraction of a second
_MOST_GROUPS = 2000  # that are independent, and are factorised one by one
_ROUGHNESS = 1e-9  # Keeps very smooth neighbour sets solvable; far below any Monte Carlo error.


def field_sampler(inputs: Inputs, covariance: Covariance, values: Values) -> Sampler:
    """A function that gives zero-mean draws (n, draws): the sum of one for each term."""
    active = [term for term in covariance.terms if values[term.variance_name] > 0]
    samplers = [_term_sampler(inputs, term, values) for term in active]

    def draw(draws: int, rng: np.random.Generator) -> Array:
        return sum((sampler(draws, rng) for sampler in samplers), np.zeros((len(inputs), draws)))

    return draw


def _term_sampler(inputs: Inputs, term: Term, values: Values) -> Sampler:
    alone = Covariance((term,), Noise())
    inputs = inputs.only(alone.inputs)
    first, place, _ = inputs.grouping()
    places = inputs.take(first)
    if term.is_grouping:
        sd = np.sqrt(values[term.variance_name])
        return lambda draws, rng: sd * rng.standard_normal((len(places), draws))[place]
    grouping = [factor.input for factor in term.factors if factor.is_grouping]
    if grouping:
        _, group, sizes = places.only(grouping).grouping()
        if len(sizes) <= _MOST_GROUPS and (sizes**2).sum() <= _LARGEST_EXACT**2:
            order = np.argsort(group, kind="stable")
            members = map(places.take, np.split(order, np.cumsum(sizes)[:-1]))
            roots = [_pivoted_root(alone.between(each, each, values)) for each in members]
            blocks = sparse.block_diag(roots, "csr")[np.argsort(order)[place]]
            return lambda draws, rng: blocks @ rng.standard_normal((blocks.shape[1], draws))
    if len(places) <= _LARGEST_EXACT:
        root = _pivoted_root(alone.between(places, places, values))
        return lambda draws, rng: (root @ rng.standard_normal((root.shape[1], draws)))[place]
    roughness = dict.fromkeys(alone.noise.names, _ROUGHNESS * values[term.variance_name])
    values = {**values, **roughness}
    vecchia = VecchiaSolver(places, alone, 2 * NEIGHBOURS, values).factorise(values)
    return lambda draws, rng: vecchia.colour(rng.standard_normal((len(places), draws)))[place]


def _pivoted_root(matrix: Array) -> Array:
    """``R`` with ``R @ R.T == matrix``, and as many columns as its numerical rank."""
    triangle, pivots, rank, _ = linalg.lapack.dpstrf(matrix, lower=True)
    return np.tril(triangle)[np.argsort(pivots), :rank]


def any_root(matrix: Array) -> Array:
    """Cholesky's, which is twice as quick, or failing that the pivoted one."""
    root, failed = linalg.lapack.dpotrf(matrix.T, lower=True, clean=True)
    return _pivoted_root(matrix) if failed else root
