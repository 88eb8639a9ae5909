"""Skew moments against symmetric ones, and linear constraints against tmvtnorm's rtmvnorm2."""

import subprocess
import tempfile
from pathlib import Path
from statistics import median

import numpy as np
from scipy.linalg import toeplitz

import truncell as tc
from benchmarks.sampler import rate_table
from benchmarks.tools import table, timed

DRAWS = 32_000
_R = """
library(tmvtnorm)
given <- unname(as.matrix(read.table("region.txt")))
sigma <- unname(as.matrix(read.table("scale.txt")))
set.seed(%d)
seconds <- system.time(draws <- rtmvnorm2(%d, mean = rep(0, nrow(sigma)), sigma = sigma,
    lower = given[, 1], upper = given[, 2], D = given[, -(1:2)], algorithm = "gibbs",
    burn.in.samples = 200, start.value = rep(0, nrow(sigma))))[["elapsed"]]
writeBin(c(seconds, t(draws)), "draws.bin")
"""


def _skew() -> str:
    scale, is_bounded = toeplitz(0.5 ** np.arange(150)), np.arange(150) < 60
    box = np.where(is_bounded, -1, -np.inf), np.where(is_bounded, 2, np.inf), tc.StudentT(4)
    shape = np.random.default_rng(0).normal(size=150)
    makers = {
        "t": lambda: tc.TruncatedElliptical(0, scale, *box),
        "skew-t": lambda: tc.TruncatedSkewElliptical(0, scale, shape, *box),
    }
    times: dict[str, list[float]] = {name: [] for name in makers}
    for seed in range(41):
        for name, make in makers.items():
            times[name].append(timed(lambda make=make, seed=seed: make().moments(rng=seed))[0])
    plain = median(times["t"])
    rows = [[name, median(each), median(each) / plain] for name, each in times.items()]
    return table(["family", "seconds", "ratio"], rows)


def _rtmvnorm2(dist: tc.TruncatedElliptical, seed: int) -> tuple[float, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        region = np.column_stack([dist.lower, dist.upper, dist.constraints])
        np.savetxt(Path(folder, "region.txt"), region)
        np.savetxt(Path(folder, "scale.txt"), dist.scale)
        script = _R % (seed, DRAWS)
        subprocess.run(["Rscript", "-e", script], cwd=folder, check=True, capture_output=True)
        values = np.fromfile(Path(folder, "draws.bin"))
    return values[0], values[1:].reshape(DRAWS, -1)


def _constraints() -> str:
    scale = toeplitz(0.5 ** np.arange(50))
    matrix = np.random.default_rng(0).normal(size=(100, 50)) / np.sqrt(50)

    def make() -> tc.TruncatedElliptical:
        return tc.TruncatedElliptical(0, scale, -1, 2, constraints=matrix)

    samplers = {
        "tmvtnorm `rtmvnorm2`": lambda seed: _rtmvnorm2(make(), seed),
        "`sample`": lambda seed: timed(lambda: make().sample_chains(DRAWS // 16, rng=seed)),
    }
    make().sample_chains(4, rng=0)
    return rate_table(samplers)


def run() -> str:
    return f"{_skew()}\n\n{_constraints()}"
