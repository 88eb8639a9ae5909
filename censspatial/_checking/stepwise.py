"""Stepwise selection: try each extension on the best model so far, and keep it if BIC falls."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from tqdm import tqdm

from censspatial._checking.alternatives import tested_alternatives
from censspatial._covariance.factors.space import BEYOND_CHANCE
from censspatial._covariance.noise_distributions import as_distribution
from censspatial._messages import DataWarning
from censspatial._model.extensions import (
    EXTENSIONS,
    LOG_SCALE,
    Alternative,
    Candidate,
    SurveyTraits,
    can_take_log,
)
from censspatial._model.problem import Problem
from censspatial._model.record import Fit
from censspatial._model.specification import Specification, is_non_negative
from censspatial._samples.censored import Censored
from censspatial._samples.samples import Samples

_TIE = 2.0  # in BIC: "not worth more than a bare mention" (Kass and Raftery 1995, JASA 90, 773)
_CLOSE_CALL = 50  # in BIC: on large data, only transforms that lost by less are tried again
_LEAST_SPAN = 2  # Results within this factor, such as of pH, have no long tail to allow for.
_MOST_MENDS = 3  # one for each of time, depth and site
_NEARLY_DECISIVE = 4  # in log-likelihood: a candidate that gained less cannot fail a check
_NO_MEAN = "Under a negative power, no mean in data units exists."


def transforms_to_try(samples: Samples, noise: str) -> list[str | None]:
    """Return "ranks" alone for concentrations with normal noise, and else the transforms that the
    results allow, with a warning if only zeros forbid them."""
    response = samples.response
    if not as_distribution(noise).has_heavy_tails and _are_concentrations(response):
        return ["ranks"]
    if can_take_log(response.lower, response.upper):
        return ["log", "boxcox", None]
    if is_non_negative(response):
        warnings.warn(
            "Some results or limits are 0, so no transform was tried. If they are non-detects, "
            "give their limit with --limit-value; if codes for no result, use --missing 0.",
            DataWarning,
            stacklevel=3,
        )
    return [None]


def _are_concentrations(response: Censored) -> bool:
    """Return whether no result is negative, and they include a non-detect or vary widely."""
    ends = np.append(response.lower, response.upper)
    ends = ends[np.isfinite(ends)]
    if not len(ends) or not is_non_negative(response):
        return False
    return bool(response.counts["left"] or ends.max() > _LEAST_SPAN * ends.min())


def survey_traits(samples: Samples, roles: dict[str, str], may_take_log: bool) -> SurveyTraits:
    """Return the facts about the samples that decide which steps are tried."""
    rows = samples.data[samples.response.kind != "missing"]
    site_columns = [roles["site"]] if "site" in roles else list(samples.coord_names)
    depth = roles.get("depth")
    return SurveyTraits(
        coord_names=samples.coord_names,
        lonlat=samples.lonlat,
        roles=roles,
        n_results=len(rows),
        n_sites=len(rows[site_columns].drop_duplicates()),
        may_take_log=may_take_log,
        functions={"depth": _depth_function(samples.data[depth])} if depth else {},
    )


def _depth_function(column: pd.Series) -> str:
    """Return "log" or "log1p" for skewed depths, such as wells', and "" for any others."""
    depths = column.to_numpy(float)
    is_skewed = depths.max() - np.median(depths) > 3 * (np.median(depths) - depths.min())
    if depths.min() < 0 or not is_skewed:
        return ""
    return "log" if depths.min() > 0 else "log1p"


@dataclass(frozen=True)
class Trial:
    """A candidate that was tried, with its fit and likelihood unless it could not be fitted."""

    candidate: Candidate
    spec: Specification | None = None
    fit: Fit | None = None
    n_params: float = math.nan
    llf_data: float = math.nan
    llf_se: float = math.nan
    step: str = ""
    objection: str = ""  # why it cannot be chosen

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, in data units."""
        if self.fit is None:
            return math.nan
        return self.n_params * math.log(len(self.fit.problem)) - 2 * self.llf_data

    @property
    def converged(self) -> bool:
        return self.fit is not None and self.fit.failure is None

    def start_for(self, candidate: Candidate, problem: Problem) -> dict[str, float]:
        """Return the estimates that keep their meaning in another candidate and its problem."""
        assert self.fit
        previous, shared = self.fit.problem, set(problem.names)
        if self.candidate.transform != candidate.transform:  # These would have new units.
            shared -= {*previous.coefficient_names, *previous.covariance.variances}
        elif previous.coefficient_names != problem.coefficient_names:
            shared -= set(previous.coefficient_names)
        return {name: value for name, value in self.fit.named.items() if name in shared}

    def beats(self, best: "Trial") -> bool:
        """Return whether this fitted trial should replace the best one.

        BICs tie within `_TIE` plus two Monte Carlo errors of their difference. A tie goes to the
        model with fewer parameters, and else to ``best``.
        """
        if self.objection or best.objection:
            return not self.objection and (self.bic < best.bic or not best.converged)
        difference_se = 2 * math.hypot(self.llf_se, best.llf_se)
        tie = _TIE + 2 * difference_se
        return self.bic < best.bic + (tie if self.n_params < best.n_params else -tie)


class Stepwise:
    """The state of a stepwise selection: the candidates tried so far, and the best.

    ``fit_candidate(candidate, best)`` fits one, and raises a ValueError if it cannot.
    """

    def __init__(
        self, fit_candidate: Callable[[Candidate, Trial | None], Trial], survey: SurveyTraits
    ):
        self._fit_candidate = fit_candidate
        self._survey = survey
        self._trials: dict[Candidate, Trial] = {}
        self._best: Trial | None = None

    def run(
        self, first: Candidate, transforms: Sequence[str | None], progress: bool | None
    ) -> Candidate:
        """Try the transforms, each extension and the transforms again; mend what then fails a
        check; and return the best."""
        for transform in transforms:
            self._try(LOG_SCALE.step, replace(first, transform=transform))
        if self._best is None:
            raise ValueError(self._trials[first].objection)
        to_try_again = [
            trial.candidate.transform
            for trial in self._trials.values()
            if trial.fit
            and (
                trial.fit.problem.solver_plan.is_quick_to_refit
                or trial.bic < self._best.bic + _CLOSE_CALL
            )
        ]
        steps = [e for e in EXTENSIONS if e is not LOG_SCALE and e.applies(self._survey)]
        is_hidden = None if progress is None else not progress
        for extension in tqdm(steps, "models", disable=is_hidden, delay=1, leave=False):
            self._try(extension.step, extension.extend(self._best.candidate, self._survey))
        for transform in to_try_again:
            self._try("transform again", replace(self._best.candidate, transform=transform))
        for _ in range(_MOST_MENDS):
            if not self._mend(self._best):
                break
        return self._best.candidate

    def _mend(self, best: Trial) -> bool:
        """Take a richer model if ``best`` fails a check against it, whatever its BIC. Return
        whether one was taken."""
        assert best.spec and best.fit

        def may_mend(alternative: Alternative) -> bool:
            """Return whether a model has not been ruled out already."""
            tried = self._trials.get(alternative.candidate_from(best.candidate))
            if tried is None:
                return alternative.extension is not LOG_SCALE
            return not tried.objection and tried.llf_data > best.llf_data + _NEARLY_DECISIVE

        tests = tested_alternatives(best.spec, best.fit, may_mend)
        for alternative, test in sorted(tests, key=lambda pair: -pair[1].gain):
            if test.is_decisive:
                candidate = alternative.candidate_from(best.candidate)
                self._try(f"check {alternative.check}", candidate)
                if not self._trials[candidate].objection:
                    self._best = self._trials[candidate]
                    return True
        return False

    def _try(self, step: str, candidate: Candidate) -> None:
        """Fit a candidate that is new, record its trial, and keep it if it beats the best."""
        if candidate in self._trials:
            return
        try:
            trial = self._fit_candidate(candidate, self._best)
            trial = replace(trial, step=step, objection=self._objection(trial))
        except ValueError as error:  # The table gives the reason, and the other steps go on.
            trial = Trial(candidate, step=step, objection=str(error))
        self._trials[candidate] = trial
        if trial.fit and (self._best is None or trial.beats(self._best)):
            self._best = trial
        if trial.objection == _NO_MEAN and LOG_SCALE.applies(self._survey):
            # Only the power is at fault, so the step itself may be good.
            self._try(step, LOG_SCALE.extend(candidate, self._survey))

    def _objection(self, trial: Trial) -> str:
        """Return why a fitted candidate cannot be chosen, or "" if it can."""
        assert trial.fit
        fit, problem = trial.fit, trial.fit.problem
        if fit.failure:
            return fit.failure
        if any(value < 0 for value in problem.transform.values.values()):
            return _NO_MEAN
        # A thin pattern is sought in every direction, so it must gain far more than BIC asks.
        isotropic = self._trials.get(replace(trial.candidate, anisotropic=False))
        if (
            isotropic
            and isotropic.fit
            and problem.covariance.anisotropy_warning(problem.inputs, fit.named)
        ):
            gain = trial.llf_data - isotropic.llf_data
            return "" if gain > BEYOND_CHANCE else "Its direction may be a chance alignment."
        return ""

    def table(self, chosen: Candidate) -> pd.DataFrame:
        """Return `Selection.table`: a row for each trial, from the lowest BIC."""
        rows = []
        for candidate, trial in self._trials.items():
            delta_bic = trial.bic - self._trials[chosen].bic
            tie_note = ""
            if delta_bic < 0:
                is_simpler = trial.n_params < self._trials[chosen].n_params
                tie_note = "It fails a check." if is_simpler else "It ties with the simpler model."
            rows.append(
                {
                    "step": trial.step,
                    **candidate.options,
                    "n_params": trial.n_params,
                    "llf_data": trial.llf_data,
                    "llf_se": trial.llf_se,
                    "bic": trial.bic,
                    "delta_bic": delta_bic,
                    "converged": trial.converged,
                    "chosen": candidate == chosen,
                    "note": trial.objection or tie_note,
                }
            )
        return pd.DataFrame(rows).sort_values("bic", kind="stable")
