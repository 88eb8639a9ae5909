"""Comparing fits of the same data."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from censspatial._api.nesting import check_nested
from censspatial._api.results import CensoredSpatialResults
from censspatial._messages import DataWarning
from truncell._support import Array

# The larger model's statistic may be negative by so many Monte Carlo errors, plus twice the
# shortfall in log-likelihood that a converged fit may have.
_TOLERATED_ERRORS, _TOLERATED_SHORTFALL = 4, 0.2


def _sorted_ends(fit: CensoredSpatialResults) -> Array:
    """Return the lower and upper ends (2, n) of the fit's results, whatever the rows' order."""
    response = fit._spec.response[fit._spec.used]
    ends = np.array([response.lower, response.upper])
    return ends[:, np.lexsort(ends)]


def _sorted_trend(fit: CensoredSpatialResults) -> Array:
    """Return the trend that REML integrated out, whatever the order of its rows and columns."""
    columns = np.sort(fit._fit.problem.exog[:, fit._fit.integrated], axis=0)
    return columns[:, np.lexsort(columns)] if columns.size else columns


def _require_comparable(fits: Sequence[CensoredSpatialResults]) -> None:
    """Raise unless the fits are of the same data, and any by REML share a trend and a transform."""
    first, *others = fits
    first_ends = _sorted_ends(first)
    for ends in map(_sorted_ends, others):
        if ends.shape != first_ends.shape or not np.allclose(ends, first_ends, rtol=1e-12, atol=0):
            raise ValueError(
                "These fits are of different data, so their likelihoods cannot be compared. A "
                "substitution fit, or one of values transformed by hand, has different data."
            )
    if not any(fit.reml for fit in fits):
        return
    for other in others:
        if other.reml != first.reml:
            cause = "some are by REML and some are not"
        elif other._fit.problem.transform != first._fit.problem.transform:
            cause = "they are by REML, and their transforms differ"
        elif not np.array_equal(_sorted_trend(other), _sorted_trend(first)):
            cause = "they are by REML, and their trends differ"
        else:
            continue
        raise ValueError(f"These fits cannot be compared: {cause}. Fit them all with reml=False.")


def compare(
    fits: Mapping[str, CensoredSpatialResults] | Sequence[CensoredSpatialResults],
) -> pd.DataFrame:
    """A table of fits to the same data, one row each.

    Fits on different or estimated transforms are all put in data units by the Jacobian; ``scale``
    says which scale the likelihoods are on. ``within_mc_error`` marks the fits whose AIC cannot be
    told from another's best: within two Monte Carlo errors of the lowest (for the lowest, of any
    other).
    """
    results = list(fits.values() if isinstance(fits, Mapping) else fits)
    if not results:
        raise ValueError("There are no fits to compare.")
    _require_comparable(results)
    transforms = {fit._spec.transform for fit in results}
    is_in_data_units = len(transforms) > 1 or any(transform.parameters for transform in transforms)
    if len(transforms) > 1 and any(fit._fit.score_draws for fit in results):
        warnings.warn(
            "A fit by ranks takes its transform from the results, which flatters its likelihood. "
            "Compare it with other transforms by what they predict.",
            DataWarning,
            stacklevel=2,
        )
    rows = []
    for fit in results:
        problem, transform = fit._fit.problem, fit._spec.transform
        jacobian = problem.log_jacobian if is_in_data_units else 0.0
        rows.append(
            {
                "method": fit.method,
                "n_params": fit.n_params,
                "llf": fit.llf + jacobian,
                "llf_se": fit.llf_se,
                "aic": fit.aic - 2 * jacobian,
                "bic": fit.bic - 2 * jacobian,
                "scale": "data" if is_in_data_units else transform.name or "data",
                "approximate": not problem.solver_plan.is_exact,
                "converged": fit.converged,
            }
        )
    table = pd.DataFrame(rows)
    best = table["aic"].idxmin()
    table.insert(6, "delta_aic", table["aic"] - table["aic"][best])
    close = table["delta_aic"] <= 4 * np.hypot(table["llf_se"], table["llf_se"][best])
    close[best] = close.sum() > 1
    table.insert(7, "within_mc_error", close)
    estimates = pd.DataFrame([fit.params for fit in results])
    return pd.concat([estimates, table], axis=1).set_axis(
        list(fits) if isinstance(fits, Mapping) else table.index
    )


@dataclass(frozen=True)
class LikelihoodRatioTest:
    """Twice the difference of log-likelihoods, its Monte Carlo error, and its p-value.

    ``on_boundary`` says that the restriction sets a variance to 0 or a range to infinity, so that
    the p-value comes from an equal mixture of chi-squared distributions with ``df`` and ``df - 1``
    degrees of freedom.
    """

    statistic: float
    mc_se: float
    df: int
    pvalue: float
    on_boundary: bool


def lr_test(
    restricted: CensoredSpatialResults, full: CensoredSpatialResults
) -> LikelihoodRatioTest:
    """Test a model against a larger one that contains it.

    Without a field the range is undefined, so a test of its variance is only approximate.
    """
    _require_comparable([restricted, full])
    if restricted.model.solver != full.model.solver:
        raise ValueError("The fits must share their solver; otherwise use compare.")
    if (df := full.n_params - restricted.n_params) < 1:
        raise ValueError("The second fit must have more free parameters than the first.")
    boundary = check_nested(restricted._fit, full._fit, (restricted._spec, full._spec))
    statistic = 2 * (full.llf_data - restricted.llf_data)
    error = 2 * math.hypot(full.llf_se, restricted.llf_se)
    if statistic < -(_TOLERATED_ERRORS * error + _TOLERATED_SHORTFALL):
        raise ValueError("The larger model fits worse, so it has not reached its maximum.")
    statistic = max(statistic, 0.0)
    pvalue = chdtrc(df, statistic)
    if boundary:
        pvalue = (pvalue + (chdtrc(df - 1, statistic) if df > 1 else statistic == 0)) / 2
    return LikelihoodRatioTest(statistic, error, df, float(pvalue), boundary)
