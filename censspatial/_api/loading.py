"""Opening a saved model."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from censspatial._api.model import CensoredSpatialModel
from censspatial._api.results import CensoredSpatialResults
from censspatial._covariance.correlations import CorrelationLike
from censspatial._samples.coordinates.systems import checked_system, system_as_text
from censspatial._storage.model_file import restore


def load(
    path: str | Path, *, correlation: CorrelationLike | None = None, crs: Any = None
) -> CensoredSpatialResults:
    """Read what `CensoredSpatialResults.save` wrote. No code from the file is run.

    A file holds no code, so a model fitted with your own ``correlation`` needs it again here.
    ``crs`` names the system that its coordinates are in; it converts nothing.
    """
    spec, fit, llf = restore(path, correlation)
    if crs is not None:
        system = checked_system(crs, spec.geometry.lonlat, spec.coords, spec.coord_names)
        spec = replace(spec, origin=spec.origin._replace(crs=system_as_text(system)))
    return CensoredSpatialResults(CensoredSpatialModel._from_spec(spec), fit, llf)
