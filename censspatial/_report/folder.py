"""The folder that ``fit --out`` writes."""

from __future__ import annotations

import os
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING

from censspatial._api.results import CensoredSpatialResults
from censspatial._files.saving.atomic import atomic_path, refuse_existing
from censspatial._report import tables
from censspatial._report.brief import Brief
from censspatial._report.pages import page
from censspatial._samples.samples import Samples

if TYPE_CHECKING:
    from censspatial._report.answers import Answers

MODEL, REPORT, SUMMARY = "model.censspatial", "report.html", "index.html"
ESTIMATES, IMPUTED = "estimates.csv", "imputed.csv"
FILES = (MODEL, ESTIMATES, IMPUTED, REPORT)


def check_folder(folder: Path, overwrite: bool, names: tuple[str, ...] = FILES) -> None:
    """Refuse before a long fit what would be refused after it."""
    blocker = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not blocker.is_dir():
        raise NotADirectoryError(f"{blocker} is a file, but --out needs a folder.")
    if not os.access(blocker, os.W_OK):
        raise PermissionError(f"{blocker} cannot be written in.")
    for name in names:
        if (folder / name).is_dir():
            raise IsADirectoryError(f"{folder / name} is a folder, so it cannot be replaced.")
        if not overwrite:
            refuse_existing(folder / name)


def write_folder(
    folder: Path, results: CensoredSpatialResults, samples: Samples, brief: Brief, overwrite: bool
) -> Answers:
    """The model comes first, so that no later failure can cost the fit. An earlier run's files go
    just before it takes its place, so the two runs are never mixed."""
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

        from censspatial._report.answers import Answers  # matplotlib is slow to import.
        from censspatial._report.document import render

        answers = Answers(results, samples, brief)
        text = render(answers)
        with atomic_path(folder / REPORT) as path:
            path.write_text(text, "utf-8")
    except Exception as error:
        error.add_note(f"The fit is saved in {folder / MODEL}.")
        raise
    return answers


def write_summary(
    folder: Path, reports: Mapping[str, Answers], errors: Mapping[str, str], brief: Brief
) -> None:
    """One page for several analytes. ``reports`` are by the name of their folder."""
    values = {"reports": reports, "errors": errors, "brief": brief, "today": date.today()}
    text = page("summary.html", brief.without_folders, **values)
    folder.mkdir(parents=True, exist_ok=True)
    with atomic_path(folder / SUMMARY) as path:
        path.write_text(text, "utf-8")
