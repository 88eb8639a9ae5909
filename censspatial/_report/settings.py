"""The user's choices for a report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True, kw_only=True)
class ReportSettings:
    """The choices for a report, most of them arguments of ``assess``. ``source`` names the data's
    file, ``command`` repeats the analysis, ``selection`` is what `select` returned, and ``paths``
    are those that the user typed."""

    source: str
    command: str
    title: str | None = None
    threshold: float | None = None
    hold: Mapping[str, Any] = field(default_factory=dict)
    boundary: Any = None
    regions: Any = None
    depths: Sequence[float] | None = None
    porosity: float | None = None
    thickness: float | None = None
    length_unit: str | None = None
    selection: Any = None
    paths: Sequence[Path] = ()

    def without_folders(self, text: str) -> str:
        """Return a text with each of the user's ``paths`` cut to its last part."""
        for path in sorted(self.paths, key=lambda path: -len(str(path))):
            text = text.replace(str(path), path.name) if path.name else text
        return text
