"""The trend's design matrix, from an array or a formula, at the data and at new sites."""

from __future__ import annotations

import warnings
from collections.abc import Container, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from censspatial._messages import name_rows
from censspatial._model.inputs.calendar import Calendar
from censspatial._model.inputs.columns import select_columns
from censspatial._model.inputs.geometry import as_coordinates, as_float_columns, frame_coordinates
from censspatial._model.trend.covariates import with_numpy_types
from censspatial._model.trend.parsing import is_intercept_only, parse_trend, trend_columns
from censspatial._model.trend.safety import check_basis_sizes
from censspatial._parameters import Axis, Domain, Parameter
from censspatial._samples.alignment import aligned, index_of
from truncell._support import Array

INTERCEPT = "Intercept"
_PROBED_ROWS = 1000  # Any subset has another mean than the whole, and a small one is quick.


class DesignAtSites(NamedTuple):
    """The coordinates and design matrix of new sites."""

    coords: Array
    exog: Array
    table: pd.DataFrame  # Its index labels the sites.


def coefficients(
    names: tuple[str, ...], response: str, dates: Container[str]
) -> tuple[Parameter, ...]:
    """Declare a parameter for each column of the design matrix, with its meaning in plain words."""

    def meaning(name: str) -> str:
        if name in dates:
            return "The change in the level for each year"
        if name != INTERCEPT:
            return "The change in the level for each unit of this term"
        if len(names) > 1:
            return "The level where every other term is zero"
        return f"The average of {response} over the area"

    unbounded = Axis(0.0, -np.inf, np.inf, unit=1.0)
    return tuple(Parameter(name, meaning(name), Domain.REAL, unbounded) for name in names)


def _require_finite(exog: Array, names: tuple[str, ...], rows: Array) -> Array:
    """Return ``exog``, or raise with the name and ``rows`` of a column that is not finite."""
    if (is_bad := ~np.isfinite(exog)).any():
        column = is_bad.any(axis=0).argmax()
        bad_rows = name_rows(rows[is_bad[:, column]])
        raise ValueError(f"The covariate {names[column]!r} is NaN or infinite in {bad_rows}.")
    return exog


def _as_exog(exog: Any, n_sites: int) -> Array:
    """Return the user's ``exog`` as a matrix of floats, with one row for each site."""
    matrix = as_float_columns(exog, "exog must hold numbers")
    if matrix.ndim != 2 or len(matrix) != n_sites:
        raise ValueError(f"exog has shape {matrix.shape}, but there are {n_sites} sites.")
    return matrix


@dataclass(frozen=True, eq=False)
class ArrayDesign:
    """A trend given as a matrix."""

    names: tuple[str, ...]
    constant: Array | None  # its one row, if it is the same at every site
    coord_names = None

    @classmethod
    def of(cls, exog: Any, rows: Array) -> tuple[ArrayDesign, Array]:
        """Return the design and its matrix; without ``exog``, an intercept for the ``rows``."""
        labels = getattr(exog, "columns", [exog.name] if getattr(exog, "name", None) else None)
        matrix = _as_exog(np.ones(len(rows)) if exog is None else exog, len(rows))
        if labels is None:
            is_intercept = (matrix == 1).all(axis=0)
            is_intercept &= np.cumsum(is_intercept) == 1
            labels = np.where(is_intercept, INTERCEPT, [f"x{k}" for k in np.cumsum(~is_intercept)])
        names = tuple(map(str, labels))
        _require_finite(matrix, names, rows)
        return cls(names, matrix[0] if len(rows) and (matrix == matrix[0]).all() else None), matrix

    def locate(self, sites: Any, exog: Any, names: tuple[str, ...] | None = None) -> DesignAtSites:
        """Read new ``sites``: coordinates, or a table whose columns ``names`` hold them."""
        coords = as_coordinates(sites[list(names)] if names else sites)
        index = sites.index if hasattr(sites, "iloc") else pd.RangeIndex(len(coords))
        if exog is None and self.constant is not None:
            exog = np.tile(self.constant, (len(coords), 1))
        if exog is None:
            raise ValueError(f"The new sites need their covariates: give exog= for {self.names}.")
        exog = aligned(exog, index_of(sites), "exog")
        if hasattr(exog, "columns") and set(map(str, exog.columns)) == set(self.names):
            exog = exog.rename(columns=str)[list(self.names)]
        matrix = _as_exog(exog, len(coords))
        if matrix.shape[1] != len(self.names):
            raise ValueError(f"exog has {matrix.shape[1]} columns, but the trend has {self.names}.")
        _require_finite(matrix, self.names, index.to_numpy())
        return DesignAtSites(coords, matrix, pd.DataFrame(index=index))


class FormulaDesign:
    """A trend given as formula terms, whose categories and scalings are learnt from ``data``.

    ``covariates`` are the columns that it uses, and ``exog`` is its matrix. The ``calendar`` says
    which columns are dates: in ``data`` they are already years, and at new sites they are not.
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
        check_basis_sizes(trend)
        outside = set(self._context) - set(data.columns)
        used = [name for name in trend_columns(trend) if name not in outside]
        self.covariates = with_numpy_types(select_columns(data, used))
        self._formula = None if is_intercept_only(trend) else parse_trend(trend)
        self.names: tuple[str, ...] = (INTERCEPT,)
        matrix = self._model_matrix(self.covariates)
        if self._formula is not None:
            # The model_spec is the formula with the categories and scalings that it has learnt.
            self._formula, self.names = matrix.model_spec, tuple(matrix.model_spec.column_names)
        self.exog = self._finite_array(matrix, data.index)

    def _model_matrix(self, covariates: pd.DataFrame) -> Any:
        """Evaluate the formula on a table, and reword formulaic's errors."""
        if self._formula is None:
            return np.ones((len(covariates), 1))
        from formulaic.errors import DataMismatchWarning, FormulaicError

        table = covariates.reset_index(drop=True)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            try:
                return self._formula.get_model_matrix(
                    table, context=self._context, na_action="ignore", output="numpy"
                )
            except DataMismatchWarning as error:
                raise ValueError(f"There is an unseen category: {error}") from None
            except (FormulaicError, TypeError) as error:
                raise ValueError(f"The trend {self.trend!r} cannot be evaluated: {error}") from None

    def _finite_array(self, matrix: Any, index: pd.Index) -> Array:
        """Return a model matrix as floats, refusing by its ``index`` a row that is not finite."""
        exog = np.array(matrix, dtype=float).reshape(len(index), len(self.names))
        return _require_finite(exog, self.names, index.to_numpy())

    @property
    def categories(self) -> dict[str, list[Any]]:
        """The values seen in each column that the trend treats as categories."""
        if self._formula is None:
            return {}
        states = self._formula.encoder_state.items()
        encoded = [term.replace("`", "") for term, (_, state) in states if "categories" in state]
        return {
            name: column.drop_duplicates().tolist()
            for name, column in self.covariates.items()
            if column.dtype == object
            or isinstance(column.dtype, pd.CategoricalDtype)
            or any(term.startswith((f"C({name})", f"C({name},")) for term in encoded)
        }

    def locate(self, sites: Any, exog: Any, names: tuple[str, ...] | None = None) -> DesignAtSites:
        """Read new ``sites``: a table, or coordinates. ``names`` override ``coord_names``."""
        if exog is not None:
            raise ValueError("exog= is for models made from arrays; put covariates in the table.")
        if isinstance(sites, Mapping):
            sites = pd.DataFrame(sites)
        if isinstance(sites, pd.DataFrame):
            try:
                coords = frame_coordinates(sites, names or self.coord_names)
            except ValueError as error:
                message = f"The new sites lack a coordinate of the model's. {error}"
                raise ValueError(message) from None
        else:
            coords = as_coordinates(sites)
            has_names = len(self.coord_names or ()) == coords.shape[1]
            sites = pd.DataFrame(coords, columns=self.coord_names if has_names else None)
        matrix = self._finite_array(self._model_matrix(self._new_covariates(sites)), sites.index)
        if self._data_dependent_term and not np.array_equal(matrix, self.exog):
            raise ValueError(
                f"The term {self._data_dependent_term!r} depends on the other rows of its table, "
                "so it has no value at new sites. Use center() or scale(), which remember the "
                "data, or compute it as a column first."
            )
        return DesignAtSites(coords, matrix, sites)

    def _new_covariates(self, sites: pd.DataFrame) -> pd.DataFrame:
        """Return the trend's columns at new sites, in the types and categories of the data's."""
        if absent := [name for name in self.covariates if name not in sites.columns]:
            raise ValueError(f"The new sites have a missing covariate: no column {absent[0]!r}.")
        covariates = self.calendar.converted(select_columns(sites, list(self.covariates)))
        covariates, categories = with_numpy_types(covariates), self.categories
        for name, column in covariates.items():
            if name in categories and (unseen := ~column.isin(categories[name])).any():
                raise ValueError(
                    f"Column {name!r} has the unseen category {column[unseen].tolist()[0]!r} in "
                    f"{name_rows(column.index[unseen])}. The model knows {categories[name][:20]}."
                )
            dtype = self.covariates[name].dtype
            try:
                if name in categories or column.dtype.kind not in "biuf" or dtype.kind == "f":
                    covariates[name] = column.astype(dtype if name in categories else float)
            except (TypeError, ValueError):
                message = f"Column {name!r} must hold numbers, as it did in the fit."
                raise ValueError(message) from None
        return covariates

    @cached_property
    def _data_dependent_term(self) -> str | None:
        """A term, such as ``x - x.mean()``, that differs beyond rounding on a subset of rows."""
        size = min(len(self.exog) // 2, _PROBED_ROWS)
        if not size or self.covariates.empty:
            return None
        for rows in slice(size), slice(-size, None):
            on_subset = np.array(self._model_matrix(self.covariates.iloc[rows]), dtype=float)
            differences = np.abs(on_subset.reshape(size, -1) - self.exog[rows]).max(axis=0)
            if (is_changed := ~(differences <= 1e-9 * np.abs(self.exog).max(axis=0))).any():
                return self.names[is_changed.argmax()]
        return None
