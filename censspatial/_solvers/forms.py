"""A few quadratic forms of many draws."""

import numpy as np

from censspatial._solvers.interface import Statistic
from truncell._support import WIDTH, Array, empty_lanes, kernel, load, splat, store

_LARGEST_IN_LANES = 256  # Larger matrices leave the cache, and a matrix product is then quicker.
_VECTORS = 4  # So many vectors of draws share the load of each entry, and hide its latency.


def quadratic_forms(matrices: Array) -> Statistic:
    """Return the function that maps draws (p, m) to ``[x; 1]' A [x; 1]`` (q, m), for each column x
    and each symmetric A of ``matrices`` (q, p + 1, p + 1)."""
    count, size = matrices.shape[:2]

    def evaluate(draws: Array) -> Array:
        forms = np.empty((count, draws.shape[1]))
        if size <= _LARGEST_IN_LANES and draws.shape[1] % WIDTH == 0:
            work = empty_lanes(size, _VECTORS)
            _forms_in_lanes(matrices, np.ascontiguousarray(draws), work, forms)
        else:
            padded = np.vstack([draws, np.ones(draws.shape[1])])
            for j, matrix in enumerate(matrices):
                forms[j] = np.einsum("ij,ij->j", matrix @ padded, padded)
        return forms

    return evaluate


@kernel
def _forms_in_lanes(matrices: Array, draws: Array, work: Array, forms: Array) -> None:
    """Fill ``forms`` (q, m) with the `quadratic_forms` of ``draws`` (p, m), in vector lanes and
    from the lower triangles alone. ``work`` (p + 1, 4, 8) is scratch space."""
    size, vectors = len(work), draws.shape[1] // WIDTH
    for start in range(0, vectors, _VECTORS):
        for k in range(_VECTORS):
            vector = min(start + k, vectors - 1)
            for i in range(size - 1):
                store(work, i * _VECTORS + k, load(draws, i * vectors + vector))
            store(work, (size - 1) * _VECTORS + k, splat(1.0))
        for form in range(len(matrices)):
            first = second = third = fourth = splat(0.0)
            for i in range(size):
                row, half = i * _VECTORS, matrices[form, i, i] / 2
                a, b = load(work, row) * half, load(work, row + 1) * half
                c, d = load(work, row + 2) * half, load(work, row + 3) * half
                for j in range(i):
                    column, entry = j * _VECTORS, matrices[form, i, np.uintp(j)]
                    a, b = a + load(work, column) * entry, b + load(work, column + 1) * entry
                    c, d = c + load(work, column + 2) * entry, d + load(work, column + 3) * entry
                first, second = first + a * load(work, row), second + b * load(work, row + 1)
                third, fourth = third + c * load(work, row + 2), fourth + d * load(work, row + 3)
            # Spare vectors repeat the last one, and so write the same result again.
            at, last = form * vectors + start, (form + 1) * vectors - 1
            store(forms, at, first * 2.0)
            store(forms, min(at + 1, last), second * 2.0)
            store(forms, min(at + 2, last), third * 2.0)
            store(forms, min(at + 3, last), fourth * 2.0)
