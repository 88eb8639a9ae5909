"""Surveys of ground whose truth is known, taken along the path that a user takes.

The populations are third-party. They are read in place, from `ground` beside the data folder.
"""

import sys
import warnings
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

import censspatial as cs
from benchmarks.tools import DATA

_HELD_OUT_PLACES = 500


class Design(NamedTuple):
    """A population, the way in which it is sampled, and the number of samples."""

    ground: str
    design: str
    n: int


def populations() -> Any:
    """Return the module that holds the populations and the ways of sampling them."""
    if (folder := str(DATA.parent / "ground")) not in sys.path:
        sys.path.append(folder)
    return import_module("populations")


def chosen_fit(table: Any, seed: int, may_target: bool = True) -> cs.CensoredSpatialResults:
    """Return the fit that the whole of `select` chooses for a survey's table."""
    samples = cs.read_samples(table, value="value", coords=["x", "y"], censored="censored")
    options: dict[str, Any] = {}
    if may_target and table["targeted"].any():
        options["targeted"] = "targeted"
    return cs.select(samples, rng=seed, progress=False, **options).best


def brier_score(fit: cs.CensoredSpatialResults, ground: Any, seed: int) -> float:
    """Return the mean squared error of the chance of exceedance, at random places."""
    rows = np.random.default_rng(seed).choice(len(ground.values), _HELD_OUT_PLACES, replace=False)
    prediction = fit.get_prediction(ground.places[rows], parameter_uncertainty="all")
    is_above = ground.values[rows] > ground.threshold
    return float(np.mean((prediction.exceedance(ground.threshold) - is_above) ** 2))


def survey_brier_score(design: Design, seed: int, may_target: bool) -> float:
    """Return the `brier_score` of one survey. An earlier release has no ``targeted=``."""
    ground, table = populations().survey(*design, seed)
    with warnings.catch_warnings(action="ignore"):
        return brier_score(chosen_fit(table, seed, may_target), ground, seed)
