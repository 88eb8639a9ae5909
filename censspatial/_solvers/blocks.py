"""Blocks of censored rows that the sampler also moves together.

A well that has never had a detection holds dozens of values that follow each other closely, and may
all lie anywhere below the limit. One at a time they take hundreds of sweeps to cross that range. So
each sweep also shifts each well's values as one, and those of ever larger clusters of wells (as in
multigrid Monte Carlo: Goodman and Sokal 1989, Physical Review D 40, 2035). Where the nugget is
tiny, even one duplicate or close pair is tied in the same way.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from censspatial._covariance.covariance import Covariance
from censspatial._inputs import COORDINATES, Inputs
from truncell._support import Array

TIED = 0.99  # Two rows correlated above this take fifty sweeps to move, unless they move together.
_LEAST_REPEATS = 1.25  # rows to a group; with fewer, single moves do the same work
_HALVINGS = (2, 4, 6)  # Clusters hold about 4, 16 and 64 locations.


def row_blocks(inputs: Inputs, covariance: Covariance) -> sparse.csr_array:
    """Shape (n, blocks): 1 where a row is in a block."""
    factors = (factor for term in covariance.terms for factor in term.factors)
    names = [
        factor.input for factor in factors if factor.is_grouping or factor.input == COORDINATES
    ]
    divisions = {}
    for name in dict.fromkeys(names):
        first, group, _ = inputs.only([name]).grouping()
        if len(inputs) < _LEAST_REPEATS * len(first):
            continue
        clusters = _clusters(inputs[name][first]) if name == COORDINATES else []
        for labels in (group, *(cluster[group] for cluster in clusters)):
            _, firsts, numbers = np.unique(labels, return_index=True, return_inverse=True)
            divisions[firsts[numbers].tobytes()] = numbers
    return sparse.hstack(
        [sparse.csr_array((len(inputs), 0)), *map(marks, divisions.values())], "csr"
    )


def marks(group: Array) -> sparse.csr_array:
    """Shape (n, groups): 1 at each row's group."""
    return sparse.csr_array((np.ones(len(group)), (np.arange(len(group)), group)))


def _clusters(points: Array) -> list[Array]:
    """Each point's cell, at several depths of a k-d tree."""
    n = len(points)
    rank = np.argsort(KDTree(points, leafsize=1).indices)
    depth = int(np.log2(n))
    return [rank * 2 ** (depth - up) // n for up in _HALVINGS if up <= depth]


def shifts(blocks: sparse.csr_array, censored: Array, least: int = 2) -> sparse.csc_array:
    """Shape (n_c, k): the blocks with at ``least`` this many censored rows, at those rows."""
    columns = blocks[censored].tocsc()
    return columns[:, np.diff(columns.indptr) >= least]


def with_ties(
    directions: sparse.csc_array, first: Array, second: Array, n: int, censored: Array
) -> sparse.csc_array:
    """``directions``, and a shift for each set of rows that the pairs ``first, second`` join."""
    if not len(first):
        return directions
    from scipy.sparse.csgraph import connected_components  # Slow to import.

    links = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(n, n))
    groups = connected_components(links, directed=False)[1]
    return sparse.hstack([directions, shifts(marks(groups), censored)], "csc")
