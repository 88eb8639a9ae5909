"""A million simulated sites, once."""

from benchmarks.large import HEADER, row
from benchmarks.tools import table


def run() -> str:
    return table(HEADER, [row(1_000_000, 0)])
