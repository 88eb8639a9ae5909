"""The E-step of the dioxin fit against tmvtnorm and scipy, and the sweep against the machine."""

import shutil
import subprocess
import tempfile
from pathlib import Path
from statistics import median

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

import truncell as tc
from benchmarks.tools import median_time, missouri_model, table, timed
from truncell._kernels import sweeps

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
    """The 55 non-detects given the measured sites, at the estimate."""
    model = missouri_model()
    xy, y, hidden = model.coords * (0.01, 1), np.log(model.endog.upper), model.endog.kind == "left"
    cov = 6.8467 * np.exp(-cdist(xy, xy) / 15.0577) + 0.2054 * np.eye(len(y))
    gain = np.linalg.solve(cov[~hidden][:, ~hidden], cov[~hidden][:, hidden]).T
    scale = cov[hidden][:, hidden] - gain @ cov[~hidden][:, hidden]
    return tc.TruncatedElliptical(gain @ (y[~hidden] + 2.4087) - 2.4087, scale, upper=y[hidden])


def _tmvtnorm(block: tc.TruncatedElliptical, seed: int) -> tuple[float, np.ndarray]:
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
    if not shutil.which("Rscript"):
        raise SystemExit("This study needs R with tmvtnorm (in Debian, r-cran-tmvtnorm).")

    def ours(**options: object) -> object:
        return lambda seed: timed(
            lambda: block.sample_chains(DRAWS // 16, method=tc.Chains(rng=seed, **options))
        )

    samplers = {
        "tmvtnorm, Gibbs on the precision": lambda seed: _tmvtnorm(block, seed),
        "Gibbs": ours(method="gibbs"),
        "slice, the paper's one level a sweep": ours(level="sweep"),
        "slice, one thread": ours(threads=1),
        "slice": ours(),
        "slice with reflections, as in `auto`, one thread": ours(overrelax=0.7, threads=1),
        "slice with reflections, as in `auto`": ours(overrelax=0.7),
    }
    rows = []
    for name, sample in samplers.items():
        runs = [(s, tc.effective_sample_size(draws).min()) for s, draws in map(sample, range(5))]
        rate = median(ess / seconds for seconds, ess in runs)
        rows.append([name, median(s for s, _ in runs), rate, rate / rows[0][2] if rows else 1.0])
    return table(["sampler", "seconds", "effective draws a second", "ratio"], rows)


def _probability(block: tc.TruncatedElliptical) -> str:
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


def _machine_limit() -> str:
    square = np.random.default_rng(0).random((600, 600))
    with threadpool_limits(1):
        peak = 600**3 / median_time(lambda: square @ square, 21)
    rows = []
    for p in (5, 55, 200):
        dist = tc.TruncatedElliptical(0, (np.eye(p) + 1) / 2, upper=0)
        chains = tc.Chains(8, rng=0)
        sweep = median_time(lambda d=dist, c=chains: d.sample(8, thin=4000, method=c)) / 32_000
        rows.append([p, 1e6 * sweep, 1e9 * sweep / p, f"{p * p / sweep / peak:.0%}"])
    # Cached code cannot be inspected, so the kernel is compiled afresh.
    fresh = type(sweeps.dense_sweeps)(
        sweeps.dense_sweeps.py_func, targetoptions=sweeps.dense_sweeps.targetoptions
    )
    fresh.compile(signature := sweeps.dense_sweeps.signatures[0])
    fused = [line for line in fresh.inspect_asm(signature).splitlines() if "vfmadd" in line]
    header = ["p", "microseconds a sweep", "nanoseconds a coordinate", "share of the limit"]
    return (
        f"{table(header, rows)}\n\nThe limit is {peak / 1e9:.0f} billion multiply-adds a second. "
        f"Of the kernel's {len(fused)} fused multiply-adds, "
        f"{sum('pd' in line for line in fused)} are vector instructions."
    )


def run() -> str:
    block = e_step()
    return "\n\n".join([_effective_draws(block), _probability(block), _machine_limit()])
