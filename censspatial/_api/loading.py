"""Opening a saved model."""

from pathlib import Path

from censspatial._api.model import CensoredSpatialModel
from censspatial._api.results import CensoredSpatialResults
from censspatial._covariance.correlations import CorrelationLike
from censspatial._results.storage import restore


def load(path: str | Path, *, correlation: CorrelationLike | None = None) -> CensoredSpatialResults:
    """Read what `CensoredSpatialResults.save` wrote. No code from the file is run.

    A file holds no code, so a model fitted with your own ``correlation`` needs it again here.
    """
    spec, fit, llf = restore(path, correlation)
    return CensoredSpatialResults(CensoredSpatialModel._of(spec), fit, llf)
