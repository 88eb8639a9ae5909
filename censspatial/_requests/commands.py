"""The request of each command. The help shows its docstring, then its options in order."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated as A

from censspatial._requests import options
from censspatial._requests.declaration import Option
from censspatial._requests.options import Texts


@dataclass(frozen=True, kw_only=True)
class DemoRequest:
    """Fit a simulated lab sheet and write its report."""

    out: options.Folder = None
    overwrite: options.Overwrite = False


@dataclass(frozen=True, kw_only=True)
class DioxinRequest:
    """Reproduce the paper's Missouri table and convergence plots."""

    out: options.Folder = None
    full: A[bool, Option("Also run the two rows with 100,000 draws.")] = False
    seed: options.Seed = 0
    overwrite: options.Overwrite = False


@dataclass(frozen=True, kw_only=True)
class InspectRequest:
    """Say what was understood in a file. With no column named, list its analytes."""

    reading: options.LabFileOptions
    json: options.Json = False


@dataclass(frozen=True, kw_only=True)
class FitRequest:
    """Fit a file. With --out, write the model, tables and a report."""

    reading: options.LabFileOptions
    model: options.ModelOptions = field(default_factory=options.ModelOptions)
    fitting: options.FittingOptions = field(default_factory=options.FittingOptions)
    auto: A[bool, Option("Choose the trend and covariance, on the ranks.")] = False
    roles: options.RoleOptions = field(default_factory=options.RoleOptions)
    crs: options.Crs = None
    raster: options.Rasters = None
    threshold: A[
        Texts, Option("The report's level of concern; one for each analyte.", "[NAME=]T")
    ] = None
    report: options.ReportOptions = field(default_factory=options.ReportOptions)
    seed: options.Seed = None
    parallel: options.ParallelOptions = field(default_factory=options.ParallelOptions)
    out: options.Folder = None
    overwrite: options.Overwrite = False
    json: options.Json = False


@dataclass(frozen=True, kw_only=True)
class PredictRequest:
    """Predict from a saved model, at sites or on a grid."""

    model: options.SavedModel
    out: A[Path, Option("A .csv, .gpkg, .geojson or, for a grid, .tif file.", "PATH")]
    at: A[Path | None, Option("A table of sites.", "FILE")] = None
    grid: A[int | None, Option("N by N cells over the survey.", "N")] = None
    threshold: A[list[float] | None, Option("Add the chance above T.", "T")] = None
    cell_size: A[float | None, Option("Square cells, in the coordinates' units.", "SIZE")] = None
    boundary: options.Boundary = None
    bands: A[Texts, Option("The columns that a .tif holds.", "NAME,...")] = None
    hold: options.Hold = None
    raster: options.Rasters = None
    parameter_uncertainty: A[
        str, Option("Which estimates are taken as uncertain.", "all|trend|none")
    ] = "all"
    crs: options.Crs = None
    format: options.FormatOptions = field(default_factory=options.FormatOptions)
    seed: options.Seed = None
    parallel: options.ParallelOptions = field(default_factory=options.ParallelOptions)
    overwrite: options.Overwrite = False


@dataclass(frozen=True, kw_only=True)
class AssessRequest:
    """Each region's mean, its upper limit, and the share above a threshold."""

    model: options.SavedModel
    threshold: options.Threshold
    regions: options.Regions = None
    hold: options.Hold = None
    raster: options.Rasters = None
    crs: options.Crs = None
    depths: options.Depths = None
    times: A[Texts, Option("A row for this date. Repeat it for several.", "DATE")] = None
    n_times: A[int | None, Option("Rows for N dates over the record.", "N", minimum=1)] = None
    mass: options.MassOptions = field(default_factory=options.MassOptions)
    seed: options.Seed = None
    table: options.TableOptions = field(default_factory=options.TableOptions)


@dataclass(frozen=True, kw_only=True)
class ZonesRequest:
    """Where the level is above, or below, a threshold everywhere at once."""

    model: options.SavedModel
    threshold: options.Threshold
    probability: A[float, Option("That a whole zone is on its side.", "P")] = 0.95
    map: options.MapOptions = field(default_factory=options.MapOptions)
    crs: options.Crs = None
    seed: options.Seed = None
    table: options.TableOptions = field(default_factory=options.TableOptions)


@dataclass(frozen=True, kw_only=True)
class SiteTrendsRequest:
    """Each well's change per year."""

    model: options.SavedModel
    threshold: A[float | None, Option("Add the chance above T now.", "T")] = None
    since: A[str | None, Option("Only the record from this date.", "DATE")] = None
    crs: options.Crs = None
    seed: options.Seed = None
    table: options.TableOptions = field(default_factory=options.TableOptions)


@dataclass(frozen=True, kw_only=True)
class NextSamplesRequest:
    """The places where new samples would settle most."""

    model: options.SavedModel
    threshold: options.Threshold
    k: A[int, Option("How many.", "K", minimum=1, short_flag="-k")] = 10
    map: options.MapOptions = field(default_factory=options.MapOptions)
    crs: options.Crs = None
    seed: options.Seed = None
    table: options.TableOptions = field(default_factory=options.TableOptions)


@dataclass(frozen=True, kw_only=True)
class SpareSitesRequest:
    """The wells, from the one whose loss would matter least."""

    model: options.SavedModel
    threshold: options.Threshold
    map: options.MapOptions = field(default_factory=options.MapOptions)
    crs: options.Crs = None
    seed: options.Seed = None
    table: options.TableOptions = field(default_factory=options.TableOptions)


# A question is asked of a saved model, and answered with a table.
QuestionRequest = (
    AssessRequest | ZonesRequest | SiteTrendsRequest | NextSamplesRequest | SpareSitesRequest
)
AnyRequest = (
    DemoRequest | DioxinRequest | InspectRequest | FitRequest | PredictRequest | QuestionRequest
)
COMMAND_NAMES: dict[type[AnyRequest], str] = {
    DemoRequest: "demo",
    DioxinRequest: "dioxin",
    InspectRequest: "inspect",
    FitRequest: "fit",
    PredictRequest: "predict",
    AssessRequest: "assess",
    ZonesRequest: "zones",
    SiteTrendsRequest: "site-trends",
    NextSamplesRequest: "next-samples",
    SpareSitesRequest: "spare-sites",
}
