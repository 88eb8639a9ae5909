"""Predicting held-out rows, scored by what each row says: a value, or an interval."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, logsumexp, ndtri_exp

import truncell as tc
from censspatial._fitting.driver import refit
from censspatial._inference.wald import critical_value
from censspatial._model.problem import Problem
from censspatial._model.record import Fit
from censspatial._model.specification import Sites, Specification
from censspatial._parallel import Workers
from censspatial._prediction.kriging.censored_draws import affordable_draws
from censspatial._prediction.predictive.choice import at_parameters
from censspatial._prediction.predictive.interface import PredictiveDistribution
from censspatial._seeds import Stream
from truncell._support import Array, serial_blas, slices

# There are many folds, so each has half a map's draws of any unknown weights of the rows, and an
# eighth of its room for censored rows times draws.
_FOLD_MODELS, _FOLD_VALUES = 16, 2**21


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """Each row, predicted from the rows outside its fold.

    Attributes
    ----------
    table : DataFrame
        ``fold``, ``kind``; the predictive ``mean`` and ``sd``; the ``log_score`` (log-density of a
        value, log-probability of an interval) and its Monte Carlo error; the predictive
        distribution function at the row's two ends; and a randomised quantile ``residual``,
        which is standard normal if the model holds. ``data_mean`` is the predictive mean in data
        units, and ``prob_above`` the chance above any ``threshold``. Missing rows hold NaN.
        If the noise has heavy tails, ``sd`` and ``data_mean`` are those of an ordinary sample.
    failures : dict of int to str
        The folds whose refit did not converge.
    """

    table: pd.DataFrame
    failures: dict[int, str]

    @property
    def log_score(self) -> float:
        """The mean log score; higher is better."""
        return float(self.table["log_score"].mean())

    @property
    def log_score_mc_se(self) -> float:
        """An upper estimate of the error of `log_score`, as if each fold's errors were alike."""
        by_fold = self.table.groupby("fold")["log_score_mc_se"].sum()
        return float(np.linalg.norm(by_fold) / self.table["log_score"].count())

    def coverage(self, alpha: float = 0.05) -> float:
        """The share of rows within their central ``1 - alpha`` interval. A censored row counts
        by the chance that its unseen value is."""
        critical_value(alpha)
        low, high = self.table[["cdf_lower", "cdf_upper"]].dropna().to_numpy().T
        overlap = np.minimum(high, 1 - alpha / 2) - np.maximum(low, alpha / 2)
        with np.errstate(all="ignore"):  # An exact row has no width, and takes the second branch.
            inside = np.where(high > low, np.maximum(overlap, 0) / (high - low), overlap >= 0)
        return float(inside.mean())

    def __repr__(self) -> str:
        return (
            f"CrossValidation({self.table['fold'].nunique()} folds, log_score={self.log_score:.4f} "
            f"± {self.log_score_mc_se:.1g}, coverage={self.coverage():.1%})"
        )


class _RowScores(NamedTuple):
    """The predictions and scores of held-out rows, each (rows,). See `CrossValidation`."""

    mean: Array
    sd: Array
    log_score: Array
    log_score_mc_se: Array
    log_below: Array  # Both tails beyond a row's ends are logs, so that an outlier keeps its size.
    log_above: Array
    data_mean: Array
    prob_above: Array  # NaN without a threshold


def _score(
    predictive: PredictiveDistribution, held: Problem, threshold: float | None
) -> _RowScores:
    """Return the predictions of a chunk of ``held``-out rows, and the scores of their results."""
    marginals = predictive.at(Sites.of(held))
    measurement = marginals.measurement_accurate_at(held.rough_values)
    means = measurement.means
    sd = np.sqrt(np.maximum(measurement.variances, 1e-300))[:, :, None]
    log_mean = partial(logsumexp, axis=(1, 2), b=measurement.weights[:, None] / means.shape[2])

    lower, upper, censored = held.lower[:, None, None], held.upper[:, None, None], held.censored
    z_lower, z_upper = (lower - means) / sd, (upper - means) / sd
    log_terms = -(z_lower**2) / 2 - np.log(sd * math.sqrt(2 * math.pi))
    intervals = tc.normal_interval(means[censored], sd[censored], lower[censored], upper[censored])
    log_terms[censored] = intervals.log_probability
    log_score = log_mean(log_terms)
    ratios = np.exp(log_terms - log_score[:, None, None]).mean(axis=2)

    prob_above = np.full(len(held), np.nan)
    if threshold is not None:
        level = held.transform.threshold(np.full(len(held), threshold))
        prob_above = measurement.exceedance(level).value
    with_normal_noise = marginals.normal_measurement
    mean, variance = with_normal_noise.moments()
    return _RowScores(
        mean=mean.value,
        sd=np.sqrt(variance),
        log_score=log_score,
        log_score_mc_se=measurement.average(ratios).mc_se,
        log_below=log_mean(log_ndtr(z_lower)),
        log_above=log_mean(log_ndtr(-z_upper)),
        data_mean=with_normal_noise.expect(held.transform.backward_mean).value,
        prob_above=prob_above,
    )


@serial_blas()
def _score_fold(
    shared: tuple[Fit, Array, bool, int, float | None], fold: int
) -> tuple[Array, str | None]:
    """Return one fold's `_RowScores` as an array (fields, rows), and why any refit failed."""
    fit, labels, is_refitted, seed, threshold = shared
    held, training = np.flatnonzero(labels == fold), fit.problem[labels != fold]
    rng = Stream.FOLDS.of(seed, fold)
    params, failure = fit.named, None
    if is_refitted:
        try:
            refitted = refit(fit, training, fixed=fit.fixed_on_its_scale, rng=rng)
        except ValueError as error:
            raise ValueError(f"Without fold {fold}, the model cannot be fitted. {error}") from None
        params, failure = refitted.named, refitted.failure
    uncertain = fit.free_columns
    basis = np.linalg.qr(fit.problem.exog[:, uncertain])[0][labels != fold]
    if uncertain and np.linalg.matrix_rank(basis, 1e-8) < len(uncertain):
        uncertain = []  # The fold holds all of a category, whose coefficient must then be given.
    n_draws = affordable_draws(len(training.censored), _FOLD_VALUES)
    predictive = at_parameters(
        training, params, uncertain, n_draws, rng, n_models=_FOLD_MODELS, may_oversample=False
    )
    chunks = (fit.problem[held[part]] for part in slices(len(held), predictive.chunk_size))
    return np.hstack([_score(predictive, chunk, threshold) for chunk in chunks]), failure


def cross_validate(
    spec: Specification,
    fit: Fit,
    labels: Array,
    is_refitted: bool,
    seed: int,
    workers: Workers,
    threshold: float | None = None,
) -> CrossValidation:
    """Predict each row of the fit from the rows outside its fold, which ``labels`` gives."""
    folds, shared = np.unique(labels).tolist(), (fit, labels, is_refitted, seed, threshold)
    results = workers.map(_score_fold, shared, folds, "cross-validation")
    stacked, failures = np.empty((len(_RowScores._fields), len(labels))), {}
    for fold, (fold_scores, failure) in zip(folds, results, strict=True):
        stacked[:, labels == fold] = fold_scores
        if failure:
            failures[fold] = failure
    scores, is_exact = _RowScores(*stacked), fit.problem.lower == fit.problem.upper
    cdf_lower = np.exp(scores.log_below)
    cdf_upper = np.maximum(-np.expm1(scores.log_above), cdf_lower)
    columns = {
        "fold": labels,
        "mean": scores.mean,
        "sd": scores.sd,
        "log_score": scores.log_score,
        "log_score_mc_se": scores.log_score_mc_se,
        "cdf_lower": cdf_lower,
        "cdf_upper": np.where(is_exact, cdf_lower, cdf_upper),
        "residual": _quantile_residuals(scores, is_exact, Stream.RESIDUALS.of(seed)),
        "data_mean": scores.data_mean,
    }
    if threshold is not None:
        columns["prob_above"] = scores.prob_above
    table = spec.by_row(columns)
    table.insert(1, "kind", spec.response.kind)
    return CrossValidation(table, failures)


def _quantile_residuals(scores: _RowScores, is_exact: Array, rng: np.random.Generator) -> Array:
    """Return the normal score of a probability drawn uniformly between each row's two ends."""
    log_inside, share = np.where(is_exact, -np.inf, scores.log_score), rng.random(len(is_exact))
    left = np.logaddexp(scores.log_below, log_inside + np.log(share))
    right = np.logaddexp(scores.log_above, log_inside + np.log1p(-share))
    return np.where(left < right, 1, -1) * ndtri_exp(np.minimum(left, right))
