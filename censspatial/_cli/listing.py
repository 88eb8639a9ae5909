"""``inspect`` with no column named."""

import json
import shlex

import pandas as pd

from censspatial._cli.arguments import Given, shared_options
from censspatial._samples.overview import Overview, overview
from censspatial._samples.reader import as_request

_PLAIN = (
    *("analyte", "value", "censored", "limit", "sites", "on", "units", "to_units", "limit_value"),
    *("sheet", "encoding", "decimal"),
)
_HEADINGS = "exact", "below", "above", "missing", "not understood"  # as tally.KINDS


def _command(given: Given, found: Overview) -> str:
    request = found.request
    words = ["censspatial", "fit", str(given["file"])]
    for name in _PLAIN:
        if (value := getattr(request, name)) is not None:
            words += [f"--{name.replace('_', '-')}", str(value)]
    for name in ("coords", "coord_scale"):
        if values := getattr(request, name):
            words += [f"--{name.replace('_', '-')}", *map(str, values)]
    words += ["--lonlat"] if request.lonlat else []
    words += ["--negative-is-limit"] if request.negative_is_limit else []
    words += ["--side", request.side] if request.side != "left" else []
    for each in request.where:
        sign = "!=" if each.excludes else "="
        words += [word for text in each.values for word in ("--where", each.column + sign + text)]
    words += [f"--missing={code}" for code in given["missing"] or ()]
    words += [f"--flag-means={text}" for text in given["flag_means"] or ()]
    if found.samples is None or (found.samples.response.upper > 0).all():
        words.append("--log")
    return shlex.join(words)


def _table(found: Overview) -> str:
    """With only the kinds that occur."""
    counts = pd.DataFrame(found.counts).T.set_axis(_HEADINGS, axis=1)
    return counts.loc[:, counts.any()].map("{:,}".format).to_string(col_space=9)


def run_listing(given: Given) -> None:
    options = shared_options(given)
    options |= {
        name: (given[name] or [None])[0]
        for name in ("censored", "limit", "units", "to_units", "limit_value")
    }
    found = overview(given["file"], as_request(**options))
    command = _command(given, found)
    if given["json"]:
        counts = {
            name: {f"n_{kind}": n for kind, n in each.items()}
            for name, each in found.counts.items()
        }
        listing = {"format": found.format, "analytes": counts, "notes": found.notes}
        print(json.dumps(listing | {"command": command, "obstacle": found.obstacle}, indent=1))
        return
    print(*found.notes, "", _table(found), "", "To fit one:", f"  {command}", sep="\n")
    if found.obstacle:
        print(f"But first: {found.obstacle}")
