"""Choosing between the dense and the Vecchia covariance."""

import os
from contextlib import suppress
from pathlib import Path

from censspatial._covariance.covariance import Covariance
from censspatial._inputs import Inputs
from censspatial._messages import unknown_name
from censspatial._parameters import Values
from censspatial._solvers.arrangement import is_fixed
from censspatial._solvers.coarse import CoarseSolver, coarse_parts
from censspatial._solvers.interface import Solver
from censspatial._solvers.vecchia import VecchiaSolver
from truncell._support import count

LARGEST_DENSE = 1000  # rows; a dense fit then takes seconds, and eight times as long at twice that
NEIGHBOURS = 30  # With these, estimates lie within a fifth of a standard error of the dense ones.
_NATIONAL_SURVEY = 20_000  # rows
_GROWTH = 0.6  # A little above the square root, at which ``n m**2`` would be constant.
_MOST_NEIGHBOURS = 160  # With these, 1,200 rows come within 0.3 standard errors of the dense fit.


class TooLargeError(MemoryError, ValueError):
    """The dense covariance would not fit in memory."""


def _memory() -> float:
    """Bytes of memory: the machine's or its container's, or 16 GB where neither is known."""
    limits = []
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits, default=16e9)


def _default_neighbours(n: int, covariance: Covariance) -> int:
    """With time, depth or direction, a row has many more close neighbours to average the noise
    over. So it takes about as many as cost what 30 do on a national survey."""
    if is_fixed(covariance):
        return NEIGHBOURS
    affordable = NEIGHBOURS * (_NATIONAL_SURVEY / n) ** _GROWTH
    return round(min(max(affordable, NEIGHBOURS), _MOST_NEIGHBOURS))


def choose_neighbours(
    n: int, covariance: Covariance, solver: str, n_neighbors: int | None
) -> int | None:
    """The size of Vecchia's neighbour sets for ``n`` rows, or None for the dense covariance."""
    if solver not in ("auto", "dense", "vecchia"):
        raise ValueError(unknown_name("solver", solver, ["auto", "dense", "vecchia"]))
    if n_neighbors is not None:
        if solver == "dense":
            raise ValueError("n_neighbors belongs to solver='vecchia', not to solver='dense'.")
        return count(n_neighbors, "n_neighbors")
    if solver == "vecchia" or (solver == "auto" and n > LARGEST_DENSE):
        return _default_neighbours(n, covariance)
    # Two factorisations are alive at once, each with its derivatives and their products.
    needed = 8.0 * n * n * (6 + 3 * len(covariance.names))
    if needed > _memory():
        raise TooLargeError(
            f"The dense solver would need about {needed / 1e9:,.0f} GB of memory for {n:,} rows, "
            f"and there are {_memory() / 1e9:.0f} GB. Use solver='vecchia' (--solver vecchia)."
        )
    return None


def sparse_solver(
    inputs: Inputs, covariance: Covariance, n_neighbors: int, values: Values
) -> Solver:
    """Vecchia's, with neighbours that suit ``values``, and any coarse terms beside it."""
    if parts := coarse_parts(inputs, covariance):
        return CoarseSolver(inputs, covariance, n_neighbors, values, parts)
    return VecchiaSolver(inputs, covariance, n_neighbors, values)
