"""Metropolis steps in the covariance's parameters, between sweeps of the scores.

The total variance is held, since ranks cannot tell it. A step also multiplies the scores by the
``c`` that leaves their quadratic form unchanged, and so has the Jacobian ``c**n``. Without that,
the parameters and the scores would hold each other still.
"""

import math
from typing import NamedTuple

import numpy as np

from censspatial._inference.prior import Prior
from censspatial._inference.scores.density import ScoreDensity, ScoreModel
from censspatial._solvers.interface import SingularCovarianceError
from truncell._support import Array, OrderedChain

_ACCEPTANCE = 0.35  # The burn-in tunes the steps to this, the best rate in a few dimensions.
_TUNING_RATE = 1 / 3  # The log of the step size moves by this times the excess acceptance.
_SWITCHES = 0.3  # This share of the steps tries the other correlation.


class _Point(NamedTuple):
    """The parameters ``u`` on the prior's axes, and the densities there."""

    u: Array
    is_smooth: bool
    log_prior: float
    density: ScoreDensity


class MetropolisChain:
    """A chain of the parameters from ``start``, which moves the ``scores`` with it.

    Its normal steps have a covariance proportional to ``scale``, in ``n_free`` dimensions.
    """

    def __init__(
        self,
        model: ScoreModel,
        prior: Prior,
        scores: OrderedChain,
        start: Array,
        scale: Array,
        n_free: int,
    ):
        self._model, self._prior, self._scores = model, prior, scores
        self._sd = model.sd(prior.values(start))
        self._root, self._step_size = np.linalg.cholesky(scale), 2 / math.sqrt(n_free)
        density = model.density(prior.values(start), self._sd)
        self._point = _Point(start, False, prior.log_density(start), density)
        density.set_in(scores)

    @property
    def params(self) -> dict[str, float]:
        """Every parameter's present value."""
        return self._prior.values(self._point.u)

    @property
    def is_smooth(self) -> bool:
        """Whether the covariance now has its smooth form."""
        return self._point.is_smooth

    def step(self, rng: np.random.Generator, is_tuning: bool) -> None:
        """Propose other parameters or the other correlation, and accept or refuse that."""
        old = self._point
        is_switch = self._model.has_smooth_form and rng.random() < _SWITCHES
        move = self._step_size * self._root @ rng.standard_normal(len(old.u))
        u = old.u if is_switch else self._prior.with_total_of(old.u, old.u + move)
        new, z, chance = self._point_at(u, old.is_smooth != is_switch), self._scores.position, 0.0
        if new:
            c = math.sqrt(old.density.form(z) / new.density.form(z))
            gain = new.density.log_density(c * z) - old.density.log_density(z)
            gain += len(z) * math.log(c) + new.log_prior - old.log_prior
            chance = math.exp(min(gain, 0.0))
        if rng.random() < chance and new:
            self._point, self._scores.position = new, c * z
            new.density.set_in(self._scores)
        if is_tuning and not is_switch:
            self._step_size *= math.exp(_TUNING_RATE * (chance - _ACCEPTANCE))

    def _point_at(self, u: Array, is_smooth: bool) -> _Point | None:
        """Return the point at these parameters, or None if they have no density."""
        if (log_prior := self._prior.log_density(u)) == -np.inf:
            return None
        try:
            density = self._model.density(self._prior.values(u), self._sd, is_smooth)
        except SingularCovarianceError:  # The step is refused, as one beyond the prior is.
            return None
        return _Point(u, is_smooth, log_prior, density)
