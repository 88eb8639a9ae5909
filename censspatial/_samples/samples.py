"""Samples as they were understood from a table."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from censspatial._messages import name_rows
from censspatial._samples.censored import Censored

_KIND_LABELS = {
    "exact": "exact",
    "left": "below a limit (left-censored)",
    "right": "above a limit (right-censored)",
    "interval": "within an interval",
    "missing": "missing",
}
# A summary lists no more distinct limits, and rows left out, than these, so that it fits a screen.
_MOST_LIMITS, _MOST_LISTED = 8, 40


@dataclass(frozen=True, eq=False, repr=False)
class Samples:
    """What `read_samples` understood.

    Attributes
    ----------
    response : Censored
        One interval for each kept row. Its ``rows`` are the row numbers a spreadsheet shows.
    coords : ndarray, shape (n, d)
        The locations, already multiplied by ``coord_scale``.
    coord_names : tuple of str
    coord_scale : tuple of float
    lonlat : bool
        Whether ``coords`` are longitude and latitude in degrees.
    crs : str or None
        The coordinate system of GIS points, or of an agency's file.
    name : str
        The name of the response.
    units : str or None
        Its units, where the table states them. ``response`` is in these; ``data`` is not converted.
    data : DataFrame
        Every column of the kept rows, indexed by row number. Coordinates (unscaled) are floats;
        covariates are floats or text.
    covariates : tuple of str
        Their headers, in the order asked for.
    notes : list of str
        Everything worth telling, warnings included.
    left_out : dict of int to str
        The reason for each row left out. Rows filtered by ``where`` are only counted in a note.
    decimal, missing
        As they were given, for reading other columns of ``data``.
    roles : dict of str to str
        The columns of ``time``, ``depth`` and ``site`` that an agency's format declares.
    """

    response: Censored
    coords: NDArray[np.float64]
    coord_names: tuple[str, ...]
    coord_scale: tuple[float, ...]
    lonlat: bool
    crs: str | None
    name: str
    units: str | None
    data: pd.DataFrame
    covariates: tuple[str, ...]
    notes: list[str]
    left_out: dict[int, str]
    decimal: str | None = None
    missing: tuple[str | float, ...] = ()
    roles: dict[str, str] = field(default_factory=dict)

    @property
    def counts(self) -> dict[str, int]:
        """``n_exact``, ``n_left``, ``n_right``, ``n_interval`` and ``n_missing``."""
        return {f"n_{kind}": count for kind, count in self.response.counts.items()}

    def summary(self) -> str:
        """Return the counts by kind, limits, repeated locations, notes, and each row left out."""
        units = f" ({self.units})" if self.units and self.units not in self.name else ""
        lines = [f"{self.name}{units}: {len(self.response):,} rows"]
        lines += [f"{n:>9,} {_KIND_LABELS[kind]}" for kind, n in self.response.counts.items() if n]
        lines += [*self._result_lines(), *self._location_lines()]
        if self.notes:
            lines += ["Notes:", *(f"  - {note}" for note in self.notes)]
        if self.left_out:
            lines += ["Left out:", *self._left_out_lines()]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"Samples({self.name!r}, {self.response!r}, coords={self.coord_names})"

    def _left_out_lines(self) -> list[str]:
        """Return a line for each row left out, or for each reason where there are many rows."""
        if len(self.left_out) <= _MOST_LISTED:
            return [f"  row {row}: {why}" for row, why in self.left_out.items()]
        by_reason: dict[str, list[int]] = {}
        for row, why in self.left_out.items():
            by_reason.setdefault(why, []).append(row)
        return [f"  {name_rows(rows)}: {why}" for why, rows in by_reason.items()]

    def _result_lines(self) -> list[str]:
        """Return the summary's lines on the range of exact values and on the commonest limits."""
        response, kind = self.response, self.response.kind
        exact = response.lower[kind == "exact"]
        lines = [f"Exact values: {_range_text(exact)}"] if len(exact) else []
        for side, sign, ends in (("left", "<", response.upper), ("right", ">", response.lower)):
            limits, counts = np.unique(ends[kind == side], return_counts=True)
            if len(limits) == 0:
                continue
            common = np.sort(np.argsort(-counts, kind="stable")[:_MOST_LIMITS])
            text = ", ".join(f"{sign}{limits[i]:.10g} (n = {counts[i]:,})" for i in common)
            if len(limits) > _MOST_LIMITS:
                text = f"{len(limits):,}, from {_range_text(limits)}; most often {text}"
            lines.append(f"Limits, {side}: {text}")
        return lines

    def _location_lines(self) -> list[str]:
        """Return the summary's lines on the ranges of the coordinates and on repeated locations."""
        if not self.coord_names:
            return []
        axes = [
            f"{name}{'' if scale == 1 else f' * {scale:g}'} from {_range_text(axis)}"
            for name, scale, axis in zip(
                self.coord_names, self.coord_scale, self.coords.T, strict=True
            )
        ]
        sites = pd.DataFrame(self.coords)
        shared = sites.duplicated(keep=False).to_numpy()
        n_distinct = len(sites) - sites.duplicated().sum()
        repeats = "none repeated"
        if shared.any():
            repeats = (
                f"{n_distinct - (~shared).sum():,} repeated, which needs a nugget "
                f"({name_rows(self.response.rows[shared])})"
            )
        return [
            f"Coordinates{' (longitude, latitude)' if self.lonlat else ''}: {'; '.join(axes)}",
            f"Locations: {n_distinct:,} distinct, {repeats}",
        ]


def _range_text(values: NDArray[np.float64]) -> str:
    """Return "<minimum> to <maximum>"."""
    return f"{values.min():.10g} to {values.max():.10g}"
