"""Student's t noise: a normal of variance ``tau2 / w``, with ``w ~ chi-squared(df) / df``."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from censspatial._messages import unknown_name
from censspatial._parameters import Axis, Domain, Parameter, Values
from truncell._support import Array

NEARLY_NORMAL = 1000.0  # degrees of freedom, at which a few hundred rows cannot tell the two apart
DF = Parameter(
    "df",
    "Degrees of freedom of the noise: the fewer, the more often a result is wild",
    Domain.POSITIVE,
    Axis(4.0, 1.0, NEARLY_NORMAL),  # from Cauchy's distribution
    is_refinement=True,
    is_vague=True,
)
_FEWEST_DF = 0.2  # Below this, most weights are too small to be held as numbers.
_TABLE = 600  # Entries, between which a probability is right to about four digits.
_TABLE_REACH = 1e4  # in the noise's own scale


@dataclass(frozen=True)
class Tails:
    """``df`` is None if it is estimated."""

    df: float | None = None

    @property
    def name(self) -> str:
        """As ``noise=`` spells it."""
        return "t" if self.df is None else f"t:{self.df!r}".removesuffix(".0")

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (DF,) if self.df is None else ()

    def df_at(self, values: Values) -> float:
        df = self.df or values[DF.name]
        if df < _FEWEST_DF:
            raise ValueError(f"The noise's df must be at least {_FEWEST_DF}, not {df:g}.")
        return df


def as_tails(noise: str) -> Tails | None:
    """None for normal noise."""
    name, _, argument = str(noise).strip().lower().partition(":")
    if name == "normal" and not argument:
        return None
    if name != "t":
        raise ValueError(unknown_name("noise", noise, ["normal", "t", "t:4"]))
    if argument in ("", "estimate"):
        return Tails()
    try:
        df = float(argument)
    except ValueError:
        df = math.nan
    if not _FEWEST_DF <= df < math.inf:
        raise ValueError(
            f"After 't:' come the degrees of freedom, at least {_FEWEST_DF}, not {argument!r}."
        )
    return Tails(df)


class Rule(NamedTuple):
    """How finely `Weights` divides ``log w``."""

    step: float  # in standard deviations of its posterior
    depth: float  # by how much its log-density has fallen where the nodes end
    least: float  # the log of the smallest probability that gets a node


FOR_LIKELIHOOD = Rule(1.15, 12.0, -1000.0)  # A density is right to 2e-5.
FOR_MAPS = Rule(1.5, 6.0, -40.0)  # A probability is right to a thousandth of itself.


class Weights(NamedTuple):
    """The values that ``w`` takes in a finite mixture, and their log-probabilities."""

    nodes: Array
    log_prior: Array

    @classmethod
    def of(cls, df: float, reach: float, rule: Rule = FOR_LIKELIHOOD) -> "Weights":
        """By the trapezoid rule in ``u = log w``, whose error falls geometrically with the step.

        Given an error ``e``, the density of ``u`` peaks at ``w = (df + 1) / (df + e**2 / tau2)``.
        The nodes cover every ``e**2 / tau2`` up to ``reach``, and the lowest takes all below it.
        """
        half, shape = df / 2, (df + 1) / 2
        step = rule.step / math.sqrt(shape + 1.5)
        spread = math.sqrt(2 * rule.depth / shape)
        low = math.log((df + 1) / (df + max(reach, 1.0))) - rule.depth / shape - spread / 2
        low = max(low, -1 + rule.least / half, -2 * math.sqrt(-rule.least / half) * (1 + 50 / half))
        high = math.log1p(spread + (rule.depth + 1) / half)
        u = step * np.arange(math.floor(low / step), math.ceil(high / step) + 1)
        log_prior = half * (u - np.expm1(u))
        u, log_prior = u[log_prior > rule.least], log_prior[log_prior > rule.least]
        # Further down, exp(u) is all but 0, so the probabilities form a geometric series.
        log_prior[0] -= math.log(-math.expm1(half * step * math.expm1(u[0] - step)))
        return cls(np.exp(u), log_prior - special.logsumexp(log_prior))

    @property
    def by_df(self) -> Array:
        """The derivative of each log-probability by the degrees of freedom."""
        change = (np.log(self.nodes) - self.nodes) / 2
        return change - np.exp(self.log_prior) @ change


def noise_variance(scale2: Array, df: Array | float) -> Array:
    """``tau2 df / (df - 2)``, which is infinite up to 2 degrees of freedom."""
    with np.errstate(divide="ignore"):
        return scale2 / np.maximum(1 - 2 / np.asarray(df), 0.0)


def chance_above(margins: Array, scale2: float, normal_variance: float, df: float) -> Array:
    """That a margin, plus t noise and an independent normal, is positive."""
    nodes, log_prior = Weights.of(df, _TABLE_REACH**2)
    unit = math.sqrt(scale2 + normal_variance)
    knots = np.linspace(-1, 1, _TABLE) * math.asinh(_TABLE_REACH)
    z = unit * np.sinh(knots)[:, None] / np.sqrt(normal_variance + scale2 / nodes)
    return np.interp(np.arcsinh(margins / unit), knots, special.ndtr(z) @ np.exp(log_prior))
