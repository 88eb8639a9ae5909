"""A model as the user stated it, and the problem that it poses."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from censspatial._covariance.correlations import Correlation
from censspatial._covariance.covariance import Covariance
from censspatial._inputs import COORDINATES, Input, Inputs
from censspatial._messages import name_rows
from censspatial._model.inputs.columns import Columns
from censspatial._model.inputs.footprint import Footprint
from censspatial._model.inputs.geometry import Geometry
from censspatial._model.problem import Problem
from censspatial._model.roles import ResolvedRoles, Roles
from censspatial._model.targeting import LEVEL, TARGETED, Targeting
from censspatial._model.trend.design import ArrayDesign, FormulaDesign, coefficients
from censspatial._samples.censored import Censored
from censspatial._samples.roles import suggested_columns
from censspatial._solvers.choice import SolverPlan
from censspatial._transforms.base import Transform
from censspatial._transforms.names import as_transform
from truncell._support import Array


@dataclass(frozen=True)
class Sites:
    """Places to predict at: the covariance's inputs, the trend's matrix, and a label for each."""

    inputs: Inputs
    exog: Array
    index: pd.Index

    def __len__(self) -> int:
        return len(self.exog)

    def __getitem__(self, rows: Array | slice) -> Sites:
        return Sites(self.inputs.take(rows), self.exog[rows], self.index[rows])

    @classmethod
    def of(cls, problem: Problem) -> Sites:
        """Return the sites of a problem's rows."""
        return cls(problem.inputs, problem.exog, pd.Index(problem.labels))


def is_non_negative(response: Censored) -> bool:
    """Return whether no result or limit is negative."""
    ends = np.append(response.lower, response.upper)
    return bool((ends[np.isfinite(ends)] >= 0).all())


class Origin(NamedTuple):
    """The response's name and units, the coordinate system, and the notes made on reading."""

    name: str = "y"
    units: str | None = None
    crs: str | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Specification:
    """A model's parts and its data: every row, missing or not, in the user's order and units."""

    response: Censored
    exog: Array
    coords: Array
    design: ArrayDesign | FormulaDesign
    geometry: Geometry
    columns: Columns
    transform: Transform
    covariance: Covariance
    correlation: Correlation  # A bare ``space`` follows this and ``anisotropic``.
    anisotropic: bool
    solver_plan: SolverPlan
    origin: Origin
    roles: Roles = field(default_factory=Roles)
    targeting: Targeting | None = None

    def __post_init__(self) -> None:
        if len(self.coords) != len(self.response):
            raise ValueError(
                f"There are {len(self.response)} responses but {len(self.coords)} coordinates."
            )
        names = (*self.design.names, *self.covariance.names, *self.transform.values)
        names += (TARGETED,) if self.targeting else ()
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise ValueError(f"Two parameters would be named {twice!r}: rename that covariate.")
        if not len(self.used):
            raise ValueError("Too few sites: no row has a result.")

    def _inputs(self, coords: Array, rows: Array, others: dict[Input, Array]) -> Inputs:
        """Return the inputs of the rows labelled ``rows``: their points, and the ``others``."""
        points = self.geometry.points(coords, rows)
        return Inputs(len(rows), ({COORDINATES: points} if self.geometry.dim else {}) | others)

    @cached_property
    def _full_problem(self) -> Problem:
        """The problem of every row, missing ones included, in the user's order."""
        modelled = self.transform.apply(self.response)
        exog = self.exog
        declared = coefficients(self.design.names, self.modelled_name, self.columns.calendar)
        if self.targeting:
            exog, declared = np.column_stack([exog, self.targeting.is_targeted]), (*declared, LEVEL)
        return Problem(
            lower=modelled.lower,
            upper=modelled.upper,
            exog=exog,
            inputs=self._inputs(self.coords, self.response.rows, self.columns.points()),
            labels=self.response.rows,
            coefficients=declared,
            covariance=self.covariance,
            transform=self.transform,
            solver_plan=self.solver_plan,
        )

    @property
    def modelled_name(self) -> str:
        """The response's name on the modelled scale."""
        return self.transform.label(self.origin.name)

    @cached_property
    def is_non_negative(self) -> bool:
        """Whether no result or limit is negative, as with concentrations."""
        return is_non_negative(self.response)

    @property
    def may_count_negatives(self) -> bool:
        """Whether the model gives a chance to negative values, although no result is one."""
        return not self.transform.name and self.is_non_negative

    @property
    def coord_names(self) -> tuple[str, ...]:
        """The coordinates' columns, or the usual names if they came as an array or as points."""
        usual = ("lon", "lat") if self.geometry.lonlat else ("x", "y", "z")[: self.geometry.dim]
        return self.design.coord_names or usual

    @property
    def data_sites(self) -> Sites:
        """The sites of the data's rows, missing ones included."""
        return Sites.of(self._full_problem)

    @cached_property
    def used(self) -> Array:
        """The position, among the user's rows, of each row of `problem`."""
        full = self._full_problem
        order = full.canonical_order()
        has_result = np.isfinite(full.lower) | np.isfinite(full.upper)
        return order[has_result[order]]

    @cached_property
    def problem(self) -> Problem:
        """The problem to fit: the rows that have a result, in canonical order."""
        return self._full_problem[self.used]

    @property
    def location_codes(self) -> Array:
        """For each row of `problem`, a number that stands for its first two coordinates."""
        return np.unique(self.coords[self.used, :2], axis=0, return_inverse=True)[1].ravel()

    @property
    def covariates(self) -> dict[str, pd.Series]:
        """The columns that the trend's formula reads; none for a trend given as a matrix."""
        return (
            dict(self.design.covariates.items()) if isinstance(self.design, FormulaDesign) else {}
        )

    @property
    def categories(self) -> dict[str, list[Any]]:
        """The levels of each of the `covariates` that the formula reads as categories."""
        return self.design.categories if isinstance(self.design, FormulaDesign) else {}

    @property
    def numeric_columns(self) -> dict[str, Array]:
        """Every column read as numbers, but for the first two coordinates. Dates are in years."""
        numbers = dict(zip(self.coord_names[2:], self.coords.T[2:], strict=True))
        numbers |= {n.column: v for n, v in self.columns.values.items() if n.kind == "number"}
        categories = self.categories
        for name, column in self.covariates.items():
            if name not in categories and column.dtype != bool:
                numbers[name] = column.to_numpy(float)
        return {name: v for name, v in numbers.items() if name not in self.coord_names[:2]}

    @cached_property
    def resolved_roles(self) -> ResolvedRoles:
        """The columns of time, depth and site: the named `roles`, or else those suggested."""
        numbers = list(self.numeric_columns)
        labels = [n for term in self.covariance.terms for n in term.inputs if n.kind == "label"]
        suggested = suggested_columns(
            numbers=numbers,
            dated=self.columns.calendar.columns,
            third_coordinate=self.coord_names[2:],
            in_covariance=[name.column for name in self.columns.values],
            place_labels=[name.column for name in labels if self._names_places(name)],
        )
        return self.roles.resolve(suggested, numbers)

    def _names_places(self, labels: Input) -> bool:
        """Return whether each of an input's labels keeps to one location."""
        codes = self.columns.values[labels][self.used]
        pairs = np.unique([codes, self.location_codes], axis=1)
        return pairs.shape[1] == len(np.unique(codes))

    @property
    def index(self) -> pd.Index:
        """The labels of the user's rows."""
        return pd.Index(self.response.rows)

    def by_row(self, columns: dict[str, Array]) -> pd.DataFrame:
        """Return columns that follow `problem` as a table of the user's rows, NaN if missing."""
        table = pd.DataFrame(columns, self.used).reindex(range(len(self.response)))
        return table.set_axis(self.index)

    @property
    def footprint(self) -> Footprint:
        """The place of the survey, against which new sites are read and checked."""
        return Footprint(self.coords, self.geometry, self.origin.crs, self.coord_names)

    def new_sites(self, sites: Any, exog: Any, names: tuple[str, ...] | None = None) -> Sites:
        """Return the sites that ``get_prediction(sites, exog)`` means.

        ``names`` are a table's columns of coordinates, if the design has none.
        """
        footprint = self.footprint
        if hasattr(sites, "geom_type") and self.geometry.dim:
            placing = footprint
            if self.design.coord_names is None:  # No column has these names, so the points count.
                placing = footprint._replace(names=tuple(f"the points' {n}" for n in placing.names))
            sites, names = placing.with_coordinates(sites), placing.names
        located = self.design.locate(sites, exog, names)
        index = located.table.index
        if not len(index):
            raise ValueError("There are no new sites to predict at.")
        inputs = self.inputs_at(located.coords, located.table)
        footprint.warn_if_far(located.coords)
        exog = located.exog
        if self.targeting:  # A new site is taken as ordinary ground.
            exog = np.column_stack([exog, np.zeros(len(exog))])
        return Sites(inputs, exog, index)

    def inputs_at(self, coords: Array, table: pd.DataFrame) -> Inputs:
        """Return what the covariance reads at new sites, from their coordinates and columns."""
        index = table.index
        others = self.columns.read(table)
        noise = self.covariance.noise
        if noise.by and (unseen := others[noise.by][:, 0] >= len(noise.levels)).any():
            raise ValueError(
                f"Column {noise.by.column!r} has an unseen category in {name_rows(index[unseen])}, "
                f"whose noise is unknown. The model knows {list(noise.levels[:20])}."
            )
        return self._inputs(coords, index.to_numpy(), others)

    def substituted(self, fraction: float) -> Specification:
        """Return this model with each censored value replaced by an exact one: ``fraction`` of the
        limit for a non-detect, the limit for a value above one, and an interval's middle."""
        lower, upper, kind = self.response.lower, self.response.upper, self.response.kind
        with np.errstate(invalid="ignore"):
            choices = [fraction * upper, lower, np.full(len(lower), np.nan)]
            values = np.select(
                [kind == "left", kind == "right", kind == "missing"], choices, (lower + upper) / 2
            )
        exact = Censored.exact(values)
        note = (
            f"Censored values were replaced ({fraction:g} times the limit), which biases the fit."
        )
        response = Censored(exact.lower, exact.upper, rows=self.response.rows)
        return self._with_response(response, note)

    def without(self, is_left_out: Array) -> Specification:
        """Return this model with the results of some rows (a mask of all of them) made missing."""
        response = self.response
        lower = np.where(is_left_out, -np.inf, response.lower)
        upper = np.where(is_left_out, np.inf, response.upper)
        note = f"This fit leaves out {name_rows(response.rows[is_left_out])}."
        return self._with_response(Censored(lower, upper, rows=response.rows), note)

    def _with_response(self, response: Censored, note: str) -> Specification:
        """Return this model of another response, with a ``note`` on how that was made."""
        origin = self.origin._replace(notes=(*self.origin.notes, note))
        transform = as_transform(self.transform.name, response)
        return replace(self, response=response, transform=transform, origin=origin)
