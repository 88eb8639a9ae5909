"""The distributions that a row's noise may have. Each is a scale mixture of normals.

The noise is normal with variance ``tau2 / w``, where ``w`` is the row's weight. Under normal noise
``w = 1``. Under Student's t, ``w ~ chi-squared(df) / df``.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from censspatial._messages import unknown_name
from censspatial._parameters import Axis, Domain, Parameter, Values
from truncell._support import Array

NEARLY_NORMAL = 1000.0  # degrees of freedom, at which a few hundred rows cannot tell t from normal
DF = Parameter(
    "df",
    "Degrees of freedom of the noise: the fewer, the more often a result is wild",
    Domain.POSITIVE,
    Axis(4.0, 1.0, NEARLY_NORMAL),  # The lower end is Cauchy's distribution.
    is_refinement=True,
    is_vague=True,
)
_FEWEST_DF = 0.2  # Below this, most weights are too small to be held as numbers.
_TABLE_SIZE = 600  # Between so many entries, a probability is right to about four digits.
_TABLE_REACH = 1e4  # in the noise's own scale
_LEAST_SD = 1e-150  # It stands for 0, and its square is still a number.


class QuadratureRule(NamedTuple):
    """How finely a `ScaleMixture` divides ``log w``."""

    step: float  # in standard deviations of its posterior
    depth: float  # by how much its log-density has fallen where the nodes end
    least: float  # the log of the smallest probability that gets a node


FOR_LIKELIHOOD = QuadratureRule(1.15, 12.0, -1000.0)  # A density is right to 2e-5.
FOR_MAPS = QuadratureRule(1.5, 6.0, -40.0)  # A probability is right to a thousandth of itself.


class ScaleMixture(NamedTuple):
    """The values that the weight ``w`` takes in a finite mixture, and their log-probabilities."""

    nodes: Array
    log_prior: Array


@dataclass(frozen=True)
class NoiseDistribution:
    """The normal distribution, whose methods are also those that any other must have."""

    has_heavy_tails = False
    variance_meaning = (
        "Variance that no two samples share: measurement error and very local variation (the "
        "nugget)"
    )

    @property
    def name(self) -> str:
        """The value of ``noise=`` that selects it."""
        return "normal"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The parameters of its shape that are estimated."""
        return ()

    def at(self, values: Values) -> NoiseDistribution:
        """Return the distribution whose `parameters` are fixed at these values."""
        return self

    @property
    def variance_ratio(self) -> float:
        """The variance of the noise, divided by ``tau2``."""
        return 1.0

    def standard_draws(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Draw errors for which ``tau2`` is 1."""
        return rng.standard_normal(shape)

    def scale_mixture(self, reach: float, rule: QuadratureRule = FOR_LIKELIHOOD) -> ScaleMixture:
        """Return a finite mixture that is accurate for errors ``e`` with ``e**2 / tau2`` up to
        ``reach``."""
        return ScaleMixture(np.ones(1), np.zeros(1))

    def chance_above(self, margins: Array, variances: Array, normal_part: float) -> Array:
        """Return the probability that each of ``margins`` (rows, m), plus an error, is positive.

        A row's error is its noise plus an independent normal of variance ``normal_part``.
        ``variances`` (rows, 1) holds ``tau2 + normal_part``.
        """
        return special.ndtr(margins / np.maximum(np.sqrt(variances), _LEAST_SD))


@dataclass(frozen=True)
class StudentTNoise(NoiseDistribution):
    """Student's t, whose squared scale is ``tau2``. ``df`` is None while it is estimated."""

    df: float | None = None

    has_heavy_tails = True
    variance_meaning = (
        "Variance that no two ordinary samples share: the squared scale of the t noise"
    )

    @property
    def name(self) -> str:
        return "t" if self.df is None else f"t:{self.df!r}".removesuffix(".0")

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (DF,) if self.df is None else ()

    def at(self, values: Values) -> StudentTNoise:
        df = self.df or values[DF.name]
        if df < _FEWEST_DF:
            raise ValueError(f"The noise's df must be at least {_FEWEST_DF}, not {df:g}.")
        return StudentTNoise(df)

    @property
    def variance_ratio(self) -> float:
        """``df / (df - 2)``, which is infinite up to 2 degrees of freedom."""
        assert self.df
        return self.df / (self.df - 2) if self.df > 2 else math.inf

    def standard_draws(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        assert self.df
        return rng.standard_t(self.df, shape)

    def scale_mixture(self, reach: float, rule: QuadratureRule = FOR_LIKELIHOOD) -> ScaleMixture:
        """Apply the trapezoid rule in ``u = log w``, whose error falls geometrically with the step.

        Given an error ``e``, the density of ``u`` peaks at ``w = (df + 1) / (df + e**2 / tau2)``.
        The nodes cover every such peak up to ``reach``, and the lowest takes all the mass below it.
        """
        assert self.df
        if not math.isfinite(reach):
            raise ValueError("t noise needs a nugget, but it is 0. Use noise='normal'.")
        half, shape = self.df / 2, (self.df + 1) / 2
        step = rule.step / math.sqrt(shape + 1.5)
        spread = math.sqrt(2 * rule.depth / shape)
        lowest_peak = math.log((self.df + 1) / (self.df + max(reach, 1.0)))
        low = lowest_peak - rule.depth / shape - spread / 2
        low = max(low, -1 + rule.least / half, -2 * math.sqrt(-rule.least / half) * (1 + 50 / half))
        high = math.log1p(spread + (rule.depth + 1) / half)
        u = step * np.arange(math.floor(low / step), math.ceil(high / step) + 1)
        log_prior = half * (u - np.expm1(u))
        u, log_prior = u[log_prior > rule.least], log_prior[log_prior > rule.least]
        # Further down, exp(u) is all but 0, so the probabilities form a geometric series.
        log_prior[0] -= math.log(-math.expm1(half * step * math.expm1(u[0] - step)))
        return ScaleMixture(np.exp(u), log_prior - special.logsumexp(log_prior))

    def chance_above(self, margins: Array, variances: Array, normal_part: float) -> Array:
        """Interpolate in a table of the scale mixture's probabilities, for each variance."""
        nodes, log_prior = self.scale_mixture(_TABLE_REACH**2)
        knots = np.linspace(-1, 1, _TABLE_SIZE) * math.asinh(_TABLE_REACH)
        chances = np.empty_like(margins)
        for variance in np.unique(variances).tolist():
            rows, unit = variances[:, 0] == variance, math.sqrt(variance)
            node_sd = np.sqrt(normal_part + (variance - normal_part) / nodes)
            table = special.ndtr(unit * np.sinh(knots)[:, None] / node_sd) @ np.exp(log_prior)
            chances[rows] = np.interp(np.arcsinh(margins[rows] / unit), knots, table)
        return chances


def as_distribution(noise: str) -> NoiseDistribution:
    """Return the distribution that a value of ``noise=`` names."""
    name, _, argument = str(noise).strip().lower().partition(":")
    if name == "normal" and not argument:
        return NoiseDistribution()
    if name != "t":
        raise ValueError(unknown_name("noise", noise, ["normal", "t", "t:4"]))
    if argument in ("", "estimate"):
        return StudentTNoise()
    problem = f"After 't:' come the degrees of freedom, at least {_FEWEST_DF}, not {argument!r}."
    try:
        df = float(argument)
    except ValueError:
        raise ValueError(problem) from None
    if not _FEWEST_DF <= df < math.inf:
        raise ValueError(problem)
    return StudentTNoise(df)
