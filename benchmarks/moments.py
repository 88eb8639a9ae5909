"""The paper's two timing tables, memory, and a probability in 500 dimensions."""

import tracemalloc
from collections.abc import Sequence
from itertools import product

import numpy as np

import truncell as tc
from benchmarks.tools import median_time, table, timed

SHARES = (0.1, 0.2, 0.4)
# These are the paper's seconds for 10,000 draws thinned by 3, on another machine.
PUBLISHED_T = (0.031, 0.084, 0.404, 0.085, 0.405, 2.820, 0.199, 1.118, 8.461)
FAMILIES = [tc.Normal(), tc.ContaminatedNormal(0.5, 0.2), tc.PearsonVII(55, 3), tc.Slash(2)]
FAMILIES += [tc.PowerExponential(0.5), tc.StudentT(4), tc.Logistic(), tc.Kotz(2, 0.25, 0.5)]
FAMILIES += [tc.Custom("exp(-t)/(1+exp(-t))^2")]


def example(p: int, share: float, family: object) -> tc.TruncatedElliptical:
    """Return an autoregressive vector whose first ``share`` of coordinates lie in (-1, 2)."""
    bounded = np.arange(p) < round(share * p)
    scale = 0.5 ** np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    return tc.TruncatedElliptical(
        0, scale, np.where(bounded, -1, -np.inf), np.where(bounded, 2, np.inf), family
    )


def _median_times(
    family: object, sizes: tuple[int, ...], n: int, thin: int, repeats: int
) -> list[float]:
    """Return the median seconds of ``moments`` for each size and each truncated share."""
    return [
        median_time(lambda case=case: example(*case, family).moments(n, thin=thin, rng=0), repeats)
        for case in product(sizes, SHARES)
    ]


def _header(sizes: tuple[int, ...]) -> list[str]:
    return [f"{p}, {share:.0%}" for p, share in product(sizes, SHARES)]


def student_table(repeats: int = 7) -> tuple[list[str], list[list[object]]]:
    """Return the header and rows of the times for the t, beside the published ones."""
    sizes = 50, 100, 150
    rows = [
        [f"{n:,}, thin {thin}", *_median_times(tc.StudentT(4), sizes, n, thin, repeats)]
        for n, thin in ((10**4, 1), (10**4, 3), (10**5, 3))
    ]
    return ["t(4): draws", *_header(sizes)], [*rows, ["published: 10,000, thin 3", *PUBLISHED_T]]


def family_table(
    repeats: int = 7, draws: Sequence[int] = (10**4, 10**5)
) -> tuple[list[str], list[list[object]]]:
    """Return the header and rows of the times for each family."""
    sizes, rows, normal = (50, 100), [], {}
    for family, n in product(FAMILIES, draws):
        times = _median_times(family, sizes, n, 3, repeats)
        name = "Custom" if isinstance(family, tc.Custom) else repr(family)
        rows.append([name, f"{n:,}", *times, times[3] / normal.setdefault(n, times[3])])
    return ["family", "draws", *_header(sizes), "ratio to the normal at 100, 10%"], rows


def _peak_megabytes(n: int) -> float:
    dist = example(150, 0.4, tc.StudentT(4))
    tracemalloc.start()
    dist.moments(n, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def run() -> str:
    tables = [table(*student_table()), table(*family_table(draws=[10**4]))]
    few, many = map(_peak_megabytes, (10**5, 10**7))
    memory = (
        f"The peak memory is {few:.1f} MB for 100,000 draws, and {many:.1f} MB for ten million."
    )
    orthant = tc.TruncatedElliptical(0, (np.eye(500) + 1) / 2, 0)
    seconds, estimate = timed(lambda: orthant.log_probability(rng=0))
    last = (
        f"The orthant at p = 500 with correlation 1/2 has log-probability {-np.log(501):.4f}. "
        f"The estimate is {estimate.value:.4f} ± {estimate.se:.4f}, in {seconds:.1f} s."
    )
    return "\n\n".join([*tables, memory, last])
