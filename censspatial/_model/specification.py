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
from censspatial._model.inputs.geometry import Geometry
from censspatial._model.inputs.placing import Footprint
from censspatial._model.problem import Problem
from censspatial._model.roles import Roles
from censspatial._model.trend.design import ArrayDesign, FormulaDesign, coefficients
from censspatial._samples.censored import Censored
from censspatial._transforms.base import Transform
from truncell._support import Array


@dataclass(frozen=True)
class Sites:
    """Where to predict: the covariance's inputs, the trend's matrix, and a label for each."""

    inputs: Inputs
    exog: Array
    index: pd.Index

    def __len__(self) -> int:
        return len(self.exog)

    def __getitem__(self, rows: Array | slice) -> Sites:
        return Sites(self.inputs.take(rows), self.exog[rows], self.index[rows])

    @classmethod
    def of(cls, problem: Problem) -> Sites:
        """Those of a problem's rows."""
        return cls(problem.inputs, problem.exog, pd.Index(problem.labels))


class Origin(NamedTuple):
    """What is known of the data, beyond their numbers."""

    name: str = "y"
    units: str | None = None
    crs: str | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Specification:
    """Every row, in the user's order and units."""

    response: Censored
    exog: Array
    coords: Array
    design: ArrayDesign | FormulaDesign
    geometry: Geometry
    columns: Columns
    transform: Transform
    covariance: Covariance
    correlation: Correlation  # These two are what a bare ``space`` follows.
    anisotropic: bool
    n_neighbors: int | None
    origin: Origin
    neighbours_by_distance: bool = False
    roles: Roles = field(default_factory=Roles)

    def __post_init__(self) -> None:
        if len(self.coords) != len(self.response):
            raise ValueError(
                f"There are {len(self.response)} responses but {len(self.coords)} coordinates."
            )
        names = (*self.design.names, *self.covariance.names, *self.transform.values)
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise ValueError(f"Two parameters would be named {twice!r}: rename that covariate.")
        if not len(self.used):
            raise ValueError("Too few sites: no row has a result.")

    def _inputs(self, coords: Array, rows: Array, others: dict[Input, Array]) -> Inputs:
        points = self.geometry.points(coords, rows)
        return Inputs(len(rows), ({COORDINATES: points} if self.geometry.dim else {}) | others)

    @cached_property
    def _everything(self) -> Problem:
        modelled = self.transform.apply(self.response)
        return Problem(
            lower=modelled.lower,
            upper=modelled.upper,
            exog=self.exog,
            inputs=self._inputs(self.coords, self.response.rows, self.columns.points()),
            labels=self.response.rows,
            coefficients=coefficients(self.design.names, self.modelled_name, self.columns.calendar),
            covariance=self.covariance,
            transform=self.transform,
            n_neighbors=self.n_neighbors,
            neighbours_by_distance=self.neighbours_by_distance,
        )

    @property
    def modelled_name(self) -> str:
        return self.transform.label(self.origin.name)

    @property
    def coord_names(self) -> tuple[str, ...]:
        usual = ("lon", "lat") if self.geometry.lonlat else ("x", "y", "z")[: self.geometry.dim]
        return self.design.coord_names or usual

    @property
    def own_sites(self) -> Sites:
        """Those of every row."""
        return Sites.of(self._everything)

    @cached_property
    def used(self) -> Array:
        """The position, among the user's rows, of each row of `problem`."""
        everything = self._everything
        order = everything.canonical_order()
        return order[(np.isfinite(everything.lower) | np.isfinite(everything.upper))[order]]

    @cached_property
    def problem(self) -> Problem:
        return self._everything[self.used]

    @property
    def index(self) -> pd.Index:
        return pd.Index(self.response.rows)

    def by_row(self, columns: dict[str, Array]) -> pd.DataFrame:
        """Columns that follow `problem`, as a table of the user's rows; NaN for missing ones."""
        table = pd.DataFrame(columns, self.used).reindex(range(len(self.response)))
        return table.set_axis(self.index)

    @property
    def footprint(self) -> Footprint:
        return Footprint(self.coords, self.geometry, self.origin.crs, self.coord_names)

    def new_sites(self, sites: Any, exog: Any, names: tuple[str, ...] | None = None) -> Sites:
        """From what ``get_prediction`` was given. ``names`` are a table's columns of coordinates,
        if the design has none."""
        footprint = self.footprint
        if hasattr(sites, "geom_type") and self.geometry.dim:
            sites, names = self._with_points(footprint, sites)
        found = self.design.locate(sites, exog, names)
        index = found.table.index
        if not len(index):
            raise ValueError("There are no new sites to predict at.")
        inputs = self.inputs_at(found.coords, found.table)
        footprint.warn_if_far(found.coords)
        return Sites(inputs, found.exog, index)

    def inputs_at(self, coords: Array, table: pd.DataFrame) -> Inputs:
        """What the covariance reads at new sites."""
        index = table.index
        others = self.columns.read(table)
        noise = self.covariance.noise
        if noise.by and (unseen := others[noise.by][:, 0] >= len(noise.levels)).any():
            raise ValueError(
                f"Column {noise.by.column!r} has an unseen category in {name_rows(index[unseen])}, "
                f"whose noise is unknown. The model knows {list(noise.levels[:20])}."
            )
        return self._inputs(coords, index.to_numpy(), others)

    def _with_points(
        self, footprint: Footprint, sites: Any
    ) -> tuple[pd.DataFrame, tuple[str, ...]]:
        """A model that has no columns of coordinates always takes the points."""
        if self.design.coord_names is None:
            footprint = footprint._replace(
                names=tuple(f"the points' {name}" for name in footprint.names)
            )
        return footprint.with_coordinates(sites), footprint.names

    def substituted(self, fraction: float) -> Specification:
        """With ``fraction`` of the limit for a non-detect, the limit for a value above one, and
        the middle for an interval, all taken as measured."""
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
        origin = self.origin._replace(notes=(*self.origin.notes, note))
        return replace(self, response=response, origin=origin)
