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

TIED_CORRELATION = 0.99  # Above it, two rows take fifty sweeps to move, unless they move together.
_LEAST_REPEATS = 1.25  # rows to a group; with fewer, single moves do the same work
_CLUSTER_LEVELS = (2, 4, 6)  # above a k-d tree's leaves, so of about 4, 16 and 64 locations


def row_blocks(inputs: Inputs, covariance: Covariance) -> sparse.csr_array:
    """Return the indicators (n, blocks) of groups, repeated locations and clusters of those."""
    names = [f.input for f in covariance.factors if f.is_grouping or f.input == COORDINATES]
    partitions = {}  # Equal partitions have the same key: the first row of each row's block.
    for name in dict.fromkeys(names):
        first, group, _ = inputs.only([name]).grouping()
        if len(inputs) < _LEAST_REPEATS * len(first):
            continue
        clusters = _clusters(inputs[name][first]) if name == COORDINATES else []
        for labels in (group, *(cluster[group] for cluster in clusters)):
            _, firsts, numbers = np.unique(labels, return_index=True, return_inverse=True)
            partitions[firsts[numbers].tobytes()] = numbers
    blocks = map(indicators, partitions.values())
    return sparse.hstack([sparse.csr_array((len(inputs), 0)), *blocks], "csr")


def indicators(group: Array) -> sparse.csr_array:
    """Return the matrix (n, groups) that has a 1 at each row's ``group``."""
    return sparse.csr_array((np.ones(len(group)), (np.arange(len(group)), group)))


def _clusters(points: Array) -> list[Array]:
    """Return each point's cell in a k-d tree, at each of several depths."""
    n = len(points)
    rank = np.argsort(KDTree(points, leafsize=1).indices)
    depth = int(np.log2(n))
    return [rank * 2 ** (depth - level) // n for level in _CLUSTER_LEVELS if level <= depth]


def shift_directions(blocks: sparse.csr_array, censored: Array, least: int = 2) -> sparse.csc_array:
    """Return the indicators (n_c, k) of the blocks with ``least`` or more ``censored`` rows."""
    columns = blocks[censored].tocsc()
    return columns[:, np.diff(columns.indptr) >= least]


def with_ties(
    directions: sparse.csc_array, first: Array, second: Array, n: int, censored: Array
) -> sparse.csc_array:
    """Return ``directions``, and a shift for each connected set of the n rows, in the graph whose
    edges join ``first[i]`` to ``second[i]``."""
    if not len(first):
        return directions
    from scipy.sparse.csgraph import connected_components  # It is slow to import.

    links = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(n, n))
    groups = connected_components(links, directed=False)[1]
    return sparse.hstack([directions, shift_directions(indicators(groups), censored)], "csc")
