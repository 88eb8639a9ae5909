"""The dioxin jobs by the first release, unpacked from git, and by this code, in turn."""

import io
import os
import subprocess
import sys
import tarfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

import censspatial as cs
from benchmarks.tools import DATA, ROOT, in_new_process, missouri_model, table, timed

RELEASE = "5baeef8"
ROUNDS = 3
# The machine's speed drifts over seconds, so short jobs must take turns more often.
_MORE_ROUNDS = {"the default fit": 11, "the whole `fit` command": 11}
_COMMAND = ["fit", str(DATA / "missouri.csv"), "--value", "TCDD", "--censored", "cens", "--log"]
_COMMAND += ["--coords", "xcoord", "ycoord", "--coord-scale", "0.01", "1"]

# From the packages' folder and a seed: seconds, and the likelihood's error if there is one.
Job = Callable[[Path, int], tuple[float, float | None]]


def _dioxin(method: str, repeats: int, seed: int) -> tuple[float, float]:
    model, options = missouri_model(), {} if method == "auto" else {"tol": 0}

    def fit(number: int) -> float:
        return model.fit(method, rng=repeats * seed + number, **options).llf_se

    fit(0)
    seconds, errors = zip(*(timed(fit, number) for number in range(repeats)), strict=True)
    return median(seconds), median(errors)


def _map(seed: int) -> tuple[float, None]:
    fit = missouri_model().fit(rng=seed)

    def predict(size: int) -> None:
        found = fit.predict_grid(size).prediction
        _ = found.predicted_mean, found.se_obs, found.exceedance(1.0)

    predict(10)
    return timed(predict, 1000)[0], None


def _checked(tree: Path, job: Callable, *arguments: object) -> object:
    assert Path(cs.__file__).is_relative_to(tree)
    return job(*arguments)


def in_tree(tree: Path, job: Callable, *arguments: object) -> Any:
    """Return the job's result from a new process, which takes the packages from ``tree``."""
    sys.path.insert(0, str(tree))  # A new process inherits it.
    try:
        return in_new_process(_checked, tree, job, *arguments)[0]
    finally:
        sys.path.pop(0)


def inside(job: Callable, *arguments: object) -> Job:
    return lambda tree, seed: in_tree(tree, job, *arguments, seed)


def _command(is_first: bool, tree: Path, seed: int) -> tuple[float, None]:
    with TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONPATH": str(tree)}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
        if is_first:
            environment["NUMBA_CACHE_DIR"] = folder
        call = [sys.executable, "-m", "censspatial", *_COMMAND, "--seed", str(seed)]
        run = partial(
            subprocess.run, call, cwd=folder, env=environment, check=True, capture_output=True
        )
        seconds = [timed(run)[0] for _ in range(1 if is_first else 3)]
    return seconds[0] if is_first else median(seconds[1:]), None


JOBS: dict[str, Job] = {
    "the default fit": inside(_dioxin, "auto", 21),
    "MCEM": inside(_dioxin, "mcem", 3),
    "SAEM-SS": inside(_dioxin, "saem-ss", 3),
    "the whole `fit` command": partial(_command, False),
    "the same, the first ever": partial(_command, True),
    "a 1000 x 1000 map": inside(_map),
}


@contextmanager
def unpacked(release: str) -> Iterator[Path]:
    """Yield a temporary folder that holds the packages of a commit."""
    archive = ["git", "archive", release, "censspatial", "truncell", "data"]
    packed = subprocess.run(archive, cwd=ROOT, check=True, capture_output=True).stdout
    with TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(packed)) as files:
            files.extractall(folder, filter="data")
        yield Path(folder)


def compare(jobs: dict[str, Job]) -> str:
    rows = []
    with unpacked(RELEASE) as release:
        for name, job in jobs.items():
            seeds = range(_MORE_ROUNDS.get(name, ROUNDS))
            runs = [[job(tree, seed) for tree in (release, ROOT)] for seed in seeds]
            sides = list(zip(*runs, strict=True))
            then, now = (median(seconds for seconds, _ in side) for side in sides)
            errors = [median(error for _, error in side) if side[0][1] else "" for side in sides]
            rows.append([name, then, now, then / now, *errors])
    header = ["job", "release, s", "now, s", "times faster", "release's `llf_se`", "now"]
    return table(header, rows)


def run() -> str:
    return compare(JOBS)
