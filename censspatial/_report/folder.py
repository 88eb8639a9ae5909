"""The folder that ``fit --out`` writes."""

import os
from collections.abc import Mapping
from datetime import date
from pathlib import Path

from censspatial._api.results import CensoredSpatialResults
from censspatial._files.saving.atomic import atomic_path, refuse_existing
from censspatial._report import tables
from censspatial._report.content import ReportContent
from censspatial._report.pages import render_template
from censspatial._report.settings import ReportSettings
from censspatial._samples.samples import Samples

MODEL, REPORT, SUMMARY = "model.censspatial", "report.html", "index.html"
ESTIMATES, IMPUTED = "estimates.csv", "imputed.csv"
FILES = (MODEL, ESTIMATES, IMPUTED, REPORT)


def check_folder(folder: Path, overwrite: bool, names: tuple[str, ...] = FILES) -> None:
    """Raise, before a long fit, if files of these ``names`` could not be written in a folder."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise NotADirectoryError(f"{existing} is a file, but --out needs a folder.")
    if not os.access(existing, os.W_OK):
        raise PermissionError(f"{existing} cannot be written in.")
    for name in names:
        if (folder / name).is_dir():
            raise IsADirectoryError(f"{folder / name} is a folder, so it cannot be replaced.")
        if not overwrite:
            refuse_existing(folder / name)


def write_folder(
    folder: Path,
    results: CensoredSpatialResults,
    samples: Samples,
    settings: ReportSettings,
    overwrite: bool,
) -> ReportContent:
    """Write a fit's model, tables and report, and return what the report says. The model comes
    first, so that no later failure can cost the fit. An earlier run's files go just before it takes
    its place, so the two runs are never mixed."""
    folder.mkdir(parents=True, exist_ok=True)
    with atomic_path(folder / MODEL, overwrite=overwrite) as path:
        results.save(path)
        for name in FILES[1:] if overwrite else ():
            (folder / name).unlink(missing_ok=True)
    try:
        with atomic_path(folder / ESTIMATES) as path:
            tables.write_csv(tables.estimates_table(results), path)
        with atomic_path(folder / IMPUTED) as path:
            tables.write_csv(tables.imputed_table(results, samples), path)

        from censspatial._report.document import render  # Its matplotlib is slow to import.

        content = ReportContent(results, samples, settings)
        text = render(content)
        with atomic_path(folder / REPORT) as path:
            path.write_text(text, "utf-8")
    except Exception as error:
        error.add_note(f"The fit is saved in {folder / MODEL}.")
        raise
    return content


def write_summary(
    folder: Path,
    reports: Mapping[str, ReportContent],
    errors: Mapping[str, str],
    settings: ReportSettings,
) -> None:
    """Write the page that sums up several analytes. ``reports`` are by their folder's name."""
    values = {"reports": reports, "errors": errors, "settings": settings, "today": date.today()}
    text = render_template("summary.html", settings.without_folders, **values)
    folder.mkdir(parents=True, exist_ok=True)
    with atomic_path(folder / SUMMARY) as path:
        path.write_text(text, "utf-8")
