"""What ``parameter_uncertainty`` means for a fit, and when "all" is not worth its work."""

from typing import Literal

import numpy as np

from censspatial._inference.posterior_draws import MOST_SAMPLED
from censspatial._model.record import Fit
from censspatial._observation.choice import observation_of
from censspatial._prediction.draws import OverParameters, at_parameters
from censspatial._prediction.posterior import Posterior
from censspatial._prediction.sources import Source
from censspatial._seeds import Stream

Uncertainty = bool | Literal["all"]

# With this many measured values a variance is known to a tenth, and integrating over it widens a
# 95% interval by under 1%.
_AMPLE = 200
SMALL_SURVEY = 100  # measured values; with fewer, intervals at the estimates cover under 94%


def checked_uncertainty(given: object) -> Uncertainty:
    if isinstance(given, str):
        if given != "all":
            raise ValueError(f"parameter_uncertainty must be False, True or 'all', not {given!r}.")
        return "all"
    return bool(given)


def n_measured(fit: Fit) -> int:
    return int(np.isfinite(fit.problem.upper - fit.problem.lower).sum())


def has_uncertain_covariance(fit: Fit) -> bool:
    return bool(set(fit.problem.names[len(fit.problem.coefficients) :]) - set(fit.fixed))


class Sources:
    """A fit's sources of prediction. The last of each kind is kept."""

    def __init__(self, fit: Fit):
        self._fit = fit
        self._at_estimates: dict[bool, tuple[object, Source]] = {}
        self._over_parameters: tuple[int, OverParameters] | None = None

    def at_estimates(self, has_uncertain_trend: bool, n_draws: int | None, seed: int) -> Source:
        fit, key = self._fit, (n_draws, seed)
        last = self._at_estimates.get(has_uncertain_trend)
        if last is None or last[0] != key:
            columns, rng = (
                fit.free_columns if has_uncertain_trend else [],
                Stream.POSTERIOR.of(seed),
            )
            last = key, at_parameters(fit.problem, fit.named, columns, n_draws, rng)
            self._at_estimates[has_uncertain_trend] = last
        return last[1]

    def posterior(self, has_uncertain_trend: bool, n_draws: int | None, seed: int) -> Posterior:
        """Return one Gaussian model, with any unknown weights of the rows at their means."""
        fit = self._fit
        columns = fit.free_columns if has_uncertain_trend else []
        weights = observation_of(fit.problem).approximate_weights(fit.named, columns)
        if weights is None:
            return self.at_estimates(has_uncertain_trend, n_draws, seed).posteriors[0]
        rng = Stream.POSTERIOR.of(seed)
        return Posterior(fit.problem, fit.named, columns, n_draws, rng, weights=weights)

    def for_areas(self, uncertainty: Uncertainty, seed: int) -> Source | None:
        """For the bounds of a mean over many sites, where it is never immaterial: the mean is known
        ever better, and the variances no faster. None where the estimates serve."""
        if not uncertainty or not has_uncertain_covariance(self._fit):
            return None
        if self._over_parameters is None or self._over_parameters[0] != seed:
            self._over_parameters = seed, OverParameters(self._fit, seed)
        return self._over_parameters[1]

    def for_sites(self, uncertainty: Uncertainty, n_draws: int | None, seed: int) -> Source:
        """For predictions at single sites."""
        is_ample = len(self._fit.problem) > MOST_SAMPLED and n_measured(self._fit) >= _AMPLE
        if uncertainty == "all" and not is_ample and (source := self.for_areas(uncertainty, seed)):
            return source
        return self.at_estimates(bool(uncertainty), n_draws, seed)
