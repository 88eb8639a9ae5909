"""Choosing between the dense and the Vecchia covariance."""

import os
from contextlib import suppress
from pathlib import Path

from censspatial._covariance.covariance import Covariance
from censspatial._messages import unknown_name
from truncell._support import count

LARGEST_DENSE = 1000  # rows; a dense fit then takes seconds, and eight times as long at twice that
NEIGHBOURS = 30  # With these, estimates lie within a fifth of a standard error of the dense ones.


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
        return NEIGHBOURS
    # Two factorisations are alive at once, each with its derivatives and their products.
    needed = 8.0 * n * n * (6 + 3 * len(covariance.names))
    if needed > _memory():
        raise TooLargeError(
            f"The dense solver would need about {needed / 1e9:,.0f} GB of memory for {n:,} rows, "
            f"and there are {_memory() / 1e9:.0f} GB. Use solver='vecchia' (--solver vecchia)."
        )
    return None
