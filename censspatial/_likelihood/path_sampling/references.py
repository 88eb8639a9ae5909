"""A sparse Gaussian in a box, cut into independent pieces whose integrals can be had.

The energy is ``|R d + s|**2 / 2``, where ``R`` has unit columns. The pieces keep its gradient at 0,
``g = R's``, and the diagonal blocks ``B`` of its precision ``R'R``.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

import truncell as tc
from censspatial._solvers.interface import System
from truncell._support import Array, Resampled, resampled_normal, thread_map

LARGEST_CLUSTER = 128  # It holds most towns' wells, and takes a hundredth of a second.
_POINTS, _MORE_POINTS = 512, 8192  # for a cluster; and again, if its error is above the next
_TRUSTED_ERROR = 0.05  # The weights are then even enough for that error to be right.
_USUAL_HEIGHT = 0.05  # of the integrand at its peak, for each single coordinate
_LOW_HEIGHT = 1.0  # for clusters: so low that the slow, late nodes keep their steps


class Pieces(NamedTuple):
    """With the rows of ``R`` and ``s`` that are cut replaced by ``root`` and ``shift``."""

    is_cut: Array
    root: sparse.sparray
    shift: Array
    log_integral: tc.Estimate  # of exp(-g'd - d'B d / 2) over the box
    mean: Array  # (p,)
    draws: Array | None  # (p, chains), where chains would not find their own at once
    height: float  # a guess at the peak of the integrand along the path from them to the whole

    @property
    def are_clusters(self) -> bool:
        return self.draws is not None


def singles(system: System) -> Pieces:
    """Every coordinate on its own, so that ``B = I``."""
    rows, p = system.root.shape
    force = system.root.T @ system.shift
    each = tc.normal_interval(-force, 1.0, system.lower, system.upper)
    total = each.log_probability.sum() + (force @ force + p * math.log(2 * math.pi)) / 2
    exactly = tc.Estimate(float(total), 0.0)
    identity = sparse.eye_array(p)
    return Pieces(np.ones(rows, bool), identity, force, exactly, each.mean, None, _USUAL_HEIGHT * p)


def clusters(system: System, labels: Array, rng: np.random.Generator) -> Pieces:
    """Each cluster is integrated as a dense block. A row that spans several is split among them."""
    count, entries = labels.max() + 1, system.root.tocoo()
    rows, columns = entries.coords
    keys, parts = np.unique(rows.astype(np.int64) * count + labels[columns], return_inverse=True)
    whole_rows = keys // count
    split = sparse.csr_array((entries.data, (parts, columns)))
    is_cut = np.bincount(whole_rows, minlength=len(system.shift)) > 1

    order, ends = np.argsort(labels, kind="stable"), np.append(0, np.cumsum(np.bincount(labels)))
    ordered = split[:, order]
    precision = (ordered.T @ ordered).tocsr()
    force, streams = system.root.T @ system.shift, rng.spawn(count)

    def integrated(label: int) -> Resampled:
        own = slice(*ends[label : label + 2])
        block = precision[own, own].toarray()
        members, stream = order[own], streams[label]
        box = system.lower[members], system.upper[members]
        found = resampled_normal(block, force[members], *box, _POINTS, stream)
        if found.se > _TRUSTED_ERROR:
            return resampled_normal(block, force[members], *box, _MORE_POINTS, stream)
        return found

    found = thread_map(integrated, range(count))
    back, is_part = np.argsort(order), is_cut[whole_rows]
    total = sum(each.log_integral for each in found)
    return Pieces(
        is_cut=is_cut,
        root=split[is_part],
        shift=system.shift[whole_rows[is_part]],
        log_integral=tc.Estimate(total, math.hypot(*(each.se for each in found))),
        mean=np.concatenate([each.mean for each in found])[back],
        draws=np.concatenate([each.draws for each in found])[back],
        height=_LOW_HEIGHT,
    )
