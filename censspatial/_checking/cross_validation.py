"""Predicting held-out rows, scored by what each row says: a value, or an interval."""

import math
from dataclasses import dataclass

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
from censspatial._prediction.draws import at_parameters
from censspatial._prediction.mixture import Mixture
from censspatial._prediction.posterior import DRAWS
from censspatial._prediction.sources import Source
from censspatial._seeds import Stream
from truncell._support import Array, serial_blas, slices

_COLUMNS = ("mean", "sd", "log_score", "log_score_mc_se", "cdf_lower", "cdf_upper")
_FOLD_MODELS = 16  # draws of any unknown weights of the rows: half a map's
_FOLD_VALUES = 2**21  # rows times draws: an eighth of a map's, since there are many folds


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
        """As if the errors within a fold all pointed the same way, so an upper estimate."""
        by_fold = self.table.groupby("fold")["log_score_mc_se"].sum()
        return float(np.linalg.norm(by_fold) / self.table["log_score"].count())

    def coverage(self, alpha: float = 0.05) -> float:
        """The share of rows within their central ``1 - alpha`` interval. A censored row counts
        by the chance that its unseen value is."""
        critical_value(alpha)
        low, high = self.table[["cdf_lower", "cdf_upper"]].dropna().to_numpy().T
        overlap = np.minimum(high, 1 - alpha / 2) - np.maximum(low, alpha / 2)
        with np.errstate(all="ignore"):
            return float(
                np.where(high > low, np.maximum(overlap, 0) / (high - low), overlap >= 0).mean()
            )

    def __repr__(self) -> str:
        return (
            f"CrossValidation({self.table['fold'].nunique()} folds, log_score={self.log_score:.4f} "
            f"± {self.log_score_mc_se:.1g}, coverage={self.coverage():.1%})"
        )


def score_rows(measurement: Mixture, lower: Array, upper: Array) -> Array:
    """The last four `_COLUMNS` of held-out rows, with the two ends of the distribution function
    as logs of both tails, so that an outlier keeps its size."""
    means = measurement.means
    sd = np.sqrt(np.maximum(measurement.variances, 1e-300))[:, :, None]
    weights = measurement.weights[:, None] / means.shape[2]

    def log_mean(logs: Array) -> Array:
        return logsumexp(logs, axis=(1, 2), b=weights)

    lower, upper = lower[:, None, None], upper[:, None, None]
    from_lower, from_upper = (lower - means) / sd, (upper - means) / sd
    terms = -(from_lower**2) / 2 - np.log(sd * math.sqrt(2 * math.pi))
    boxed = (lower != upper).ravel()
    boxes = tc.normal_interval(means[boxed], sd[boxed], lower[boxed], upper[boxed])
    terms[boxed] = boxes.log_probability
    score = log_mean(terms)
    error = measurement.average(np.exp(terms - score[:, None, None]).mean(axis=2)).mc_se

    below, above = log_mean(log_ndtr(from_lower)), log_mean(log_ndtr(-from_upper))
    return np.column_stack([score, error, below, above])


def _score(source: Source, held: Problem, threshold: float | None) -> Array:
    """The `_COLUMNS`, then the mean in data units and any chance above the ``threshold``."""
    local = source.at(Sites.of(held))
    ordinary = local.ordinary
    measurement = local.reaching(held.rough_values)
    more = [ordinary.expect(held.transform.backward_mean).value]
    if threshold is not None:
        at = held.transform.threshold(np.full(len(held), threshold))
        more.append(measurement.exceedance(at).value)
    moments = ordinary.moments()
    scores = score_rows(measurement, held.lower, held.upper)
    return np.column_stack([moments[0].value, np.sqrt(moments[1]), scores, *more])


@serial_blas()
def _fold(
    shared: tuple[Fit, Array, bool, int, float | None], fold: int
) -> tuple[Array, str | None]:
    fit, folds, again, seed, threshold = shared
    held = np.flatnonzero(folds == fold)
    rest = fit.problem[folds != fold]
    rng = Stream.FOLDS.of(seed, fold)
    try:
        found = refit(fit, rest, fixed=fit.fixed_on_its_scale, rng=rng) if again else fit
    except ValueError as error:
        raise ValueError(f"Without fold {fold}, the model cannot be fitted. {error}") from None
    uncertain = fit.free_columns
    basis = np.linalg.qr(fit.problem.exog[:, uncertain])[0][folds != fold]
    if uncertain and np.linalg.matrix_rank(basis, 1e-8) < len(uncertain):
        uncertain = []  # The fold holds all of a category, whose coefficient must then be given.
    draws = int(np.clip(_FOLD_VALUES // max(len(rest.censored), 1), *DRAWS))
    source = at_parameters(
        rest, found.named, uncertain, draws, rng, n_models=_FOLD_MODELS, pooled=False
    )
    parts = slices(len(held), source.chunk_size)
    scores = [_score(source, fit.problem[held[part]], threshold) for part in parts]
    return np.vstack(scores), found.failure if again else None


def cross_validate(
    spec: Specification,
    fit: Fit,
    labels: Array,
    again: bool,
    seed: int,
    workers: Workers,
    threshold: float | None = None,
) -> CrossValidation:
    """``labels`` gives the fold of each row of the fit."""
    n = len(fit.problem)
    names = [*_COLUMNS, "data_mean", *(() if threshold is None else ["prob_above"])]
    numbers, scores = np.unique(labels).tolist(), np.empty((n, len(names)))
    results = workers.map(_fold, (fit, labels, again, seed, threshold), numbers, "cross-validation")
    for fold, (rows, _) in zip(numbers, results, strict=True):
        scores[labels == fold] = rows
    columns = dict(zip(_COLUMNS, scores.T, strict=False))
    below, above, exact = scores[:, 4], scores[:, 5], fit.problem.lower == fit.problem.upper
    columns["cdf_lower"] = np.exp(below)
    columns["cdf_upper"] = np.where(
        exact, np.exp(below), np.maximum(-np.expm1(above), np.exp(below))
    )
    columns["residual"] = _residuals(
        below, np.where(exact, -np.inf, scores[:, 2]), above, Stream.RESIDUALS.of(seed)
    )
    columns |= dict(zip(names[len(_COLUMNS) :], scores.T[len(_COLUMNS) :], strict=True))
    table = spec.by_row({"fold": labels, **columns})
    table.insert(1, "kind", spec.response.kind)
    failures = {
        fold: failure for fold, (_, failure) in zip(numbers, results, strict=True) if failure
    }
    return CrossValidation(table, failures)


def _residuals(below: Array, inside: Array, above: Array, rng: np.random.Generator) -> Array:
    """Normal scores of a point drawn uniformly from each row's own probability, all in logs."""
    share = rng.random(len(below))
    left, right = (
        np.logaddexp(below, inside + np.log(share)),
        np.logaddexp(above, inside + np.log1p(-share)),
    )
    return np.where(left < right, 1, -1) * ndtri_exp(np.minimum(left, right))
