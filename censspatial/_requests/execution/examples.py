"""The ``demo`` and ``dioxin`` requests."""

import shlex
import time
from collections.abc import Collection
from itertools import count
from pathlib import Path

import pandas as pd

from censspatial import datasets
from censspatial._api.model import CensoredSpatialModel
from censspatial._api.results import CensoredSpatialResults
from censspatial._files.saving.atomic import atomic_path
from censspatial._report.folder import FILES, check_folder
from censspatial._report.tables import write_csv
from censspatial._requests import options
from censspatial._requests.commands import DemoRequest, DioxinRequest, FitRequest
from censspatial._requests.execution.fitting import FitJob
from censspatial._requests.output import Output

_DIOXIN_TABLE = "table.csv"
_METHODS_BY_PLOT = {
    "convergence-em.png": ("em",),
    "convergence-mcem.png": ("mcem",),
    "convergence-saem.png": ("saem", "saem-ss"),
}
_FIT_STATISTICS = ("llf", "llf_se", "aic", "bic")


def _unused_folder(folder: Path, file_names: Collection[str], overwrite: bool) -> Path:
    """Return ``folder``, or a numbered one beside it if files that must be kept are in it."""
    check_folder(folder, overwrite=True)
    candidate, numbers = folder, count(2)
    while not overwrite and any((candidate / name).exists() for name in file_names):
        candidate = Path(f"{folder.resolve()}-{next(numbers)}")
    return candidate


def run_demo(request: DemoRequest, output: Output) -> bool:
    """Fit and report the simulated lab sheet, and return whether the fit converged."""
    sheet = datasets.demo_path()
    command = (
        f"fit {sheet.name} --value Arsenic --coords Easting Northing --log "
        "--threshold 10 --length-unit m --seed 0 --out results"
    )
    output.text(f"The demo fits a simulated lab sheet, {sheet}, as this would:")
    output.text(f"  censspatial {command}\n")
    fit = FitRequest(
        reading=options.LabFileOptions(
            file=sheet, value=["Arsenic"], coords=["Easting", "Northing"]
        ),
        model=options.ModelOptions(log=True),
        threshold=["10"],
        report=options.ReportOptions(mass=options.MassOptions(length_unit="m")),
        seed=0,
        out=_unused_folder(request.out or Path("censspatial-demo"), FILES, request.overwrite),
        overwrite=request.overwrite,
    )
    return FitJob(fit, output, shlex.split(command)).run()


def _dioxin_fits(request: DioxinRequest) -> tuple[pd.DataFrame, dict[str, CensoredSpatialResults]]:
    """Repeat the paper's fits. Return a table of them beside the published rows, and the fits."""
    model = CensoredSpatialModel.from_formula(
        "TCDD ~ 1",
        datasets.load_missouri(),
        ["xcoord", "ycoord"],
        censored="cens",
        transform="log",
        coord_scale=(0.01, 1),
    )
    published, rows, fits, seed = datasets.missouri_published(), [], {}, request.seed
    # Starting from the substitution fit leaves the algorithms a way to go, which the plots show.
    start = model.fit_substituted(rng=seed).params
    model.fit(rng=seed).llf  # noqa: B018  This compiles the kernels before anything is timed.
    for name, keywords in {**published["options"], "auto": {}}.items():
        if name in published.index:
            figures = published.drop(columns="options").loc[name].to_dict()
            seconds = 60 * figures.pop("minutes")
            rows.append({"fit": name, "source": "published", "seconds": seconds, **figures})
        if request.full or keywords.get("n_samples") != 10**5:
            began = time.perf_counter()
            fits[name] = fit = model.fit(start=start if keywords else None, rng=seed, **keywords)
            figures = {key: getattr(fit, key) for key in _FIT_STATISTICS}
            figures["seconds"] = time.perf_counter() - began
            source = "ours" if fit.converged else "not converged"
            rows.append({"fit": name, "source": source, **fit.params, **figures})
    columns = ["fit", "source", *model.param_names, *_FIT_STATISTICS, "seconds"]
    return pd.DataFrame(rows)[columns], fits


def run_dioxin(request: DioxinRequest, output: Output) -> None:
    """Show the paper's Missouri table beside our fits, and save it with the convergence plots."""
    from matplotlib.figure import Figure

    from censspatial._drawing.trace import trace, trace_axes

    folder = request.out or Path("censspatial-dioxin")
    folder = _unused_folder(folder, [_DIOXIN_TABLE, *_METHODS_BY_PLOT], request.overwrite)
    table, fits = _dioxin_fits(request)
    formats = {"seconds": "{:,.1f}".format, "llf_se": "{:.4f}".format}
    indexed = table.set_index(["fit", "source"])
    output.text("Missouri dioxin: log(TCDD) at (xcoord / 100, ycoord), exponential correlation\n")
    output.text(indexed.to_string(float_format="{:.3f}".format, formatters=formats, na_rep=""))
    output.text(
        "\nThe published log-likelihoods carry Monte Carlo noise, so some lie above the maximum."
        "\nThe published SAEM rows stopped short of it. Their times are from another machine."
    )
    if not request.full:
        output.text("The rows with 100,000 draws take a few minutes: run them with --full.")

    folder.mkdir(parents=True, exist_ok=True)
    with atomic_path(folder / _DIOXIN_TABLE, overwrite=request.overwrite) as path:
        write_csv(table, path)
    for file_name, methods in _METHODS_BY_PLOT.items():
        figure = Figure(layout="constrained")
        plotted = {name: fit for name, fit in fits.items() if fit.method in methods}
        trace(plotted, axes=trace_axes(figure, 4))
        with atomic_path(folder / file_name, overwrite=request.overwrite) as path:
            figure.savefig(path, dpi=130)
    output.text(f"\nThe table and the convergence plots are in {folder}")
