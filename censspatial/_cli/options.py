"""The options that several commands share."""

from pathlib import Path
from typing import Annotated as A

from typer import Argument, Option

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
Model = A[Path, Argument(help="A saved model, or the folder of fit --out.", metavar="MODEL")]
Threshold = A[float, Option(metavar="T", help="The level of concern, in the results' units.")]
Hold = A[Texts, Option(metavar="COL=VALUE", help="The date, depth or so on to map.")]
Rasters = A[Texts, Option(metavar="COL=FILE", help="A covariate's values, from a GeoTIFF.")]
Crs = A[str | None, Option(metavar="CODE", help="The coordinates' system, such as EPSG:32615.")]
Boundary = A[Path | None, Option(metavar="FILE", help="A polygon to keep within.")]
Regions = A[Path | None, Option(metavar="FILE", help="Polygons, each to be assessed.")]
Depths = A[tuple[float, float] | None, Option(metavar="TOP BOTTOM", help="Assess this volume.")]
Porosity = A[float | None, Option(metavar="P", help="From 0 to 1, for a plume's mass.")]
Thickness = A[float | None, Option(metavar="H", help="The aquifer's, for a plume's mass.")]
LengthUnit = A[
    str | None, Option(metavar="m|ft", help="Of coordinates and thickness; gives a mass in kg.")
]
Table = A[Path | None, Option(metavar="PATH", help="A .csv, .gpkg or .geojson file.")]
