"""Clusters of a sparse Gaussian's coordinates: tightly bound within, and loosely between."""

import numpy as np
from scipy import sparse

from censspatial._solvers.blocks import marks
from truncell._support import Array

_GROWTH = 4  # of the size allowed, from round to round, so that the tightest bonds form first
_SETTLED = 0.97  # The last round is one that leaves this share of the clusters.
_SLIGHT = 1e-3  # of a column's length. Smaller entries bind nothing, and are most of the work.


def tight_clusters(root: sparse.csc_array, largest: int) -> Array:
    """A label for each of the unit columns of ``root``, with at most ``largest`` to a label.

    In each round a cluster seeks the one to which it is most tightly bound: whose shift has the
    highest partial correlation with its own under the precision ``root.T @ root``. Algebraic
    multigrid aggregates its unknowns in much the same way.
    """
    root = root.multiply(abs(root) > _SLIGHT)
    labels, allowed = np.arange(root.shape[1]), 1
    while True:
        allowed = min(_GROWTH * allowed, largest)
        sizes, shifts = np.bincount(labels), root @ marks(labels)
        pairs = _best_bonds((shifts.T @ shifts).tocsr(), sizes, allowed)
        labels = _joined(pairs, sizes, allowed)[labels]
        if allowed == largest and labels.max() + 1 > _SETTLED * len(sizes):
            return _packed(np.bincount(labels), largest)[labels]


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
