"""How long a choice of model, a report and an assessment take."""

import shlex
import subprocess
import sys
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np
import shapely

import censspatial as cs
from benchmarks.tools import DATA, table, timed

_BANGLADESH = "bangladesh_wells.csv --value As --coords LONG_DEG LAT_DEG --lonlat"
_IDAHO = "idaho_ccl4.csv --value result_va --censored remark_cd --coords x y --missing 0 --log"
_REPEATS = 3  # This is the fewest runs whose median ignores one that was disturbed.
COMMANDS = [
    (_BANGLADESH, "--log", None),
    (_BANGLADESH, "--auto --depth WELL_DEPTH", None),
    (_BANGLADESH, "--auto --depth WELL_DEPTH", 50),
    (_IDAHO, "--covariance 'space + same(site_no) * along(sample_dt)'", 5),
    (_IDAHO, "--covariance 'space * along(sample_dt) + same(site_no)'", 5),
]


def _time_fit(columns: str, options: str, threshold: float | None, seed: int) -> float:
    """Return the seconds that ``fit`` takes on a data file, with a report if given a threshold."""
    name, *words = shlex.split(f"{columns} {options} --seed {seed}")
    words += ["--threshold", str(threshold), "--out", "report"] if threshold else []
    return _time_command("fit", str(DATA / name), *words)


def _time_command(*words: str) -> float:
    """Return the seconds that a command takes in a new process and an empty folder."""
    with TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "censspatial", *words]
        seconds, _ = timed(
            lambda: subprocess.run(command, cwd=folder, check=True, capture_output=True)
        )
    return seconds


def _time_parcels(seed: int) -> float:
    """Return the seconds that ``assess`` takes for 20 parcels of a simulated survey."""
    survey = cs.datasets.simulate_survey(500, phi=0.1, censoring=0.5, rng=seed)
    response = cs.Censored.left(np.exp(survey["value"]), survey["censored"])
    fit = cs.CensoredSpatialModel(response, None, survey[["x", "y"]], transform="log").fit(rng=seed)
    parcels = [shapely.box(i / 5, j / 4, (i + 1) / 5, (j + 1) / 4) for i, j in np.ndindex(5, 4)]
    return timed(fit.assess, 2.0, parcels)[0]


def run() -> str:
    """Return the table of median and slowest times."""
    rows = []
    for word, label in (("--help", "`--help`"), ("demo", "`demo`, with its report")):
        seconds = [_time_command(word) for _ in range(1 + _REPEATS)][1:]
        rows.append([label, median(seconds), max(seconds)])
    for columns, options, threshold in COMMANDS:
        seconds = [_time_fit(columns, options, threshold, seed) for seed in range(_REPEATS)]
        label = f"{columns.split('_')[0].capitalize()}, `{options}`"
        rows.append(
            [label + (", with its report" if threshold else ""), median(seconds), max(seconds)]
        )
    seconds = [_time_parcels(seed) for seed in range(_REPEATS)]
    rows.append(
        ["`assess` of 20 parcels from 500 simulated samples", median(seconds), max(seconds)]
    )
    return table(["job", "seconds", "slowest"], rows)
