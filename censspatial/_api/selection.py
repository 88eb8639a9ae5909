"""Choosing a model: `select` passes candidates' fits to the stepwise selection."""

import shlex
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from censspatial._api.model import CensoredSpatialModel, warn_if_failed
from censspatial._api.results import CensoredSpatialResults
from censspatial._checking import extremes
from censspatial._checking.alternatives import quick_maximum
from censspatial._checking.stepwise import Stepwise, Trial, survey_traits, transforms_to_try
from censspatial._fitting import driver
from censspatial._fitting.methods.fitter import Options
from censspatial._fitting.starting.start import MOST_ROWS, few_rows
from censspatial._inference.scores.draws import with_score_draws
from censspatial._messages import DataWarning
from censspatial._model.extensions import Candidate
from censspatial._model.parameters.parameter_map import ParameterMap
from censspatial._model.problem import Problem
from censspatial._model.record import Fit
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
        the columns' roles and ``targeted``, as `CensoredSpatialModel.from_samples` takes them.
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
        chosen = f"The chosen model: {self.flags or 'the default'}"
        return "\n".join([lines, chosen, *extremes.remarks(self.best._spec)])


def select(
    samples: Samples,
    *,
    time: str | None = None,
    depth: str | None = None,
    site: str | None = None,
    targeted: str | None = None,
    trend: str = "1",
    progress: bool | None = None,
    rng: Seed = None,
    **options: Any,
) -> Selection:
    """Choose a model by stepwise selection: keep each step that lowers BIC in data units.

    Concentrations are modelled by their ranks. Other results, and any with t noise, get the log, a
    Box-Cox power or no transform. The steps are then: an offset for each site; a trend, each site's
    own course, and a changing pattern, in time and then in depth; anisotropy; a second spatial
    scale; and the offsets again. A step must gain more than 2, and more than its Monte Carlo error.
    Last, any richer covariance is taken that would mend a failed check.

    Parameters
    ----------
    samples : Samples
    time, depth, site : str, optional
        Columns. Those that an agency's file declares are used unasked. Without ``site``, rows at
        one location share a site.
    targeted : str, optional
        A yes/no column: was this place chosen on suspicion?
    trend : str
        Terms that every candidate has.
    progress : bool, optional
        By default, a bar shows on a terminal.
    **options
        Those of `CensoredSpatialModel.from_samples`. A ``transform`` is then not chosen.
    """
    if not isinstance(samples, Samples):
        raise ValueError(f"select takes what read_samples read, not a {type(samples).__name__}.")
    if not samples.coord_names:
        raise ValueError("Choosing a model needs coordinates. Name them with --coords (coords=).")
    if taken := [name for name in ("covariance", "anisotropic") if name in options]:
        raise ValueError(f"{taken[0]} is what is being chosen, so it cannot be given too.")
    roles = stated_roles(samples, {"time": time, "depth": depth, "site": site})
    samples = with_covariates(samples, [roles[role] for role in ("time", "depth") if role in roles])

    columns = roles | ({} if targeted is None else {"targeted": targeted})
    noise = options.pop("noise", "normal")
    transforms = (
        [options.pop("transform")] if "transform" in options else transforms_to_try(samples, noise)
    )
    first = Candidate(transforms[0], () if trend.strip() == "1" else (trend,), noise=noise)

    def build(candidate: Candidate, is_quiet: bool) -> CensoredSpatialModel:
        """Return a candidate's model, with no warnings about the data if ``is_quiet``."""
        with warnings.catch_warnings():
            if is_quiet:
                warnings.simplefilter("ignore", DataWarning)
            keywords = candidate.options | options | columns
            return CensoredSpatialModel.from_samples(samples, **keywords)

    # What no candidate could be built from is an error, and not a row of the table.
    build(first, is_quiet=True)
    seed = as_seed(rng)
    fitted: dict[Candidate, CensoredSpatialResults] = {}

    def fit_candidate(candidate: Candidate, best: Trial | None) -> Trial:
        """Fit a candidate, starting from the best so far, which has given any warnings."""
        model = build(candidate, is_quiet=best is not None)
        problem = model._spec.problem
        start = best.start_for(candidate, problem) if best else {}

        def trial_of(fit: Fit) -> Trial:
            results = fitted[candidate] = CensoredSpatialResults(model, fit)
            figures = results.n_params, results.llf_data, results.llf_se
            return Trial(candidate, model._spec, fit, *figures)

        if best and candidate.anisotropic > best.candidate.anisotropic and _is_plain(problem):
            # The full search takes longer than every other step, and is needed only by a winner.
            mapping = ParameterMap(problem)
            _, near = quick_maximum(mapping, few_rows(mapping), start)
            trial = trial_of(driver.fit(problem, Options(), start=near, searches=False, rng=seed))
            if not trial.beats(best):
                return trial
        return trial_of(driver.fit(problem, Options(), start=start, is_hint=True, rng=seed))

    stepwise = Stepwise(fit_candidate, survey_traits(samples, roles, "log" in transforms))
    chosen = stepwise.run(first, transforms, progress)
    winner = fitted[chosen]
    warn_if_failed(winner._fit)
    best = CensoredSpatialResults(winner.model, with_score_draws(winner._fit), winner._likelihood)
    best._is_selected = True
    return Selection(best, stepwise.table(chosen), chosen.options | columns)


def _is_plain(problem: Problem) -> bool:
    """Return whether a quick search sees the whole model: every row, normal noise, and a transform
    with no parameter."""
    has_heavy_tails = problem.covariance.noise.distribution.has_heavy_tails
    return len(problem) <= MOST_ROWS and not (has_heavy_tails or problem.transform.parameters)
