"""Checks that a model can fail, each with the option that would mend it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtrc, ndtr

from censspatial._checking.alternatives import tested_alternatives
from censspatial._checking.cross_validation import CrossValidation
from censspatial._messages import figure, name_rows
from censspatial._model.extensions import LOG_SCALE
from censspatial._model.record import Fit
from censspatial._model.specification import Specification
from truncell._support import Array

FOLDS, _FOLDS_IF_LARGE = 10, 5  # Each fold of a large survey takes a second or more.
_MOST_SITES_PER_RESULT = 0.8  # for sites to count as revisited; field duplicates alone leave more
_FEWEST_SITES = 3  # With fewer, a fold would be predicted from a single site.
# A check fails only if the gap is both beyond chance and large enough to matter.
_SIGNIFICANCE, _CRITICAL_Z = 0.002, 3.1  # two-sided, and the same in standard errors
_MATERIAL_GAP = 0.15  # of a mean or a share
_MATERIAL_COVERAGE_GAP, _MATERIAL_SKEW = 0.02, 0.4
# Beyond this ratio of two means, a check that passed would confirm nothing, chance or no chance.
_WIDEST_RATIO = 1.5
_OUTLIER_Z, _OUTLIER_RATE = 3.29, 0.001  # A normal residual is this large so often.
_MATERIAL_OUTLIER_RATE = 0.005  # Five times that rate would mislead about hot spots.
_REPLICATES = 2000  # Two of them then lie in each tail of a test.
_AFFECTED = {
    "mean": "the mean, its upper limit and any mass",
    "share": "the share above the threshold, and the map of its chance",
    "coverage": "the ranges and the chances at single places",
    "tails": "the chances near 0% and 100%, and the zones",
    "scale": "every figure",
}
_AFFECTED_BY_STRUCTURE = "the detail of the maps, and the widths of the intervals"


class Finding(NamedTuple):
    """The outcome of one check, which is a row of `Checks.table`."""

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

    @property
    def affected(self) -> dict[str, str]:
        """For each check that failed, the figures that it puts in doubt, in words."""
        return {name: _AFFECTED.get(name, _AFFECTED_BY_STRUCTURE) for name in self.failed}

    def __repr__(self) -> str:
        return "\n".join(
            f"{'ok    ' if passed else 'FAILED'} {check}: {finding}"
            + (f" Try {remedy}." if remedy else "")
            for check, passed, finding, remedy in self.table.itertuples()
        )


def holding_out(spec: Specification) -> tuple[int, Array | None]:
    """Return the number of folds for `check`, and any group of each row. A map is of places not yet
    sampled, so where sites are revisited they are held out whole."""
    n = len(spec.used)
    folds = FOLDS if spec.solver_plan.is_quick_to_refit else _FOLDS_IF_LARGE
    if spec.geometry.dim:
        location = np.unique(spec.coords[:, :2], axis=0, return_inverse=True)[1].ravel()
        sites = len(np.unique(location[spec.used]))
        if _FEWEST_SITES <= sites <= _MOST_SITES_PER_RESULT * n:
            return min(folds, sites), location
    return min(folds, n), None


def check(
    spec: Specification,
    fit: Fit,
    held_out: CrossValidation,
    groups: Array | None,
    imputed: pd.DataFrame,
    threshold: float | None,
    is_selected: bool,
    rng: np.random.Generator,
) -> Checks:
    """Run every check of `CensoredSpatialResults.check`. ``groups`` are from `holding_out`. For a
    fit that ``is_selected``, nothing is advised that `select` has tried."""
    labels = np.arange(len(spec.used)) if groups is None else groups[spec.used]
    group = np.unique(labels, return_inverse=True)[1]
    checks = _HeldOutChecks(spec, fit, held_out.table.iloc[spec.used], group, is_selected, rng)
    ratio_tests = _test_alternatives(spec, fit, is_selected)
    results = imputed["data_mean"].to_numpy()[spec.used]
    if any(test.check == "scale" and not test.passed for test in ratio_tests):
        results = results.clip(0)  # They are concentrations, which that model takes below 0.
    findings = [checks.mean(results)]
    if threshold is not None:
        findings.append(checks.share(threshold))
    findings += [checks.coverage(held_out.coverage()), checks.tails(), *ratio_tests]
    rows = [finding._replace(remedy="") if finding.passed else finding for finding in findings]
    return Checks(pd.DataFrame(rows).set_index("check"), held_out, groups is not None)


class _HeldOutChecks:
    """The checks of a ``table`` of held-out predictions against the results.

    Rows in one ``group`` are taken to err together, which errs on the side of passing.
    """

    def __init__(
        self,
        spec: Specification,
        fit: Fit,
        table: pd.DataFrame,
        group: Array,
        is_selected: bool,
        rng: np.random.Generator,
    ):
        self._table = table
        self._mean, self._sd = table[["mean", "sd"]].to_numpy().T
        self._group = group
        self._rng = rng
        self._problem = fit.problem
        self._transform = fit.problem.transform
        self._has_heavy_tails = fit.problem.covariance.noise.distribution.has_heavy_tails
        self._units = f" {spec.origin.units}" if spec.origin.units else ""
        self._effective_size = len(group) ** 2 / (np.bincount(group) ** 2).sum()
        self._is_non_negative = spec.is_non_negative
        self._remedy = "" if is_selected else "--auto"
        if spec.is_non_negative and fit.score_draws is None:
            self._remedy = "--transform ranks" + ", with normal noise" * self._has_heavy_tails

    def _replicates(self, statistic: Callable[[Array], Array]) -> Array:
        """Return the rows' mean ``statistic`` in surveys drawn from their held-out predictions."""
        n_groups = self._group.max() + 1
        errors = (self._rng.standard_normal(n_groups)[self._group] for _ in range(_REPLICATES))
        return np.array([statistic(self._mean + self._sd * z).mean() for z in errors])

    @staticmethod
    def _is_plausible(observed: float, replicates: Array) -> bool:
        """Return whether ``observed`` passes a two-sided test against its ``replicates``."""
        tail = _SIGNIFICANCE / 2
        low, high = np.quantile(replicates, [tail, 1 - tail], method="nearest")
        return bool(low <= observed <= high)

    def mean(self, results: Array) -> Finding:
        """Check the mean of the ``results``, where a non-detect counts as its expected value."""
        predicted = float(self._table["data_mean"].mean(skipna=False))
        observed = float(results.mean())
        if not np.isfinite(predicted):
            text = "Under this power, the predictions have no finite mean."
            return Finding("mean", False, text, self._remedy)
        replicates = self._replicates(self._transform.backward)
        if self._transform.name:  # Among non-detects a prediction is skewed, as a replicate is not.
            replicated_mean = self._transform.backward_mean(self._mean, self._sd**2).mean()
            replicates *= min(predicted / replicated_mean, 1.0)
        is_close = abs(predicted - observed) <= _MATERIAL_GAP * abs(observed)
        text = (
            f"Held out, the results were predicted to average {figure(predicted, 3)}{self._units}. "
            f"They average {figure(observed, 3)}."
        )
        is_far = self._is_non_negative and not (
            observed / _WIDEST_RATIO <= predicted <= observed * _WIDEST_RATIO
        )
        is_by_chance = not is_close and self._is_plausible(observed, replicates)
        passed = is_close or (is_by_chance and not is_far)
        if is_by_chance:
            text += " Chance can explain that gap"
            text += ", but then these samples cannot confirm the mean." if is_far else "."
        remedy = self._remedy
        if self._has_heavy_tails and predicted < observed:
            remedy = (
                "normal noise if the discounted results are real, and else --missing or --where"
            )
        return Finding("mean", passed, text, remedy)

    def share(self, threshold: float) -> Finding:
        """Check the share above ``threshold``. An interval that spans it counts by its chance."""
        level = self._transform.threshold(threshold)
        chance, low, high = self._table[["prob_above", "cdf_lower", "cdf_upper"]].to_numpy().T
        within = ((high - (1 - chance)) / np.maximum(high - low, 1e-300)).clip(0, 1)
        lower, upper = self._problem.lower, self._problem.upper
        observed = float(np.select([upper <= level, lower >= level], [0, 1], within).mean())
        predicted = float(chance.mean())
        replicates = self._replicates(lambda values: values > level)
        is_close = abs(predicted - observed) <= _MATERIAL_GAP * min(observed, 1 - observed)
        passed = is_close or self._is_plausible(observed, replicates)
        text = (
            f"Held out, {predicted:.1%} of the results were predicted to be above {threshold:g}"
            f"{self._units}. {observed:.1%} are."
        )
        if passed and not is_close and f"{predicted:.1%}" != f"{observed:.1%}":
            text += " Chance can explain that gap."
        return Finding("share", passed, text, self._remedy)

    def coverage(self, share: float) -> Finding:
        """Check that the ``share`` of results within their 95% intervals is near 95%."""
        error = np.sqrt(0.95 * (1 - 0.95) / self._effective_size)
        passed = abs(share - 0.95) <= max(_MATERIAL_COVERAGE_GAP, _CRITICAL_Z * error)
        text = f"The 95% intervals held {share:.1%} of the held-out results."
        return Finding("coverage", bool(passed), text, self._remedy)

    def tails(self) -> Finding:
        """Check that the residuals are not skewed, and that no more are large than a normal's."""
        residual = self._table["residual"]
        is_outlying = (residual.abs() > _OUTLIER_Z).to_numpy()
        outliers = residual[is_outlying].sort_values(key=abs, ascending=False)
        n_outlying_groups = len(np.unique(self._group[is_outlying]))
        is_heavy = is_outlying.mean() > _MATERIAL_OUTLIER_RATE
        is_heavy &= bdtrc(n_outlying_groups - 1, len(residual), _OUTLIER_RATE) < _SIGNIFICANCE
        is_heavy |= 2 * ndtr(-residual.abs().max()) * len(residual) < _SIGNIFICANCE**2
        skew = float(np.nan_to_num(residual.skew()))
        is_skewed = abs(skew) > max(_MATERIAL_SKEW, _CRITICAL_Z * np.sqrt(6 / self._effective_size))
        text = (
            f"{len(outliers):,} of the {len(residual):,} held-out errors are beyond {_OUTLIER_Z} "
            f"standard deviations, where {_OUTLIER_RATE * len(residual):.2g} are expected; their "
            f"skewness is {skew:.2f}."
        )
        if len(outliers):
            text += f" Worth a second look: {name_rows(outliers.index)}."
        remedy = self._remedy
        # Among concentrations, t noise would hide a real spill.
        may_discount = self._problem.solver_plan.takes_row_weights and not self._is_non_negative
        if is_heavy and may_discount and not self._has_heavy_tails:
            remedy = ", or ".join(filter(None, ["--noise t", remedy]))
        return Finding("tails", not (is_heavy or is_skewed), text, remedy)


def _test_alternatives(spec: Specification, fit: Fit, is_selected: bool) -> list[Finding]:
    """Test the fit against richer models, and return the strongest finding for each check.

    If the fit ``is_selected``, a richer covariance has been tried, and is not advised.
    """
    outcomes = []
    for alternative, test in tested_alternatives(spec, fit):
        subset = f", on {test.n_rows} of the rows" if test.n_rows < len(fit.problem) else ""
        verdict = "fits much better" if test.is_decisive else "fits no better than chance allows"
        gain = f"it gains {test.gain:z.1f} in log-likelihood{subset}"
        text, remedy = f"{alternative.description} {verdict}: {gain}.", alternative.remedy
        if is_selected and test.is_decisive and alternative.extension is not LOG_SCALE:
            text, remedy = f"{text} No such model could be fitted and trusted.", ""
        finding = Finding(alternative.check, not test.is_decisive, text, remedy)
        outcomes.append((test.is_decisive, test.gain, finding))
    strongest = {finding.check: finding for *_, finding in sorted(outcomes)}
    names_in_order = dict.fromkeys(finding.check for *_, finding in outcomes)
    return [strongest[name] for name in names_in_order]
