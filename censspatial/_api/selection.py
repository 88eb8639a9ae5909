"""Choosing a model: `select` passes candidates' fits to the stepwise selection."""

import shlex
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from censspatial._api.model import CensoredSpatialModel, warn_if_failed
from censspatial._api.results import CensoredSpatialResults
from censspatial._checking.stepwise import Stepwise, Trial, survey_traits, transforms_to_try
from censspatial._fitting import driver
from censspatial._fitting.methods.fitter import Options
from censspatial._messages import DataWarning
from censspatial._model.extensions import Candidate
from censspatial._samples.roles import stated_roles, with_covariates
from censspatial._samples.samples import Samples
from censspatial._seeds import as_seed
from truncell._support import Seed

_DEFAULT_OPTIONS = Candidate(transform=None, trend=()).options


@dataclass(frozen=True, eq=False)
class Selection:
    """What `select` chose, and from what.

    Attributes
    ----------
    best : CensoredSpatialResults
    table : DataFrame
        A row for each candidate, from the lowest ``bic``: the ``step`` that tried it, its parts,
        ``n_params``, ``llf_data`` and ``llf_se``, ``delta_bic`` from the one ``chosen``, and a
        ``note`` on any that was passed over. Both criteria are in data units.
    options : dict
        The winner's ``transform``, ``trend``, ``covariance``, ``anisotropic`` and ``noise``, and
        the columns' roles, as `CensoredSpatialModel.from_samples` takes them.
    """

    best: CensoredSpatialResults
    table: pd.DataFrame
    options: dict[str, Any]

    @property
    def flags(self) -> str:
        """The `options`, as the command line spells them."""
        words: list[str] = []
        for name, value in self.options.items():
            if value not in (None, False, _DEFAULT_OPTIONS.get(name)):
                words += [f"--{name}"] if value is True else [f"--{name}", value]
        return shlex.join(words)

    def __repr__(self) -> str:
        table = self.table.fillna({"transform": "none"})
        table["covariance"] += np.where(table["anisotropic"], ", anisotropic", "")
        table["covariance"] += np.where(table["noise"] != "normal", ", t noise", "")
        table["note"] = table["note"].mask(table["chosen"], "chosen")
        shown = table[["step", "transform", "trend", "covariance", "bic", "delta_bic", "note"]]
        lines = shown.to_string(index=False, float_format="{:.1f}".format, na_rep="")
        return f"{lines}\nThe chosen model: {self.flags or 'the default'}"


def select(
    samples: Samples,
    *,
    time: str | None = None,
    depth: str | None = None,
    site: str | None = None,
    trend: str = "1",
    progress: bool | None = None,
    rng: Seed = None,
    **options: Any,
) -> Selection:
    """Choose a model by stepwise selection: keep each step that lowers BIC in data units.

    The steps are: the log, a Box-Cox power or no transform; an offset for each site; a trend, each
    site's own course, and a changing pattern, in time and then in depth; anisotropy; a second
    spatial scale; the offsets again; t noise, up to 500 rows; and the transform again. A step must
    gain more than 2, and more than its Monte Carlo error.

    Parameters
    ----------
    samples : Samples
    time, depth, site : str, optional
        Columns. Those that an agency's file declares are used unasked. Without ``site``, rows at
        one location share a site.
    trend : str
        Terms that every candidate has.
    progress : bool, optional
        By default, a bar shows on a terminal.
    **options
        Those of `CensoredSpatialModel.from_samples`. A ``transform`` or a ``noise`` is then not
        chosen.
    """
    if not isinstance(samples, Samples):
        raise ValueError(f"select takes what read_samples read, not a {type(samples).__name__}.")
    if not samples.coord_names:
        raise ValueError("Choosing a model needs coordinates. Name them with --coords (coords=).")
    if taken := [name for name in ("covariance", "anisotropic") if name in options]:
        raise ValueError(f"{taken[0]} is what is being chosen, so it cannot be given too.")
    roles = stated_roles(samples, {"time": time, "depth": depth, "site": site})
    samples = with_covariates(samples, [roles[role] for role in ("time", "depth") if role in roles])

    is_noise_given = "noise" in options
    transforms = (
        [options.pop("transform")] if "transform" in options else transforms_to_try(samples)
    )
    terms = () if trend.strip() == "1" else (trend,)
    first = Candidate(transforms[0], terms, noise=options.pop("noise", "normal"))

    def build(candidate: Candidate, is_quiet: bool) -> CensoredSpatialModel:
        """Return a candidate's model, with no warnings about the data if ``is_quiet``."""
        with warnings.catch_warnings():
            if is_quiet:
                warnings.simplefilter("ignore", DataWarning)
            keywords = candidate.options | options | roles
            return CensoredSpatialModel.from_samples(samples, **keywords)

    # What no candidate could be built from is an error, and not a row of the table.
    plan = build(first, is_quiet=True)._spec.solver_plan
    may_change_noise = plan.takes_row_weights and not is_noise_given
    seed = as_seed(rng)
    fitted: dict[Candidate, CensoredSpatialResults] = {}

    def fit_candidate(candidate: Candidate, best: Trial | None) -> Trial:
        """Fit a candidate, starting from the best so far, which has given any warnings."""
        model = build(candidate, is_quiet=best is not None)
        problem = model._spec.problem
        start = best.start_for(candidate, problem) if best else {}
        fit = driver.fit(problem, Options(), start=start, is_hint=True, rng=seed)
        results = fitted[candidate] = CensoredSpatialResults(model, fit)
        return Trial(candidate, fit, results.n_params, results.llf_data, results.llf_se)

    survey = survey_traits(samples, roles, "log" in transforms, may_change_noise)
    stepwise = Stepwise(fit_candidate, survey)
    chosen = stepwise.run(first, transforms, progress)
    warn_if_failed(fitted[chosen]._fit)
    return Selection(fitted[chosen], stepwise.table(chosen), chosen.options | roles)
