"""How far to trust a set of chains."""

import warnings

import numpy as np
from numpy import fft
from numpy.typing import ArrayLike
from scipy.special import ndtri

from truncell._types import Array


class MixingWarning(UserWarning):
    """The chains gave too few effective draws for their estimates to be trusted."""


def by_chain(draws: ArrayLike) -> Array:
    """Return draws of shape (n,), (n, p) or (chains, n, p) with the last of those shapes."""
    array = np.asarray(draws, dtype=float)
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim == 2:
        array = array[None]
    if array.ndim != 3 or array.shape[1] < 4:
        raise ValueError(
            "draws must have shape (n,), (n, p) or (chains, n, p), with n at least 4, "
            f"not {np.shape(draws)}."
        )
    return array


def _pooled_autocovariance(chains: Array) -> Array:
    """Return the autocovariance by lag (n, p) of ``chains`` (chains, n, p).

    It is taken about the grand mean, so chains that disagree count as correlated at every lag.
    """
    n_chains, n = chains.shape[:2]
    means = chains.mean(axis=1, keepdims=True)
    size = 1 << (2 * n - 1).bit_length()
    power = np.abs(fft.rfft(chains - means, size, axis=1)) ** 2
    within = fft.irfft(power.mean(axis=0), size, axis=0)[:n] / n
    if n_chains == 1:
        return within
    within[1:] -= within[0] / (n - 1)
    return within + means.var(axis=0, ddof=1)


def autocorrelation(draws: ArrayLike) -> Array:
    """Autocorrelation by lag, shape (n, p), of draws of shape (n, p) or (chains, n, p)."""
    covariance = _pooled_autocovariance(by_chain(draws))
    with np.errstate(invalid="ignore"):
        return covariance / covariance[0]


def variance_of_mean(chains: Array) -> Array:
    """Return the variance (p,) of the mean of (chains, n, p), by Geyer's monotone sequence."""
    n_chains, n, p = chains.shape
    if n < 8:
        # The chains are too short for autocorrelations, but are independent of each other.
        if n_chains < 2 or n == 0:
            return np.full(p, np.nan)
        return chains.mean(axis=1).var(axis=0, ddof=1) / n_chains
    covariance = _pooled_autocovariance(chains)
    pairs = covariance[: n - n % 2].reshape(-1, 2, p).sum(axis=1)
    summed = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum(axis=0) - covariance[0]
    return np.maximum(summed, covariance[0] / np.log10(n_chains * n)) / (n_chains * n)


def effective_sample_size(draws: ArrayLike) -> Array:
    """The number of independent draws that would estimate each mean as well, shape (p,).

    ``draws`` has shape (n, p) for one chain, or (chains, n, p).
    """
    chains = by_chain(draws)
    with np.errstate(invalid="ignore"):
        return chains.var(axis=(0, 1)) / variance_of_mean(chains)


def r_hat(draws: ArrayLike) -> Array:
    """Rank-normalised split R-hat, shape (p,). Above 1.01, the chains have not yet mixed."""
    from scipy.stats import rankdata  # It is slow to import, and rarely needed.

    chains = by_chain(draws)
    n, p = chains.shape[1] // 2, chains.shape[2]
    flat = np.concatenate([chains[:, :n], chains[:, -n:]]).reshape(-1, p)
    ratios = []
    for values in (flat, np.abs(flat - np.median(flat, axis=0))):  # location, then spread
        scores = ndtri((rankdata(values, axis=0) - 0.375) / (len(flat) + 0.25)).reshape(-1, n, p)
        between, within = scores.mean(axis=1).var(axis=0, ddof=1), scores.var(axis=1, ddof=1)
        with np.errstate(invalid="ignore", divide="ignore"):
            ratios.append((n - 1) / n + between / within.mean(axis=0))
    return np.sqrt(np.fmax(*ratios))


def warn_if_poor(ess: Array, n_draws: int) -> None:
    """Warn if an effective sample size is below both 200 and a twentieth of the draws."""
    poor = ess < min(200, n_draws / 20)
    if poor.any():
        worst = int(np.nanargmin(ess))
        warnings.warn(
            f"The effective sample size is only {ess[worst]:.0f} of {n_draws} draws at coordinate "
            f"{worst}: coordinate updates crawl when correlations are near 1. Raise thin, use "
            "Chains(overrelax=0.9), or for the normal and t use method='exact'.",
            MixingWarning,
            stacklevel=4,
        )
