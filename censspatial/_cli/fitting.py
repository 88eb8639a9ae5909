"""``fit``."""

import math
import re
import sys
import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from censspatial._api.many import fit_many
from censspatial._api.model import CensoredSpatialModel
from censspatial._api.results import CensoredSpatialResults
from censspatial._api.selection import Selection, select
from censspatial._cli import typed
from censspatial._cli.analysis import Run
from censspatial._cli.arguments import (
    Given,
    check_thresholds,
    number,
    pairs,
    resolve_trend,
    thresholds_of,
    transform_of,
)
from censspatial._cli.columns import held_values, sampled_rasters
from censspatial._files.tables.headers import fold
from censspatial._report.brief import Brief
from censspatial._report.folder import REPORT, SUMMARY, check_folder, write_folder, write_summary
from censspatial._samples.roles import guessed_roles
from censspatial._samples.samples import Samples

_ROLES = ("time", "depth", "site")
_MODEL_OPTIONS = ("noise_by", "correlation", "solver", "n_neighbors", "crs")
_REPORT_OPTIONS = ("title", "boundary", "regions", "depths", "porosity", "thickness", "length_unit")
# With their defaults: what --auto chooses, and what would make its candidates incomparable.
_NOT_WITH_AUTO = {"covariance": "space", "anisotropic": False, "reml": False, "method": "auto"}
_NOT_WITH_AUTO |= dict.fromkeys(("fix", "max_iter", "checkpoint", "scheduler"))
_CHOSEN_FLAGS = (
    "--auto",
    "--log",
    "--transform",
    "--trend",
    "--noise",
    "--time",
    "--depth",
    "--site",
)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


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
    found["discounted"] = list(map(str, results.discounted.index))
    about = results.model.about
    return found | {key: getattr(about, key) for key in ("covariance", "transform", "noise")}


class _Fitting:
    """One command. Whatever can be refused is refused before a fit begins."""

    def __init__(self, given: Given, command: str | None):
        self._given = given
        self._command = command
        self._run = run = Run(given)
        self._names = _file_names(run.options)
        self._thresholds = thresholds_of(given["threshold"], list(run.options))
        self._fixed = {
            n: number(text, f"--fix {n}") for n, text in pairs(given["fix"], "--fix").items()
        }
        self._selections: dict[str, Selection] = {}
        self._folders = {}
        if out := given["out"]:
            self._folders = {
                n: out / safe if run.several else out for n, safe in self._names.items()
            }
        self._check_options()

        trend, self._covariates = resolve_trend(given)
        self._options = {name: given[name] for name in _MODEL_OPTIONS}
        self._options |= {"trend": trend, "dates": pairs(given["dates"], "--dates")}
        self._options |= {role: given[role] for role in _ROLES if given[role]}
        if given["noise"]:
            self._options["noise"] = given["noise"]
        if transform := transform_of(given):
            self._options["transform"] = transform
        check_thresholds(self._thresholds.values(), transform)
        measures = [given[role] for role in ("time", "depth") if given[role]]
        self._samples = run.read(list(dict.fromkeys([*self._covariates, *measures])))
        self._samples = run.each(self._samples, self._with_rasters)

    def _check_options(self) -> None:
        given = self._given
        for folder in self._folders.values():
            check_folder(folder, given["overwrite"])
        if self._folders and self._run.several:
            check_folder(given["out"], given["overwrite"], (SUMMARY,))
        for name in () if self._folders else ("hold", *_REPORT_OPTIONS):
            if given[name]:
                raise ValueError(f"{_flag(name)} is for the report, so it needs --out.")
        for name, default in _NOT_WITH_AUTO.items() if given["auto"] else ():
            if (given[name] or default) != default:
                raise ValueError(
                    f"{_flag(name)} does not go with --auto. Add it to the plain command that "
                    "--auto prints."
                )

    def _with_rasters(self, name: str) -> Samples:
        """A covariate that the file has is taken from the file."""
        samples, headers = self._samples[name], set(map(fold, self._samples[name].data.columns))
        texts = [
            text
            for text in self._given["raster"] or ()
            if fold(text.partition("=")[0]) not in headers
        ]
        if not texts:
            return samples
        coords = samples.data[list(samples.coord_names)]
        found = sampled_rasters(texts, coords, samples.crs or self._given["crs"], samples.lonlat)
        return replace(
            samples, data=samples.data.join(found), covariates=(*samples.covariates, *found)
        )

    def _model(self, name: str) -> CensoredSpatialModel:
        given, samples = self._given, self._samples[name]
        options = self._options | {key: given[key] for key in ("covariance", "anisotropic")}
        if self._folders:  # For the checks and plots. Naming a trend's time would change its units.
            guessed = guessed_roles(samples).items()
            options = {
                role: each for role, each in guessed if each not in self._covariates
            } | options
        model = CensoredSpatialModel.from_samples(samples, **options)
        if self._folders:
            self._check_report(model, is_final=True)
        return model

    def _check_report(self, model: CensoredSpatialModel, is_final: bool) -> None:
        given = self._given
        if is_final and (given["hold"] or given["raster"]):
            model.check_hold(model.held(held_values(model, given["hold"], given["raster"])))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The report gives them.
            for path in filter(None, (given["boundary"], given["regions"])):
                model.regions(path)
        if given["porosity"] is not None and not (given["thickness"] or given["depths"]):
            raise ValueError("A mass needs --porosity, and --thickness or --depths.")

    def _fit_all(self) -> dict[str, CensoredSpatialResults]:
        given, run = self._given, self._run
        models = run.each(self._samples, self._model)
        saved = given["checkpoint"] and {
            name: Path(f"{given['checkpoint']}.{self._names[name]}")
            if run.several
            else given["checkpoint"]
            for name in models
        }
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", ".* could not be fitted"
            )  # It is reported at the end.
            fits = fit_many(
                models,
                n_jobs=given["jobs"],
                scheduler=given["scheduler"],
                checkpoints=saved,
                rng=given["seed"],
                method=given["method"],
                max_iter=given["max_iter"],
                fixed=self._fixed,
                reml=given["reml"],
            )
        run.errors |= fits.errors
        return fits

    def _choose(self, name: str) -> CensoredSpatialResults:
        given, run, samples = self._given, self._run, self._samples[name]
        if self._folders and samples.coord_names:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # The candidates give them.
                plain = CensoredSpatialModel.from_samples(samples, crs=given["crs"])
            self._check_report(plain, is_final=False)
        choice = self._selections[name] = select(samples, rng=given["seed"], **self._options)
        without = (*_CHOSEN_FLAGS, "--out", "--overwrite", "--hold", *map(_flag, _REPORT_OPTIONS))
        command = f"{typed.command(given, choice.best.seed, without)} {choice.flags}".strip()
        table = choice.table.astype(object).where(choice.table.notna(), None)
        run.objects[name] |= {"candidates": table.to_dict("records"), "options": choice.options}
        run.say(choice)
        if not run.several:
            run.objects[name]["command"] = command
            run.say(f"To fit it alone:\n  {command}")
        return choice.best

    def _brief(self, seed: int, **more: Any) -> Brief:
        given = self._given
        return Brief(
            source=given["file"].name,
            command=self._command or typed.command(given, seed, is_portable=True),
            paths=typed.paths_in(given),
            **{name: given[name] for name in _REPORT_OPTIONS},
            **more,
        )

    def _report(self, name: str, results: CensoredSpatialResults) -> Any:
        given, run, model = self._given, self._run, results.model
        run.objects[name] |= _as_json(results)
        if not given["json"]:
            run.say(results.summary())
        if not self._folders:
            return None
        hold = held_values(model, given["hold"], given["raster"])
        if given["auto"] and (unused := set(hold) - {*model.typical_values, *model.about.labels}):
            listed = ", ".join(map(repr, sorted(unused)))
            warnings.warn(
                f"The chosen model does not vary with {listed}, so it is not held.", stacklevel=1
            )
            hold = {column: value for column, value in hold.items() if column not in unused}
        more = {"threshold": self._thresholds.get(name), "selection": self._selections.get(name)}
        brief = self._brief(results.seed, hold=hold, **more)
        answers = write_folder(
            self._folders[name], results, self._samples[name], brief, given["overwrite"]
        )
        if checks := answers.checks:
            run.objects[name]["checks"] = checks.table.to_dict("index")
            run.say(f"Checks:\n{checks}")
        run.say(f"Report: {self._folders[name] / REPORT}")
        return answers

    def run(self) -> None:
        given, run = self._given, self._run
        fits = run.each(self._samples, self._choose) if given["auto"] else self._fit_all()
        has_summary = bool(self._folders) and run.several
        if has_summary:
            (given["out"] / SUMMARY).unlink(missing_ok=True)  # It is of an earlier run.
        reports = run.each(fits, lambda name: self._report(name, fits[name]))
        if has_summary:
            by_folder = {self._names[name]: answers for name, answers in reports.items()}
            write_summary(given["out"], by_folder, run.errors, self._brief(0))
            run.say(f"Summary: {given['out'] / SUMMARY}")
        run.finish()
        if not all(results.converged for results in fits.values()):
            sys.exit(3)


def run_fit(given: Given, command: str | None = None) -> None:
    _Fitting(given, command).run()
