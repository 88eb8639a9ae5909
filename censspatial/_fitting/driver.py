"""A whole fit: from the arguments of ``fit``, through the loop, to the `Fit` record."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from censspatial._fitting.checkpoint import Checkpoint, FitInProgress
from censspatial._fitting.information.choice import score_sampler
from censspatial._fitting.information.curvature import Errors
from censspatial._fitting.loop import iterate
from censspatial._fitting.methods.em import EM, MCEM, SAEM
from censspatial._fitting.methods.fitter import Fitter, Options
from censspatial._fitting.methods.newton import Newton
from censspatial._fitting.reml import restricted, with_trend
from censspatial._fitting.starting.choice import first_point, with_starting_transform
from censspatial._fitting.verdict import Verdict, conclude
from censspatial._messages import unknown_name
from censspatial._model.parameters.parameter_map import ParameterMap
from censspatial._model.parameters.validation import Bounds, checked_values
from censspatial._model.problem import Problem
from censspatial._model.record import Fit
from censspatial._observation.choice import observation_of
from censspatial._seeds import Stream, as_seed
from truncell._support import Seed, serial_blas

_METHODS: dict[str, Callable[[Problem, Options], Fitter[Any]]] = {
    "auto": Newton,
    "em": EM,
    "mcem": MCEM,
    "saem": SAEM,
    "saem-ss": SAEM,
}
_ROUGH_TOL = 0.01  # of log-likelihood: a seventh of a standard error


@serial_blas()
def fit(
    problem: Problem,
    options: Options,
    *,
    start: Any = None,
    fixed: Any = None,
    bounds: Bounds | None = None,
    reml: bool = False,
    searches: bool = True,
    is_hint: bool = False,
    rng: Seed = None,
    progress: bool | None = False,
    checkpoint: str | Path | None = None,
    checkpoint_every: float = 10.0,
) -> Fit:
    """Maximise the likelihood. The arguments are those of `CensoredSpatialModel.fit`.

    Unless the fit ``searches``, a whole ``start`` is taken as it is. One that ``is_hint`` only
    tells the search where else to look, on data of any size.
    """
    whole = ParameterMap(problem, fixed, bounds)
    start = checked_values(problem, start, "start")
    seed = as_seed(rng)
    for name, (low, high) in whole.bounds.items():
        if not low <= (start | whole.fixed).get(name, low) <= high:
            raise ValueError(f"The value given for {name} is outside its bounds.")
    fitter = _fitter(problem, options, reml=reml, checkpoint=checkpoint)
    mapping = restricted(whole) if reml else whole
    model_at = score_sampler(problem).iterate

    if mapping.free:
        saved = None
        if checkpoint is not None:
            settings = options, start, mapping.fixed, mapping.bounds, None if rng is None else seed
            fitted = mapping.problem if reml else problem
            saved = Checkpoint(checkpoint, checkpoint_every, fitted, settings)
        if not (run := saved and saved.restore(mapping, fitter)):
            if mapping.free_transform:
                whole = mapping = with_starting_transform(mapping, start)
            x = first_point(whole, start, searches and options.method == "auto", is_hint)
            x = x[whole.n_trend :] if reml else x
            run = FitInProgress(seed, fitter.init(model_at(mapping, x), Stream.FIT.of(seed)), [x])
        verdict = conclude(fitter, run, iterate(fitter, run, saved, progress))
    else:
        x = np.zeros(0)  # Making the model refuses a singular covariance now, and not later.
        run = FitInProgress(seed, fitter.init(model_at(mapping, x), Stream.FIT.of(seed)), [x])
        verdict = Verdict(x, Errors(np.zeros((0, 0)), x, x, x > 0), None)
    record = _record(problem, options.method, run, verdict)
    return with_trend(replace(record, fixed=whole.fixed, reml=True)) if reml else record


def refit(
    previous: Fit,
    problem: Problem | None = None,
    *,
    fixed: Mapping[str, float] | None = None,
    is_rough: bool = False,
    rng: Seed = None,
) -> Fit:
    """Fit by `auto` from a previous estimate, with other data or more parameters fixed.

    A fit that ``is_rough`` goes to the nearest maximum, with little care for Monte Carlo error.
    """
    fixed = previous.fixed if fixed is None else fixed
    start, old = previous.named, previous.problem
    if old.transform.at(fixed) != old.transform:  # The trend and the variances have new units.
        stale = old.coefficient_names + old.covariance.variances
        start = {name: value for name, value in start.items() if name not in stale}
    return fit(
        old if problem is None else problem,
        Options(tol=_ROUGH_TOL if is_rough else None),
        start=start,
        fixed=fixed,
        bounds=previous.bounds,
        reml=previous.reml,
        searches=not is_rough,
        rng=previous.seed if rng is None else rng,
    )


def _fitter(problem: Problem, options: Options, **extras: object) -> Fitter[Any]:
    """Return the fitter that ``options`` name, if it and the ``extras`` given suit the problem."""
    if options.method not in _METHODS:
        raise ValueError(unknown_name("method", options.method, _METHODS))
    fitter = _METHODS[options.method](problem, options)
    for name, is_given in (
        {f"method={options.method!r}": options.method != "auto"} | extras
    ).items():
        if is_given:
            observation_of(problem).require_known_weights(name, "Leave one of them out.")
    return fitter


def _record(problem: Problem, method: str, run: FitInProgress[Any], verdict: Verdict) -> Fit:
    """Put a finished run in the parameters' own units, with NaN for the errors of fixed ones."""
    mapping, size = run.state.current.mapping, len(problem.names)
    free = np.array([problem.names.index(name) for name in mapping.free], dtype=int)
    cov = np.full((size, size), np.nan)
    mc_se, bse_mc_se = np.full((2, size), np.nan)
    cov[np.ix_(free, free)], mc_se[free], bse_mc_se[free], on_boundary = verdict.errors

    params = mapping.to_natural(verdict.x)
    for k, name in zip(free, mapping.free, strict=True):
        if (period := problem.parameters[name].period) and name not in mapping.bounds:
            params[k] %= period
    values = dict(zip(problem.names, params.tolist(), strict=True))
    problem.transform.at(values).check_digits(problem.transform.backward(problem.rough_values))
    return Fit(
        problem=problem.at(values),
        method=method,
        seed=run.seed,
        params=params,
        cov=cov,
        params_mc_se=mc_se,
        bse_mc_se=bse_mc_se,
        trace=np.array([mapping.to_natural(row) for row in run.trace]),
        sizes=np.array(run.sizes, dtype=int),
        fixed=mapping.fixed,
        bounds=mapping.bounds,
        at_bound=tuple(np.array(mapping.free, dtype=object)[on_boundary]),
        failure=verdict.failure,
    )
