"""A model as the user stated it, and the problem that it poses."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from censspatial._covariance.covariance import Covariance
from censspatial._inputs import COORDINATES, Inputs
from censspatial._model.design import ArrayDesign, FormulaDesign, coefficients
from censspatial._model.geometry import Geometry
from censspatial._model.problem import Problem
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


@dataclass(frozen=True, eq=False)
class Specification:
    """Every row, in the user's order and units."""

    response: Censored
    exog: Array
    coords: Array
    design: ArrayDesign | FormulaDesign
    geometry: Geometry
    transform: Transform
    covariance: Covariance
    n_neighbors: int | None
    name: str = "y"
    units: str | None = None
    crs: str | None = None
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if len(self.coords) != len(self.response):
            raise ValueError(
                f"There are {len(self.response)} responses but {len(self.coords)} coordinates."
            )
        names = self.design.names + self.covariance.names
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise ValueError(f"Two parameters would be named {twice!r}: rename that covariate.")
        if not len(self.used):
            raise ValueError("Too few sites: no row has a result.")

    def _inputs(self, coords: Array, rows: Array) -> Inputs:
        return Inputs(len(rows), {COORDINATES: self.geometry.points(coords, rows)})

    @cached_property
    def _everything(self) -> Problem:
        modelled = self.transform.apply(self.response)
        return Problem(
            lower=modelled.lower,
            upper=modelled.upper,
            exog=self.exog,
            inputs=self._inputs(self.coords, self.response.rows),
            labels=self.response.rows,
            coefficients=coefficients(self.design.names, self.modelled_name),
            covariance=self.covariance,
            transform=self.transform,
            n_neighbors=self.n_neighbors,
        )

    @property
    def modelled_name(self) -> str:
        return self.transform.label(self.name)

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

    def new_sites(self, sites: Any, exog: Any) -> Sites:
        """From what ``get_prediction`` was given."""
        if self.crs and getattr(sites, "crs", None) is not None:
            sites = sites.to_crs(self.crs)
        found = self.design.locate(sites, exog)
        if not len(found.index):
            raise ValueError("There are no new sites to predict at.")
        return Sites(self._inputs(found.coords, found.index.to_numpy()), found.exog, found.index)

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
        return replace(self, response=response, notes=(*self.notes, note))
