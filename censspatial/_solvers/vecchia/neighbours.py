"""The maximin order of a set of locations, and each one's nearest predecessors."""

import numpy as np
from scipy.spatial import KDTree

from truncell._support import Array, kernel, slices, thread_map

_LEAF = 16  # points; fewer make the tree deep, and more make its boxes loose
_TREE_GROWTH = 1.4  # Seven in ten of a tree's points, or more, are then early enough.
_SEARCHES_AT_ONCE = 2048  # This is enough work for a thread, in arrays that stay small.
_PICKS_AT_ONCE = 50_000  # Between calls of the kernel, Python can take an interruption.


@kernel
def _pick_farthest(
    points: Array,
    edges: Array,
    low: Array,
    high: Array,
    gap: Array,
    largest: Array,
    queue: Array,
    order: Array,
    start: int,
    stop: int,
) -> None:
    """Fill ``order[start + 1 : stop + 1]``, each time with the point farthest from those chosen.

    A binary tree over the points holds each node's bounding box and ``largest`` squared ``gap``,
    so a new point visits only the nodes that it can bring closer. The boxes run from ``low`` to
    ``high``, ``edges`` divides the points among the leaves, and ``queue`` is scratch space.
    """
    n_leaves, dim = len(edges) - 1, points.shape[1]
    for rank in range(start, stop):
        chosen = order[rank]
        queue[0], head, tail = 1, 0, 1
        while head < tail:
            node = queue[head]
            head += 1
            distance = 0.0
            for axis in range(dim):
                x = points[chosen, axis]
                distance += max(low[node, axis] - x, x - high[node, axis], 0.0) ** 2
            if distance > largest[node]:
                continue
            if node < n_leaves:
                queue[tail], queue[tail + 1] = 2 * node, 2 * node + 1
                tail += 2
                continue
            largest[node] = -1.0
            for i in range(edges[node - n_leaves], edges[node - n_leaves + 1]):
                distance = 0.0
                for axis in range(dim):
                    distance += (points[i, axis] - points[chosen, axis]) ** 2
                gap[i] = -1.0 if i == chosen else min(gap[i], distance)
                largest[node] = max(largest[node], gap[i])
        for slot in range(tail - 1, -1, -1):
            node = queue[slot]
            if node < n_leaves:
                largest[node] = max(largest[2 * node], largest[2 * node + 1])
        node = 1
        while node < n_leaves:
            node = 2 * node + (largest[2 * node + 1] > largest[2 * node])
        best = edges[node - n_leaves]
        while gap[best] < largest[node]:
            best += 1
        order[rank + 1] = best


def maximin_order(points: Array) -> Array:
    """Return an order: the most central point, then always the one farthest from all before it."""
    n = len(points)
    by_tree = KDTree(points, leafsize=_LEAF // 2).indices
    points = points[by_tree]
    edges = np.array([0, n])
    while n > _LEAF * (len(edges) - 1):  # Halving as the k-d tree did keeps the boxes tight.
        edges = np.union1d(edges, edges[:-1] + np.diff(edges) // 2)
    boxes = []
    for combine in (np.minimum, np.maximum):
        levels = [combine.reduceat(points, edges[:-1])]
        while len(levels[0]) > 1:
            levels.insert(0, combine(levels[0][::2], levels[0][1::2]))
        boxes.append(np.concatenate([levels[0], *levels]))  # Nodes are numbered from 1.
    nodes = len(boxes[0])
    work = np.full(n, np.inf), np.full(nodes, np.inf), np.empty(nodes, np.int64)
    order = np.empty(n, np.int64)
    order[0] = np.argmin(((points - points.mean(axis=0)) ** 2).sum(axis=1))
    for part in slices(n - 1, _PICKS_AT_ONCE):
        _pick_farthest(points, edges, *boxes, *work, order, part.start, part.stop)
    return by_tree[order]


def earlier_neighbours(points: Array, order: Array, size: int, share: float = 1.0) -> Array:
    """Return each point's ``size`` nearest among the first ``share`` of those before it in
    ``order``, padded with -1."""
    ordered, n = points[order], len(points)
    neighbours = np.full((n, size), -1, np.int32)
    allowed = np.ceil(share * np.arange(n + 1)).astype(int)

    def search(task: tuple[KDTree, Array]) -> None:
        """Fill in the neighbours of the points at some ranks, querying the tree ever wider."""
        tree, ranks = task
        n_queried = 3 * size // 2
        while len(ranks):
            n_queried = min(n_queried + 1, tree.n)
            nearest = tree.query(ordered[ranks], n_queried)[1].reshape(len(ranks), n_queried)
            earlier = nearest < allowed[ranks, None]
            slot = earlier.cumsum(axis=1)
            row, column = np.nonzero(earlier & (slot <= size))
            neighbours[order[ranks[row]], slot[row, column] - 1] = order[nearest[row, column]]
            ranks = ranks[slot[:, -1] < np.minimum(allowed[ranks], size)]
            n_queried *= 2

    start = 0
    while start < n:
        # The tree holds only the first points, so most of what it finds is early enough.
        stop = min(max(int(_TREE_GROWTH * start), 4 * size + 1), n)
        tree = KDTree(ordered[: allowed[stop]])
        ranks = start + np.argsort(order[start:stop])
        thread_map(search, [(tree, ranks[part]) for part in slices(len(ranks), _SEARCHES_AT_ONCE)])
        start = stop
    return neighbours
