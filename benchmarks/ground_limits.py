"""Coverage on real ground with more samples, several limits or a threshold below them; and time."""

import warnings
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.ground import covers, limit_cell, run_surveys, scored
from benchmarks.ground_surveys import Design, chosen_fit, populations
from benchmarks.tools import table, timed

_LOW_THRESHOLD = 0.3  # of the limit
_LIMIT_RATIOS = 0.5, 1, 3  # Each sample gets one of these multiples of the ground's usual limit.
_TIMED_SEEDS = 7


def _survey(variant: str, design: Design, seed: int) -> dict[str, float]:
    """Return the scores of one survey, as it is or with "three limits" or a "low threshold"."""
    ground, samples = populations().survey(*design, seed)
    threshold = _LOW_THRESHOLD * ground.limit if variant == "low threshold" else ground.threshold
    if variant == "three limits":
        rng = np.random.default_rng(seed)
        rows = rng.choice(len(ground.values), design.n, replace=False)
        values, limits = ground.values[rows], ground.limit * rng.choice(_LIMIT_RATIOS, design.n)
        samples[["x", "y"]] = ground.places[rows]
        samples["value"], samples["censored"] = np.maximum(values, limits), values < limits
    with warnings.catch_warnings(action="ignore"):
        row = chosen_fit(samples, seed).assess(threshold, ground.region).iloc[0]
    return scored(row, ground.values, threshold)


# By name: what is changed, the number of samples, and the surveys of each ground.
CASES = {
    "100 samples": ("", 100, 12),
    "1,500 samples": ("", 1500, 4),
    "40 samples, three limits": ("three limits", 40, 12),
    "40 samples, a threshold below the limit": ("low threshold", 40, 12),
}


def case_scores(name: str) -> pd.DataFrame:
    """Return the scores of one case's random surveys, of all nine kinds of ground."""
    variant, n, n_surveys = CASES[name]
    grounds = *populations().REAL, *populations().SIMULATED
    designs = [Design(ground, "random", n) for ground in grounds]
    return run_surveys(partial(_survey, variant), designs, n_surveys)


def coverage(scores_of: Callable[[str], pd.DataFrame] = case_scores) -> str:
    """Return the table of each case's pooled coverage."""
    rows = []
    for name in CASES:
        scores = scores_of(name)
        limits = limit_cell(scores["ucl"]), limit_cell(scores["chebyshev"]), covers(scores["t"])
        intervals = (f"{scores[column].mean():.1%}" for column in ("holds mean", "holds share"))
        rows.append([name, len(scores), *limits, *intervals])
    header = ["case", "surveys", "UCL95", "KM Chebyshev", "KM (t)", "mean's interval", "share's"]
    return table(header, rows)


def _select_and_assess(ground: Any, samples: pd.DataFrame, seed: int) -> None:
    """Choose a model, and assess the whole ground."""
    with warnings.catch_warnings(action="ignore"):
        chosen_fit(samples, seed).assess(ground.threshold, ground.region)


def times() -> str:
    """Return the table of the time that `select` and `assess` take together."""
    rows = []
    for n in (40, 500):
        surveys = (
            populations().survey("walker_u", "random", n, seed) for seed in range(_TIMED_SEEDS + 1)
        )
        _, *seconds = (
            timed(_select_and_assess, *each, seed)[0] for seed, each in enumerate(surveys)
        )
        rows.append([n, median(seconds), max(seconds)])
    return table(["samples of Walker Lake U", "`select` and `assess`, seconds", "slowest"], rows)


def run() -> str:
    return f"{coverage()}\n\n{times()}"
