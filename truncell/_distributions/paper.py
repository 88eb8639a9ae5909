"""The paper's two functions, with its argument names, for people porting R scripts."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from truncell._distributions.elliptical import TruncatedElliptical
from truncell._families import builtin
from truncell._families.base import Family
from truncell._families.custom import Custom
from truncell._types import Array, Seed

_FAMILIES: dict[str, tuple[Callable[..., Family], int]] = {
    "Normal": (builtin.Normal, 0),
    "t": (builtin.StudentT, 1),
    "Laplace": (builtin.Laplace, 0),
    "PE": (builtin.PowerExponential, 1),
    "PVII": (builtin.PearsonVII, 2),
    "Slash": (builtin.Slash, 1),
    "CN": (builtin.ContaminatedNormal, 2),
}


def _named_family(dist: str, nu: ArrayLike | None) -> Family:
    """Return the family that the paper calls ``dist``, with the parameters ``nu``."""
    if dist not in _FAMILIES:
        raise ValueError(f"dist must be one of {', '.join(map(repr, _FAMILIES))}, not {dist!r}.")
    family, n_parameters = _FAMILIES[dist]
    values = [] if nu is None else np.ravel(nu).tolist()
    if len(values) != n_parameters:
        raise ValueError(f"dist={dist!r} takes {n_parameters} values in nu, not {len(values)}.")
    return family(*values)


def _distribution(
    mu: Any, Sigma: Any, lower: Any, upper: Any, family: Family
) -> TruncatedElliptical:
    """Return the distribution, with the paper's defaults for the arguments that are None."""
    if lower is None:
        raise ValueError("lower is required; use -inf for an open end.")
    return TruncatedElliptical(
        0.0 if mu is None else mu,
        np.eye(np.size(lower)) if Sigma is None else Sigma,
        lower,
        np.inf if upper is None else upper,
        family,
    )


def rtelliptical(
    n: int = 10_000,
    mu: ArrayLike | None = None,
    Sigma: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    dist: str = "Normal",
    nu: ArrayLike | None = None,
    expr: str | None = None,
    gFun: Callable[[Any], Any] | None = None,
    ginvFun: Callable[[Any], Any] | None = None,
    burn_in: int | None = None,
    thinning: int = 1,
    *,
    rng: Seed = None,
) -> Array:
    """Draws of shape (n, p) by Algorithm 1. ``gFun`` overrides ``expr``, which overrides ``dist``.

    ``dist`` is "Normal", "t", "Laplace", "PE", "PVII", "Slash" or "CN", with its parameters in
    ``nu``. Unlike in the paper, ``burn_in`` defaults to 200 sweeps, as there are several chains.
    """
    generator = gFun or expr
    family = _named_family(dist, nu) if generator is None else Custom(generator, ginvFun)
    distribution = _distribution(mu, Sigma, lower, upper, family)
    return distribution.sample(n, burn_in=burn_in, thin=thinning, rng=rng)


def mvtelliptical(
    lower: ArrayLike,
    upper: ArrayLike | None = None,
    mu: ArrayLike | None = None,
    Sigma: ArrayLike | None = None,
    dist: str = "Normal",
    nu: ArrayLike | None = None,
    n: int = 10_000,
    burn_in: int | None = None,
    thinning: int = 3,
    *,
    rng: Seed = None,
) -> dict[str, Array]:
    """``EY``, ``EYY`` and ``VarY`` by Algorithm 2, with the errors ``EY_se`` and ``VarY_se``."""
    distribution = _distribution(mu, Sigma, lower, upper, _named_family(dist, nu))
    moments = distribution.moments(n, burn_in=burn_in, thin=thinning, rng=rng)
    return {
        "EY": moments.mean,
        "EYY": moments.second_moment,
        "VarY": moments.cov,
        "EY_se": moments.mean_se,
        "VarY_se": moments.cov_se,
    }
