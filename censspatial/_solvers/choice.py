"""Choosing between the dense and the Vecchia covariance."""

from censspatial._covariance.covariance import Covariance
from censspatial._inputs import Inputs
from censspatial._machine import require_memory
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
_NEIGHBOUR_LIMIT = 2000  # One factorisation of so many rows then takes minutes.
_BYTES_PER_NEIGHBOUR = 150  # for each row: a weight and its derivatives, in two factorisations
_GROWTH = 0.6  # A little above the square root, at which ``n m**2`` would be constant.
_MOST_NEIGHBOURS = 160  # With these, 1,200 rows lie at most about 0.3 standard errors from dense.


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
    is_large = solver == "auto" and n > LARGEST_DENSE
    if covariance.noise.tails and (is_large or solver == "vecchia" or n_neighbors is not None):
        raise ValueError(
            "t noise (--noise t) is not available with the Vecchia solver, which is the default "
            f"above {LARGEST_DENSE:,} rows. Use --solver dense (solver='dense'), whose time grows "
            "with the cube of the rows; fit a part of the survey; or use normal noise."
        )
    if n_neighbors is not None:
        if solver == "dense":
            raise ValueError("n_neighbors belongs to solver='vecchia', not to solver='dense'.")
        size = count(n_neighbors, "n_neighbors")
        if size > _NEIGHBOUR_LIMIT:
            raise ValueError(
                f"--n-neighbors (n_neighbors=) is at most {_NEIGHBOUR_LIMIT:,}, and {NEIGHBOURS} "
                f"to {_MOST_NEIGHBOURS} is usual. For the exact covariance, use --solver dense."
            )
        require_memory(
            _BYTES_PER_NEIGHBOUR * n * min(size, n),
            f"{size:,} neighbours for {n:,} rows",
            "Use fewer.",
        )
        return size
    if solver == "vecchia" or is_large:
        return _default_neighbours(n, covariance)
    # Two factorisations are alive at once, each with its derivatives and their products.
    needed = 8.0 * n * n * (6 + 3 * len(covariance.names))
    require_memory(
        needed, f"The dense solver, on {n:,} rows,", "Use solver='vecchia' (--solver vecchia)."
    )
    return None


def sparse_solver(
    inputs: Inputs, covariance: Covariance, n_neighbors: int, values: Values
) -> Solver:
    """Vecchia's, with neighbours that suit ``values``, and any coarse terms beside it."""
    if parts := coarse_parts(inputs, covariance):
        return CoarseSolver(inputs, covariance, n_neighbors, values, parts)
    return VecchiaSolver(inputs, covariance, n_neighbors, values)
