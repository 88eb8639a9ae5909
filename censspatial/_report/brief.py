"""What a report is asked to answer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Brief:
    """Most are the arguments of ``assess``. ``paths`` are those that the user typed, of which a
    report shows only the last part."""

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
        for path in sorted(self.paths, key=lambda each: -len(str(each))):
            text = text.replace(str(path), path.name) if path.name else text
        return text
