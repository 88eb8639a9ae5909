"""Algorithm 2 of the paper: the moments of a vector from those of its truncated coordinates.

``X_1`` holds the truncated coordinates and ``X_2`` the free ones. The steps are the algorithm's
lines, in order:

1. Identify ``mu_1``, ``Sigma_11`` and the other parts.
2. Draw ``X_1`` from its truncated marginal.
3. Average the draws for ``xi_1``, ``Omega_11`` and ``omega_21``, which is the mean of `h`.
4. ``E[X] = mu + B (xi_1 - mu_1)``, where ``B`` is the identity above ``Sigma_21 Sigma_11^-1``.
5. ``Cov[X] = B Omega_11 B' + omega_21 Sigma_22.1``, where ``Sigma_22.1`` is ``Sigma_22 - Sigma_21
   Sigma_11^-1 Sigma_12`` padded with zeros. Multiplied out, this is the paper's block matrix.
6. ``E[X X'] = Cov[X] + E[X] E[X]'``.

The ways to carry out steps 2 and 3 are in `estimators`, and the Monte Carlo errors in `results`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from truncell._regions.affine import AffineMap
from truncell._regions.block import EllipticalBlock
from truncell._types import Array


@dataclass
class BlockMoments:
    """The results of step 3, and the partial results that give their errors."""

    xi_1: Array
    Omega_11: Array
    omega_21: float
    n_draws: int = 0
    batch_means: Callable[[], Array] | None = None  # (chains, batches, p_1), less any constant
    parts: Callable[[], list[tuple[Array, float]]] | None = None  # Omega_11 and omega_21 by part
    statistics: Array | None = None


BlockEstimator = Callable[[EllipticalBlock], BlockMoments]


class PartitionedMoments:
    """Algorithm 2 for ``X``, or for ``to_user(X)``. ``estimate`` carries out steps 2 and 3."""

    def __init__(self, X: EllipticalBlock, estimate: BlockEstimator, to_user: AffineMap | None):
        self._X, self._to_user = X, to_user
        in_1, Sigma = X.truncated, X.scale
        if in_1.any():
            X_1 = X.truncated_part()  # Step 1
            self.of_X_1 = estimate(X_1)  # Steps 2 and 3
        else:
            self.of_X_1 = BlockMoments(np.zeros(0), np.zeros((0, 0)), _untruncated_omega(X))

        self._B: Array | None = None  # None stands for the identity.
        if in_1.all() and not to_user:
            return
        B = np.zeros((len(in_1), 0))
        if in_1.any():
            B = linalg.cho_solve((X_1.cholesky, True), Sigma[in_1]).T
            B[in_1] = np.eye(len(X_1.loc))
        Sigma_22_1 = (Sigma - B @ Sigma[in_1]) * np.outer(~in_1, ~in_1)
        if to_user:
            B, Sigma_22_1 = to_user.matrix @ B, to_user.matrix @ Sigma_22_1 @ to_user.matrix.T
        self._B, self._Sigma_22_1 = B, (Sigma_22_1 + Sigma_22_1.T) / 2

    def regress(self, values: Array) -> Array:
        """Return ``B`` times each of ``values`` (..., p_1)."""
        return values if self._B is None else values @ self._B.T

    def mean(self, xi_1: Array) -> Array:
        """Step 4: return ``E[X]``."""
        mu, in_1 = self._X.loc, self._X.truncated
        shift = self.regress(xi_1 - mu[in_1])
        if self._to_user:
            return self._to_user(mu) + shift
        mean = mu + shift
        mean[in_1] = xi_1  # Rounding must not take it out of a narrow box.
        return mean

    def cov(self, Omega_11: Array, omega_21: float) -> Array:
        """Step 5: return ``Cov[X]``."""
        if self._B is None:
            return Omega_11.copy()
        explained = self._B @ Omega_11 @ self._B.T
        return (explained + explained.T) / 2 + omega_21 * self._Sigma_22_1


def second_moment(mean: Array, cov: Array) -> Array:
    """Step 6: return ``E[X X']``, which is infinite wherever the covariance is."""
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(cov), np.inf, cov + np.outer(mean, mean))


def h(X_1: EllipticalBlock, form: Array, radius: Array | None = None) -> Array:
    """Return the paper's ``h`` at draws of ``X_1`` that have these quadratic forms.

    ``Cov[X_2 | X_1] = h Sigma_22.1``. Where the marginal family has no closed form, the sampled
    squared ``radius`` of the free coordinates gives an unbiased estimate.
    """
    if radius is not None and X_1.n_free:
        return radius / X_1.n_free
    if X_1.family._marginal(len(X_1.loc), X_1.dim) is None or X_1.moment_limit <= 2:
        return np.ones_like(form)  # It is unused: nothing is free, or the variances are infinite.
    return X_1.family._covariance_factor(form, X_1.dim)


def _untruncated_omega(X: EllipticalBlock) -> float:
    """Return the untruncated covariance over the scale: the mean quadratic form over ``p``."""
    first, second = (X.family._log_radial_integral(X.dim / 2 + k, X.dim) for k in (0, 1))
    return math.exp(second - first) / X.dim
