"""Confidence intervals: Wald's on a scale that respects the range, and by profile likelihood."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtri

from censspatial._covariance.interface import SingularCovarianceError
from censspatial._fitting.driver import Fit, Stream, refit
from censspatial._messages import unknown_name
from censspatial._model.parameters import Space
from censspatial._results.likelihood import log_likelihood
from truncell._types import Array

_MOST_STEPS = 14


def critical_value(alpha: float) -> float:
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must be between 0 and 1, not {alpha!r}.")
    return float(ndtri(1 - alpha / 2))


def wald_intervals(fit: Fit, alpha: float) -> Array:
    """Shape (parameters, 2). Positive parameters are treated on the log scale."""
    reach = np.outer(np.sqrt(fit.cov.diagonal()), (-1, 1)) * critical_value(alpha)
    positive = [name in fit.problem.kernel.names and name != "angle" for name in fit.problem.names]
    estimate = fit.params[:, None]
    with np.errstate(all="ignore"):
        return np.where(np.c_[positive], estimate * np.exp(reach / estimate), estimate + reach)


@dataclass(frozen=True, eq=False)
class Profile:
    """The log-likelihood along one parameter, maximised over the others.

    Attributes
    ----------
    name : str
    table : DataFrame
        ``value``, ``llf``, ``llf_se`` and ``converged`` of each refit.
    interval : (float, float)
        Where the curve crosses ``cutoff``. If it never does, the end of the parameter's range.
    interval_mc_se : (float, float)
    cutoff : float
    """

    name: str
    table: pd.DataFrame
    interval: tuple[float, float]
    interval_mc_se: tuple[float, float]
    cutoff: float


def profile(fit: Fit, name: str, alpha: float) -> Profile:
    fit.problem.require_dense("A profile likelihood", "Use conf_int or bootstrap.")
    if name not in fit.problem.names:
        raise ValueError(unknown_name("parameter", name, fit.problem.names))
    if name in fit.fixed:
        raise ValueError(f"{name} was fixed, so it has no profile.")
    critical, space = critical_value(alpha), Space(fit.problem, fit.fixed, fit.bounds)
    estimate, se = fit.named[name], math.sqrt(fit.cov.diagonal()[fit.problem.names.index(name)])
    axis = space.axis(name)
    centre = axis.forward(estimate)
    first = abs(axis.forward(estimate + 1e-6 * se) - centre) * 0.7e6 if se > 0 else 0.5

    def row(found: Fit) -> tuple[float, float, float, bool]:
        # The same points at every value make the curve smooth.
        llf = log_likelihood(found.problem, found.named, Stream.LIKELIHOOD.of(fit.seed))
        return found.named[name], llf.value, llf.se, found.failure is None

    rows, ends, errors = [row(fit)], [], []
    peak, peak_se = rows[0][1:3]
    natural = (
        (0.0, axis.high if name in ("ratio", "power") else np.inf)
        if axis.is_log
        else (-np.inf, np.inf)
    )
    low, high = fit.bounds.get(name, natural)
    open_ends = max(low, natural[0]), min(high, natural[1])
    for sign, limit, unbounded in zip((-1, 1), axis.limits, open_ends, strict=True):
        positions, depths, found = [centre], [0.0], fit
        step = min(first, 0.7) if axis.is_log else first
        while depths[-1] < critical + 0.2 and positions[-1] != limit and len(depths) <= _MOST_STEPS:
            position = sign * min(sign * positions[-1] + step, sign * limit)
            try:
                found = refit(found, fixed={**fit.fixed, name: axis.backward(position)})
            except SingularCovarianceError:
                break
            rows.append(row(found))
            positions.append(position)
            depths.append(max(math.sqrt(2 * max(peak - rows[-1][1], 0)), depths[-1] + 1e-9))
            step *= float(np.clip(0.6 / (depths[-1] - depths[-2]), 0.5, 2))
        if depths[-1] < critical:
            ends.append(unbounded)
            errors.append(0.0)
        else:
            curve, blur = (
                PchipInterpolator(depths, positions),
                math.hypot(peak_se, rows[-1][2]) / critical,
            )
            ends.append(axis.backward(float(curve(critical))))
            errors.append(abs(axis.backward(float(curve(critical - blur))) - ends[-1]))
    table = pd.DataFrame(sorted(rows), columns=["value", "llf", "llf_se", "converged"])
    return Profile(name, table, (ends[0], ends[1]), (errors[0], errors[1]), peak - critical**2 / 2)
