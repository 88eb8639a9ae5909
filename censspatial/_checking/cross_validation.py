"""Predicting held-out rows, scored by what each row says: a value, or an interval."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, logsumexp, ndtri_exp

import truncell as tc
from censspatial._fitting.driver import Fit, Stream, refit
from censspatial._model.specification import Specification
from censspatial._parallel import Workers
from censspatial._prediction.posterior import Posterior
from censspatial._results.intervals import critical_value
from truncell._checks import count
from truncell._threads import serial_blas, slices
from truncell._types import Array

_COLUMNS = ("mean", "sd", "log_score", "log_score_mc_se", "cdf_lower", "cdf_upper")


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """Each row, predicted from the rows outside its fold.

    Attributes
    ----------
    table : DataFrame
        ``fold``, ``kind``; the predictive ``mean`` and ``sd``; the ``log_score`` (log-density of a
        value, log-probability of an interval) and its Monte Carlo error; the predictive
        distribution function at the row's two ends; and a randomised quantile ``residual``,
        which is standard normal if the model holds. Missing rows hold NaN.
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


def score_rows(
    posterior: Posterior, points: Array, exog: Array, lower: Array, upper: Array
) -> Array:
    """The `_COLUMNS` of held-out rows, with the two ends of the distribution function as logs of
    both tails, so that an outlier keeps its size."""
    kriged = posterior.krige(points, exog)
    means, exact = posterior.component_means(kriged), lower == upper
    sd = np.sqrt(np.maximum(kriged.variance + posterior.params["tau2"], 1e-300))[:, None]
    ends = (np.array([lower, upper])[:, :, None] - means) / sd
    terms = -(ends[0] ** 2) / 2 - np.log(sd * math.sqrt(2 * math.pi))
    box = lower[~exact, None], upper[~exact, None]
    terms[~exact] = tc.normal_interval(means[~exact], sd[~exact], *box).log_probability
    log_draws = math.log(means.shape[1])
    score = logsumexp(terms, axis=1) - log_draws
    error = posterior.error_of_mean(np.exp(terms - score[:, None]))
    spread = np.sqrt(sd[:, 0] ** 2 + means.var(axis=1))
    below, above = (logsumexp(log_ndtr(side), axis=1) - log_draws for side in (ends[0], -ends[1]))
    return np.column_stack([kriged.centre, spread, score, error, below, above])


@serial_blas()
def _fold(shared: tuple[Fit, Array, bool, int], fold: int) -> tuple[Array, str | None]:
    fit, folds, again, seed = shared
    held, rest, rng = (
        fit.problem[folds == fold],
        fit.problem[folds != fold],
        Stream.FOLDS.of(seed, fold),
    )
    try:
        found = refit(fit, rest, rng=rng) if again else fit
    except ValueError as error:
        raise ValueError(f"Without fold {fold}, the model cannot be fitted. {error}") from None
    uncertain = fit.free_terms
    basis = np.linalg.qr(fit.problem.exog[:, uncertain])[0][folds != fold]
    if uncertain and np.linalg.matrix_rank(basis, 1e-8) < len(uncertain):
        uncertain = []  # The fold holds all of a category, whose coefficient must then be given.
    draws = int(np.clip(2**21 // max(len(rest.censored), 1), 128, 2048))
    posterior = Posterior(rest, found.named, uncertain, draws, rng, pooled=False)
    parts = slices(len(held), posterior.chunk_size)
    scores = [
        score_rows(posterior, held.points[p], held.exog[p], held.lower[p], held.upper[p])
        for p in parts
    ]
    return np.vstack(scores), found.failure if again else None


def cross_validate(
    spec: Specification, fit: Fit, folds: Any, again: bool, seed: int, workers: Workers
) -> CrossValidation:
    n, rng = len(fit.problem), Stream.FOLDS.of(seed)
    if folds is None:
        fit.problem.require_dense("Leave-one-out cross-validation", "Give a number of folds.")
        labels = spec.used
    elif np.ndim(folds) == 0:
        if (k := count(folds, "folds", 2)) > n:
            raise ValueError(f"There are {n} rows with a result, too few for {k} folds.")
        labels = rng.permutation(n) % k
    else:
        labels = pd.factorize(np.asarray(folds))[0]
        if len(labels) != len(spec.response) or labels.min() < 0 or len(set(labels[spec.used])) < 2:
            raise ValueError("folds must give every row a label, and there must be two or more.")
        labels = labels[spec.used]
    numbers, scores = np.unique(labels).tolist(), np.empty((n, len(_COLUMNS)))
    results = workers.map(_fold, (fit, labels, again, seed), numbers, "cross-validation")
    for fold, (rows, _) in zip(numbers, results, strict=True):
        scores[labels == fold] = rows
    columns = dict(zip(_COLUMNS, scores.T, strict=True))
    below, above, exact = scores[:, 4], scores[:, 5], fit.problem.lower == fit.problem.upper
    columns["cdf_lower"] = np.exp(below)
    columns["cdf_upper"] = np.where(
        exact, np.exp(below), np.maximum(-np.expm1(above), np.exp(below))
    )
    columns["residual"] = _residuals(
        below, np.where(exact, -np.inf, scores[:, 2]), above, Stream.RESIDUALS.of(seed)
    )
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
