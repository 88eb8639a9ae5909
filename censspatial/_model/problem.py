"""The numbers that a fit works on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from censspatial._covariance.covariance import Covariance
from censspatial._inputs import Inputs
from censspatial._parameters import Parameter, Values
from censspatial._solvers.arrangement import is_fixed
from censspatial._solvers.choice import sparse_solver
from censspatial._solvers.dense import DenseSolver
from censspatial._solvers.interface import Residuals, Solver
from censspatial._solvers.restricted import RestrictedSolver
from censspatial._solvers.vecchia import VecchiaSolver
from censspatial._transforms.base import Transform
from truncell._support import Array


@dataclass(frozen=True, eq=False)
class Problem:
    """The informative rows, on the modelled scale, and the parts of their model.

    A missing response adds nothing to the likelihood, so it has no row here.
    """

    lower: Array
    upper: Array
    exog: Array
    inputs: Inputs
    labels: Array  # how messages name each row
    coefficients: tuple[Parameter, ...]  # one for each column of exog
    covariance: Covariance
    transform: Transform
    n_neighbors: int | None  # None for the dense solver
    neighbours_by_distance: bool = False  # and not by correlation, as in files of version 1
    integrated: tuple[int, ...] = ()  # the columns of exog that its solver integrates out

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, rows: Array) -> Problem:
        return replace(
            self,
            lower=self.lower[rows],
            upper=self.upper[rows],
            exog=self.exog[rows],
            inputs=self.inputs.take(rows),
            labels=self.labels[rows],
        )

    def canonical_order(self) -> Array:
        """An order that depends on the rows' contents alone, so shuffled data fit the same."""
        return np.lexsort((*self.exog.T, self.lower, self.upper, *self.inputs.matrix().T[::-1]))

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """Every part's declarations, by name, in the order of ``params``."""
        declared = *self.coefficients, *self.covariance.parameters, *self.transform.parameters
        return {each.name: each for each in declared}

    def at(self, values: Values) -> Problem:
        """On the scale that the transform has at ``values``."""
        transform = self.transform.at(values)
        if transform == self.transform:
            return self
        lower, upper = transform.forward(
            self.transform.backward(np.array([self.lower, self.upper]))
        )
        return replace(self, lower=lower, upper=upper, transform=transform)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.parameters)

    @cached_property
    def coefficient_names(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.coefficients)

    def beta(self, values: Values) -> Array:
        """The trend's coefficients among ``values``."""
        return np.array([values[name] for name in self.coefficient_names])

    @cached_property
    def censored(self) -> Array:
        """The positions of the rows that are not exact."""
        return np.flatnonzero(self.lower != self.upper)

    @property
    def is_approximate(self) -> bool:
        return self.n_neighbors is not None

    @property
    def solver_description(self) -> str:
        return f"Vecchia, {self.n_neighbors} neighbours" if self.is_approximate else "dense"

    @property
    def has_one_solver(self) -> bool:
        """Whether `solver` is the same at any parameters."""
        return self.n_neighbors is None or self.neighbours_by_distance or is_fixed(self.covariance)

    def solver(self, values: Values) -> Solver:
        """One that suits a covariance near ``values``. The last is kept."""
        key = () if self.has_one_solver else tuple(values[name] for name in self.covariance.names)
        solver = self._solvers.get(key)  # Held here, since another thread may replace it.
        if solver is None:
            self._solvers.clear()
            solver = self._new_solver(values)
            if self.integrated:
                solver = RestrictedSolver(solver, self.exog[:, list(self.integrated)])
            self._solvers[key] = solver
        return solver

    @cached_property
    def dense_solver(self) -> DenseSolver:
        return DenseSolver(self.inputs, self.covariance)

    def _new_solver(self, values: Values) -> Solver:
        if self.n_neighbors is None:
            return self.dense_solver
        if self.neighbours_by_distance:
            return VecchiaSolver(self.inputs, self.covariance, self.n_neighbors)
        return sparse_solver(self.inputs, self.covariance, self.n_neighbors, values)

    @cached_property
    def _solvers(self) -> dict[tuple[float, ...], Solver]:
        return {}

    def require_dense(self, what: str, instead: str) -> None:
        if self.is_approximate:
            raise ValueError(f"{what} is not available with the Vecchia solver. {instead}")

    @cached_property
    def rough_values(self) -> Array:
        """The limit or the interval's middle, where there is no value. Only for scales."""
        lower = np.where(np.isinf(self.lower), self.upper, self.lower)
        values = (lower + np.where(np.isinf(self.upper), self.lower, self.upper)) / 2
        # A limit far beyond every result says nothing, and must not set the scale.
        least, most = self.upper.min(), self.lower.max()
        return np.clip(values, least, most) if least < most else values

    @cached_property
    def repeated(self) -> Array:
        """Whether each row agrees with another in all that the covariance reads."""
        _, group, sizes = self.inputs.only(self.covariance.inputs).grouping()
        return sizes[group] > 1

    @property
    def log_jacobian(self) -> float:
        """Added to a log-likelihood, puts it in data units."""
        exact = self.transform.backward(self.lower[self.lower == self.upper])
        return float(self.transform.log_slope(exact).sum())

    def residuals(self, trend: Array) -> Residuals:
        """The response less ``trend`` (n,)."""
        censored = self.censored
        exact = self.lower - trend
        lower, upper = exact[censored], self.upper[censored] - trend[censored]
        exact[censored] = 0.0
        return Residuals(exact, censored, lower, upper)
