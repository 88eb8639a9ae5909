"""The options, and the groups of options, of which requests are composed."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated as A

from censspatial._requests.declaration import Option

Texts = list[str] | None  # An option of this type may be repeated.

SavedModel = A[
    Path, Option("A saved model, or the folder of fit --out.", "MODEL", is_positional=True)
]
Threshold = A[float, Option("The level of concern, in the results' units.", "T")]
Hold = A[Texts, Option("The date, depth or so on to map.", "COL=VALUE")]
Rasters = A[Texts, Option("A covariate's values, from a GeoTIFF.", "COL=FILE")]
Crs = A[str | None, Option("The coordinates' system, such as EPSG:32615.", "CODE")]
Boundary = A[Path | None, Option("A polygon to keep within.", "FILE")]
Regions = A[Path | None, Option("Polygons, each to be assessed.", "FILE")]
Depths = A[tuple[float, float] | None, Option("Assess this volume.", "TOP BOTTOM")]
Seed = A[int | None, Option("Makes the run repeatable.", "N", minimum=0)]
Folder = A[Path | None, Option("The folder to write in.", "DIR")]
Overwrite = A[bool, Option("Replace existing output files.")]
Json = A[bool, Option("Print one JSON object and nothing else.")]


@dataclass(frozen=True, kw_only=True)
class FormatOptions:
    """The options that say how to open a file of tables."""

    sheet: A[str | None, Option("A sheet's name, or its position from 1.", "NAME")] = None
    encoding: A[str | None, Option("The text encoding, if not detected.", "NAME")] = None
    decimal: A[str | None, Option("The decimal mark, if not detected.", ".|,")] = None


@dataclass(frozen=True, kw_only=True)
class LabFileOptions:
    """A file, and the arguments of `read_samples` for one or several of its analytes."""

    file: A[
        Path,
        Option(
            "Text, a workbook, AGS4, GIS points or Parquet, of up to 1 GB; - for standard input.",
            "FILE",
            is_positional=True,
        ),
    ]
    coords: A[Texts, Option("One to three columns of coordinates.", "X Y")] = None
    value: A[Texts, Option("The results. Repeat it for several analytes.", "COL")] = None
    lonlat: A[bool, Option("The coordinates are longitude and latitude.")] = False
    coord_scale: A[list[float] | None, Option("A factor for each coordinate.", "SX SY")] = None
    censored: A[Texts, Option("Flags such as 1, TRUE, U or <; one for each value.", "COL")] = None
    side: A[str, Option("Whether a true flag means below or above.", "left|right")] = "left"
    limit: A[Texts, Option("Detection limits; one for each value.", "COL")] = None
    lower: A[Texts, Option("Lower bounds; one for each value.", "COL")] = None
    upper: A[Texts, Option("Upper bounds; one for each value.", "COL")] = None
    where: A[
        Texts,
        Option(
            "Keep only these rows; COL!=VALUE drops them. A repeated COL means 'or'.", "COL=VALUE"
        ),
    ] = None
    missing: A[Texts, Option("A code that stands for no result.", "CODE")] = None
    negative_is_limit: A[bool, Option("Read -0.5 as below 0.5.")] = False
    analyte: A[
        Texts, Option("The analyte; enough for an agency's file. Repeat it for several.", "NAME")
    ] = None
    sites: A[str | None, Option("A file or sheet with the sites' coordinates.", "FILE")] = None
    on: A[str | None, Option("The column of site names that joins them.", "COL")] = None
    flag_means: A[Texts, Option("What a flag stands for.", "CODE=below|above|exact|missing")] = None
    limit_value: A[
        list[float] | None,
        Option("The limit of non-detects that state none; one for each analyte.", "NUMBER"),
    ] = None
    units: A[Texts, Option("The results' units, if they are not found.", "COL")] = None
    to_units: A[Texts, Option("Convert results and limits, as to ug/l.", "UNIT")] = None
    format: FormatOptions = field(default_factory=FormatOptions)


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """The options that choose a model's transform, trend, covariance and noise."""

    log: A[bool, Option("Model the logarithm of the results.")] = False
    transform: A[
        str | None, Option("ranks, log, log10, boxcox (estimated) or boxcox:0.2.", "NAME")
    ] = None
    trend: A[str, Option("Such as 'depth + C(soil)'.", "TERMS")] = "1"
    covariance: A[
        str,
        Option(
            "A sum of products of space, site, along(COL) and same(COL), such as "
            "'space + same(well) * along(date)'.",
            "TERMS",
        ),
    ] = "space"
    noise: A[str | None, Option("normal; or t or t:4, which discount outliers.", "NAME")] = None
    noise_by: A[str | None, Option("A nugget for each value of COL.", "COL")] = None
    targeted: A[str | None, Option("Yes for a sample placed on suspicion.", "COL")] = None
    dates: A[
        Texts, Option("Settle a doubt: dmy, mdy, ymd, excel, excel1904 or number.", "COL=HOW")
    ] = None
    correlation: A[
        str,
        Option(
            "exponential, matern, gaussian, powered-exponential, spherical or cauchy; "
            "with a shape as matern:2.5 or matern:estimate.",
            "NAME",
        ),
    ] = "exponential"
    anisotropic: A[bool, Option("Let the range vary with direction.")] = False


@dataclass(frozen=True, kw_only=True)
class FittingOptions:
    """The options that say how a model's parameters are estimated."""

    fix: A[Texts, Option("Hold a parameter, such as tau2=0.", "NAME=VALUE")] = None
    reml: A[bool, Option("Maximise the restricted likelihood.")] = False
    method: A[str, Option("auto, em, mcem, saem or saem-ss.", "NAME")] = "auto"
    max_iter: A[int | None, Option("The most iterations to run.", "N")] = None
    solver: A[str, Option("auto, dense or vecchia.", "NAME")] = "auto"
    n_neighbors: A[int | None, Option("Vecchia's neighbours.", "N")] = None
    checkpoint: A[Path | None, Option("Save progress; resume from it.", "FILE")] = None


@dataclass(frozen=True, kw_only=True)
class RoleOptions:
    """The columns that hold each sample's time, depth and site."""

    time: A[str | None, Option("The dates of the samples.", "COL")] = None
    depth: A[str | None, Option("Their depths.", "COL")] = None
    site: A[str | None, Option("The names of their wells or sites.", "COL")] = None


@dataclass(frozen=True, kw_only=True)
class MassOptions:
    """The arguments of ``assess`` that turn concentrations into a plume's mass."""

    porosity: A[float | None, Option("From 0 to 1, for a plume's mass.", "P")] = None
    thickness: A[float | None, Option("The aquifer's, for a plume's mass.", "H")] = None
    length_unit: A[
        str | None, Option("Of coordinates and thickness; gives a mass in kg.", "m|ft")
    ] = None


@dataclass(frozen=True, kw_only=True)
class ReportOptions:
    """The options that have a meaning only if a report is written."""

    hold: Hold = None
    title: A[str | None, Option("The report's title.", "TEXT")] = None
    boundary: Boundary = None
    regions: Regions = None
    depths: Depths = None
    mass: MassOptions = field(default_factory=MassOptions)


@dataclass(frozen=True, kw_only=True)
class MapOptions:
    """The area that a question is about, and the values of the model's other columns there."""

    boundary: Boundary = None
    hold: Hold = None
    raster: Rasters = None


@dataclass(frozen=True, kw_only=True)
class ParallelOptions:
    """The options that spread the work over processes or a cluster."""

    jobs: A[int, Option("Local processes; -1 for every core.", "N")] = 1
    scheduler: A[str | None, Option("A Dask scheduler to work on.", "ADDRESS")] = None


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """The options that say how the table that answers a question is shown and saved."""

    out: A[Path | None, Option("A .csv, .gpkg or .geojson file.", "PATH")] = None
    overwrite: Overwrite = False
    json: Json = False
