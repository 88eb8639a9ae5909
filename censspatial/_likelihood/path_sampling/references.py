"""The reference densities at which path sampling starts, whose integrals over the box are known.

The target is ``exp(-|R d + s|**2 / 2)``, where ``R`` has unit columns. A reference is
``exp(-g'd - d'B d / 2)``. It keeps the target's ``g = R's``, and ``B`` holds the diagonal, or some
diagonal blocks, of the target's precision ``R'R``. So its integral is a product over the blocks.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

import truncell as tc
from censspatial._likelihood.interface import LOG_2_PI
from censspatial._solvers.interface import System
from truncell._support import Array, Resampled, resampled_normal, thread_map

_POINTS, _MORE_POINTS = 512, 8192  # for a block; and again, if its error is above the next
_TRUSTED_ERROR = 0.05  # The weights are then even enough for that error to be right.


class Reference(NamedTuple):
    """A reference density: the target, with ``root`` and ``shift`` in place of some rows."""

    is_diagonal: bool
    is_replaced: Array  # for each row of R and s
    root: sparse.sparray
    shift: Array
    log_integral: tc.Estimate
    mean: Array  # (p,)
    draws: Array  # (p, chains); a diagonal reference has none, since chains mix on it at once


def diagonal(system: System) -> Reference:
    """Return the reference with ``B = I``, whose integral has a closed form."""
    n_rows, p = system.root.shape
    linear = system.root.T @ system.shift
    margins = tc.normal_interval(-linear, 1.0, system.lower, system.upper)
    log_integral = margins.log_probability.sum() + (linear @ linear + p * LOG_2_PI) / 2
    return Reference(
        is_diagonal=True,
        is_replaced=np.ones(n_rows, bool),
        root=sparse.eye_array(p),
        shift=linear,
        log_integral=tc.Estimate(float(log_integral), 0.0),
        mean=margins.mean,
        draws=np.empty((p, 0)),
    )


def block_diagonal(system: System, labels: Array, rng: np.random.Generator) -> Reference:
    """Return the reference with a block for each label, integrated by tilted quasi-Monte Carlo.

    A row of ``R`` that spans several blocks is replaced by one row for each of them.
    """
    n_blocks, entries = labels.max() + 1, system.root.tocoo()
    rows, columns = entries.coords
    keys, parts = np.unique(rows.astype(np.int64) * n_blocks + labels[columns], return_inverse=True)
    source_rows = keys // n_blocks
    split_root = sparse.csr_array((entries.data, (parts, columns)))
    is_replaced = np.bincount(source_rows, minlength=len(system.shift)) > 1

    order, ends = np.argsort(labels, kind="stable"), np.append(0, np.cumsum(np.bincount(labels)))
    ordered_root = split_root[:, order]
    precision = (ordered_root.T @ ordered_root).tocsr()
    linear, streams = system.root.T @ system.shift, rng.spawn(n_blocks)

    def integrate(label: int) -> Resampled:
        """Return one block's integral, mean and draws."""
        span = slice(*ends[label : label + 2])
        members, matrix = order[span], precision[span, span].toarray()
        density = matrix, linear[members], system.lower[members], system.upper[members]
        block = resampled_normal(*density, _POINTS, streams[label])
        if block.se > _TRUSTED_ERROR:
            return resampled_normal(*density, _MORE_POINTS, streams[label])
        return block

    blocks = thread_map(integrate, range(n_blocks))
    inverse_order, is_replacement = np.argsort(order), is_replaced[source_rows]
    log_integral = sum(block.log_integral for block in blocks)
    return Reference(
        is_diagonal=False,
        is_replaced=is_replaced,
        root=split_root[is_replacement],
        shift=system.shift[source_rows[is_replacement]],
        log_integral=tc.Estimate(log_integral, math.hypot(*(block.se for block in blocks))),
        mean=np.concatenate([block.mean for block in blocks])[inverse_order],
        draws=np.concatenate([block.draws for block in blocks])[inverse_order],
    )
