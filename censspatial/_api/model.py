"""The model that users build and fit."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import truncell as tc
from censspatial._api.about import About, describe
from censspatial._api.results import CensoredSpatialResults
from censspatial._covariance.correlations import Correlation, CorrelationLike
from censspatial._fitting import driver
from censspatial._fitting.methods.fitter import Options
from censspatial._geography.regions import read_regions
from censspatial._geography.surveyed import plan_coordinates, surveyed_area
from censspatial._inference.scores.draws import with_score_draws
from censspatial._likelihood.choice import log_likelihood
from censspatial._messages import DataWarning, unknown_name
from censspatial._model import axes
from censspatial._model.building import Keywords, ModelTable, from_arrays, from_table
from censspatial._model.inputs.columns import MissingColumnError
from censspatial._model.inputs.geometry import as_coordinates, frame_coordinates
from censspatial._model.parameters.validation import Bounds, checked_values
from censspatial._model.record import Fit
from censspatial._model.specification import Origin, Specification
from censspatial._model.trend.parsing import split_formula
from censspatial._prediction import holding
from censspatial._samples.alignment import aligned, index_of, unmasked
from censspatial._samples.cells.covariates import covariate_na_codes
from censspatial._samples.censored import Censored
from censspatial._samples.coordinates.points import system_of, system_of_columns
from censspatial._samples.interpreting.frame_warnings import frame_warnings
from censspatial._samples.interpreting.response import read_results
from censspatial._samples.options import ReadingOptions
from censspatial._samples.samples import Samples
from censspatial._seeds import Stream, as_seed
from truncell._support import Array, Seed

_SUBSTITUTES = {"half": 0.5, "limit": 1.0}


def _coordinate_system(
    table: Any, keywords: Keywords, columns: Array | None = None
) -> tuple[str | None, Keywords]:
    """Return a GeoDataFrame's coordinate system, and the keywords with ``lonlat`` to match it.

    There is none for any other table, or if the coordinates in ``columns`` are not its points.
    """
    if not hasattr(table, "geom_type"):
        return None, keywords
    if columns is None:
        crs, lonlat = system_of(table.geometry, keywords.lonlat)
    else:
        crs, lonlat = system_of_columns(columns, table.geometry, keywords.lonlat)
    return crs, replace(keywords, lonlat=lonlat)


def warn_if_failed(fit: Fit) -> None:
    """Give a ConvergenceWarning if the fit did not converge."""
    if fit.failure:
        # Imported late because it is slow, and shielded because it changes warning filters.
        with warnings.catch_warnings():
            from statsmodels.tools.sm_exceptions import ConvergenceWarning
        warnings.warn(fit.failure, ConvergenceWarning, stacklevel=3)


class CensoredSpatialModel:
    """``Z = X beta + error``, by default with covariance ``sigma2 * R(distance / phi) + tau2 * I``.

    Parameters
    ----------
    endog : Censored or array_like, shape (n,)
        The response in data units. Plain numbers are exact, and NaN is missing.
    exog : array_like, shape (n, k), or None
        The trend, to which no intercept is added. None is an intercept alone.
    coords : array_like, shape (n, d), or GeoSeries of points
        One to three coordinates.
    transform : {None, "log", "log10", "boxcox", "ranks"}
        Applied to values and limits alike. The Box-Cox power is estimated, or given as
        "boxcox:0.2". Under "ranks" the transform is unknown, and is sampled: use that for means
        and limits of concentrations.
    covariance : str
        A sum of products of ``space``, ``site``, ``along(column)`` and ``same(column)``, such as
        "space + same(well) * along(date)". The nugget is always added. Columns need `from_formula`
        or `from_samples`.
    noise : {"normal", "t"}
        Student's t noise discounts outliers. Its degrees of freedom are estimated, or given as
        "t:4". It needs the dense solver.
    correlation : str, Correlation or callable
        Of a bare ``space``: "exponential", "matern", "gaussian", "powered-exponential", "spherical"
        or "cauchy". A shape follows a colon: "matern:2.5", "matern:estimate". Or a function of
        distance / phi.
    anisotropic : bool
        Estimate a direction ``angle`` and a ``ratio`` of ranges (and in 3-D a ``vertical_ratio``).
    lonlat : bool
        The coordinates are longitude and latitude in degrees; ``phi`` is in km of chord.
    coord_scale : sequence of float, optional
        A factor for each coordinate, applied to new sites too.
    solver : {"auto", "dense", "vecchia"}
        "auto" is dense up to 1,000 rows.
    n_neighbors : int, optional
        The size of Vecchia's neighbour sets, by default 30. Giving it selects that solver.
    crs : str or CRS, optional
        The system that the coordinates are in, such as "EPSG:32615". It converts nothing.
    """

    def __init__(
        self,
        endog: Censored | ArrayLike,
        exog: ArrayLike | None,
        coords: ArrayLike,
        *,
        transform: str | None = None,
        covariance: str = "space",
        correlation: CorrelationLike = "exponential",
        anisotropic: bool = False,
        lonlat: bool = False,
        coord_scale: Sequence[float] | None = None,
        solver: str = "auto",
        n_neighbors: int | None = None,
        crs: Any = None,
        noise: str = "normal",
    ):
        response = endog if isinstance(endog, Censored) else Censored.exact(endog)
        keywords = Keywords(
            transform=transform,
            covariance=covariance,
            correlation=correlation,
            anisotropic=anisotropic,
            lonlat=lonlat,
            coord_scale=coord_scale,
            solver=solver,
            n_neighbors=n_neighbors,
            crs=crs,
            noise=noise,
        )
        index = index_of(coords) if response._index is None else response._index
        coords, exog = aligned(coords, index, "coords"), aligned(exog, index, "exog")
        crs, keywords = _coordinate_system(coords, keywords)
        self._spec = from_arrays(response, exog, as_coordinates(coords), Origin(crs=crs), keywords)

    @classmethod
    def _from_spec(cls, spec: Specification) -> CensoredSpatialModel:
        """Return the model of a specification that is already built."""
        model = cls.__new__(cls)
        model._spec = spec
        return model

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame,
        coords: Sequence[str] | None = None,
        *,
        censored: str | ArrayLike | None = None,
        limit: str | None = None,
        lower: str | None = None,
        upper: str | None = None,
        side: str = "left",
        missing: Sequence[str | float] | str | float = (),
        negative_is_limit: bool = False,
        flag_means: Mapping[str, str] | None = None,
        limit_value: float | None = None,
        context: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> CensoredSpatialModel:
        """A model from a formula such as ``"lead ~ depth + C(soil)"``.

        Parameters
        ----------
        formula : str
            On the left, a column of numbers or of text such as ``<0.5``.
        data : DataFrame
        coords : sequence of str
            Optional for a GeoDataFrame of points, and for a covariance without ``space`` or
            ``site``.
        censored, limit, lower, upper, side, missing, negative_is_limit, flag_means, limit_value
            As for `read_samples`. ``censored`` may also be the flags themselves.
        context : mapping, optional
            Your own functions, for use in the formula.
        **options
            The keywords of `CensoredSpatialModel`, and more. ``noise_by`` names a column, each
            of whose values gets its own nugget. ``dates`` maps a column whose spelling is in doubt
            to "dmy", "mdy", "ymd", "excel", "excel1904" or "number". ``time``, ``depth`` and
            ``site`` name the columns that hold those. They change no fit: they tell ``check`` where
            to look, and ``assess`` and ``site_trends`` what the columns mean. ``targeted`` names a
            yes/no column of the samples placed on suspicion. They get a level of their own, which
            predictions leave out.
        """
        value, trend = split_formula(formula)
        if not isinstance(data, pd.DataFrame):
            data = pd.DataFrame(data)
        if value not in data.columns and "(" in value:
            raise ValueError(
                f"The left of the formula must be a column, not {value!r}. Use transform='log', "
                "which applies to values and limits alike."
            )
        table = data
        if censored is not None and not isinstance(censored, str):
            flags = unmasked(aligned(censored, data.index, "censored"))
            flags = flags.to_numpy() if hasattr(flags, "iloc") else flags
            table, censored = data.assign(**{"censored flags": flags}), "censored flags"
        request = ReadingOptions(
            value=value or None,
            censored=censored,
            limit=limit,
            lower=lower,
            upper=upper,
            side=side,
            missing=missing,
            negative_is_limit=negative_is_limit,
            flag_means=flag_means or {},
            limit_value=limit_value,
        )
        response, notes, *_ = read_results(table, request)
        names = None if coords is None else (coords,) if isinstance(coords, str) else tuple(coords)
        if names and np.ndim(names) != 1:
            raise ValueError("coords must name columns of data. For an array, use the constructor.")
        if names is None and not hasattr(data, "geom_type"):
            names = ()
        points = frame_coordinates(data, names)
        are_columns = names is not None and set(names) <= set(data.columns)
        keywords = Keywords(**options)
        crs, keywords = _coordinate_system(data, keywords, points if are_columns else None)
        request = replace(request, coords=names if crs is None else None, lonlat=keywords.lonlat)
        doubts = frame_warnings(table, request, response, points)
        for message in doubts:
            warnings.warn(message, DataWarning, stacklevel=2)
        origin = Origin(value or "y", crs=crs, notes=(*notes, *doubts))
        columns = ModelTable(data, names, context=context, missing=covariate_na_codes(missing))
        return cls._from_spec(from_table(response, trend, columns, points, origin, keywords))

    @classmethod
    def from_samples(
        cls, samples: Samples, trend: str = "1", **options: Any
    ) -> CensoredSpatialModel:
        """A model of what `read_samples` read.

        ``trend`` is the right side of a formula, in the samples' coordinates and covariates.
        ``options`` are those of `from_formula`; the covariance may read any column.
        """
        covariates = list(dict.fromkeys((*samples.coord_names, *samples.covariates)))
        codes = covariate_na_codes(samples.missing)
        table = ModelTable(
            samples.data, samples.coord_names, covariates, None, samples.decimal, codes
        )
        origin = Origin(samples.name, samples.units, samples.crs, tuple(samples.notes))
        options = {"lonlat": samples.lonlat, "coord_scale": samples.coord_scale, **options}
        keywords = Keywords(**options)
        points = frame_coordinates(samples.data, samples.coord_names)
        try:
            return cls._from_spec(
                from_table(samples.response, trend, table, points, origin, keywords)
            )
        except MissingColumnError as error:
            raise ValueError(f"{error} Name it in read_samples(covariates=).") from None

    @property
    def endog(self) -> Censored:
        """The response, in data units."""
        return self._spec.response

    @property
    def exog(self) -> Array:
        """The trend's matrix."""
        return self._spec.exog.copy()

    @property
    def coords(self) -> Array:
        """The coordinates as they were given, before ``coord_scale``."""
        return self._spec.coords.copy()

    @property
    def coord_names(self) -> tuple[str, ...]:
        """The columns from which new sites' coordinates are read."""
        return self._spec.coord_names

    @property
    def map_coords(self) -> Array:
        """The first two coordinates, with longitudes kept together across the antimeridian."""
        return plan_coordinates(self._spec)

    @property
    def about(self) -> About:
        """The model in plain terms."""
        return describe(self._spec)

    @property
    def param_names(self) -> list[str]:
        """The parameters' names, in the order of ``params``."""
        return list(self._spec.problem.names)

    @property
    def correlation(self) -> Correlation:
        """The correlation family of the first ``space``."""
        families = (space.correlation for _, space in self._spec.covariance.spatial)
        return next(families, self._spec.correlation)

    @property
    def solver(self) -> str:
        """The solver's name: "dense" or "vecchia"."""
        return self._spec.solver_plan.name

    @property
    def typical_values(self) -> dict[str, Any]:
        """The median or commonest value of each column that a map needs, as ``hold`` for
        ``predict_grid``."""
        return holding.typical_values(self._spec)

    def held(self, hold: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """What ``assess`` and the report hold: ``hold``, and for the rest the latest time, the
        shallowest depth and the `typical_values`."""
        return holding.complete_hold(self._spec, hold)

    @cached_property
    def sampled(self) -> pd.DataFrame:
        """The ``site`` and, where known, the ``time`` and ``depth`` of each row with a result."""
        return axes.sampled(self._spec)

    @cached_property
    def surveyed_area(self) -> Any:
        """A shapely polygon: the locations with the gaps between them closed, and a margin of half
        their spacing."""
        return surveyed_area(self._spec)

    def regions(self, given: Any) -> pd.Series:
        """Polygons as ``assess`` reads them: by name, valid, and in the model's coordinates."""
        return read_regions(self._spec, given)

    def check_hold(self, hold: Mapping[str, Any]) -> None:
        """Raise now the error that ``predict_grid(hold=hold)`` would raise after the fit."""
        holding.check_names(self._spec, hold)
        points = self.map_coords
        values, _ = holding.look_up_rasters(self._spec, points, hold)
        holding.held_sites(self._spec, points, values)

    def locate(self, points: Any) -> pd.DataFrame:
        """The points of a GeoDataFrame, in the model's system, as the columns `coord_names`."""
        return self._spec.footprint.with_coordinates(points).filter(self.coord_names)

    def __repr__(self) -> str:
        covariance = self._spec.covariance
        written = self.correlation if covariance.is_plain else covariance.text
        return f"CensoredSpatialModel({self._spec.origin.name!r}, {self.endog!r}, {written!r})"

    def loglike_estimate(self, params: Any, *, rng: Seed = 0) -> tc.Estimate:
        """The log-likelihood of the modelled response, with its Monte Carlo error.

        ``params`` is a Series, a mapping, or a vector in the order of `param_names`.
        """
        values = checked_values(self._spec.problem, params, "params")
        if lacking := [name for name in self.param_names if name not in values]:
            raise ValueError(f"params has no value for {', '.join(lacking)}.")
        return log_likelihood(self._spec.problem, values, Stream.LIKELIHOOD.of(as_seed(rng)))

    def loglike(self, params: Any, *, rng: Seed = 0) -> float:
        """The value of `loglike_estimate`. With one ``rng`` it is a repeatable function."""
        return self.loglike_estimate(params, rng=rng).value

    def fit(
        self,
        method: str = "auto",
        *,
        start: Any = None,
        fixed: Any = None,
        bounds: Bounds | None = None,
        reml: bool = False,
        n_samples: int | tuple[int, int] | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        burn_in: int | None = None,
        thin: int | None = None,
        memoryless: float | None = None,
        progress: bool | None = None,
        checkpoint: str | Path | None = None,
        checkpoint_every: float = 10.0,
        rng: Seed = None,
    ) -> CensoredSpatialResults:
        """Maximise the likelihood.

        Parameters
        ----------
        method : {"auto", "em", "mcem", "saem", "saem-ss"}
        start, fixed : mapping, optional
            Values by name. ``fixed={"sigma2": 0}`` switches the spatial part off.
        bounds : mapping of str to (low, high), optional
        reml : bool
            Maximise the restricted likelihood, in which the trend is integrated out. It is less
            biased in the variances. It compares only fits with one trend and one transform.
        n_samples : int or (int, int), optional
            Draws in an E-step; a pair grows linearly. By default (100, 1000) for "mcem", 20 for
            "saem" and "saem-ss", and 2,048 points for "em". "auto" starts there and adapts.
        max_iter : int, optional
            By default 100 for "auto" and 500 for the others.
        tol : float, optional
            In units of log-likelihood: the loss to Monte Carlo error that "auto" accepts, or the
            change over the last quarter of the run that stops the others. 0 runs every iteration.
        burn_in, thin : int, optional
            For "mcem", whose estimate averages every ``thin``-th iterate (3) after ``burn_in``
            (half of them).
        memoryless : float, optional
            For "saem" and "saem-ss": the paper's c, the share of iterations without memory (0.25).
        progress : bool, optional
            By default, a long fit shows a bar on a terminal.
        checkpoint : path, optional
            Written every ``checkpoint_every`` seconds. If it exists, the fit resumes from it.
        rng : int or Generator, optional

        Warns
        -----
        ConvergenceWarning
            If the fit did not converge.
        """
        fit = driver.fit(
            self._spec.problem,
            Options(method, n_samples, max_iter, tol, burn_in, thin, memoryless),
            start=start,
            fixed=fixed,
            bounds=bounds,
            reml=bool(reml),
            rng=rng,
            progress=progress,
            checkpoint=checkpoint,
            checkpoint_every=checkpoint_every,
        )
        warn_if_failed(fit)
        return CensoredSpatialResults(self, with_score_draws(fit))

    def fit_substituted(
        self, substitute: str | float = "half", **options: Any
    ) -> CensoredSpatialResults:
        """The usual, biased baseline: each non-detect is taken as "half" its limit, the "limit",
        or another fraction of it. ``options`` are those of `fit`."""
        if isinstance(substitute, str) and substitute not in _SUBSTITUTES:
            raise ValueError(unknown_name("substitute", substitute, _SUBSTITUTES))
        fraction = _SUBSTITUTES[substitute] if isinstance(substitute, str) else float(substitute)
        if not 0 <= fraction <= 1:
            raise ValueError(f"The substitute must be a fraction from 0 to 1, not {fraction:g}.")
        return self._from_spec(self._spec.substituted(fraction)).fit(**options)
