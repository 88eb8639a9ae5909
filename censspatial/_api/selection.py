"""Choosing a model."""

import math
import shlex
import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

from censspatial._api.ladder import Candidate, Ladder
from censspatial._api.model import CensoredSpatialModel, warn_if_failed
from censspatial._api.results import CensoredSpatialResults
from censspatial._covariance.factors.space import BEYOND_CHANCE
from censspatial._files.tables.headers import match_column
from censspatial._fitting import driver
from censspatial._fitting.fitter import Options
from censspatial._messages import DataWarning
from censspatial._samples.roles import usable_roles, with_covariates
from censspatial._samples.samples import Samples
from censspatial._seeds import as_seed
from truncell._support import Seed

_TIE = 2.0  # in BIC: "not worth more than a bare mention" (Kass and Raftery 1995, JASA 90, 773)
_MC_ERRORS = 2
_CLOSE_CALL = 50  # in BIC: on large data, only transforms that lost by less are tried again
_NO_MEAN = "Under a negative power, no mean in data units exists."
_CHOSEN_HERE = ("covariance", "anisotropic")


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
        """`options`, as the command line spells them."""
        words: list[str] = []
        for name, value in self.options.items():
            if value not in (None, False) and (name, value) not in (
                ("trend", "1"),
                ("covariance", "space"),
                ("noise", "normal"),
            ):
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


class _Trial(NamedTuple):
    step: str
    results: CensoredSpatialResults | None
    bic: float
    objection: str  # why it cannot be chosen


class _Climb:
    """The candidates tried so far, and the best."""

    def __init__(self, samples: Samples, options: dict[str, Any], seed: int, may_take_log: bool):
        self._may_take_log = may_take_log
        self._samples = samples
        self._options = options
        self._seed = seed
        self.trials: dict[Candidate, _Trial] = {}
        self.best: Candidate | None = None

    def attempt(self, step: str, candidate: Candidate) -> None:
        if candidate in self.trials:
            return
        try:
            results = self._fitted(candidate)
            bic = results.n_params * math.log(results.nobs) - 2 * results.llf_data
            trial = _Trial(
                step, results, bic, _objection(results) or self._by_chance(candidate, results)
            )
        except ValueError as error:
            trial = _Trial(step, None, math.nan, str(error))
        self.trials[candidate] = trial
        if trial.results and (self.best is None or _beats(trial, self.trials[self.best])):
            self.best = candidate
        if trial.objection == _NO_MEAN and self._may_take_log:  # The step itself may be good.
            self.attempt(step, replace(candidate, transform="log"))

    def _by_chance(self, candidate: Candidate, results: CensoredSpatialResults) -> str:
        """A thin pattern must gain far more than BIC asks, being sought in every direction."""
        isotropic, fit = self.trials.get(replace(candidate, anisotropic=False)), results._fit
        if (
            isotropic
            and isotropic.results
            and fit.problem.covariance.doubt(fit.problem.inputs, fit.named)
        ):
            gain = results.llf_data - isotropic.results.llf_data
            return "" if gain > BEYOND_CHANCE else "Its direction may be a chance alignment."
        return ""

    def _fitted(self, candidate: Candidate) -> CensoredSpatialResults:
        with warnings.catch_warnings():
            if self.best:  # The first has said it all.
                warnings.simplefilter("ignore", DataWarning)
            model = CensoredSpatialModel.from_samples(
                self._samples, **candidate.options, **self._options
            )
        problem, start = model._spec.problem, {}
        if self.best and (last := self.trials[self.best].results):
            was = last._fit.problem
            stale = (
                set(was.coefficient_names)
                if was.coefficient_names != problem.coefficient_names
                else set()
            )
            if self.best.transform != candidate.transform:  # These have new units.
                stale = {*was.coefficient_names, *was.covariance.variances}
            start = {
                n: value for n, value in last.params.items() if n in set(problem.names) - stale
            }
        fit = driver.fit(problem, Options(), start=start, is_hint=True, rng=self._seed)
        return CensoredSpatialResults(model, fit)


def _objection(results: CensoredSpatialResults) -> str:
    fit = results._fit
    if fit.failure:
        return fit.failure
    if any(value < 0 for value in fit.problem.transform.values.values()):
        return _NO_MEAN
    return ""


def _beats(trial: _Trial, best: _Trial) -> bool:
    """A tie goes to the one with fewer parameters, and else to the earlier."""
    assert trial.results and best.results
    if trial.objection or best.objection:
        return not trial.objection and (trial.bic < best.bic or best.results.converged is False)
    tie = _TIE + _MC_ERRORS * 2 * math.hypot(trial.results.llf_se, best.results.llf_se)
    is_simpler = trial.results.n_params < best.results.n_params
    return trial.bic < best.bic + (tie if is_simpler else -tie)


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
    """Climb a short ladder of models, and keep each step that lowers BIC in data units.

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
    if taken := [name for name in _CHOSEN_HERE if name in options]:
        raise ValueError(f"{taken[0]} is what is being chosen, so it cannot be given too.")
    given = {"time": time, "depth": depth, "site": site}
    named = {role: match_column(name, samples.data.columns) for role, name in given.items() if name}
    roles = usable_roles(samples, samples.roles) | named
    samples = with_covariates(samples, [roles[role] for role in ("time", "depth") if role in roles])

    transforms = [options.pop("transform")] if "transform" in options else _transforms(samples)
    is_dense = options.get("solver") != "vecchia" and options.get("n_neighbors") is None
    ladder = Ladder(samples, roles, may_discount=is_dense and "noise" not in options)
    terms = () if trend.strip() == "1" else (trend,)
    first = Candidate(transforms[0], terms, noise=options.pop("noise", "normal"))
    # What no candidate could be built from is an error, and not a row of the table.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        CensoredSpatialModel.from_samples(samples, **first.options, **options, **roles)
    climb = _Climb(samples, options | roles, as_seed(rng), "log" in transforms)
    for transform in transforms:
        climb.attempt("transform", replace(first, transform=transform))
    if climb.best is None:
        raise ValueError(climb.trials[first].objection)
    lead = climb.trials[climb.best].bic
    close = [
        each.transform
        for each, trial in climb.trials.items()
        if trial.results
        and (trial.results.model.solver == "dense" or trial.bic < lead + _CLOSE_CALL)
    ]

    hidden = None if progress is None else not progress
    steps = list(ladder.steps())
    for step, change in tqdm(steps, "models", disable=hidden, delay=1, leave=False):
        if candidate := change(climb.best):
            climb.attempt(step, candidate)
    for transform in close:
        climb.attempt("transform again", replace(climb.best, transform=transform))

    best = climb.trials[climb.best].results
    assert best
    warn_if_failed(best._fit)
    return Selection(best, _table(climb.trials, climb.best), climb.best.options | roles)


def _transforms(samples: Samples) -> list[str | None]:
    response = samples.response
    is_positive = (response.upper > 0).all() and not (
        response.lower[np.isfinite(response.lower)] < 0
    ).any()
    if is_positive:
        return ["log", "boxcox", None]
    if (response.upper >= 0).all():
        warnings.warn(
            "Some results or limits are 0, so no transform was tried. If they are non-detects, "
            "give their limit with --limit-value; if codes for no result, use --missing 0.",
            DataWarning,
            stacklevel=3,
        )
    return [None]


def _table(trials: dict[Candidate, _Trial], best: Candidate) -> pd.DataFrame:
    rows = []
    for candidate, (step, results, bic, objection) in trials.items():
        figures = {
            name: getattr(results, name) if results else math.nan
            for name in ("n_params", "llf_data", "llf_se")
        }
        gap = bic - trials[best].bic
        note = objection or ("It ties with the simpler model." if gap < 0 else "")
        rows.append(
            {"step": step, **candidate.options, **figures, "bic": bic, "delta_bic": gap}
            | {
                "converged": bool(results and results.converged),
                "chosen": candidate == best,
                "note": note,
            }
        )
    return pd.DataFrame(rows).sort_values("bic", kind="stable")
