"""The E-step of the dioxin fit against tmvtnorm and scipy."""

import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from statistics import median

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

import truncell as tc
from benchmarks.tools import missouri_model, table, timed

DRAWS = 100_000
_R = """
library(tmvtnorm)
given <- as.matrix(read.table("block.txt"))
set.seed(%d)
seconds <- system.time(draws <- rtmvnorm(%d, mean = given[1, ], H = unname(given[-(1:2), ]),
    upper = given[2, ], algorithm = "gibbs", burn.in.samples = 200))[["elapsed"]]
writeBin(c(seconds, t(draws)), "draws.bin")
"""


def e_step() -> tc.TruncatedElliptical:
    """Return the distribution of the 55 non-detects given the measured sites, at the estimate."""
    model = missouri_model()
    xy, y, censored = (
        model.coords * (0.01, 1),
        np.log(model.endog.upper),
        model.endog.kind == "left",
    )
    cov = 6.8467 * np.exp(-cdist(xy, xy) / 15.0577) + 0.2054 * np.eye(len(y))
    gain = np.linalg.solve(cov[~censored][:, ~censored], cov[~censored][:, censored]).T
    scale = cov[censored][:, censored] - gain @ cov[~censored][:, censored]
    return tc.TruncatedElliptical(gain @ (y[~censored] + 2.4087) - 2.4087, scale, upper=y[censored])


def _tmvtnorm(block: tc.TruncatedElliptical, seed: int) -> tuple[float, np.ndarray]:
    """Return the seconds that R's Gibbs sampler takes, and its draws (n, p)."""
    precision = np.linalg.inv(block.scale)
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(
            Path(folder, "block.txt"), [block.loc, block.upper, *(precision + precision.T) / 2]
        )
        subprocess.run(
            ["Rscript", "-e", _R % (seed, DRAWS)], cwd=folder, check=True, capture_output=True
        )
        values = np.fromfile(Path(folder, "draws.bin"))
    return values[0], values[1:].reshape(DRAWS, -1)


def _effective_draws(block: tc.TruncatedElliptical) -> str:
    """Return the table that compares each of our samplers with tmvtnorm's."""
    if not shutil.which("Rscript"):
        raise SystemExit("This study needs R with tmvtnorm (in Debian, r-cran-tmvtnorm).")

    def with_chains(**options: object) -> object:
        return lambda seed: timed(
            lambda: block.sample_chains(DRAWS // 16, method=tc.Chains(rng=seed, **options))
        )

    samplers = {
        "tmvtnorm, Gibbs on the precision": lambda seed: _tmvtnorm(block, seed),
        "Gibbs": with_chains(method="gibbs"),
        "slice, the paper's: one level a sweep, no reflections": with_chains(level="sweep"),
        "slice, no reflections": with_chains(),
        "slice, the default, on one thread": with_chains(overrelax="auto", threads=1),
        "slice, the default": lambda seed: timed(
            lambda: block.sample_chains(DRAWS // 16, rng=seed)
        ),
    }
    return rate_table(samplers)


def rate_table(samplers: dict[str, Callable]) -> str:
    """Tabulate effective draws a second, against the first sampler's.

    Each sampler maps a seed to its seconds and its draws.
    """
    rows = []
    for name, sample in samplers.items():
        runs = [(s, tc.effective_sample_size(draws).min()) for s, draws in map(sample, range(5))]
        rate = median(ess / seconds for seconds, ess in runs)
        rows.append([name, median(s for s, _ in runs), rate, rate / rows[0][2] if rows else 1.0])
    return table(["sampler", "seconds", "effective draws a second", "ratio"], rows)


def _probability(block: tc.TruncatedElliptical) -> str:
    """Return the table of time and error for the box's log-probability, ours and SciPy's."""

    def scipy(seed: int) -> float:
        return np.log(stats.multivariate_normal(block.loc, block.scale, seed=seed).cdf(block.upper))

    truth, rows = block.log_probability(2**22, rng=99).value, []
    for name, job in {
        "scipy `cdf`": scipy,
        "`log_probability`": lambda s: block.log_probability(rng=s).value,
    }.items():
        times, values = zip(*(timed(job, seed) for seed in range(20)), strict=True)
        rows.append([name, median(times), np.sqrt(np.mean((np.array(values) - truth) ** 2))])
    return table(["box log-probability", "seconds", "root mean square error"], rows)


def run() -> str:
    block = e_step()
    return "\n\n".join([_effective_draws(block), _probability(block)])
