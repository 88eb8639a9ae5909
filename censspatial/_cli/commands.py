"""The commands and their options."""

from inspect import signature
from pathlib import Path
from typing import Annotated as A

import typer
from typer import Option

from censspatial._cli.options import (
    Analyte,
    Boundary,
    Coords,
    Crs,
    Decimal,
    Depths,
    Encoding,
    File,
    FlagMeans,
    Flags,
    Folder,
    Hold,
    Jobs,
    Json,
    LengthUnit,
    Limit,
    LimitValue,
    LonLat,
    Lower,
    Missing,
    Model,
    Negative,
    On,
    Overwrite,
    Porosity,
    Rasters,
    Regions,
    Scale,
    Scheduler,
    Seed,
    Sheet,
    Side,
    Sites,
    Table,
    Texts,
    Thickness,
    Threshold,
    ToUnits,
    Units,
    Upper,
    Value,
    Where,
)
from censspatial._version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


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
    noise: A[
        str | None,
        Option(metavar="NAME", help="normal; or t or t:4, which discount outliers."),
    ] = None,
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
    auto: A[bool, Option("--auto", help="Choose the transform, trend and covariance.")] = False,
    time: A[str | None, Option(metavar="COL", help="The dates of the samples.")] = None,
    depth: A[str | None, Option(metavar="COL", help="Their depths.")] = None,
    site: A[str | None, Option(metavar="COL", help="The names of their wells or sites.")] = None,
    crs: Crs = None,
    raster: Rasters = None,
    threshold: A[
        Texts,
        Option(metavar="[NAME=]T", help="The report's level of concern; one for each analyte."),
    ] = None,
    hold: Hold = None,
    title: A[str | None, Option(metavar="TEXT", help="The report's title.")] = None,
    boundary: Boundary = None,
    regions: Regions = None,
    depths: Depths = None,
    porosity: Porosity = None,
    thickness: Thickness = None,
    length_unit: LengthUnit = None,
    seed: Seed = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    out: Folder = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Fit a file. With --out, write the model, tables and a report."""
    given = dict(locals())
    from censspatial._cli.fitting import run_fit

    run_fit(given)


@app.command()
def predict(
    model: Model,
    out: A[Path, Option(metavar="PATH", help="A .csv, .gpkg, .geojson or, for a grid, .tif file.")],
    at: A[Path | None, Option(metavar="FILE", help="A table of sites.")] = None,
    grid: A[int | None, Option(metavar="N", help="N by N cells over the survey.")] = None,
    threshold: A[list[float] | None, Option(metavar="T", help="Add the chance above T.")] = None,
    cell_size: A[
        float | None, Option(metavar="SIZE", help="Square cells, in the coordinates' units.")
    ] = None,
    boundary: Boundary = None,
    bands: A[Texts, Option(metavar="NAME,...", help="The columns that a .tif holds.")] = None,
    hold: Hold = None,
    raster: Rasters = None,
    parameter_uncertainty: A[
        str, Option(metavar="all|trend|none", help="Which estimates are taken as uncertain.")
    ] = "all",
    crs: Crs = None,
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


def _ask(question: str, given: dict[str, object]) -> None:
    from censspatial._cli.questions import run_question

    run_question(question, given)


@app.command()
def assess(
    model: Model,
    threshold: Threshold,
    regions: Regions = None,
    hold: Hold = None,
    raster: Rasters = None,
    crs: Crs = None,
    depths: Depths = None,
    times: A[
        Texts, Option(metavar="DATE", help="A row for this date. Repeat it for several.")
    ] = None,
    n_times: A[
        int | None, Option(metavar="N", min=1, help="Rows for N dates over the record.")
    ] = None,
    porosity: Porosity = None,
    thickness: Thickness = None,
    length_unit: LengthUnit = None,
    seed: Seed = None,
    out: Table = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Each region's mean, its upper limit, and the share above a threshold."""
    _ask("assess", dict(locals()))


@app.command()
def zones(
    model: Model,
    threshold: Threshold,
    probability: A[float, Option(metavar="P", help="That a whole zone is on its side.")] = 0.95,
    boundary: Boundary = None,
    hold: Hold = None,
    raster: Rasters = None,
    crs: Crs = None,
    seed: Seed = None,
    out: Table = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Where the level is above, or below, a threshold everywhere at once."""
    _ask("zones", dict(locals()))


@app.command()
def site_trends(
    model: Model,
    threshold: A[float | None, Option(metavar="T", help="Add the chance above T now.")] = None,
    since: A[str | None, Option(metavar="DATE", help="Only the record from this date.")] = None,
    crs: Crs = None,
    seed: Seed = None,
    out: Table = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Each well's change per year."""
    _ask("site_trends", dict(locals()))


@app.command()
def next_samples(
    model: Model,
    threshold: Threshold,
    k: A[int, Option("-k", "--k", metavar="K", min=1, help="How many.")] = 10,
    boundary: Boundary = None,
    hold: Hold = None,
    raster: Rasters = None,
    crs: Crs = None,
    seed: Seed = None,
    out: Table = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """The places where new samples would settle most."""
    _ask("next_samples", dict(locals()))


@app.command()
def spare_sites(
    model: Model,
    threshold: Threshold,
    boundary: Boundary = None,
    hold: Hold = None,
    raster: Rasters = None,
    crs: Crs = None,
    seed: Seed = None,
    out: Table = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """The wells, from the one whose loss would matter least."""
    _ask("spare_sites", dict(locals()))
