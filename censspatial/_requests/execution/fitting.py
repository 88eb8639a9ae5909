"""The ``fit`` request: read each analyte, fit or choose its model, and write its report."""

import math
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from censspatial._api.many import fit_many
from censspatial._api.model import CensoredSpatialModel
from censspatial._api.results import CensoredSpatialResults
from censspatial._files.cells.names import fold
from censspatial._model.roles import ROLES
from censspatial._report.content import ReportContent
from censspatial._report.folder import REPORT, SUMMARY, check_folder, write_folder, write_summary
from censspatial._report.settings import ReportSettings
from censspatial._requests.commands import FitRequest
from censspatial._requests.declaration import changed_options, flag_of, option_values
from censspatial._requests.execution import command_text, parsing
from censspatial._requests.execution.analytes import AnalyteBatch
from censspatial._requests.execution.columns import held_values, sampled_rasters
from censspatial._requests.execution.reading import resolve_trend
from censspatial._requests.output import Output
from censspatial._samples.roles import guessed_roles
from censspatial._samples.samples import Samples

# --auto chooses the first two. The rest would make its candidates incomparable.
_NOT_WITH_AUTO = (
    *("covariance", "anisotropic"),
    *("reml", "method", "fix", "max_iter", "checkpoint", "scheduler"),
)
# The flags of the chosen model take the place of these.
_REPLACED_BY_AUTO = ("auto", "log", "transform", "trend", "noise", "targeted", *ROLES)


class FitJob:
    """One ``fit`` request in progress. Whatever can be refused is refused before a fit begins."""

    def __init__(self, request: FitRequest, output: Output, words: Sequence[str]):
        self._request, self._words = request, words
        self._batch = batch = AnalyteBatch(request, output)
        self._file_names = _file_names(batch.arguments)
        self._thresholds = parsing.parse_thresholds(request.threshold, list(batch.arguments))
        self._fixed = {
            name: parsing.parse_number(text, f"--fix {name}")
            for name, text in parsing.parse_pairs(request.fitting.fix, "--fix").items()
        }
        self._selections: dict[str, Any] = {}  # These are what `select` returned.
        self._check_options()
        trend, self._covariates = resolve_trend(request)
        self._keywords = _model_keywords(request, trend)
        parsing.check_thresholds(self._thresholds.values(), self._keywords.get("transform"))
        columns = [*self._covariates, *filter(None, (request.roles.time, request.roles.depth))]
        samples = batch.read(list(dict.fromkeys(columns)), request.model.covariance)
        self._samples = batch.map(self._with_rasters, samples)

    def run(self) -> bool:
        """Fit and report every analyte, and return whether all the fits converged."""
        request, batch = self._request, self._batch
        fits = batch.map(self._select, self._samples) if request.auto else self._fit_all()
        summary_folder = request.out if batch.has_several else None
        if summary_folder:
            (summary_folder / SUMMARY).unlink(missing_ok=True)  # It is of an earlier run.
        reports = batch.map(self._report, fits)
        if summary_folder:
            by_folder = {self._file_names[name]: page for name, page in reports.items() if page}
            write_summary(summary_folder, by_folder, batch.errors, self._report_settings(seed=0))
            batch.show(f"Summary: {summary_folder / SUMMARY}")
        batch.finish()
        return all(results.converged for results in fits.values())

    def _folder(self, out: Path, analyte: str) -> Path:
        """Return an analyte's output folder: ``out``, or one inside it if there are several."""
        return out / self._file_names[analyte] if self._batch.has_several else out

    def _check_options(self) -> None:
        """Raise if the output cannot be written, or if some options do not go together."""
        request = self._request
        if request.out:
            for analyte in self._file_names:
                check_folder(self._folder(request.out, analyte), request.overwrite)
            if self._batch.has_several:
                check_folder(request.out, request.overwrite, (SUMMARY,))
        elif unused := changed_options(request.report):
            raise ValueError(f"{flag_of(unused[0])} is for the report, so it needs --out.")
        for name in _NOT_WITH_AUTO if request.auto else ():
            if name in changed_options(request):
                raise ValueError(
                    f"{flag_of(name)} does not go with --auto. Add it to the plain command that "
                    "--auto prints."
                )

    def _with_rasters(self, analyte: str, samples: Samples) -> Samples:
        """Return the samples with a covariate for each ``--raster`` that the file lacks."""
        request, headers = self._request, set(map(fold, samples.data.columns))
        texts = [text for text in request.raster or () if fold(text.split("=")[0]) not in headers]
        if not texts:
            return samples
        coords = samples.data[list(samples.coord_names)]
        added = sampled_rasters(texts, coords, samples.crs or request.crs, samples.lonlat)
        covariates = (*samples.covariates, *added)
        return replace(samples, data=samples.data.join(added), covariates=covariates)

    def _build_model(self, analyte: str, samples: Samples) -> CensoredSpatialModel:
        """Return the requested model of the samples, having checked that it can be reported."""
        request = self._request
        keywords: dict[str, Any] = {}
        if request.out:  # The checks and plots need roles. A trend's time would change its units.
            roles = guessed_roles(samples)
            keywords = {role: name for role, name in roles.items() if name not in self._covariates}
        keywords.update(covariance=request.model.covariance, anisotropic=request.model.anisotropic)
        model = CensoredSpatialModel.from_samples(samples, **(keywords | self._keywords))
        if request.out:
            if request.report.hold or request.raster:
                hold = held_values(model, request.report.hold, request.raster)
                model.check_hold(model.held(hold))
            self._check_areas_and_mass(model)
        return model

    def _check_areas_and_mass(self, model: CensoredSpatialModel) -> None:
        """Raise if the report's polygons cannot be read, or if its mass lacks a thickness."""
        report = self._request.report
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The report gives them.
            for path in filter(None, (report.boundary, report.regions)):
                model.regions(path)
        if report.mass.porosity is not None and not (report.mass.thickness or report.depths):
            raise ValueError("A mass needs --porosity, and --thickness or --depths.")

    def _fit_all(self) -> dict[str, CensoredSpatialResults]:
        """Return the fit of the requested model to each analyte, in parallel if so requested."""
        request, fitting, batch = self._request, self._request.fitting, self._batch
        models = batch.map(self._build_model, self._samples)
        checkpoints = {}
        if path := fitting.checkpoint:
            for analyte, suffix in self._file_names.items():
                checkpoints[analyte] = Path(f"{path}.{suffix}") if batch.has_several else path
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* could not be fitted")  # `finish` reports it.
            fits = fit_many(
                models,
                n_jobs=request.parallel.jobs,
                scheduler=request.parallel.scheduler,
                checkpoints=checkpoints,
                rng=request.seed,
                method=fitting.method,
                max_iter=fitting.max_iter,
                fixed=self._fixed,
                reml=fitting.reml,
            )
        batch.errors |= fits.errors
        return fits

    def _select(self, analyte: str, samples: Samples) -> CensoredSpatialResults:
        """Return the fit that `select` chooses. Show its candidates, and a command that fits it."""
        from censspatial._api.selection import select  # A plain fit starts sooner without it.

        request, batch = self._request, self._batch
        if request.out and samples.coord_names:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # The candidates give them.
                plain = CensoredSpatialModel.from_samples(samples, crs=request.crs)
            self._check_areas_and_mass(plain)
        choice = self._selections[analyte] = select(samples, rng=request.seed, **self._keywords)
        table = choice.table.astype(object).where(choice.table.notna(), None)
        batch.json[analyte] |= {"candidates": table.to_dict("records"), "options": choice.options}
        batch.show(choice)
        if not batch.has_several:
            dropped = (*_REPLACED_BY_AUTO, "out", "overwrite", *option_values(request.report))
            words = command_text.without_options(request, self._words, dropped)
            command = command_text.with_seed(request, words, choice.best.seed)
            batch.json[analyte]["command"] = command = f"{command} {choice.flags}".strip()
            batch.show(f"To fit it alone:\n  {command}")
        return choice.best

    def _report_settings(self, seed: int) -> ReportSettings:
        """Return the report's settings that all analytes share. Its command names no folder."""
        request, paths = self._request, command_text.paths_in(self._request)
        words = [command_text.without_folder(word, paths) for word in self._words]
        options = option_values(request.report)
        del options["hold"]  # Its texts are parsed for each analyte's own model.
        return ReportSettings(
            source=request.reading.file.name,
            command=command_text.with_seed(request, words, seed),
            paths=paths,
            **options,
        )

    def _report(self, analyte: str, results: CensoredSpatialResults) -> ReportContent | None:
        """Show a fit's summary. With ``--out``, write its folder and return its report."""
        request, batch, model = self._request, self._batch, results.model
        batch.json[analyte] |= _as_json(results)
        if not request.json:
            batch.show(results.summary())
        if not request.out:
            return None
        hold = held_values(model, request.report.hold, request.raster)
        if request.auto and (unused := set(hold) - {*model.typical_values, *model.about.labels}):
            listed = ", ".join(map(repr, sorted(unused)))
            message = f"The chosen model does not vary with {listed}, so it is not held."
            warnings.warn(message, stacklevel=1)
            hold = {column: value for column, value in hold.items() if column not in unused}
        settings = replace(
            self._report_settings(results.seed),
            hold=hold,
            threshold=self._thresholds.get(analyte),
            selection=self._selections.get(analyte),
        )
        folder = self._folder(request.out, analyte)
        content = write_folder(folder, results, self._samples[analyte], settings, request.overwrite)
        if checks := content.checks:
            batch.json[analyte]["checks"] = checks.table.to_dict("index")
            batch.show(f"Checks:\n{checks}")
        batch.show(f"Report: {folder / REPORT}")
        return content


def _file_names(analytes: Iterable[str]) -> dict[str, str]:
    """Return a distinct, harmless file name for each analyte."""
    file_names: dict[str, str] = {}
    for analyte in analytes:
        safe = re.sub(r"[^\w-]+", "_", analyte).strip("_-")[:60] or "analyte"
        while safe.casefold() in map(str.casefold, file_names.values()):
            safe += "_"
        file_names[analyte] = safe
    return file_names


def _model_keywords(request: FitRequest, trend: str) -> dict[str, Any]:
    """Return the keywords that `select` and ``from_samples`` both take. A transform, noise or
    role that was not given is left out, so that `select` may choose it."""
    model = request.model
    keywords = {
        "noise_by": model.noise_by,
        "targeted": model.targeted,
        "correlation": model.correlation,
        "solver": request.fitting.solver,
        "n_neighbors": request.fitting.n_neighbors,
        "crs": request.crs,
        "trend": trend,
        "dates": parsing.parse_pairs(model.dates, "--dates"),
    }
    if model.log and model.transform not in (None, "log"):
        raise ValueError(f"--log contradicts --transform {model.transform}. Give one of them.")
    transform = "log" if model.log else model.transform
    optional = option_values(request.roles) | {"noise": model.noise, "transform": transform}
    return keywords | {name: value for name, value in optional.items() if value}


def _as_json(results: CensoredSpatialResults) -> dict[str, Any]:
    """Return the entries that a fit adds to the object of ``--json``; NaN becomes None."""
    entries: dict[str, Any] = {}
    for key in ("params", "bse", "params_mc_se"):
        estimates = getattr(results, key).items()
        entries[key] = {name: None if math.isnan(value) else value for name, value in estimates}
    keys = "llf", "llf_data", "llf_se", "aic", "bic", "converged", "notes", "method", "seed"
    entries |= {key: getattr(results, key) for key in keys}
    entries |= {"solver": results.model.solver, "reml": results.reml}
    entries["discounted"] = list(map(str, results.discounted.index))
    entries["lone_extreme"] = list(map(str, results.lone_extreme))
    about = results.model.about
    return entries | {key: getattr(about, key) for key in ("covariance", "transform", "noise")}
