"""Building a `Specification` from a model's keywords and its data."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from censspatial._covariance.correlations import CorrelationLike, Exponential, as_correlation
from censspatial._covariance.covariance import Covariance
from censspatial._covariance.factors.base import Setting
from censspatial._covariance.grammar import read_terms
from censspatial._covariance.noise import Noise
from censspatial._covariance.noise_distributions import as_distribution
from censspatial._files.cells.names import match_column
from censspatial._inputs import Input
from censspatial._messages import DataWarning
from censspatial._model.inputs.calendar import learn_calendar
from censspatial._model.inputs.columns import Columns, normalised_label
from censspatial._model.inputs.geometry import Geometry
from censspatial._model.roles import ROLES, Roles
from censspatial._model.specification import Origin, Specification
from censspatial._model.targeting import read_targeting
from censspatial._model.trend.covariates import with_arithmetic_types
from censspatial._model.trend.design import ArrayDesign, FormulaDesign
from censspatial._model.trend.parsing import numeric_columns
from censspatial._samples.cells.columns import MissingCodes
from censspatial._samples.censored import Censored
from censspatial._samples.coordinates.systems import checked_system, parse_system, system_as_text
from censspatial._solvers.choice import choose_solver
from censspatial._transforms.names import as_transform
from censspatial._transforms.ranks import Ranks
from truncell._support import Array


@dataclass(frozen=True, kw_only=True)
class Keywords:
    """The keywords of `CensoredSpatialModel`, and the further ones of ``from_formula``."""

    transform: str | None = None
    covariance: str = "space"
    correlation: CorrelationLike = "exponential"
    anisotropic: bool = False
    lonlat: bool = False
    coord_scale: Sequence[float] | None = None
    solver: str = "auto"
    n_neighbors: int | None = None
    noise: str = "normal"
    noise_by: str | None = None
    dates: Mapping[str, str] | None = None
    crs: Any = None
    time: str | None = None
    depth: str | None = None
    site: str | None = None
    targeted: str | None = None


class ModelTable(NamedTuple):
    """The rows' columns, and how their cells are to be read."""

    cells: pd.DataFrame
    coord_names: tuple[str, ...] | None
    covariates: Sequence[str] | None = None  # those that a trend may use; by default all
    context: Mapping[str, Any] | None = None
    decimal: str | None = None
    missing: MissingCodes = ()


def read_covariance(keywords: Keywords, dim: int, headers: Sequence[str] | None) -> Covariance:
    """Return the covariance that the keywords describe, for ``dim`` coordinates.

    Its noise still needs `with_levels`. ``headers`` is None for a model without a table.
    """

    def column(name: str) -> str:
        """Return the header that a name, which may be quoted, stands for."""
        if headers is None:
            raise ValueError(f"{name!r} is a column, so use from_formula or from_samples.")
        is_quoted = len(name) > 1 and name[0] == name[-1] and name[0] in "`'\""
        return match_column(name[1:-1] if is_quoted else name, headers)

    correlation = as_correlation(keywords.correlation)
    setting = Setting(correlation, bool(keywords.anisotropic), dim, bool(keywords.lonlat), column)
    terms = read_terms(keywords.covariance, setting)
    try:
        by = None if keywords.noise_by is None else Input("label", column(keywords.noise_by))
    except ValueError as error:
        raise ValueError(f"In noise_by: {error}") from None
    covariance = Covariance(terms, Noise(by, distribution=as_distribution(keywords.noise)))

    spaces = [space for _, space in covariance.spatial]
    if keywords.anisotropic and not any(space.is_directional for space in spaces):
        raise ValueError(_unused_message("anisotropic", covariance))
    if correlation != Exponential() and not any(s.correlation == correlation for s in spaces):
        raise ValueError(_unused_message("correlation", covariance))
    return covariance


def _unused_message(keyword: str, covariance: Covariance) -> str:
    """Return the error message for a keyword that no factor of the covariance follows."""
    return (
        f"--{keyword} ({keyword}=) applies to a bare 'space', and {covariance.text!r} has none. "
        "Write it in the factor, as in space(matern, anisotropic) or along(date, gaussian)."
    )


def with_levels(covariance: Covariance, columns: Columns) -> Covariance:
    """Return the covariance with a noise variance for each level of ``noise_by``."""
    if (by := covariance.noise.by) is None:
        return covariance
    return replace(covariance, noise=replace(covariance.noise, levels=columns.levels[by.column]))


def from_arrays(
    response: Censored, exog: Any, coords: Array, origin: Origin, keywords: Keywords
) -> Specification:
    """Return the model whose trend is the matrix ``exog``, or an intercept if that is None."""
    design, matrix = ArrayDesign.of(exog, response.rows)
    covariance = read_covariance(keywords, coords.shape[1], None)
    return _specify(response, design, matrix, coords, covariance, Columns(), origin, keywords)


def from_table(
    response: Censored,
    trend: str,
    table: ModelTable,
    coords: Array,
    origin: Origin,
    keywords: Keywords,
) -> Specification:
    """Return the model whose ``trend`` formula and covariance read the columns of a table."""
    cells = table.cells
    covariates = cells if table.covariates is None else cells[list(table.covariates)]
    covariance = read_covariance(keywords, coords.shape[1], list(cells.columns))
    along = [name.column for name in covariance.inputs if name.kind == "number"]
    sloped = [name for name in numeric_columns(trend) if list(covariates.columns).count(name) == 1]
    named = {role: getattr(keywords, role) for role in ROLES}
    roles = Roles.learn(cells, named, keywords.dates, table.decimal, table.missing)
    spellings = roles.date_spellings(keywords.dates, [*along, *sloped])
    calendar, notes, doubts = learn_calendar(cells, along, sloped, spellings)

    trend_calendar = calendar.only(sloped)
    covariates = with_arithmetic_types(trend_calendar.converted(covariates), trend)
    design = FormulaDesign(trend, covariates, table.coord_names, table.context, trend_calendar)
    columns = Columns.learn(cells, covariance.inputs, calendar, table.decimal, table.missing)
    doubts += _near_duplicate_warnings(columns)
    for message in doubts:
        warnings.warn(message, DataWarning, stacklevel=3)
    origin = origin._replace(notes=(*origin.notes, *notes, *doubts))
    covariance = with_levels(covariance, columns)
    spec = _specify(response, design, design.exog, coords, covariance, columns, origin, keywords)
    targeting = None
    if keywords.targeted is not None:
        targeting = read_targeting(cells, keywords.targeted, response.kind != "missing")
    return replace(spec, roles=roles, targeting=targeting)


def _near_duplicate_warnings(columns: Columns) -> list[str]:
    """Return a warning for each column with two labels that may be spellings of one."""
    messages = []
    for column, levels in columns.levels.items():
        last = {normalised_label(level): level for level in levels}
        if twin := next(
            (level for level in levels if last[normalised_label(level)] != level), None
        ):
            messages.append(
                f"Column {column!r} has both {twin!r} and {last[normalised_label(twin)]!r}, as "
                "two groups."
            )
    return messages


def _specify(
    response: Censored,
    design: ArrayDesign | FormulaDesign,
    exog: Array,
    coords: Array,
    covariance: Covariance,
    columns: Columns,
    origin: Origin,
    keywords: Keywords,
) -> Specification:
    """Return the model of these parts, with the geometry, transform and solver of the keywords."""
    dim = coords.shape[1]
    scale = np.ones(dim) if keywords.coord_scale is None else np.ravel(keywords.coord_scale)
    n_results = len(response) - response.counts["missing"]
    if keywords.crs is not None:
        system = checked_system(
            keywords.crs, bool(keywords.lonlat), coords, design.coord_names or "xy"
        )
        if origin.crs and not system.equals(origin.crs, ignore_axis_order=True):
            raise ValueError(
                "--crs (crs=) labels coordinates and does not convert them, and these already "
                f"have another system, {parse_system(origin.crs).name}."
            )
        origin = origin._replace(crs=system_as_text(system))
    transform = as_transform(keywords.transform, response)
    if isinstance(transform, Ranks) and covariance.noise.distribution.has_heavy_tails:
        raise ValueError(
            "t noise (--noise t) does not go with ranks, under which a wild result is only the "
            "highest. Leave it out, or name another transform."
        )
    return Specification(
        response=response,
        exog=exog,
        coords=coords,
        design=design,
        geometry=Geometry(dim, bool(keywords.lonlat), tuple(scale.astype(float).tolist())),
        columns=columns,
        transform=transform,
        covariance=covariance,
        correlation=as_correlation(keywords.correlation),
        anisotropic=bool(keywords.anisotropic),
        solver_plan=choose_solver(n_results, covariance, keywords.solver, keywords.n_neighbors),
        origin=origin,
    )
