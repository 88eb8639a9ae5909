"""The observation of rows under Student's t noise, where each has an unknown weight."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from censspatial._covariance.noise_distributions import DF, NEARLY_NORMAL, NoiseDistribution
from censspatial._likelihood.interface import Integrand
from censspatial._likelihood.row_likelihoods import ScaleMixtureRows
from censspatial._likelihood.sequential_monte_carlo import enough_particles, guiding_ep
from censspatial._messages import name_rows
from censspatial._model.problem import Problem
from censspatial._model.record import Fit
from censspatial._observation.base import DISCOUNTED, Observation
from censspatial._parameters import Values
from truncell._support import Array, serial_blas

_PARTICLES_PER_DRAW = 32  # With so many to choose from, draws of the weights seldom repeat.
_FEWEST_PARTICLES = 256  # Even one draw needs enough for its filters to be resampled.


def with_normal_noise(problem: Problem) -> Problem:
    """Return the same model, but with normal noise."""
    noise = replace(problem.covariance.noise, distribution=NoiseDistribution())
    return replace(problem, covariance=replace(problem.covariance, noise=noise))


class StudentTObservation(Observation):
    """Student's t noise: a row's variance is ``tau2 / w``, with ``w ~ chi-squared(df) / df``."""

    has_unknown_weights = True

    def row_likelihood(
        self, values: Values, trend: Array, data_variance: float
    ) -> ScaleMixtureRows:
        return ScaleMixtureRows(self.problem, values, trend)

    @serial_blas()
    def draw_weights(
        self, params: Values, uncertain: Sequence[int], size: int, rng: np.random.Generator
    ) -> list[Array | None]:
        n_particles = max(_PARTICLES_PER_DRAW * size, _FEWEST_PARTICLES)
        particles = enough_particles(Integrand(self.problem, params, uncertain, n_particles), rng)
        return list(particles.draw_weights(size, rng))

    @serial_blas()
    def approximate_weights(self, params: Values, uncertain: Sequence[int] = ()) -> Array:
        ep = guiding_ep(Integrand(self.problem, params, uncertain))
        rows = ep.likelihood
        assert isinstance(rows, ScaleMixtureRows)
        return rows.by_node(ep.cavity_mean, ep.cavity_variance).average(rows.mixture.nodes)

    @serial_blas()
    def mean_weights(self, params: Values, rng: np.random.Generator) -> tuple[Array, Array]:
        return enough_particles(Integrand(self.problem, params), rng).mean_weights()

    def without_outliers(self, fit: Fit) -> tuple[Fit, Array]:
        weights = self.approximate_weights(fit.named)
        rows = np.flatnonzero(weights >= DISCOUNTED)
        problem, values = with_normal_noise(self.problem[rows]), fit.named
        for name in problem.covariance.noise.names:
            values[name] *= float(np.mean(1 / weights[rows]))
        params = np.array([values[name] for name in problem.names])
        unknown = np.full(len(params), np.nan)
        normal = replace(
            fit,
            problem=problem,
            params=params,
            cov=np.outer(unknown, unknown),
            params_mc_se=unknown,
            bse_mc_se=unknown,
            trace=params[None],
            fixed={name: values[name] for name in problem.names if name in fit.fixed},
            bounds={name: ends for name, ends in fit.bounds.items() if name in problem.names},
        )
        return normal, rows

    def require_known_weights(self, what: str, instead: str) -> None:
        raise ValueError(f"{what} is not available with t noise (--noise t). {instead}")

    def why_noise_vanishes(self) -> str:
        return (
            "so many results are tied that t noise can fit those exactly, and call the rest "
            "outliers. Give rounded results as intervals (--lower, --upper), fix df higher, or use "
            "normal noise."
        )

    def remarks(self, params: Values, discounted: Sequence[object]) -> list[str]:
        if params.get(DF.name) == NEARLY_NORMAL:
            return ["The results show no heavy tails, so normal noise would do as well."]
        notes = []
        if len(discounted):
            notes.append(
                f"t noise all but ignores {name_rows(discounted)}. Check each: it may be an error, "
                "or a real hot spot, which the maps and means then leave out."
            )
        if self.problem.transform.name:
            notes.append(
                "Under t noise a mean in data units is that of ordinary samples, whose noise is "
                "normal with variance tau2. If the outliers are real, the true mean is higher."
            )
        return notes
