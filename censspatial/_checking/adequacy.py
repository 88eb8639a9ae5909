"""Checks that a model can fail, each with the option that would mend it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtrc, ndtr

from censspatial._checking.cross_validation import CrossValidation
from censspatial._checking.rivals import Rival, contest, rivals
from censspatial._messages import DataWarning, figure, name_rows
from censspatial._model.record import Fit
from censspatial._model.specification import Specification
from censspatial._observation.choice import observation_of
from truncell._support import Array, serial_blas, thread_map

_FOLDS, _FOLDS_IF_LARGE = 10, 5  # Each fold of a large survey takes a second or more.
_REVISITED = 0.8  # locations to a result, at most; field duplicates alone leave more
_FEWEST_SITES = 3
# A check fails only if the gap is both beyond chance and large enough to matter.
_BY_CHANCE, _ERRORS = 0.002, 3.1  # two-sided, and the same in standard errors
_MATERIAL = 0.15  # of a mean or a share
_WILD = 3  # A mean so many times the results' own rests on extremes that no one has seen.
_LEVEL, _MATERIAL_COVERAGE = 0.95, 0.02
_OUTLIER, _OUTLYING = 3.29, 0.001  # A normal residual is this large so often...
_MATERIAL_OUTLYING = 0.005  # ...and five times that would mislead about hot spots.
_MATERIAL_SKEW = 0.4
_REPLICATES = 2000


class Finding(NamedTuple):
    check: str
    passed: bool
    finding: str
    remedy: str


@dataclass(frozen=True, eq=False)
class Checks:
    """What `CensoredSpatialResults.check` found.

    Attributes
    ----------
    table : DataFrame
        By ``check``: whether it ``passed``, the ``finding`` in words, and the ``remedy`` for a
        failure.
    held_out : CrossValidation
    by_site : bool
        Whether sites were held out whole, as they are where many were revisited.
    """

    table: pd.DataFrame
    held_out: CrossValidation
    by_site: bool

    @property
    def failed(self) -> list[str]:
        """The names of the checks that failed."""
        return list(self.table.index[~self.table["passed"]])

    def __repr__(self) -> str:
        return "\n".join(
            f"{'ok    ' if passed else 'FAILED'} {check}: {finding}"
            + (f" Try {remedy}." if remedy else "")
            for check, passed, finding, remedy in self.table.itertuples()
        )


def holding_out(spec: Specification) -> tuple[int, Array | None]:
    """The number of folds, and any group of each row. A map is of places not yet sampled, so where
    sites are revisited they are held out whole."""
    n = len(spec.used)
    folds = _FOLDS if spec.solver_plan.is_quick_to_refit else _FOLDS_IF_LARGE
    if spec.geometry.dim:
        location = np.unique(spec.coords[:, :2], axis=0, return_inverse=True)[1].ravel()
        sites = len(np.unique(location[spec.used]))
        if _FEWEST_SITES <= sites <= _REVISITED * n:
            return min(folds, sites), location
    return min(folds, n), None


def check(
    spec: Specification,
    fit: Fit,
    held_out: CrossValidation,
    groups: Array | None,
    imputed: pd.DataFrame,
    threshold: float | None,
    rng: np.random.Generator,
) -> Checks:
    group = (
        np.arange(len(spec.used))
        if groups is None
        else np.unique(groups[spec.used], return_inverse=True)[1]
    )
    rows = _HeldOut(spec, fit, held_out.table.iloc[spec.used], group, rng)
    rivalled = _against_rivals(spec, fit)
    results = imputed["data_mean"].to_numpy()[spec.used]
    if any(each.check == "scale" and not each.passed for each in rivalled):
        results = results.clip(0)  # They are concentrations, which that model takes below 0.
    found = [rows.mean(results)]
    if threshold is not None:
        found.append(rows.share(threshold))
    found += [rows.coverage(held_out.coverage()), rows.tails(), *rivalled]
    kept = [each._replace(remedy="") if each.passed else each for each in found]
    return Checks(pd.DataFrame(kept).set_index("check"), held_out, groups is not None)


class _HeldOut:
    """Rows in one ``group`` are taken to err together, which errs on the side of passing."""

    def __init__(
        self,
        spec: Specification,
        fit: Fit,
        table: pd.DataFrame,
        group: Array,
        rng: np.random.Generator,
    ):
        self._table = table
        self._group = group
        self._rng = rng
        self._problem = fit.problem
        self._transform = fit.problem.transform
        self._has_heavy_tails = fit.problem.covariance.noise.distribution.has_heavy_tails
        self._units = f" {spec.origin.units}" if spec.origin.units else ""
        self._independent = len(group) ** 2 / (np.bincount(group) ** 2).sum()
        self._remedy = "--auto"
        if not self._transform.parameters and (spec.response.upper > 0).all():
            self._remedy = "--transform boxcox"
        elif self._transform.parameters:
            self._remedy = "--auto, or --where to fit a hot spot apart from its background"

    def _replicates(self, statistic: Callable[[Array], Array]) -> Array:
        """Its mean over the rows, in surveys drawn from their held-out predictions."""
        mean, sd = self._table[["mean", "sd"]].to_numpy().T
        sizes = self._group.max() + 1
        errors = (self._rng.standard_normal(sizes)[self._group] for _ in range(_REPLICATES))
        return np.array([statistic(mean + sd * each).mean() for each in errors])

    @staticmethod
    def _is_plausible(seen: float, replicates: Array) -> bool:
        ends = np.quantile(replicates, [_BY_CHANCE / 2, 1 - _BY_CHANCE / 2], method="nearest")
        return bool(ends[0] <= seen <= ends[1])

    def mean(self, results: Array) -> Finding:
        """A non-detect counts as its expected value below its limit."""
        predicted, seen = float(self._table["data_mean"].mean(skipna=False)), float(results.mean())
        if not np.isfinite(predicted):
            return Finding(
                "mean", False, "Under this power, the predictions have no finite mean.", "--log"
            )
        replicates = self._replicates(self._transform.backward)
        if self._transform.name:  # Among non-detects a prediction is skewed, as a replicate is not.
            mean, sd = self._table[["mean", "sd"]].to_numpy().T
            replicates *= min(predicted / self._transform.backward_mean(mean, sd**2).mean(), 1.0)
        is_close = abs(predicted - seen) <= _MATERIAL * abs(seen)
        text = (
            f"Held out, the results were predicted to average {figure(predicted, 3)}{self._units}. "
            f"They average {figure(seen, 3)}."
        )
        is_wild = bool(self._transform.name) and not 1 / _WILD < predicted / seen < _WILD
        passed = is_close or (not is_wild and self._is_plausible(seen, replicates))
        if passed and not is_close:
            text += " Chance can explain that gap."
        if self._has_heavy_tails and predicted < seen:
            remedy = (
                "normal noise if the discounted results are real, and else --missing or --where"
            )
            return Finding("mean", passed, text, remedy)
        return Finding("mean", passed, text, self._remedy)

    def share(self, threshold: float) -> Finding:
        """A result whose range spans the threshold counts by its chance of being above."""
        level = self._transform.threshold(threshold)
        chance, low, high = self._table[["prob_above", "cdf_lower", "cdf_upper"]].to_numpy().T
        within = ((high - (1 - chance)) / np.maximum(high - low, 1e-300)).clip(0, 1)
        lower, upper = self._problem.lower, self._problem.upper
        seen = float(np.select([upper <= level, lower >= level], [0, 1], within).mean())
        predicted = float(chance.mean())
        replicates = self._replicates(lambda values: values > level)
        is_close = abs(predicted - seen) <= _MATERIAL * min(seen, 1 - seen)
        passed = is_close or self._is_plausible(seen, replicates)
        text = (
            f"Held out, {predicted:.1%} of the results were predicted to be above {threshold:g}"
            f"{self._units}. {seen:.1%} are."
        )
        if passed and not is_close and f"{predicted:.1%}" != f"{seen:.1%}":
            text += " Chance can explain that gap."
        return Finding("share", passed, text, self._remedy)

    def coverage(self, share: float) -> Finding:
        error = np.sqrt(_LEVEL * (1 - _LEVEL) / self._independent)
        passed = abs(share - _LEVEL) <= max(_MATERIAL_COVERAGE, _ERRORS * error)
        text = f"The 95% intervals held {share:.1%} of the held-out results."
        return Finding("coverage", bool(passed), text, self._remedy)

    def tails(self) -> Finding:
        residual = self._table["residual"]
        outliers = residual[residual.abs() > _OUTLIER].sort_values(key=abs, ascending=False)
        is_outlying = (residual.abs() > _OUTLIER).to_numpy()
        groups = len(np.unique(self._group[is_outlying]))
        is_heavy = is_outlying.mean() > _MATERIAL_OUTLYING
        is_heavy &= bdtrc(groups - 1, len(residual), _OUTLYING) < _BY_CHANCE
        is_heavy |= 2 * ndtr(-residual.abs().max()) * len(residual) < _BY_CHANCE**2
        skew = float(np.nan_to_num(residual.skew()))
        is_skewed = abs(skew) > max(_MATERIAL_SKEW, _ERRORS * np.sqrt(6 / self._independent))
        text = (
            f"{len(outliers):,} of the {len(residual):,} held-out errors are beyond {_OUTLIER} "
            f"standard deviations, where {_OUTLYING * len(residual):.2g} are expected; their "
            f"skewness is {skew:.2f}."
        )
        if len(outliers):
            text += f" Worth a second look: {name_rows(outliers.index)}."
        remedy = self._remedy
        if is_heavy and not self._has_heavy_tails and self._problem.solver_plan.takes_row_weights:
            remedy = f"--noise t, or {remedy}"
        return Finding("tails", not (is_heavy or is_skewed), text, remedy)


@serial_blas()
def _against_rivals(spec: Specification, fit: Fit) -> list[Finding]:
    """For each check, its strongest rival. Any discounted rows are left out."""
    fit, rows = observation_of(fit.problem).without_outliers(fit)

    def judged(rival: Rival) -> tuple[tuple[bool, float], Finding] | None:
        if (found := contest(fit, rival.problem)) is None:
            return None
        some = f", on {found.n_rows} of the rows" if found.n_rows < len(fit.problem) else ""
        verdict = "fits much better" if found.is_decisive else "fits no better than chance allows"
        text = f"{rival.description} {verdict}: it gains {found.gain:z.1f} in log-likelihood{some}."
        finding = Finding(rival.check, not found.is_decisive, text, rival.remedy)
        return (found.is_decisive, found.gain), finding

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # The fit has given them.
        outcomes = list(filter(None, thread_map(judged, rivals(spec, fit, spec.used[rows]))))
    names = dict.fromkeys(finding.check for _, finding in outcomes)
    return [max(each for each in outcomes if each[1].check == name)[1] for name in names]
