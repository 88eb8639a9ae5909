"""Run studies, and write each one's tables into its marked place in docs/benchmarks.md."""

import argparse
import re
import sys
from importlib import import_module

from benchmarks.tools import ROOT, hardware

STUDIES = ["missouri", "release", "release_large", "large", "million", "composed"]
STUDIES += ["reports", "reading", "peer"]
STUDIES += ["ground", "ground_limits", "ground_maps"]
STUDIES += ["coverage", "small", "decisions", "outliers", "peaks", "likelihood"]
STUDIES += ["sampler", "moments", "regions"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"of {', '.join(STUDIES)}; by default all")
    chosen = parser.parse_args().studies or STUDIES
    if unknown := set(chosen) - set(STUDIES):
        parser.error(f"no such study: {', '.join(sorted(unknown))}")
    page = ROOT / "docs" / "benchmarks.md"
    for name in chosen:
        text = f"{import_module(f'benchmarks.{name}').run()}\n\n*{hardware()}*"
        print(f"## {name}\n\n{text}\n", flush=True)
        start, end = f"<!-- {name} -->\n", f"<!-- /{name} -->"
        parts = re.split(f"{start}.*{end}", page.read_text("utf-8"), flags=re.DOTALL)
        if len(parts) != 2:
            sys.exit(f"{page} has no place marked for {name}.")
        page.write_text(f"{parts[0]}{start}{text}\n{end}{parts[1]}", "utf-8")


if __name__ == "__main__":
    main()
