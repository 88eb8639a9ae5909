"""Large surveys by the first release and by this code, in turn."""

from pathlib import Path

import censspatial as cs
from benchmarks.large import fitted
from benchmarks.release import compare, inside


def _large(data: object, seed: int) -> tuple[float, float]:
    to_fit, more, found = fitted(data, seed)
    return to_fit + more, found.llf_se


def _survey(tree: Path, seed: int) -> tuple[float, float | None]:
    survey = cs.datasets.simulate_survey(100_000, phi=0.05, censoring=0.5, rng=seed)
    return inside(_large, survey)(tree, seed)


def run() -> str:
    return compare({"PCE": inside(_large, "PCE"), "100,000 simulated sites": _survey})
