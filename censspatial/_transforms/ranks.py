"""``ranks``: an unknown increasing transform, of which only the results' order is used.

A model is fitted to the results' normal scores. The transform is then sampled, with the other
parameters, by `censspatial._inference.scores.draws`; predictions average over those draws.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from censspatial._messages import name_rows
from censspatial._samples.censored import Censored
from censspatial._transforms.base import Transform
from censspatial._transforms.knots import UNSEEN, Knots
from censspatial._transforms.normal_scores import HALF_TIE, normal_scores, rounded_logs
from truncell._support import Array

_ZERO = 1e-6  # of the least positive result or limit: what stands for 0 among the logs
_SMOOTHING = 0.5  # in scores, either side: a slope is taken over this, and not between neighbours
_LEAST_RISE = 1e-3  # of the log over that span, so that a slope is finite within a tie
# So much of the lower tail's mean share lies at each of 0 and 1. It is over 2.5%, so a 95%
# interval reaches both extremes.
_AT_EACH_END = 0.045
_GOLDEN = 0.6180339887  # Its multiples spread evenly from 0 to 1.


@dataclass(frozen=True, eq=False)
class Ranks(Transform):
    """The map from results to scores through some ``knots``, under one or several ``draws``.

    Attributes
    ----------
    knots : Knots
    log_zero : float
        A result of 0 has this log, and any value up to it is 0.
    wide_ties : ndarray
        The logs of the results that so many rows share that they are fitted as an interval.
    has_non_detects : bool
    draws : ndarray of int
        The knots' draws, along the last axis of each argument; or one, with no axis.
    to_fitted : (ndarray, ndarray), optional
        The knots' mean scores over all the draws, and what takes each to its normal score.
    """

    knots: Knots
    log_zero: float
    wide_ties: Array
    has_non_detects: bool
    draws: Array = field(default_factory=lambda: np.array(0))
    to_fitted: tuple[Array, Array] | None = None

    name = "ranks"

    @classmethod
    def of(cls, response: Censored) -> Ranks:
        """Return the transform to the normal scores of these results."""
        response = response[response.kind != "missing"]
        is_negative = (response.upper < 0) | (np.isfinite(response.lower) & (response.lower < 0))
        if is_negative.any():
            raise ValueError(
                "The ranks transform is for results and limits of 0 or more, but there is a "
                f"negative one in {name_rows(response.rows[is_negative])}. If it means minus the "
                "detection limit, use --negative-is-limit (negative_is_limit=True)."
            )
        ends = np.append(response.lower, response.upper)
        if not len(positive := ends[np.isfinite(ends) & (ends > 0)]):
            raise ValueError("No row has a result or a limit above 0, so there is nothing to rank.")
        log_zero = float(rounded_logs(_ZERO * positive.min()))
        log_values, scores, wide_ties = normal_scores(*_log_ends(response, log_zero))
        has_non_detects = bool((response.kind == "left").any())
        share = 0.5 if has_non_detects else _next_step_down(log_values)
        knots = Knots(log_values, scores[:, None], np.array([share]))
        return cls(knots, log_zero, wide_ties, has_non_detects)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Ranks) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @property
    def _identity(self) -> tuple[bytes, ...]:
        """What two transforms share if they are the same."""
        return self.knots.log_values.tobytes(), self.knots.scores.tobytes(), self.draws.tobytes()

    def sampled(self, scores: Array) -> list[Ranks]:
        """Return a transform for each model's draws of the knots' ``scores`` (models, draws, K).

        Ground below every limit averages a share of the lowest, drawn from 0 to 1.
        """
        n_models, n_draws, _ = scores.shape
        shares = np.full(n_models * n_draws, _next_step_down(self.knots.log_values))
        if self.has_non_detects:
            evenly = np.arange(0.5, len(shares)) * _GOLDEN % 1
            shares = (evenly - _AT_EACH_END) / (1 - 2 * _AT_EACH_END)
        mean_scores = scores.mean(axis=(0, 1))
        to_fitted = mean_scores, self.knots.scores[:, 0] - mean_scores
        stacked = replace(self, draws=np.arange(n_draws), to_fitted=to_fitted)
        return [
            replace(stacked, knots=Knots(self.knots.log_values, of_model.T, share))
            for of_model, share in zip(scores, shares.reshape(n_models, -1), strict=True)
        ]

    @property
    def n_draws(self) -> int:
        return self.draws.size

    def take(self, draws: Array | slice) -> Ranks:
        return replace(self, draws=self.draws[draws]) if self.draws.ndim else self

    def to_fitted_scale(self, values: Array) -> Array:
        return values + np.interp(values, *self.to_fitted) if self.to_fitted else values

    def label(self, response: str) -> str:
        return f"score({response})"

    def apply(self, response: Censored) -> Censored:
        """Return the scores. A limit lies outside any tie with it, and a wide tie is an
        interval."""
        lower, upper = _log_ends(response, self.log_zero)
        is_point = lower == upper
        margin = np.where(is_point, -HALF_TIE * np.isin(lower, self.wide_ties), HALF_TIE)
        lower = np.where(upper == self.log_zero, -np.inf, lower + margin)
        return Censored(self._score(lower), self._score(upper - margin), rows=response.rows)

    def _score(self, logs: Array) -> Array:
        """Return the scores of these log values, which are infinite where they are."""
        return np.where(np.isinf(logs), logs, self.knots.score(logs, self.draws))

    def forward(self, values: Array) -> Array:
        return self._score(rounded_logs(np.maximum(values, 0.0)))

    def threshold(self, values: ArrayLike) -> Array:
        """Return a threshold's score, above those of any results that equal it."""
        return self._score(rounded_logs(self._checked_threshold(values)) + HALF_TIE)

    def backward(self, values: Array) -> Array:
        logs = self.knots.log_value(values, self.draws)
        is_zero = (logs <= self.log_zero + 2 * HALF_TIE) | (values == -np.inf)
        return np.select([is_zero, values == np.inf], [0.0, np.inf], np.exp(logs))

    @property
    def highest(self) -> float:
        return float(np.exp(self.knots.log_values[-1]))

    def backward_mean(self, mean: Array, variance: Array | float) -> Array:
        return self.knots.capped_mean(mean, variance, self.draws)

    def allowance(self, mean: Array, variance: Array | float) -> Array:
        """Return ``(UNSEEN - 1) * highest * P(Y > highest)``."""
        margin = mean - self.knots.scores[-1, self.draws]
        return (UNSEEN - 1) * self.highest * ndtr(margin / np.sqrt(np.maximum(variance, 1e-200)))

    def log_slope(self, values: Array) -> Array:
        scores = self.forward(values)
        below, above = (
            self.knots.log_value(scores + step, self.draws) for step in (-_SMOOTHING, _SMOOTHING)
        )
        return np.log(2 * _SMOOTHING / np.maximum(above - below, _LEAST_RISE) / values)


def _log_ends(response: Censored, log_zero: float) -> tuple[Array, Array]:
    """Return the logs of each row's ends. A result or an upper limit of 0 is at ``log_zero``."""
    lower, upper = rounded_logs(np.maximum([response.lower, response.upper], 0.0))
    is_zero = response.upper == 0
    return np.where(is_zero, log_zero, lower), np.where(is_zero, log_zero, upper)


def _next_step_down(log_values: Array) -> float:
    """Return the lowest value over the next: the share that ground below them all is taken to have,
    where there is no non-detect."""
    higher = log_values[log_values > log_values[0] + 3 * HALF_TIE]
    return float(np.exp(log_values[0] - higher[0])) if len(higher) else 1.0
