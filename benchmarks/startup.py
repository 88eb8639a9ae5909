"""Compilation, and the command line from start to exit."""

import os
import subprocess
import sys
import tempfile
from statistics import median

from benchmarks.tools import DATA, median_time, table, timed


def run() -> str:
    with tempfile.TemporaryDirectory() as folder:

        def command(*arguments: str, cache: str = "cache") -> None:
            environment = os.environ | {"NUMBA_CACHE_DIR": os.path.join(folder, cache)}
            call = [sys.executable, "-m", "censspatial", *arguments]
            subprocess.run(call, cwd=folder, env=environment, check=True, capture_output=True)

        fit = ["fit", str(DATA / "missouri.csv"), "--value", "TCDD", "--censored", "cens", "--log"]
        fit += ["--coords", "xcoord", "ycoord", "--coord-scale", "0.01", "1"]
        wells = ["fit", str(DATA / "bangladesh_wells.csv"), "--value", "As", "--log", "--lonlat"]
        wells += ["--coords", "LONG_DEG", "LAT_DEG"]
        first = median(timed(lambda k=k: command(*fit, cache=f"new{k}"))[0] for k in range(3))
        rows = [
            ["`--help`", median_time(lambda: command("--help"))],
            ["`fit` of Missouri, the first ever, with compilation", first],
            ["`fit` of Missouri", median_time(lambda: command(*fit), 3)],
            ["`fit` of Bangladesh", median_time(lambda: command(*wells), 3)],
            ["`demo`, with its report", median_time(lambda: command("demo"), 3)],
        ]
    return table(["command", "seconds"], rows)
