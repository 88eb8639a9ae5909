"""``demo`` and ``dioxin``."""

import time
from collections.abc import Iterable
from itertools import count
from pathlib import Path

import pandas as pd

from censspatial import datasets
from censspatial._api.model import CensoredSpatialModel
from censspatial._cli.arguments import Given
from censspatial._cli.fitting import run_fit
from censspatial._files.saving.atomic import atomic_path
from censspatial._report.folder import FILES, check_folder
from censspatial._report.tables import write_csv

_GROUPS = {"em": ("em",), "mcem": ("mcem",), "saem": ("saem", "saem-ss")}
_DIOXIN_FILES = ["table.csv", *(f"convergence-{group}.png" for group in _GROUPS)]


def _unused(folder: Path, names: Iterable[str], overwrite: bool) -> Path:
    """``folder``, or a numbered one beside it if an earlier run's files are there."""
    check_folder(folder, overwrite=True)
    options = (folder if k == 1 else Path(f"{folder.resolve()}-{k}") for k in count(1))
    return next(
        each for each in options if overwrite or not any((each / name).exists() for name in names)
    )


def run_demo(defaults: Given, out: Path | None, overwrite: bool) -> None:
    """``defaults`` are those of ``fit``'s options."""
    sheet = datasets.demo_path()
    command = (
        f"censspatial fit {sheet.name} --value Arsenic --coords Easting Northing --log "
        "--threshold 10 --length-unit m --seed 0 --out results"
    )
    print(f"The demo fits a simulated lab sheet, {sheet}, as this would:\n  {command}\n")
    given = dict(defaults)
    given |= {"file": sheet, "value": ["Arsenic"], "coords": ["Easting", "Northing"], "log": True}
    given |= {"threshold": ["10"], "length_unit": "m", "seed": 0, "overwrite": overwrite}
    run_fit(given | {"out": _unused(out or Path("censspatial-demo"), FILES, overwrite)}, command)


def run_dioxin(out: Path | None, full: bool, seed: int | None, overwrite: bool) -> None:
    folder = _unused(out or Path("censspatial-dioxin"), _DIOXIN_FILES, overwrite)
    model = CensoredSpatialModel.from_formula(
        "TCDD ~ 1",
        datasets.load_missouri(),
        ["xcoord", "ycoord"],
        censored="cens",
        transform="log",
        coord_scale=(0.01, 1),
    )
    published, rows, fits = datasets.missouri_published(), [], {}
    # Starting from the substitution fit leaves the algorithms a way to go, which the plots show.
    start = model.fit_substituted(rng=seed).params
    model.fit(rng=seed).llf  # noqa: B018  Compiles the kernels before anything is timed.
    for name, options in {**published["options"], "auto": {}}.items():
        if name in published.index:
            figures = published.drop(columns="options").loc[name].to_dict()
            rows.append(
                {
                    "fit": name,
                    "source": "published",
                    "seconds": 60 * figures.pop("minutes"),
                    **figures,
                }
            )
        if full or options.get("n_samples") != 10**5:
            began = time.perf_counter()
            fits[name] = fit = model.fit(start=start if options else None, rng=seed, **options)
            figures = {key: getattr(fit, key) for key in ("llf", "llf_se", "aic", "bic")}
            source = "ours" if fit.converged else "not converged"
            rows.append(
                {
                    "fit": name,
                    "source": source,
                    **fit.params,
                    **figures,
                    "seconds": time.perf_counter() - began,
                }
            )
    table = pd.DataFrame(rows)[
        ["fit", "source", *model.param_names, "llf", "llf_se", "aic", "bic", "seconds"]
    ]
    formats = {"seconds": "{:,.1f}".format, "llf_se": "{:.4f}".format}
    print("Missouri dioxin: log(TCDD) at (xcoord / 100, ycoord), exponential correlation\n")
    print(
        table.set_index(["fit", "source"]).to_string(
            float_format="{:.3f}".format, formatters=formats, na_rep=""
        )
    )
    print(
        "\nThe published log-likelihoods carry Monte Carlo noise, so some lie above the maximum."
        "\nThe published SAEM rows stopped short of it. Their times are from another machine."
    )
    if not full:
        print("The rows with 100,000 draws take a few minutes: run them with --full.")

    from matplotlib.figure import Figure

    from censspatial._drawing.trace import trace, trace_axes

    folder.mkdir(parents=True, exist_ok=True)
    with atomic_path(folder / _DIOXIN_FILES[0], overwrite=overwrite) as path:
        write_csv(table, path)
    for name, methods in zip(_DIOXIN_FILES[1:], _GROUPS.values(), strict=True):
        drawing = Figure(layout="constrained")
        trace(
            {key: fit for key, fit in fits.items() if fit.method in methods},
            axes=trace_axes(drawing, 4),
        )
        with atomic_path(folder / name, overwrite=overwrite) as path:
            drawing.savefig(path, dpi=130)
    print(f"\nThe table and the convergence plots are in {folder}")
