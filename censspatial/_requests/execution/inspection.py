"""The ``inspect`` request: what was understood in a file, or a list of its analytes."""

import shlex

import pandas as pd

from censspatial._requests.commands import InspectRequest
from censspatial._requests.declaration import flag_of
from censspatial._requests.execution.analytes import AnalyteBatch
from censspatial._requests.execution.reading import shared_arguments
from censspatial._requests.options import LabFileOptions
from censspatial._requests.output import Output
from censspatial._samples.options import parse_reading_options
from censspatial._samples.overview import Overview, overview

_SINGLE_VALUED = (
    *("analyte", "value", "censored", "limit", "sites", "on", "units", "to_units", "limit_value"),
    *("sheet", "encoding", "decimal"),
)
_HEADINGS = "exact", "below", "above", "missing", "not understood"  # They follow `tally.KINDS`.


def run_inspect(request: InspectRequest, output: Output) -> None:
    """Show what is read for the analytes that are named; if none is, list those of the file."""
    reading = request.reading
    if reading.value or reading.lower or reading.upper or reading.analyte:
        batch = AnalyteBatch(request, output)
        batch.read(covariates=[])
        batch.finish()
    else:
        _list_analytes(request, output)


def _list_analytes(request: InspectRequest, output: Output) -> None:
    """Show the counts of each analyte in the file, and a command that fits one of them."""
    arguments = shared_arguments(request.reading)
    for name in ("censored", "limit", "units", "to_units", "limit_value"):
        arguments[name] = (getattr(request.reading, name) or [None])[0]
    contents = overview(request.reading.file, parse_reading_options(**arguments))
    command = _fit_command(request.reading, contents)
    if request.json:
        analytes = {
            name: {f"n_{kind}": n for kind, n in counts.items()}
            for name, counts in contents.counts.items()
        }
        listing = {"format": contents.format, "analytes": analytes, "notes": contents.notes}
        output.json(listing | {"command": command, "obstacle": contents.obstacle})
        return
    counts = pd.DataFrame(contents.counts).T.set_axis(_HEADINGS, axis=1)
    table = counts.loc[:, counts.any()].map("{:,}".format).to_string(col_space=9)
    output.text("\n".join([*contents.notes, "", table, "", "To fit one:", f"  {command}"]))
    if contents.obstacle:
        output.text(f"But first: {contents.obstacle}")


def _fit_command(reading: LabFileOptions, contents: Overview) -> str:
    """Return the command that fits the overview's example analyte, with --log if it is positive."""
    example = contents.options
    words = ["censspatial", "fit", str(reading.file)]
    for name in _SINGLE_VALUED:
        if (value := getattr(example, name)) is not None:
            words += [flag_of(name), str(value)]
    for name in ("coords", "coord_scale"):
        if values := getattr(example, name):
            words += [flag_of(name), *map(str, values)]
    words += [flag_of(name) for name in ("lonlat", "negative_is_limit") if getattr(example, name)]
    words += ["--side", example.side] if example.side != "left" else []
    for condition in example.where:
        for text in condition.values:
            words += ["--where", condition.column + ("!=" if condition.excludes else "=") + text]
    words += [f"--missing={code}" for code in reading.missing or ()]
    words += [f"--flag-means={text}" for text in reading.flag_means or ()]
    if contents.samples is None or (contents.samples.response.upper > 0).all():
        words.append("--log")
    return shlex.join(words)
