"""Choosing between the dense and the Vecchia covariance, and what each makes affordable."""

from dataclasses import dataclass

from censspatial._covariance.covariance import Covariance
from censspatial._inputs import Inputs
from censspatial._machine import require_memory
from censspatial._messages import unknown_name
from censspatial._parameters import Values
from censspatial._solvers.dense import DenseSolver
from censspatial._solvers.interface import Solver
from censspatial._solvers.vecchia.arrangement import has_fixed_neighbours
from censspatial._solvers.vecchia.coarse import CoarseSolver, coarse_parts
from censspatial._solvers.vecchia.solver import VecchiaSolver
from truncell._support import count

LARGEST_DENSE = 1000  # rows; a dense fit then takes seconds, and eight times as long at twice that
NEIGHBOURS = 30  # With these, estimates lie within a fifth of a standard error of the dense ones.
_NATIONAL_SURVEY = 20_000  # rows, at which a composed model can afford only NEIGHBOURS
_NEIGHBOUR_LIMIT = 2000  # One factorisation of so many rows then takes minutes.
_BYTES_PER_NEIGHBOUR = 150  # for each row: a weight and its derivatives, in two factorisations
_NEIGHBOUR_POWER = 0.6  # A little above the square root, at which ``n m**2`` would be constant.
_MOST_NEIGHBOURS = 160  # With these, 1,200 rows lie at most about 0.3 standard errors from dense.


@dataclass(frozen=True)
class SolverPlan:
    """The plan to use the dense solver. Callers ask a plan what it can do, and not which it is.

    Attributes
    ----------
    name : str
        The value of ``solver=`` that selects it.
    n_neighbors : int or None
        The size of its neighbour sets, if it has any.
    is_exact : bool
        Whether its likelihood and its kriging weights are those of the model itself.
    is_quick_to_refit : bool
        Whether many refits, folds or measurements of the information are affordable.
    has_sparse_weights : bool
        Whether a row's precision, and a new site's kriging weights, involve only a few rows.
    takes_row_weights : bool
        Whether each row can be given a noise variance of its own.
    """

    n_neighbors: int | None = None

    name = "dense"
    is_exact = True
    is_quick_to_refit = True
    has_sparse_weights = False
    takes_row_weights = True

    @property
    def description(self) -> str:
        """Its name and settings, as a summary shows them."""
        return self.name

    def solver(self, inputs: Inputs, covariance: Covariance, values: Values) -> Solver:
        """Make a solver that suits a covariance near ``values``."""
        return DenseSolver(inputs, covariance)

    def follows_parameters(self, covariance: Covariance) -> bool:
        """Return whether `solver` depends on the values that it is given."""
        return False

    def require_dense(self, what: str, instead: str) -> None:
        """Refuse ``what`` with the advice ``instead``, unless the whole matrix is at hand."""


@dataclass(frozen=True)
class VecchiaPlan(SolverPlan):
    """The plan to use Vecchia's approximation, with any coarse terms exact beside it.

    Neighbours are chosen by the model's correlation or, as in files of version 1, ``by_distance``.
    """

    n_neighbors: int = NEIGHBOURS
    by_distance: bool = False

    name = "vecchia"
    is_exact = False
    is_quick_to_refit = False
    has_sparse_weights = True
    takes_row_weights = False

    @property
    def description(self) -> str:
        return f"Vecchia, {self.n_neighbors} neighbours"

    def solver(self, inputs: Inputs, covariance: Covariance, values: Values) -> Solver:
        if self.by_distance:
            return VecchiaSolver(inputs, covariance, self.n_neighbors)
        if parts := coarse_parts(inputs, covariance):
            return CoarseSolver(inputs, covariance, self.n_neighbors, values, parts)
        return VecchiaSolver(inputs, covariance, self.n_neighbors, values)

    def follows_parameters(self, covariance: Covariance) -> bool:
        return not (self.by_distance or has_fixed_neighbours(covariance))

    def require_dense(self, what: str, instead: str) -> None:
        raise ValueError(f"{what} is not available with the Vecchia solver. {instead}")


def choose_solver(
    n: int, covariance: Covariance, solver: str, n_neighbors: int | None
) -> SolverPlan:
    """Return the plan for ``n`` rows that the keywords ``solver`` and ``n_neighbors`` ask for."""
    if solver not in ("auto", "dense", "vecchia"):
        raise ValueError(unknown_name("solver", solver, ["auto", "dense", "vecchia"]))
    is_large = solver == "auto" and n > LARGEST_DENSE
    if not (is_large or solver == "vecchia" or n_neighbors is not None):
        # Two factorisations are alive at once, each with its derivatives and their products.
        needed = 8.0 * n * n * (6 + 3 * len(covariance.names))
        advice = "Use solver='vecchia' (--solver vecchia)."
        require_memory(needed, f"The dense solver, on {n:,} rows,", advice)
        return SolverPlan()
    if covariance.noise.distribution.has_heavy_tails:
        raise ValueError(
            "t noise (--noise t) is not available with the Vecchia solver, which is the default "
            f"above {LARGEST_DENSE:,} rows. Use --solver dense (solver='dense'), whose time grows "
            "with the cube of the rows; fit a part of the survey; or use normal noise."
        )
    if n_neighbors is None:
        return VecchiaPlan(_default_neighbours(n, covariance))
    if solver == "dense":
        raise ValueError("n_neighbors belongs to solver='vecchia', not to solver='dense'.")
    size = count(n_neighbors, "n_neighbors")
    if size > _NEIGHBOUR_LIMIT:
        raise ValueError(
            f"--n-neighbors (n_neighbors=) is at most {_NEIGHBOUR_LIMIT:,}, and {NEIGHBOURS} "
            f"to {_MOST_NEIGHBOURS} is usual. For the exact covariance, use --solver dense."
        )
    needed = _BYTES_PER_NEIGHBOUR * n * min(size, n)
    require_memory(needed, f"{size:,} neighbours for {n:,} rows", "Use fewer.")
    return VecchiaPlan(size)


def _default_neighbours(n: int, covariance: Covariance) -> int:
    """Return the size of the neighbour sets for ``n`` rows.

    With time, depth or direction, a row has many more close neighbours to average the noise over.
    So such a model takes about as many as cost what 30 do on a national survey.
    """
    if has_fixed_neighbours(covariance):
        return NEIGHBOURS
    affordable = NEIGHBOURS * (_NATIONAL_SURVEY / n) ** _NEIGHBOUR_POWER
    return round(min(max(affordable, NEIGHBOURS), _MOST_NEIGHBOURS))
