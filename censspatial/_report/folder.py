"""The folder that ``fit --out`` writes."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from censspatial._api.results import CensoredSpatialResults
from censspatial._files.atomic import atomic_path, refuse_existing
from censspatial._report import tables
from censspatial._samples.samples import Samples

MODEL, REPORT = "model.censspatial", "report.html"
FILES = (MODEL, "estimates.csv", "imputed.csv", REPORT)


def check_folder(folder: Path, overwrite: bool) -> None:
    """Refuse before a long fit what would be refused after it."""
    blocker = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not blocker.is_dir():
        raise NotADirectoryError(f"{blocker} is a file, but --out needs a folder.")
    for name in () if overwrite else FILES:
        refuse_existing(folder / name)


def write_folder(
    folder: Path,
    results: CensoredSpatialResults,
    samples: Samples,
    *,
    source: str,
    command: str,
    threshold: float | None,
    hold: Mapping[str, Any],
    overwrite: bool,
) -> None:
    """No file takes its place until all are complete."""
    from censspatial._report.document import render  # matplotlib is slow to import.

    imputed = tables.imputed_table(results, samples)
    page = render(results, samples, source=source, command=command, threshold=threshold, hold=hold)
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        model, estimates, values, report = (
            stack.enter_context(atomic_path(folder / name, overwrite=overwrite)) for name in FILES
        )
        results.save(model)
        tables.write_csv(tables.estimates_table(results), estimates)
        tables.write_csv(imputed, values)
        report.write_text(page, "utf-8")
