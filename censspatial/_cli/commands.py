"""The commands and their options."""

from inspect import signature
from pathlib import Path
from typing import Annotated as A

import typer
from typer import Argument, Option

from censspatial._version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Texts = list[str] | None
File = A[
    Path,
    Argument(
        help="Text, a workbook, AGS4, GIS points or Parquet, of up to 1 GB; - for standard input.",
        metavar="FILE",
    ),
]
Coords = A[Texts, Option(metavar="X Y", help="One to three columns of coordinates.")]
Value = A[Texts, Option(metavar="COL", help="The results. Repeat it for several analytes.")]
Flags = A[Texts, Option(metavar="COL", help="Flags such as 1, TRUE, U or <; one for each value.")]
Limit = A[Texts, Option(metavar="COL", help="Detection limits; one for each value.")]
Lower = A[Texts, Option(metavar="COL", help="Lower bounds; one for each value.")]
Upper = A[Texts, Option(metavar="COL", help="Upper bounds; one for each value.")]
Side = A[str, Option(metavar="left|right", help="Whether a true flag means below or above.")]
LonLat = A[bool, Option("--lonlat", help="The coordinates are longitude and latitude.")]
Scale = A[list[float] | None, Option(metavar="SX SY", help="A factor for each coordinate.")]
Where = A[
    Texts,
    Option(
        metavar="COL=VALUE",
        help="Keep only these rows; COL!=VALUE drops them. A repeated COL means 'or'.",
    ),
]
Analyte = A[
    Texts,
    Option(metavar="NAME", help="The analyte; enough for an agency's file. Repeat it for several."),
]
Sites = A[str | None, Option(metavar="FILE", help="A file or sheet with the sites' coordinates.")]
On = A[str | None, Option(metavar="COL", help="The column of site names that joins them.")]
FlagMeans = A[
    Texts, Option(metavar="CODE=below|above|exact|missing", help="What a flag stands for.")
]
LimitValue = A[
    list[float] | None,
    Option(
        metavar="NUMBER", help="The limit of non-detects that state none; one for each analyte."
    ),
]
Units = A[Texts, Option(metavar="COL", help="The results' units, if they are not found.")]
ToUnits = A[Texts, Option(metavar="UNIT", help="Convert results and limits, as to ug/l.")]
Missing = A[Texts, Option(metavar="CODE", help="A code that stands for no result.")]
Negative = A[bool, Option("--negative-is-limit", help="Read -0.5 as below 0.5.")]
Sheet = A[str | None, Option(metavar="NAME", help="A sheet's name, or its position from 1.")]
Encoding = A[str | None, Option(metavar="NAME", help="The text encoding, if not detected.")]
Decimal = A[str | None, Option(metavar=".|,", help="The decimal mark, if not detected.")]
Json = A[bool, Option("--json", help="Print one JSON object and nothing else.")]
Seed = A[int | None, Option(metavar="N", min=0, help="Makes the run repeatable.")]
Folder = A[Path | None, Option(metavar="DIR", help="The folder to write in.")]
Overwrite = A[bool, Option("--overwrite", help="Replace existing output files.")]
Jobs = A[int, Option(metavar="N", help="Local processes; -1 for every core.")]
Scheduler = A[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to work on.")]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"censspatial {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: A[
        bool, Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Maximum-likelihood maps from measurements with non-detects."""


@app.command()
def demo(out: Folder = None, overwrite: Overwrite = False) -> None:
    """Fit a simulated lab sheet and write its report."""
    from censspatial._cli.examples import run_demo

    defaults = {name: each.default for name, each in signature(fit).parameters.items()}
    run_demo(defaults, out, overwrite)


@app.command()
def dioxin(
    out: Folder = None,
    full: A[bool, Option("--full", help="Also run the two rows with 100,000 draws.")] = False,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Reproduce the paper's Missouri table and convergence plots."""
    from censspatial._cli.examples import run_dioxin

    run_dioxin(out, full, seed, overwrite)


@app.command()
def inspect(
    file: File,
    coords: Coords = None,
    value: Value = None,
    lonlat: LonLat = False,
    coord_scale: Scale = None,
    censored: Flags = None,
    side: Side = "left",
    limit: Limit = None,
    lower: Lower = None,
    upper: Upper = None,
    where: Where = None,
    missing: Missing = None,
    negative_is_limit: Negative = False,
    analyte: Analyte = None,
    sites: Sites = None,
    on: On = None,
    flag_means: FlagMeans = None,
    limit_value: LimitValue = None,
    units: Units = None,
    to_units: ToUnits = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    json: Json = False,
) -> None:
    """Say what was understood in a file. With no column named, list its analytes."""
    given = dict(locals())
    if value or lower or upper or analyte:
        from censspatial._cli.analysis import run_inspect

        run_inspect(given)
    else:
        from censspatial._cli.listing import run_listing

        run_listing(given)


@app.command()
def fit(
    file: File,
    coords: Coords = None,
    value: Value = None,
    lonlat: LonLat = False,
    coord_scale: Scale = None,
    censored: Flags = None,
    side: Side = "left",
    limit: Limit = None,
    lower: Lower = None,
    upper: Upper = None,
    where: Where = None,
    missing: Missing = None,
    negative_is_limit: Negative = False,
    analyte: Analyte = None,
    sites: Sites = None,
    on: On = None,
    flag_means: FlagMeans = None,
    limit_value: LimitValue = None,
    units: Units = None,
    to_units: ToUnits = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    log: A[bool, Option("--log", help="Model the logarithm of the results.")] = False,
    transform: A[
        str | None, Option(metavar="NAME", help="log, log10, boxcox (estimated) or boxcox:0.2.")
    ] = None,
    trend: A[str, Option(metavar="TERMS", help="Such as 'depth + C(soil)'.")] = "1",
    covariance: A[
        str,
        Option(
            metavar="TERMS",
            help="A sum of products of space, site, along(COL) and same(COL), such as "
            "'space + same(well) * along(date)'.",
        ),
    ] = "space",
    noise_by: A[str | None, Option(metavar="COL", help="A nugget for each value of COL.")] = None,
    dates: A[
        Texts,
        Option(
            metavar="COL=HOW", help="Settle a doubt: dmy, mdy, ymd, excel, excel1904 or number."
        ),
    ] = None,
    correlation: A[
        str,
        Option(
            metavar="NAME",
            help="exponential, matern, gaussian, powered-exponential, spherical or cauchy; "
            "with a shape as matern:2.5 or matern:estimate.",
        ),
    ] = "exponential",
    anisotropic: A[
        bool, Option("--anisotropic", help="Let the range vary with direction.")
    ] = False,
    fix: A[Texts, Option(metavar="NAME=VALUE", help="Hold a parameter, such as tau2=0.")] = None,
    reml: A[bool, Option("--reml", help="Maximise the restricted likelihood.")] = False,
    method: A[str, Option(metavar="NAME", help="auto, em, mcem, saem or saem-ss.")] = "auto",
    max_iter: A[int | None, Option(metavar="N", help="The most iterations to run.")] = None,
    solver: A[str, Option(metavar="NAME", help="auto, dense or vecchia.")] = "auto",
    n_neighbors: A[int | None, Option(metavar="N", help="Vecchia's neighbours.")] = None,
    checkpoint: A[
        Path | None, Option(metavar="FILE", help="Save progress; resume from it.")
    ] = None,
    threshold: A[float | None, Option(metavar="T", help="For the report's exceedance map.")] = None,
    hold: A[Texts, Option(metavar="COL=VALUE", help="The date, depth or so on to map.")] = None,
    seed: Seed = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    out: Folder = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Fit a file. With --out, write the model, tables and a report."""
    given = dict(locals())
    from censspatial._cli.analysis import run_fit

    run_fit(given)


@app.command()
def predict(
    model: A[Path, Argument(help="A saved model, or the folder of fit --out.", metavar="MODEL")],
    out: A[Path, Option(metavar="PATH", help="A .csv file or, for a grid, a .tif.")],
    at: A[Path | None, Option(metavar="FILE", help="A table of sites.")] = None,
    grid: A[int | None, Option(metavar="N", help="N by N cells over the survey.")] = None,
    threshold: A[list[float] | None, Option(metavar="T", help="Add the chance above T.")] = None,
    hold: A[Texts, Option(metavar="COL=VALUE", help="The date, depth or so on to map.")] = None,
    parameter_uncertainty: A[
        str, Option(metavar="all|trend|none", help="Which estimates are taken as uncertain.")
    ] = "all",
    crs: A[str | None, Option(metavar="CODE", help="For a .tif, such as EPSG:32615.")] = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    seed: Seed = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Predict from a saved model, at sites or on a grid."""
    given = dict(locals())
    from censspatial._cli.prediction import run_predict

    run_predict(given)
