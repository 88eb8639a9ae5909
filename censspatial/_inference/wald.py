"""Wald's confidence intervals, on a scale that respects each parameter's range."""

import numpy as np
from scipy.special import ndtri

from censspatial._model.record import Fit
from censspatial._parameters import Domain
from truncell._support import Array


def critical_value(alpha: float) -> float:
    """Return the standard normal's quantile at ``1 - alpha / 2``."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must be between 0 and 1, not {alpha!r}.")
    return float(ndtri(1 - alpha / 2))


def wald_intervals(fit: Fit, alpha: float) -> Array:
    """Return ``estimate ± z se`` (parameters, 2), taken on the log scale for a positive one."""
    margin = np.outer(np.sqrt(fit.cov.diagonal()), (-1, 1)) * critical_value(alpha)
    is_real = np.c_[[p.domain is Domain.REAL for p in fit.problem.parameters.values()]]
    estimate = fit.params[:, None]
    with np.errstate(all="ignore"):
        return np.where(is_real, estimate + margin, estimate * np.exp(margin / estimate))
