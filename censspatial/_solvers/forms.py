"""A few quadratic forms of many draws."""

import numpy as np

from censspatial._solvers.interface import Statistic
from truncell._support import WIDTH, Array, empty_lanes, kernel, load, splat, store

_LARGEST_IN_LANES = 256  # Larger matrices leave the cache, and a matrix product is then quicker.
_VECTORS = 4  # of draws at a time: they share each entry's load, and hide the latency


def quadratic_forms(matrices: Array) -> Statistic:
    """``[x; 1]' A [x; 1]`` for each symmetric ``A`` of (q, p + 1, p + 1), as a function of the
    columns ``x`` of (p, m)."""
    count, size = matrices.shape[:2]

    def by_products(draws: Array) -> Array:
        padded = np.vstack([draws, np.ones(draws.shape[1])])
        found = [np.einsum("ij,ij->j", matrix @ padded, padded) for matrix in matrices]
        return np.reshape(found, (count, draws.shape[1]))

    def in_lanes(draws: Array) -> Array:
        if draws.shape[1] % WIDTH:
            return by_products(draws)
        forms = np.empty((count, draws.shape[1]))
        _forms_in_lanes(matrices, np.ascontiguousarray(draws), empty_lanes(size, _VECTORS), forms)
        return forms

    return in_lanes if size <= _LARGEST_IN_LANES else by_products


@kernel
def _forms_in_lanes(matrices: Array, draws: Array, held: Array, forms: Array) -> None:
    """From the lower triangles alone. ``held`` (p + 1, 4, 8) is room to work in."""
    size, vectors = len(held), draws.shape[1] // WIDTH
    for start in range(0, vectors, _VECTORS):
        for k in range(_VECTORS):
            vector = min(start + k, vectors - 1)
            for i in range(size - 1):
                store(held, i * _VECTORS + k, load(draws, i * vectors + vector))
            store(held, (size - 1) * _VECTORS + k, splat(1.0))
        for form in range(len(matrices)):
            first = second = third = fourth = splat(0.0)
            for i in range(size):
                own, half = i * _VECTORS, matrices[form, i, i] / 2
                a, b = load(held, own) * half, load(held, own + 1) * half
                c, d = load(held, own + 2) * half, load(held, own + 3) * half
                for j in range(i):
                    other, entry = j * _VECTORS, matrices[form, i, np.uintp(j)]
                    a, b = a + load(held, other) * entry, b + load(held, other + 1) * entry
                    c, d = c + load(held, other + 2) * entry, d + load(held, other + 3) * entry
                first, second = first + a * load(held, own), second + b * load(held, own + 1)
                third, fourth = third + c * load(held, own + 2), fourth + d * load(held, own + 3)
            # Spare vectors repeat the last one, and so write the same result again.
            at, last = form * vectors + start, (form + 1) * vectors - 1
            store(forms, at, first * 2.0)
            store(forms, min(at + 1, last), second * 2.0)
            store(forms, min(at + 2, last), third * 2.0)
            store(forms, min(at + 3, last), fourth * 2.0)
