"""The results of a fit."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr

import truncell as tc
from censspatial._api.decisions import Decisions
from censspatial._checking import adequacy, extremes
from censspatial._checking.adequacy import Checks
from censspatial._checking.cross_validation import CrossValidation, cross_validate
from censspatial._checking.folds import assign_folds
from censspatial._checking.influence import influence_table
from censspatial._checking.variogram import variogram
from censspatial._inference import remarks
from censspatial._inference.bootstrap import bootstrap
from censspatial._inference.confidence import confidence_intervals
from censspatial._inference.profile import Profile, profile
from censspatial._likelihood.choice import log_likelihood
from censspatial._messages import name_rows
from censspatial._model.record import Fit
from censspatial._model.specification import Sites
from censspatial._observation.base import DISCOUNTED
from censspatial._observation.choice import observation_of
from censspatial._parallel import Workers
from censspatial._prediction.grid import GridPrediction, lay_out
from censspatial._prediction.imputation import imputations, imputed_table
from censspatial._prediction.kriging.censored_draws import FEWEST_DRAWS
from censspatial._prediction.predictions import Prediction, PredictionSources, warn_if_negative
from censspatial._prediction.predictive.choice import (
    PredictiveCache,
    Uncertainty,
    checked_uncertainty,
    is_small_survey,
)
from censspatial._seeds import Stream
from censspatial._storage.model_file import save
from truncell._support import Array, Seed, count

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

_MOST_LEFT_OUT = 300  # Leaving each of so many rows out in turn takes seconds.


class CensoredSpatialResults(Decisions):
    """A fitted `CensoredSpatialModel`.

    Where a method takes ``rng``, the default derives from the fit's seed, so it repeats exactly.
    Where it takes ``n_jobs`` (local processes) or ``scheduler`` (a Dask address or Client), the
    result does not depend on them.

    Attributes
    ----------
    model : CensoredSpatialModel
    method : str
    reml : bool
        Whether the restricted likelihood was maximised, and is what `llf` holds.
    seed : int
        As ``rng``, it repeats the fit.
    converged : bool
    nobs : int
        The rows that are not missing.
    """

    def __init__(self, model: Any, fit: Fit, llf: tc.Estimate | None = None):
        self.model = model
        self._spec = model._spec
        self._fit = fit
        self._llf = llf
        self.method = fit.method
        self.reml = fit.reml
        self.seed = fit.seed
        self.converged = fit.failure is None
        self.nobs = len(fit.problem)
        self._observation = observation_of(fit.problem)
        self._sources = PredictiveCache(fit)
        self._is_selected = False  # `select` sets it, so that nothing that it tried is advised.
        self._intervals: dict[float, Array] = {}

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.4g}" for name, value in self._fit.named.items())
        return f"CensoredSpatialResults({values}, converged={self.converged})"

    def _series(self, values: Array) -> pd.Series:
        """Return a copy of ``values``, labelled by the parameters' names."""
        return pd.Series(values, list(self._fit.problem.names), copy=True)

    @property
    def params(self) -> pd.Series:
        """The trend's coefficients, then the parameters of the covariance and the transform."""
        return self._series(self._fit.params)

    @property
    def start_params(self) -> pd.Series:
        """The parameters at which the iterations began."""
        return self._series(self._fit.trace[0])

    @property
    def bse(self) -> pd.Series:
        """Louis standard errors; NaN for a parameter that is fixed or on its boundary."""
        return self._series(np.sqrt(self._fit.cov.diagonal()))

    @property
    def params_mc_se(self) -> pd.Series:
        """The Monte Carlo error of `params`: their likely distance from the true maximum."""
        return self._series(self._fit.params_mc_se)

    @property
    def bse_mc_se(self) -> pd.Series:
        """The Monte Carlo error of `bse`."""
        return self._series(self._fit.bse_mc_se)

    def cov_params(self) -> pd.DataFrame:
        """The estimates' covariance: the inverse of the observed information."""
        return pd.DataFrame(self._fit.cov, self.params.index, self.params.index, copy=True)

    @property
    def fixed(self) -> list[str]:
        """The parameters that were not estimated."""
        return [name for name in self._fit.problem.names if name in self._fit.fixed]

    @property
    def on_boundary(self) -> list[str]:
        """The parameters estimated at an end of their range, such as a nugget of 0."""
        return list(self._fit.at_bound)

    @property
    def n_params(self) -> int:
        """How many parameters were estimated."""
        return len(self._fit.params) - len(self._fit.fixed)

    @property
    def _likelihood(self) -> tc.Estimate:
        """The log-likelihood with its error, computed on first use unless it was saved."""
        if self._llf is None:
            fit, rng = self._fit, Stream.LIKELIHOOD.of(self.seed)
            self._llf = log_likelihood(fit.problem, fit.named, rng, fit.integrated)
        return self._llf

    @property
    def llf(self) -> float:
        """The log-likelihood of the modelled response, with no Jacobian. Computed on first use."""
        return self._likelihood.value

    @property
    def llf_data(self) -> float:
        """`llf` plus the transform's Jacobian: in data units, so comparable across transforms."""
        return self.llf + self._fit.problem.log_jacobian

    @property
    def llf_se(self) -> float:
        """Every error of `llf` but Vecchia's own. That of `aic` and `bic` is twice this."""
        return self._likelihood.se

    @property
    def aic(self) -> float:
        """``2 * n_params - 2 * llf``."""
        return 2 * (self.n_params - self.llf)

    @property
    def bic(self) -> float:
        """``log(nobs) * n_params - 2 * llf``. REML takes the trend's size from ``nobs``."""
        return self.n_params * math.log(self.nobs - len(self._fit.integrated)) - 2 * self.llf

    @property
    def effective_range(self) -> float:
        """The distance at which the correlation of ``space`` falls to 0.05.

        It is along ``angle`` if anisotropic, the longest if there are several, and NaN if none.
        """
        return self._fit.effective_range

    @property
    def variances(self) -> pd.Series:
        """A row's variance about the trend, by its source: each term, then the noise, which
        under t noise is ``tau2``."""
        problem, values = self._fit.problem, self._fit.named
        covariance = problem.covariance
        noise = covariance.noise.variances(problem.inputs, values).mean()
        sources = [term.text for term in covariance.terms]
        variances = [values[name] for name in covariance.field_variances]
        return pd.Series([*variances, noise], [*sources, "noise"])

    @cached_property
    def _weights(self) -> pd.DataFrame:
        """Each row's mean ``weight`` given the data, and its ``mc_se``."""
        rng = Stream.LIKELIHOOD.of(self.seed)
        mean, error = self._observation.mean_weights(self._fit.named, rng)
        return self._spec.by_row({"weight": mean, "mc_se": error})

    @property
    def weights(self) -> pd.Series:
        """How much each row counts: under t noise, the mean given the data of the ``w`` that makes
        its noise variance ``tau2 / w``. They average about 1, and under normal noise all are 1."""
        return self._weights["weight"].copy()

    @property
    def weights_mc_se(self) -> pd.Series:
        """The Monte Carlo error of `weights`."""
        return self._weights["mc_se"].copy()

    @property
    def discounted(self) -> pd.DataFrame:
        """The rows whose weight is below 1/4, from the least: their ``lower`` and ``upper`` in data
        units, ``weight`` and its ``mc_se``. One may be an error, or a real hot spot."""
        response = self._spec.response
        table = self._weights.assign(lower=response.lower, upper=response.upper)
        table = table[["lower", "upper", "weight", "mc_se"]]
        return table[table["weight"] < DISCOUNTED].sort_values("weight", kind="stable")

    def to_data_units(self, values: ArrayLike) -> Array:
        """Values on the modelled scale, taken back through the transform."""
        return self._fit.problem.transform.backward(np.asarray(values, dtype=float))

    @property
    def trace(self) -> pd.DataFrame:
        """The parameters after each iteration, counted from 1."""
        index = pd.RangeIndex(1, len(self._fit.trace), name="iteration")
        return pd.DataFrame(self._fit.trace[1:], index, self.params.index, copy=True)

    @property
    def is_small(self) -> bool:
        """Whether so few values were measured that intervals need
        ``parameter_uncertainty="all"``."""
        return is_small_survey(self._fit)

    @property
    def remarks(self) -> list[str]:
        """What to know about the estimates."""
        on_estimates = remarks.remarks(self._fit, self._is_selected)
        on_outliers = self._observation.remarks(self._fit.named, self.discounted.index)
        return on_estimates + on_outliers + extremes.remarks(self._spec)

    @property
    def lone_extreme(self) -> pd.Index:
        """The label of a result that is over four times any other and a tenth of their sum; or
        no label. It may be an error, or a real spill."""
        row = extremes.lone_extreme(self._spec)
        return self._spec.index[[] if row is None else [row]]

    def without(self, rows: Sequence[Any] | pd.Index) -> CensoredSpatialResults:
        """The same model, fitted again without the results that have these row labels."""
        spec, fit = self._spec, self._fit
        if absent := [label for label in rows if label not in spec.index]:
            raise ValueError(f"The data have no {name_rows(absent)}.")
        model = self.model._from_spec(spec.without(spec.index.isin(rows)))
        return model.fit(fixed=fit.fixed, bounds=fit.bounds, reml=fit.reml, rng=self.seed)

    @property
    def notes(self) -> list[str]:
        """What was assumed about the data, then the `remarks`."""
        return [*self._spec.origin.notes, *self.remarks]

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit and its estimates as tables, with intervals at level ``1 - alpha``."""
        from censspatial._api.summary import summarise  # statsmodels is slow to import.

        return summarise(self, alpha)

    def plot_trace(self, axes: Any = None) -> Any:
        """`censspatial.plots.trace` of this fit."""
        from censspatial._drawing.trace import trace  # matplotlib is slow to import.

        return trace(self, axes=axes)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals; those of positive parameters are made on the log scale.

        A variance estimated at 0 gets a one-sided interval from its likelihood, and a direction's
        takes in every other that fits about as well. An interval that says nothing is NaN.
        """
        if alpha not in self._intervals:
            self._intervals[alpha] = confidence_intervals(self._fit, alpha)
        intervals = self._intervals[alpha]
        return pd.DataFrame(intervals, self.params.index, ["lower", "upper"], copy=True)

    @property
    def tvalues(self) -> pd.Series:
        """Each of the trend's coefficients over its standard error."""
        return (self.params / self.bse)[list(self._fit.problem.coefficient_names)]

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `tvalues`, against the standard normal."""
        return 2 * ndtr(-self.tvalues.abs())

    def profile(self, name: str, alpha: float = 0.05) -> Profile:
        """The profile likelihood of one parameter, and its interval."""
        return profile(self._fit, name, alpha)

    def bootstrap(
        self, n: int = 200, *, n_jobs: int = 1, scheduler: Any = None, rng: Seed = None
    ) -> pd.DataFrame:
        """Estimates from ``n`` surveys simulated from this fit and censored alike.

        A row whose fit failed is kept, with ``converged`` false and the reason in ``failure``.
        """
        return bootstrap(self._fit, count(n, "n"), self._seed(rng), Workers(n_jobs, scheduler))

    def get_prediction(
        self,
        sites: Any = None,
        exog: ArrayLike | None = None,
        *,
        parameter_uncertainty: Uncertainty = True,
        n_draws: int | None = None,
        n_jobs: int = 1,
        scheduler: Any = None,
        rng: Seed = None,
    ) -> Prediction:
        """The predictive distribution, with the uncertainty of the censored values.

        Parameters
        ----------
        sites : DataFrame or array_like, shape (m, d)
            A table with the model's coordinates and other columns, or coordinates alone. In a
            column of ``same``, a label that the data lack is a new one. By default the data's own
            rows.
        exog : array_like, shape (m, k), optional
            The trend at the sites, for a model made from arrays.
        parameter_uncertainty : {True, "all", False}
            True includes the uncertainty of the trend. "all" adds that of the covariance and the
            transform, which a small survey needs. False holds every parameter at its estimate.
            Under ranks, True is "all".
        n_draws : int, optional
            Draws of the censored values in the mixture: 2,048, or fewer on large data.
        """
        spec, seed = self._spec, self._seed(rng)
        if sites is None and exog is not None:
            raise ValueError("exog= needs the sites that it belongs to.")
        located = spec.data_sites if sites is None else sites
        if not isinstance(located, Sites):
            located = spec.new_sites(sites, exog)
        n_draws = None if n_draws is None else count(n_draws, "n_draws")
        uncertainty, cache = checked_uncertainty(parameter_uncertainty), self._sources
        sources = PredictionSources(
            for_sites=cache.for_sites(uncertainty, n_draws, seed),
            for_means=partial(cache.for_sites, bool(uncertainty), n_draws, seed),
            for_bounds=partial(cache.for_areas, uncertainty, seed),
            may_count_negatives=spec.may_count_negatives,
        )
        return Prediction(sources, located, seed, Workers(n_jobs, scheduler))

    def predict(
        self, sites: Any = None, exog: ArrayLike | None = None, **options: Any
    ) -> pd.Series:
        """The ``predicted_mean`` of `get_prediction`, on the modelled scale: trend plus field."""
        prediction = self.get_prediction(sites, exog, **options)
        return pd.Series(prediction.predicted_mean, prediction.index)

    def predict_grid(
        self,
        shape: int | tuple[int, int] = 150,
        *,
        hold: Mapping[str, Any] | None = None,
        cell_size: float | None = None,
        boundary: Any = None,
        **options: Any,
    ) -> GridPrediction:
        """`get_prediction` on ``shape`` by ``shape`` cells, or (nx, ny), over the survey.

        ``hold`` gives a value to each covariate that is not one of the first two coordinates,
        to a third coordinate, and to each column of ``along`` and ``noise_by``;
        ``model.typical_values`` suggests them. In a column of ``same`` that is not held, each cell
        is a new level, such as a new well. A `Raster` gives a column its value in each cell.

        With a ``cell_size`` or a ``boundary`` (as ``regions`` in `assess`), the cells are square,
        and a map shows those inside the boundary, by default ``model.surveyed_area``.
        """
        held, exog = dict(hold or {}), options.pop("exog", None)
        x, y, sites, is_shown = lay_out(
            self._spec, shape, held, cell_size, boundary, self.effective_range, exog
        )
        prediction = self.get_prediction(sites, **options)
        return GridPrediction(prediction, x, y, is_shown.reshape(len(y), len(x)), held)

    @cached_property
    def _imputed(self) -> pd.DataFrame:
        """The table of `imputed`, with no warning."""
        return imputed_table(self._spec, self._sources.at_estimates(False, None, self.seed))

    @cached_property
    def imputed(self) -> pd.DataFrame:
        """Each row given the data, at the estimates: its ``kind``, ``lower`` and ``upper``; its
        ``mean``, ``sd`` and the mean's ``mc_se`` on the modelled scale; and its ``data_mean``."""
        if self._spec.may_count_negatives:
            unseen = self._imputed[self._imputed["sd"] > 0]
            warn_if_negative(unseen["data_mean"], ndtr(-unseen["mean"] / unseen["sd"]))
        return self._imputed

    def impute(self, n: int = 20, *, data_units: bool = True, rng: Seed = None) -> pd.DataFrame:
        """Multiple imputations: ``n`` columns, each a completed response."""
        n, seed, response = count(n, "n"), self._seed(rng), self._spec.response
        predictive = self._sources.at_estimates(True, n if n > FEWEST_DRAWS else None, seed)
        values = imputations(self._spec, predictive.posteriors, n, seed)
        if data_units:
            ends = response.lower[:, None], response.upper[:, None]
            values = self.to_data_units(values).clip(*ends)
        return pd.DataFrame(values, self._spec.index)

    def cross_validate(
        self,
        folds: int | ArrayLike | None = None,
        *,
        by: str | ArrayLike | None = None,
        refit: bool = False,
        threshold: float | None = None,
        n_jobs: int = 1,
        scheduler: Any = None,
        rng: Seed = None,
    ) -> CrossValidation:
        """Predict each row without its fold.

        Parameters
        ----------
        folds : int or array_like, optional
            A number of random folds, or a label for each row. By default leave-one-out.
        by : str or array_like, optional
            Leave out whole groups, and so judge predictions for new ones: "site" for the rows at
            one location, a column of ``same``, or a label for each row.
        refit : bool
            Estimate the covariance parameters again in each fold. The trend always is, and a
            transform never, so that every fold is on one scale.
        threshold : float, optional
            Adds each row's held-out chance of being above it.
        """
        seed = self._seed(rng)
        labels = assign_folds(self._spec, folds, by, Stream.FOLDS.of(seed))
        workers = Workers(n_jobs, scheduler)
        return cross_validate(self._spec, self._fit, labels, refit, seed, workers, threshold)

    def check(self, threshold: float | None = None, *, rng: Seed = None) -> Checks:
        """Test the model, and name the option that would mend each failure.

        Held-out predictions must match the results' mean, their share above any ``threshold``, the
        intervals' coverage and the normal's tails. And no model with a log scale, site offsets,
        time, depth or a direction may fit much better.
        """
        folds, groups = adequacy.holding_out(self._spec)
        held_out = self.cross_validate(folds, by=groups, threshold=threshold, rng=rng)
        generator = Stream.CHECKS.of(self._seed(rng))
        return adequacy.check(
            self._spec,
            self._fit,
            held_out,
            groups,
            self._imputed,
            threshold,
            self._is_selected,
            generator,
        )

    def residuals(self, *, rng: Seed = None) -> pd.Series:
        """Randomised quantile residuals, from leave-one-out or 10 folds: above 300 rows, or under t
        noise."""
        is_quick = self.nobs <= _MOST_LEFT_OUT and self._spec.solver_plan.is_quick_to_refit
        is_quick &= not self._observation.has_unknown_weights
        folds = None if is_quick else min(adequacy.FOLDS, self.nobs)
        return self.cross_validate(folds, rng=rng).table["residual"]

    def variogram(self, bins: int = 12, max_distance: float | None = None) -> pd.DataFrame:
        """A table by distance of the residuals' ``semivariance`` averaged over imputations, its
        ``mc_se``, and the ``fitted`` one of the same ``pairs``. Large data are sampled, and
        `discounted` rows left out."""
        fit, _ = self._observation.without_outliers(self._fit)
        cache = self._sources if fit is self._fit else PredictiveCache(fit)
        posterior = cache.posterior(False, None, self.seed)
        return variogram(fit, posterior, bins, max_distance, Stream.RESIDUALS.of(self.seed))

    def influence(self, perturbation: str = "response", term: str | None = None) -> pd.DataFrame:
        """Local influence of each row under a "response", "scale" or "covariate" perturbation.

        The shares in ``influence`` sum to 1. A row is ``influential`` if it lies more than three
        standard deviations above their mean. "covariate" perturbs the trend's ``term``.
        """
        self._spec.solver_plan.require_dense("Local influence", "Look at the residuals instead.")
        self._observation.require_known_weights("Local influence", "Look at the weights.")
        posterior = self._sources.posterior(False, None, self.seed)
        return influence_table(self._spec, self._fit, posterior, perturbation, term)

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write all that `censspatial.load` needs, the data included, as one file."""
        save(self._spec, self._fit, lambda: self._likelihood, path, overwrite)
