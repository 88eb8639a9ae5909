"""The numbers that a fit works on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from censspatial._covariance.covariance import Covariance
from censspatial._inputs import Inputs
from censspatial._parameters import Parameter, Values
from censspatial._solvers.dense import DenseSolver
from censspatial._solvers.interface import Residuals, Solver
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
        return {each.name: each for each in (*self.coefficients, *self.covariance.parameters)}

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

    @cached_property
    def solver(self) -> Solver:
        if self.n_neighbors is None:
            return DenseSolver(self.inputs, self.covariance)
        return VecchiaSolver(self.inputs, self.covariance, self.n_neighbors)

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
