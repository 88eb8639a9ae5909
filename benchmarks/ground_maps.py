"""Maps of real ground by ranks, against the release that chose one transform."""

from functools import partial

import pandas as pd
from joblib import Parallel, delayed

from benchmarks.ground import DESIGNS
from benchmarks.ground_surveys import survey_brier_score
from benchmarks.release import in_tree, unpacked
from benchmarks.tools import table

RELEASE = "a26deb0"
SURVEYS = 25  # The difference in Brier score then has an error of a quarter of what would matter.


def _scores(may_target: bool) -> list[float]:
    """Return the Brier score of every survey."""
    score = delayed(partial(survey_brier_score, may_target=may_target))
    return Parallel(-1)(score(design, seed) for design in DESIGNS for seed in range(SURVEYS))


def summary(scores: pd.DataFrame) -> str:
    """Return the table of mean scores, from each survey's ``design``, ``then`` and ``now``."""
    is_targeted = scores["design"] == "half_targeted"
    groups = {
        "none targeted": scores[~is_targeted],
        "half targeted": scores[is_targeted],
        "all": scores,
    }
    rows = []
    for name, group in groups.items():
        change = group["now"] - group["then"]
        means = (f"{group[column].mean():.4f}" for column in ("then", "now"))
        rows.append([name, len(group), *means, f"{change.mean():+.4f} ± {change.sem():.4f}"])
    return table(["samples", "surveys", "one chosen transform", "ranks", "difference"], rows)


def run() -> str:
    scores = pd.DataFrame([design for design in DESIGNS for _ in range(SURVEYS)])
    with unpacked(RELEASE) as release:
        scores["then"] = in_tree(release, _scores, False)
    return summary(scores.assign(now=_scores(True)))
