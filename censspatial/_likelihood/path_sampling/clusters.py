"""Clusters of a sparse Gaussian's coordinates: tightly bound within, and loosely between."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from censspatial._solvers.blocks import marks
from truncell._support import Array

_GROWTH = 4  # of the size allowed, from round to round, so that the tightest bonds form first
_SETTLED = 0.97  # The last round at one size is one that leaves this share of the clusters.
_SLIGHT = 1e-3  # of a column's length. Smaller entries bind nothing, and are most of the work.
_LEAST_SHIFTED = 48  # coordinates; fewer cross their range soon enough one at a time


class Clusters(NamedTuple):
    labels: Array  # (p,)
    # (p, k): 1 at the members of a cluster, or of a cluster of clusters. Cutting those apart costs
    # as much as they can move together, so chains must see how far that is.
    shifts: sparse.csc_array


def tight_clusters(root: sparse.csc_array, largest: int) -> Clusters:
    """Of the columns of ``root``, with at most ``largest`` to a label.

    In each round a cluster seeks the one to which it is most tightly bound: whose shift has the
    highest partial correlation with its own under the precision ``root.T @ root``. Algebraic
    multigrid aggregates its unknowns in much the same way.
    """
    least = np.repeat(_SLIGHT * sparse.linalg.norm(root, axis=0), np.diff(root.indptr))
    root = root.copy()
    root.data[np.abs(root.data) < least] = 0.0
    root.eliminate_zeros()

    labels, allowed = np.arange(root.shape[1]), 1
    while True:
        count, allowed = labels.max() + 1, min(_GROWTH * allowed, largest)
        labels = _merged(root, labels, allowed)
        if allowed == largest and labels.max() + 1 > _SETTLED * count:
            break
    return Clusters(_packed(np.bincount(labels), largest)[labels], _shifts(root, labels, largest))


def _shifts(root: sparse.csc_array, labels: Array, allowed: int) -> sparse.csc_array:
    """Of the clusters, and of each that they form in further rounds of growing size."""
    found, is_new = [], np.ones(labels.max() + 1, bool)
    while is_new.any() or allowed < len(labels):
        found.append(marks(labels)[:, is_new & (np.bincount(labels) >= _LEAST_SHIFTED)])
        allowed *= _GROWTH
        merged = _merged(root, labels, allowed)
        is_new = np.bincount(merged[np.unique(labels, return_index=True)[1]]) > 1
        labels = merged
    return sparse.hstack(found, "csc")


def _merged(root: sparse.csc_array, labels: Array, allowed: int) -> Array:
    """The labels after one round."""
    sizes, moved = np.bincount(labels), root @ marks(labels)
    pairs = _best_bonds((moved.T @ moved).tocsr(), sizes, allowed)
    return _joined(pairs, sizes, allowed)[labels]


def _best_bonds(precision: sparse.csr_array, sizes: Array, allowed: int) -> Array:
    """Pairs (k, 2), tightest first: each cluster, and its best partner that is small enough."""
    counts, second = np.diff(precision.indptr), precision.indices
    first = np.repeat(np.arange(len(sizes)), counts)
    scale = np.sqrt(precision.diagonal())
    fits = (first != second) & (sizes[first] + sizes[second] <= allowed)
    strengths = fits * np.abs(precision.data) / (scale[first] * scale[second])
    tightest = np.maximum.reduceat(strengths, precision.indptr[:-1])
    best = np.flatnonzero((strengths == tightest[first]) & (strengths > 0))
    best = best[np.argsort(-strengths[best], kind="stable")]
    return np.column_stack([first[best], second[best]])


def _joined(pairs: Array, sizes: Array, allowed: int) -> Array:
    """New labels, once each pair is joined in turn if it still fits."""
    parent, size = list(range(len(sizes))), sizes.tolist()

    def head(cluster: int) -> int:
        while parent[cluster] != cluster:
            cluster = parent[cluster]
        return cluster

    for pair in pairs.tolist():
        first, second = sorted(map(head, pair))
        if first != second and size[first] + size[second] <= allowed:
            parent[second] = first
            size[first] += size[second]
    return np.unique(list(map(head, range(len(sizes)))), return_inverse=True)[1]


def _packed(sizes: Array, largest: int) -> Array:
    """New labels, by which small clusters share one, since each label has a cost of its own."""
    labels, label, filled = np.empty(len(sizes), int), 0, 0
    for cluster in np.argsort(sizes, kind="stable"):
        if filled + sizes[cluster] > largest:
            label, filled = label + 1, 0
        labels[cluster] = label
        filled += sizes[cluster]
    return labels
