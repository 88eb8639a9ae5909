"""The approximate likelihood under t noise, and its gradient, in the optimiser's coordinates.

Once the stand-ins have settled, the height does not change with them to first order. So the
gradient is that of their Gaussian likelihood, and of each row's ``log Z`` (Seeger 2005, Expectation
Propagation for Exponential Families).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

import truncell as tc
from censspatial._covariance.tails import DF
from censspatial._heavy.particles import swarms
from censspatial._heavy.propagation import StandIns, settle
from censspatial._heavy.rows import Rows, tilted
from censspatial._model.parameters.rescaling import Frame
from censspatial._model.parameters.working import ParameterMap
from censspatial._solvers.dense import DenseFactorisation
from truncell._support import Array

_UNMATCHED = 1e-3  # of a row's precision: by more, its stand-in has not matched its variance


def log_jacobian(frame: Frame | None) -> float:
    """Of the exact rows, while a transform moves."""
    return frame.log_jacobian - float(frame.log_stretch.sum()) if frame else 0.0


class Point:
    """The model at the working parameters ``x``, settled to ``tol``."""

    def __init__(self, mapping: ParameterMap, x: Array, tol: float, start: StandIns | None = None):
        self.mapping, self.x, self.tol = mapping, x, tol
        self.values = mapping.values(x)
        frame = mapping.frame(x)
        self.problem = frame.problem if frame else mapping.problem
        trend = mapping.offset + mapping.basis @ x[: mapping.n_trend]
        rows = Rows.of(self.problem, self.values, trend, mapping.problem.dense_solver)
        self.settled = settle(rows, start, tol)
        self._log_jacobian = log_jacobian(frame)
        self.height = self.settled.height + self._log_jacobian

    def at(self, x: Array, tol: float | None = None) -> Point:
        return Point(self.mapping, x, tol or self.tol, self.settled.stand_ins)

    def shortfall(self, size: int, rng: np.random.Generator) -> tc.Estimate:
        """The true log-likelihood less ``height``, from swarms of this ``size``."""
        found = swarms(self.settled, size, rng).log_likelihood
        return tc.Estimate(found.value - self.settled.height, found.se)

    @cached_property
    def _of_field(self) -> list[str]:
        noise = {each.name for each in self.problem.covariance.noise.parameters}
        return [name for name in self.mapping.varied if name not in noise]

    @cached_property
    def _factorisation(self) -> DenseFactorisation:
        values = self.values | dict.fromkeys(self.problem.covariance.noise.names, 0.0)
        solver = self.mapping.problem.dense_solver
        return solver.factorise(values, self._of_field, self.settled.stand_ins.noise)

    def _by_field(self) -> dict[str, float]:
        """A stand-in that could not match its row's variance leaves a term: what is unmatched,
        times the change in the field's variance there given the other rows."""
        if not self._of_field:
            return {}
        here = self.settled
        unmatched = here.tilted.average(here.tilted.bends) - here.solved**2 + here.diagonal
        rows = np.flatnonzero(np.abs(unmatched) * (here.variance + here.rows.scale2) > _UNMATCHED)
        columns = np.zeros((len(unmatched), 1 + len(rows)))
        columns[:, 0] = here.stand_ins.value - here.rows.trend
        columns[rows, 1 + np.arange(len(rows))] = 1 / here.diagonal[rows]
        forms = self._factorisation.forms(columns) @ np.append(1.0, unmatched[rows])
        return dict(zip(self._of_field, (forms - self._factorisation.traces) / 2, strict=True))

    @cached_property
    def _by_row(self) -> dict[str, Array]:
        """Each row's share of the derivative by the parameters of the noise and the transform."""
        here, mapping = self.settled, self.mapping
        weights, noise = here.rows.weights, self.problem.covariance.noise
        by_scale = here.tilted.average(here.tilted.bends / weights.nodes) / 2
        changes = noise.derivatives(self.problem.inputs, mapping.varied)
        found = {name: each * by_scale for name, each in changes.items()}
        if DF.name in mapping.varied:
            found[DF.name] = here.tilted.average(weights.by_df)
        for name in mapping.of_transform:
            assert mapping.rescaling
            below, above, gap = mapping.rescaling.beside(self.values, name)
            found[name] = (self._log_masses(above) - self._log_masses(below)) / gap
        return found

    def _log_masses(self, frame: Frame) -> Array:
        here, ends = self.settled, (frame.problem.lower, frame.problem.upper)
        variances = here.variance[:, None] + here.rows.noise
        found = tilted(*ends, here.mean, variances, here.rows.weights.log_prior)
        return found.log_mass + log_jacobian(frame) / len(here.mean)

    def _in_working_units(self, by_name: dict[str, float], power: int) -> list[float]:
        mapping = self.mapping
        pairs = zip(mapping.free[mapping.n_trend :], self.x[mapping.n_trend :], strict=True)
        return [by_name[name] * mapping.axis(name).slope(x) ** power for name, x in pairs]

    @cached_property
    def score(self) -> Array:
        found = self.settled.tilted
        by_name = self._by_field() | {name: each.sum() for name, each in self._by_row.items()}
        by_trend = found.average(found.slopes) @ self.mapping.basis
        return np.append(by_trend, self._in_working_units(by_name, 1))

    def rough_information(self) -> Array:
        """The diagonal, near enough to set the scale of a search."""
        by_trend = ((self.settled.whitener @ self.mapping.basis) ** 2).sum(axis=0)
        by_name = {name: float(each @ each) for name, each in self._by_row.items()}
        if self._of_field:
            own = self._factorisation.information.diagonal()
            by_name |= dict(zip(self._of_field, own, strict=True))
        return np.append(by_trend, self._in_working_units(by_name, 2))
