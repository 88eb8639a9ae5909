"""Clusters of a sparse Gaussian's coordinates: strongly dependent within, and weakly between."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from censspatial._solvers.blocks import indicators
from truncell._support import Array

_GROWTH = 4  # of the size allowed, from round to round, so that the strongest pairs merge first
_CONVERGED_SHARE = 0.97  # Merging ends with a round that leaves this share of the clusters.
_NEGLIGIBLE = 1e-3  # of a column's length; smaller entries decide no pair, and are most of the work
_LEAST_SHIFTED = 48  # coordinates; fewer cross their range soon enough one at a time


class Clusters(NamedTuple):
    """Each coordinate's cluster, and the directions in which chains should also move."""

    labels: Array  # (p,)
    # (p, k): the indicators of clusters, and of clusters of clusters. The path's slope depends on
    # how far their members move together, so the chains must explore that.
    shifts: sparse.csc_array


def tight_clusters(root: sparse.csc_array, largest: int) -> Clusters:
    """Cluster the coordinates of the precision ``root.T @ root``, at most ``largest`` together.

    In each round a cluster merges with the one whose common shift has the highest partial
    correlation with its own. Algebraic multigrid aggregates its unknowns in much the same way.
    """
    least = np.repeat(_NEGLIGIBLE * sparse.linalg.norm(root, axis=0), np.diff(root.indptr))
    root = root.copy()
    root.data[np.abs(root.data) < least] = 0.0
    root.eliminate_zeros()

    labels, allowed = np.arange(root.shape[1]), 1
    while True:
        n_before, allowed = labels.max() + 1, min(_GROWTH * allowed, largest)
        labels = _merge_round(root, labels, allowed)
        if allowed == largest and labels.max() + 1 > _CONVERGED_SHARE * n_before:
            return Clusters(_pack_small(labels, largest), _shifts(root, labels, largest))


def _shifts(root: sparse.csc_array, labels: Array, allowed: int) -> sparse.csc_array:
    """Return the indicators of the large clusters, and of all that form in further rounds of
    merging, as the size ``allowed`` grows."""
    levels, is_new = [], np.ones(labels.max() + 1, bool)
    while is_new.any() or allowed < len(labels):
        levels.append(indicators(labels)[:, is_new & (np.bincount(labels) >= _LEAST_SHIFTED)])
        allowed *= _GROWTH
        merged = _merge_round(root, labels, allowed)
        is_new = np.bincount(merged[np.unique(labels, return_index=True)[1]]) > 1
        labels = merged
    return sparse.hstack(levels, "csc")


def _merge_round(root: sparse.csc_array, labels: Array, allowed: int) -> Array:
    """Return the labels after each cluster has merged with its best partner, if the two together
    have at most ``allowed`` members."""
    sizes, cluster_root = np.bincount(labels), root @ indicators(labels)
    pairs = _strongest_pairs((cluster_root.T @ cluster_root).tocsr(), sizes, allowed)
    parents, size = list(range(len(sizes))), sizes.tolist()  # These are a union-find forest.

    def representative(cluster: int) -> int:
        while parents[cluster] != cluster:
            cluster = parents[cluster]
        return cluster

    for pair in pairs.tolist():
        first, second = sorted(map(representative, pair))
        if first != second and size[first] + size[second] <= allowed:
            parents[second] = first
            size[first] += size[second]
    return np.unique(list(map(representative, range(len(sizes)))), return_inverse=True)[1][labels]


def _strongest_pairs(precision: sparse.csr_array, sizes: Array, allowed: int) -> Array:
    """Return pairs (k, 2), strongest first, of each cluster and the partner of greatest absolute
    partial correlation, among those whose ``sizes`` sum to at most ``allowed``."""
    first, second = np.repeat(np.arange(len(sizes)), np.diff(precision.indptr)), precision.indices
    scale = np.sqrt(precision.diagonal())
    fits = (first != second) & (sizes[first] + sizes[second] <= allowed)
    strengths = fits * np.abs(precision.data) / (scale[first] * scale[second])
    strongest = np.maximum.reduceat(strengths, precision.indptr[:-1])
    best = np.flatnonzero((strengths == strongest[first]) & (strengths > 0))
    best = best[np.argsort(-strengths[best], kind="stable")]
    return np.column_stack([first[best], second[best]])


def _pack_small(labels: Array, largest: int) -> Array:
    """Return labels that small clusters share, up to ``largest`` members, since each has a cost."""
    sizes = np.bincount(labels)
    packed, label, filled = np.empty(len(sizes), int), 0, 0
    for cluster in np.argsort(sizes, kind="stable"):
        if filled + sizes[cluster] > largest:
            label, filled = label + 1, 0
        packed[cluster] = label
        filled += sizes[cluster]
    return packed[labels]
