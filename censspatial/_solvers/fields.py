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
from censspatial._solvers.vecchia.solver import VecchiaSolver
from truncell._support import Array, pivoted_root

Sampler = Callable[[int, np.random.Generator], Array]

_LARGEST_EXACT = 2500  # places, whose Cholesky factor takes a fraction of a second
_MOST_GROUPS = 2000  # Independent groups are factorised in a Python loop, which more would slow.
_JITTER = 1e-9  # It keeps very smooth neighbour sets solvable, far below any Monte Carlo error.


def field_sampler(inputs: Inputs, covariance: Covariance, values: Values) -> Sampler:
    """Return a function that draws the zero-mean field (n, draws), as a sum over its terms."""
    active = [term for term in covariance.terms if values[term.variance_name] > 0]
    samplers = [_term_sampler(inputs, term, values) for term in active]

    def draw(draws: int, rng: np.random.Generator) -> Array:
        return sum((sampler(draws, rng) for sampler in samplers), np.zeros((len(inputs), draws)))

    return draw


def _term_sampler(inputs: Inputs, term: Term, values: Values) -> Sampler:
    """Return a function that draws one term: exactly where that is quick, else by Vecchia."""
    alone = Covariance((term,), Noise())
    inputs = inputs.only(alone.inputs)
    first, place, _ = inputs.grouping()
    places = inputs.take(first)
    if term.is_grouping:
        sd = np.sqrt(values[term.variance_name])
        return lambda draws, rng: sd * rng.standard_normal((len(places), draws))[place]
    if term.grouping_inputs:
        _, group, sizes = places.only(term.grouping_inputs).grouping()
        if len(sizes) <= _MOST_GROUPS and (sizes**2).sum() <= _LARGEST_EXACT**2:
            order = np.argsort(group, kind="stable")
            groups = map(places.take, np.split(order, np.cumsum(sizes)[:-1]))
            roots = [pivoted_root(alone.between(rows, rows, values)) for rows in groups]
            blocks = sparse.block_diag(roots, "csr")[np.argsort(order)[place]]
            return lambda draws, rng: blocks @ rng.standard_normal((blocks.shape[1], draws))
    if len(places) <= _LARGEST_EXACT:
        root = pivoted_root(alone.between(places, places, values))
        return lambda draws, rng: (root @ rng.standard_normal((root.shape[1], draws)))[place]
    values = {**values, **dict.fromkeys(alone.noise.names, _JITTER * values[term.variance_name])}
    vecchia = VecchiaSolver(places, alone, 2 * NEIGHBOURS, values).factorise(values)
    return lambda draws, rng: vecchia.unwhiten(rng.standard_normal((len(places), draws)))[place]


def any_root(matrix: Array) -> Array:
    """Return ``R`` with ``R @ R.T == matrix``: the Cholesky factor, or if the matrix is singular
    the pivoted one, which takes twice as long."""
    root, failed = linalg.lapack.dpotrf(matrix.T, lower=True, clean=True)
    return pivoted_root(matrix) if failed else root
