"""The numbers that a fit works on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from censspatial._covariance.covariance import Covariance
from censspatial._inputs import Inputs
from censspatial._model import rounding
from censspatial._parameters import Parameter, Values
from censspatial._solvers.choice import SolverPlan
from censspatial._solvers.dense import DenseSolver
from censspatial._solvers.interface import Residuals, Solver
from censspatial._solvers.restricted import RestrictedSolver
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
    solver_plan: SolverPlan
    integrated: tuple[int, ...] = ()  # the columns of exog that its solver integrates out

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, rows: Array) -> Problem:
        """Return the same model of some of the rows."""
        return replace(
            self,
            lower=self.lower[rows],
            upper=self.upper[rows],
            exog=self.exog[rows],
            inputs=self.inputs.take(rows),
            labels=self.labels[rows],
        )

    def canonical_order(self) -> Array:
        """Return an order set by the rows' contents alone, so that shuffled data fit the same."""
        return np.lexsort((*self.exog.T, self.lower, self.upper, *self.inputs.matrix().T[::-1]))

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """Every part's declarations, by name, in the order of ``params``."""
        declared = *self.coefficients, *self.covariance.parameters, *self.transform.parameters
        return {each.name: each for each in declared}

    def at(self, values: Values) -> Problem:
        """Return the problem on the scale that the transform has at ``values``."""
        transform = self.transform.at(values)
        if transform == self.transform:
            return self
        lower, upper = transform.forward(
            self.transform.backward(np.array([self.lower, self.upper]))
        )
        return replace(self, lower=lower, upper=upper, transform=transform)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of all the parameters."""
        return tuple(self.parameters)

    @cached_property
    def coefficient_names(self) -> tuple[str, ...]:
        """The names of the trend's coefficients."""
        return tuple(each.name for each in self.coefficients)

    def beta(self, values: Values) -> Array:
        """Return the trend's coefficients among ``values``."""
        return np.array([values[name] for name in self.coefficient_names])

    @cached_property
    def censored(self) -> Array:
        """The positions of the rows that are not exact."""
        return np.flatnonzero(self.lower != self.upper)

    @property
    def n_measured(self) -> int:
        """The number of rows whose value is exact, or bounded on both sides."""
        return int(np.isfinite(self.upper - self.lower).sum())

    @cached_property
    def solver_follows_parameters(self) -> bool:
        """Whether `solver` depends on the values that it is given."""
        return self.solver_plan.follows_parameters(self.covariance)

    def solver(self, values: Values) -> Solver:
        """Return a solver that suits a covariance near ``values``. The last one is cached."""
        names = self.covariance.names if self.solver_follows_parameters else ()
        key = tuple(values[name] for name in names)
        solver = self._cached_solver.get(key)  # Held here, since another thread may replace it.
        if solver is None:
            self._cached_solver.clear()
            solver = self.solver_plan.solver(self.inputs, self.covariance, values)
            if self.integrated:
                solver = RestrictedSolver(solver, self.exog[:, list(self.integrated)])
            self._cached_solver[key] = solver
        return solver

    @cached_property
    def _cached_solver(self) -> dict[tuple[float, ...], Solver]:
        """The last `solver`, under the values that it was made for."""
        return {}

    @cached_property
    def dense_solver(self) -> DenseSolver:
        """The exact solver, whatever the plan. It can give each row a noise of its own."""
        return DenseSolver(self.inputs, self.covariance)

    @cached_property
    def rough_values(self) -> Array:
        """Each row's value, limit or interval's middle. They serve only to set scales."""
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

    @cached_property
    def agreeing(self) -> Array:
        """The positions of the exact rows that repeat another's inputs and its value too."""
        rows = np.flatnonzero(self.repeated & (self.lower == self.upper))
        if not len(rows):
            return rows
        group = self.inputs.only(self.covariance.inputs).take(rows).grouping().group
        return rows[rounding.equal_repeats(self.lower[rows], group)]

    @cached_property
    def rounding_variance(self) -> float:
        """The variance of the rounding in the `agreeing` rows, or 0 if there are none."""
        if not len(self.agreeing):
            return 0.0
        exact, tied = self.lower[self.lower == self.upper], np.unique(self.lower[self.agreeing])
        return rounding.rounding_variance(self.transform, exact, tied)

    @property
    def log_jacobian(self) -> float:
        """The transform's term, which puts a log-likelihood in data units when it is added."""
        exact = self.transform.backward(self.lower[self.lower == self.upper])
        return float(self.transform.log_slope(exact).sum())

    def residuals(self, trend: Array) -> Residuals:
        """Return the response less ``trend`` (n,)."""
        censored = self.censored
        exact = self.lower - trend
        lower, upper = exact[censored], self.upper[censored] - trend[censored]
        exact[censored] = 0.0
        return Residuals(exact, censored, lower, upper)
