"""Fitting several models at once."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import truncell as tc
from censspatial._api.model import CensoredSpatialModel
from censspatial._api.results import CensoredSpatialResults
from censspatial._messages import DataWarning
from censspatial._model.record import Fit
from censspatial._parallel import Workers
from censspatial._seeds import as_seed
from truncell._support import Seed


class Fits(dict[str, CensoredSpatialResults]):
    """The results of `fit_many` by name. ``errors`` holds the reason for each model that failed."""

    def __init__(self) -> None:
        super().__init__()
        self.errors: dict[str, str] = {}


def _fit_one(
    options: dict[str, Any], job: tuple[CensoredSpatialModel, Any]
) -> tuple[Fit, tc.Estimate] | str:
    """Return the fit and log-likelihood of a (model, checkpoint), or the error's message."""
    model, checkpoint = job
    try:
        results = model.fit(checkpoint=checkpoint, **options)
        return results._fit, results._likelihood
    except Exception as error:  # Whatever stops one analyte must not cost the others.
        return str(error) or type(error).__name__


def fit_many(
    models: Mapping[str, CensoredSpatialModel],
    *,
    n_jobs: int = 1,
    scheduler: Any = None,
    checkpoints: Mapping[str, str | Path] | None = None,
    rng: Seed = None,
    **options: Any,
) -> Fits:
    """Fit each model as ``model.fit(rng=rng, **options)`` would, its likelihood included.

    A model that fails is reported, by a warning and in ``errors``, and the others are kept.

    Parameters
    ----------
    models : mapping of str to CensoredSpatialModel
    n_jobs : int
        Local processes; -1 for every core.
    scheduler : str or Client, optional
        A Dask cluster to use instead.
    checkpoints : mapping of str to path, optional
        A checkpoint file for each name.
    """
    # Without a seed, each fit draws its own, or takes the one in its checkpoint.
    options["rng"] = None if rng is None else as_seed(rng)
    jobs = [(model, (checkpoints or {}).get(name)) for name, model in models.items()]
    outcomes = Workers(n_jobs, scheduler).map(_fit_one, options, jobs, "fits")
    fits = Fits()
    for (name, model), outcome in zip(models.items(), outcomes, strict=True):
        if isinstance(outcome, str):
            fits.errors[name] = outcome
            warnings.warn(f"{name} could not be fitted. {outcome}", DataWarning, stacklevel=2)
        else:
            fits[name] = CensoredSpatialResults(model, *outcome)
    return fits
