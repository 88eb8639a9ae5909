"""From a table or arrays of sites to the trend's matrix and the coordinates."""

from __future__ import annotations

import warnings
from collections.abc import Container, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from censspatial._messages import name_rows, unknown_name
from censspatial._model.inputs.calendar import Calendar
from censspatial._model.inputs.geometry import as_coordinates
from censspatial._model.trend.formula import check_sizes, is_level, parse_trend, trend_columns
from censspatial._parameters import Axis, Domain, Parameter
from censspatial._samples.alignment import aligned, index_of, unmasked
from truncell._support import Array

INTERCEPT = "Intercept"
_PROBED_ROWS = 1000  # Any part has another mean than the whole, and a small one is quick.


class Located(NamedTuple):
    """New sites, as a design reads them."""

    coords: Array
    exog: Array
    table: pd.DataFrame  # whose index labels them


class LackingColumnError(ValueError):
    """A table lacks a column that the trend or the coordinates name."""


def coefficients(
    names: tuple[str, ...], response: str, dates: Container[str]
) -> tuple[Parameter, ...]:
    """The trend's parameters."""

    def meaning(name: str) -> str:
        if name in dates:
            return "The change in the level for each year"
        if name != INTERCEPT:
            return "The change in the level for each unit of this term"
        if len(names) > 1:
            return "The level where every other term is zero"
        return f"The average of {response} over the area"

    anywhere = Axis(0.0, -np.inf, np.inf, unit=1.0)
    return tuple(Parameter(name, meaning(name), Domain.REAL, anywhere) for name in names)


def columns_of(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    for name in names:
        if name not in frame.columns:
            raise LackingColumnError(unknown_name("column", name, frame.columns))
    if twice := [name for name in names if (frame.columns == name).sum() > 1]:
        raise ValueError(f"The table has more than one column named {twice[0]!r}.")
    return pd.DataFrame(frame[names])


def frame_coordinates(frame: pd.DataFrame, names: tuple[str, ...] | None) -> Array:
    """The named columns, which may be none, or failing those a GeoDataFrame's points."""
    if names == ():
        return np.empty((len(frame), 0))
    if hasattr(frame, "geom_type") and (names is None or not set(names) <= set(frame.columns)):
        return as_coordinates(frame, None if names is None else len(names))
    if names is None:
        raise ValueError("Pass a GeoDataFrame of points, as in the fit, or an array.")
    columns = columns_of(frame, list(names))
    if (columns.dtypes == np.float64).all():
        return as_coordinates(columns.to_numpy())
    return as_coordinates(np.where(columns.isna(), np.nan, columns.to_numpy(object)))


def _refuse_gaps(exog: Array, names: tuple[str, ...], rows: Array) -> None:
    if (bad := ~np.isfinite(exog)).any():
        column = bad.any(axis=0).argmax()
        raise ValueError(
            f"The covariate {names[column]!r} is NaN or infinite in "
            f"{name_rows(rows[bad[:, column]])}."
        )


@dataclass(frozen=True, eq=False)
class ArrayDesign:
    """A trend given as a matrix."""

    names: tuple[str, ...]
    constant: Array | None  # its one row, if it is the same at every site
    coord_names = None

    @classmethod
    def of(cls, exog: Any, rows: Array) -> tuple[ArrayDesign, Array]:
        labels = getattr(exog, "columns", [exog.name] if getattr(exog, "name", None) else None)
        matrix = _matrix(np.ones(len(rows)) if exog is None else exog, len(rows))
        if labels is None:
            ones = (matrix == 1).all(axis=0)
            ones &= np.cumsum(ones) == 1
            labels = np.where(ones, INTERCEPT, [f"x{k}" for k in np.cumsum(~ones)])
        names = tuple(map(str, labels))
        _refuse_gaps(matrix, names, rows)
        return cls(names, matrix[0] if len(rows) and (matrix == matrix[0]).all() else None), matrix

    def locate(self, sites: Any, exog: Any, names: tuple[str, ...] | None = None) -> Located:
        """``names`` are the columns of coordinates, if points have been made into some."""
        coords = as_coordinates(sites[list(names)] if names else sites)
        index = sites.index if hasattr(sites, "iloc") else pd.RangeIndex(len(coords))
        if exog is None:
            if self.constant is None:
                raise ValueError(
                    f"The new sites need their covariates: give exog= for {self.names}."
                )
            exog = np.tile(self.constant, (len(coords), 1))
        exog = aligned(exog, index_of(sites), "exog")
        if hasattr(exog, "columns") and set(map(str, exog.columns)) == set(self.names):
            exog = exog.rename(columns=str)[list(self.names)]
        matrix = _matrix(exog, len(coords))
        if matrix.shape[1] != len(self.names):
            raise ValueError(f"exog has {matrix.shape[1]} columns, but the trend has {self.names}.")
        _refuse_gaps(matrix, self.names, index.to_numpy())
        return Located(coords, matrix, pd.DataFrame(index=index))


def _matrix(exog: Any, n: int) -> Array:
    try:
        matrix = np.array(unmasked(exog), dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"exog must hold numbers: {error}.") from None
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or len(matrix) != n:
        raise ValueError(f"exog has shape {matrix.shape}, but there are {n} sites.")
    return matrix


class FormulaDesign:
    """A trend given as formula terms, whose categories and scalings are learnt from ``data``.

    Attributes
    ----------
    covariates : DataFrame
        The columns of ``data`` that the trend uses.
    calendar : Calendar
        Of those that are dates. In ``data`` they are already years; at new sites they are not.
    exog : ndarray
    """

    def __init__(
        self,
        trend: str,
        data: pd.DataFrame,
        coord_names: tuple[str, ...] | None,
        context: Mapping[str, Any] | None = None,
        calendar: Calendar | None = None,
    ):
        self.trend = trend
        self.coord_names = coord_names
        self.calendar = calendar or Calendar()
        self._context = dict(context or {})
        check_sizes(trend)
        used = [
            name
            for name in trend_columns(trend)
            if name in data.columns or name not in self._context
        ]
        self.covariates = _complete(columns_of(data, used))
        self._spec = None if is_level(trend) else parse_trend(trend)
        self.names: tuple[str, ...] = (INTERCEPT,)
        matrix = self._evaluate(self.covariates)
        if self._spec is not None:
            self._spec, self.names = matrix.model_spec, tuple(matrix.model_spec.column_names)
        self.exog = self._checked(matrix, data.index)

    def _evaluate(self, covariates: pd.DataFrame) -> Any:
        if self._spec is None:
            return np.ones((len(covariates), 1))
        from formulaic.errors import DataMismatchWarning, FormulaicError

        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            try:
                return self._spec.get_model_matrix(
                    covariates.reset_index(drop=True),
                    context=self._context,
                    na_action="ignore",
                    output="numpy",
                )
            except DataMismatchWarning as error:
                raise ValueError(f"There is an unseen category: {error}") from None
            except (FormulaicError, TypeError) as error:
                raise ValueError(f"The trend {self.trend!r} cannot be evaluated: {error}") from None

    def _checked(self, matrix: Any, index: pd.Index) -> Array:
        exog = np.array(matrix, dtype=float).reshape(len(index), len(self.names))
        _refuse_gaps(exog, self.names, index.to_numpy())
        return exog

    @property
    def categories(self) -> dict[str, list[Any]]:
        """The values seen in each column that the trend treats as categories."""
        if self._spec is None:
            return {}
        encoded = [
            name for name, (_, state) in self._spec.encoder_state.items() if "categories" in state
        ]
        return {
            name: column.drop_duplicates().tolist()
            for name, column in self.covariates.items()
            if column.dtype == object
            or isinstance(column.dtype, pd.CategoricalDtype)
            or any(
                term.replace("`", "").startswith((f"C({name})", f"C({name},")) for term in encoded
            )
        }

    def locate(self, sites: Any, exog: Any, names: tuple[str, ...] | None = None) -> Located:
        """``names`` are the columns of coordinates, if points have been made into some."""
        if exog is not None:
            raise ValueError("exog= is for models made from arrays; put covariates in the table.")
        if isinstance(sites, Mapping):
            sites = pd.DataFrame(sites)
        if not isinstance(sites, pd.DataFrame):
            coords = as_coordinates(sites)
            known = (
                self.coord_names
                if self.coord_names and len(self.coord_names) == coords.shape[1]
                else None
            )
            sites = pd.DataFrame(coords, columns=known)
        else:
            try:
                coords = frame_coordinates(sites, names or self.coord_names)
            except ValueError as error:
                raise ValueError(
                    f"The new sites lack a coordinate of the model's. {error}"
                ) from None
        if lacking := [name for name in self.covariates if name not in sites.columns]:
            raise ValueError(f"The new sites have a missing covariate: no column {lacking[0]!r}.")
        covariates = _complete(self.calendar.converted(columns_of(sites, list(self.covariates))))
        categories = self.categories
        for name, column in covariates.items():
            if name in categories and (unseen := ~column.isin(categories[name])).any():
                raise ValueError(
                    f"Column {name!r} has the unseen category {column[unseen].tolist()[0]!r} in "
                    f"{name_rows(column.index[unseen])}. The model knows {categories[name][:20]}."
                )
            try:
                dtype = self.covariates[name].dtype
                if name in categories or column.dtype.kind not in "biuf" or dtype.kind == "f":
                    covariates[name] = column.astype(dtype if name in categories else float)
            except (TypeError, ValueError):
                raise ValueError(
                    f"Column {name!r} must hold numbers, as it did in the fit."
                ) from None
        matrix = self._checked(self._evaluate(covariates), sites.index)
        if self._looks_at_other_rows and not np.array_equal(matrix, self.exog):
            raise ValueError(
                f"The term {self._looks_at_other_rows!r} depends on the other rows of its table, "
                "so it has no value at new sites. Use center() or scale(), which remember the "
                "data, or compute it as a column first."
            )
        return Located(coords, matrix, sites)

    @cached_property
    def _looks_at_other_rows(self) -> str | None:
        """A column of the trend that changes when it is computed on a part of the data."""
        n = len(self.exog)
        size = min(n // 2, _PROBED_ROWS)
        for part in (
            (slice(size), slice(n - size, n)) if size and len(self.covariates.columns) else ()
        ):
            alone = np.array(self._evaluate(self.covariates.iloc[part]), dtype=float)
            gaps = np.abs(alone.reshape(size, -1) - self.exog[part]).max(axis=0)
            if (changed := ~(gaps <= 1e-9 * np.abs(self.exog).max(axis=0))).any():
                return self.names[changed.argmax()]
        return None


def _complete(covariates: pd.DataFrame) -> pd.DataFrame:
    """Without gaps, and in plain NumPy types, which every version of formulaic reads alike."""
    for name, column in covariates.items():
        if (empty := column.isna()).any():
            raise ValueError(
                f"The covariate {name!r} is missing (NaN) in {name_rows(column.index[empty])}."
            )
        if not isinstance(column.dtype, pd.CategoricalDtype):
            values = (
                np.array(column.tolist())
                if column.dtype.kind in "biuf"
                else column.to_numpy(object)
            )
            covariates[name] = pd.Series(values, column.index, values.dtype)
    return covariates
