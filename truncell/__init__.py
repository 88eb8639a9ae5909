"""Truncated elliptical distributions: draws, moments and probabilities.

The slice sampler (Algorithm 1) and the partitioned moment estimator (Algorithm 2) are those of
Valeriano, Galarza and Matos, "Moments and Random Number Generation for the Truncated Elliptical
Family of Distributions". They are in `_kernels/algorithm_1.py` and `_moments/algorithm_2.py`.
"""

from truncell._diagnostics import MixingWarning, autocorrelation, effective_sample_size, r_hat
from truncell._distributions.elliptical import TruncatedElliptical
from truncell._distributions.paper import mvtelliptical, rtelliptical
from truncell._distributions.skew import TruncatedSkewElliptical
from truncell._distributions.sparse import SparseMoments, SparseTruncatedNormal
from truncell._families.base import Family
from truncell._families.builtin import (
    ContaminatedNormal,
    Kotz,
    Laplace,
    Logistic,
    Normal,
    PearsonVII,
    PowerExponential,
    Slash,
    StudentT,
)
from truncell._families.custom import Custom
from truncell._moments.estimators import QuasiMonteCarlo
from truncell._moments.results import Moments, MomentWarning
from truncell._probability.box import Estimate
from truncell._regions.interval import normal_interval
from truncell._sampling.chains import Chains

__all__ = [
    "Chains",
    "ContaminatedNormal",
    "Custom",
    "Estimate",
    "Family",
    "Kotz",
    "Laplace",
    "Logistic",
    "MixingWarning",
    "MomentWarning",
    "Moments",
    "Normal",
    "PearsonVII",
    "PowerExponential",
    "QuasiMonteCarlo",
    "Slash",
    "SparseMoments",
    "SparseTruncatedNormal",
    "StudentT",
    "TruncatedElliptical",
    "TruncatedSkewElliptical",
    "autocorrelation",
    "effective_sample_size",
    "mvtelliptical",
    "normal_interval",
    "r_hat",
    "rtelliptical",
]


def __getattr__(name: str) -> object:
    """``truncell.plots`` loads matplotlib, so it is imported on first use."""
    if name != "plots":
        raise AttributeError(f"module 'truncell' has no attribute {name!r}")
    import truncell.plots

    return truncell.plots
