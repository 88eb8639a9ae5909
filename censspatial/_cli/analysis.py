"""``inspect`` and ``fit``."""

from __future__ import annotations

import json
import math
import re
import shlex
import sys
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from censspatial._cli.arguments import (
    Given,
    analytes,
    check_thresholds,
    number,
    pairs,
    perhaps_unlocated,
    resolve_trend,
    transform_of,
)
from censspatial._messages import DataWarning
from censspatial._samples.reader import read_samples
from censspatial._samples.samples import Samples

if TYPE_CHECKING:
    from censspatial._api.results import CensoredSpatialResults


_MODEL_OPTIONS = ("covariance", "noise_by", "correlation", "anisotropic", "solver", "n_neighbors")


class _Run:
    """What is known of each analyte so far. Among several, one that fails spares the others."""

    def __init__(self, given: Given):
        self.given, self.options = given, analytes(given)
        self.several = len(self.options) > 1
        self.errors: dict[str, str] = {}
        self.objects: dict[str, dict[str, Any]] = {}

    def say(self, text: object) -> None:
        if not self.given["json"]:
            print(text, end="\n\n", flush=True)

    def each(self, names: Iterable[str], step: Callable[[str], Any]) -> dict[str, Any]:
        found = {}
        for name in names:
            try:
                found[name] = step(name)
            except ValueError as error:
                self.errors[name] = str(error)
        return found

    def read(self, covariates: list[str]) -> dict[str, Samples]:
        def one(name: str) -> Samples:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DataWarning)  # The notes repeat them.
                options = {"covariates": covariates, **self.options[name]}
                samples = perhaps_unlocated(read_samples, self.given, options)
            self.say(samples.summary())
            left_out = {str(row): reason for row, reason in samples.left_out.items()}
            self.objects[name] = {**samples.counts, "notes": samples.notes, "left_out": left_out}
            self.objects[name]["units"] = samples.units
            return samples

        return self.each(self.options, one)

    def finish(self) -> None:
        if self.given["json"] and self.several:
            kept = {name: found for name, found in self.objects.items() if name not in self.errors}
            print(json.dumps({"analytes": kept, "errors": self.errors}, indent=1))
        elif self.given["json"] and not self.errors:
            print(json.dumps(*self.objects.values(), indent=1))
        if self.errors:
            named = [f"{name}: {text}" for name, text in self.errors.items()]
            raise ValueError("\n".join(named if self.several else self.errors.values()))


def run_inspect(given: Given) -> None:
    run = _Run(given)
    run.read([])
    run.finish()


def _file_names(names: Iterable[str]) -> dict[str, str]:
    """A distinct, harmless file name for each analyte."""
    found: dict[str, str] = {}
    for name in names:
        safe = re.sub(r"[^\w-]+", "_", name).strip("_-")[:60] or "analyte"
        while safe.casefold() in map(str.casefold, found.values()):
            safe += "_"
        found[name] = safe
    return found


def _as_json(results: CensoredSpatialResults) -> dict[str, Any]:
    found: dict[str, Any] = {
        key: {
            name: None if math.isnan(value) else value
            for name, value in getattr(results, key).items()
        }
        for key in ("params", "bse", "params_mc_se")
    }
    keys = "llf", "llf_data", "llf_se", "aic", "bic", "converged", "notes", "method", "seed"
    found |= {key: getattr(results, key) for key in keys}
    found |= {"solver": results.model.solver, "reml": results.reml}
    return found | {key: getattr(results.model.about, key) for key in ("covariance", "transform")}


def run_fit(given: Given, command: str | None = None) -> None:
    from censspatial._api.many import fit_many
    from censspatial._api.model import CensoredSpatialModel
    from censspatial._cli.columns import held_values
    from censspatial._report.folder import REPORT, check_folder, write_folder

    run = _Run(given)
    transform = transform_of(given)
    names = _file_names(run.options)
    folders = (
        {n: given["out"] / safe if run.several else given["out"] for n, safe in names.items()}
        if given["out"]
        else {}
    )
    for folder in folders.values():
        check_folder(folder, given["overwrite"])
    if given["hold"] and not folders:
        raise ValueError("--hold is for the report's maps, so it needs --out.")
    if given["threshold"] is not None:
        check_thresholds([given["threshold"]], transform)
    fixed = {
        name: number(text, f"--fix {name}") for name, text in pairs(given["fix"], "--fix").items()
    }
    trend, covariates = resolve_trend(given)

    samples = run.read(covariates)
    options = {name: given[name] for name in _MODEL_OPTIONS}
    options |= {"trend": trend, "transform": transform, "dates": pairs(given["dates"], "--dates")}
    held = {}

    def build(name: str) -> CensoredSpatialModel:
        model = CensoredSpatialModel.from_samples(samples[name], **options)
        held[name] = model.typical_values | held_values(model, given["hold"])
        if given["hold"]:
            model.check_hold(held[name])  # What the maps would refuse is refused before the fit.
        return model

    models = run.each(samples, build)
    saved = given["checkpoint"] and {
        name: Path(f"{given['checkpoint']}.{names[name]}") if run.several else given["checkpoint"]
        for name in models
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* could not be fitted")  # It is reported at the end.
        fits = fit_many(
            models,
            n_jobs=given["jobs"],
            scheduler=given["scheduler"],
            checkpoints=saved,
            rng=given["seed"],
            method=given["method"],
            max_iter=given["max_iter"],
            fixed=fixed,
            reml=given["reml"],
        )
    run.errors |= fits.errors

    def report(name: str) -> None:
        results = fits[name]
        run.objects[name] |= _as_json(results)
        if not given["json"]:
            run.say(results.summary())
        if folders:
            seed = [] if given["seed"] is not None else ["--seed", str(results.seed)]
            write_folder(
                folders[name],
                results,
                samples[name],
                source=given["file"].name,
                command=command or shlex.join(["censspatial", *sys.argv[1:], *seed]),
                threshold=given["threshold"],
                hold=held[name],
                overwrite=given["overwrite"],
            )
            run.say(f"Report: {folders[name] / REPORT}")

    run.each(fits, report)
    run.finish()
    if not all(results.converged for results in fits.values()):
        sys.exit(3)
