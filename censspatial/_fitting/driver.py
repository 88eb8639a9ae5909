"""The loop that every method runs on."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from censspatial._fitting.checkpoint import Checkpoint, Run
from censspatial._fitting.em import EM, MCEM, SAEM
from censspatial._fitting.evaluation import Evaluation
from censspatial._fitting.fitter import Fitter, Options, OwnState
from censspatial._fitting.information import Curvature, Errors
from censspatial._fitting.newton import Newton
from censspatial._fitting.reml import restricted, with_trend
from censspatial._fitting.start import MOST_ROWS, starting_point, starting_transform
from censspatial._fitting.verdict import Verdict, conclude
from censspatial._messages import unknown_name
from censspatial._model.parameters.given import Bounds, checked_values
from censspatial._model.parameters.working import ParameterMap
from censspatial._model.problem import Problem
from censspatial._model.record import Fit
from censspatial._parameters import Values
from censspatial._seeds import Stream, as_seed
from censspatial._solvers.interface import SingularCovarianceError
from truncell._support import Array, Seed, serial_blas

_METHODS: dict[str, Callable[[Problem, Options], Fitter[Any]]] = {
    "auto": Newton,
    "em": EM,
    "mcem": MCEM,
    "saem": SAEM,
    "saem-ss": SAEM,
}
_ROUGH_TOL = 0.01  # of log-likelihood
_FAR = 0.7  # in working units: a range or a variance has doubled or halved
_MOST_ARRANGEMENTS = 12  # A parameter that wanders for longer is one that matters little.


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

    Unless it ``searches``, a whole ``start`` is taken as it is. One that ``is_hint`` only tells
    the search where else to look, on data of any size.
    """
    mapping = ParameterMap(problem, fixed, bounds)
    start = checked_values(problem, start, "start")
    seed = as_seed(rng)
    for name, (low, high) in mapping.bounds.items():
        if not low <= (start | mapping.fixed).get(name, low) <= high:
            raise ValueError(f"The value given for {name} is outside its bounds.")
    if options.method not in _METHODS:
        raise ValueError(unknown_name("method", options.method, _METHODS))
    fitter = _METHODS[options.method](problem, options)
    is_heavy = bool(problem.covariance.noise.tails)
    if is_heavy:
        _refuse_for_t_noise(options.method, reml, checkpoint)
    whole = mapping
    if reml:
        mapping = restricted(whole)

    def recorded(found: Fit) -> Fit:
        return with_trend(replace(found, fixed=whole.fixed, reml=True)) if reml else found

    if not mapping.free:
        x = np.zeros(0)
        if not is_heavy:
            Evaluation(mapping, x)  # Refuses a singular covariance now, not later.
        verdict = Verdict(x, Errors(np.zeros((0, 0)), x, x, x > 0), None)
        return recorded(_record(problem, mapping, options.method, seed, [x], [], verdict))

    if is_heavy:
        from censspatial._fitting.heavy.peak import fit_heavy  # Its optimiser is slow to import.

        mapping = _at_starting_transform(mapping, start)
        verdict, trace = fit_heavy(mapping, options, start, searches, seed)
        return _record(problem, mapping, options.method, seed, trace, [0] * len(trace[1:]), verdict)

    saved, run = None, None
    if checkpoint is not None:
        settings = options, start, mapping.fixed, mapping.bounds, None if rng is None else seed
        saved = Checkpoint(
            checkpoint, checkpoint_every, mapping.problem if reml else problem, settings
        )
        run = saved.restore(mapping, fitter)
    if run is None:
        if mapping.of_transform:
            whole = mapping = _at_starting_transform(mapping, start)
        may_search = searches and options.method == "auto"
        x = starting_point(whole, start) if is_hint else _first_point(whole, start, may_search)
        here = Evaluation(mapping, x[whole.n_trend :] if reml else x)
        run = Run(seed, fitter.init(here, Stream.FIT.of(seed)), [here.x], [], [0])
        del here  # Its factorisation, on large data a gigabyte, goes with the first step.
    verdict = conclude(fitter, run, _iterate(fitter, run, saved, progress))
    mapping = run.state.here.mapping
    return recorded(
        _record(problem, mapping, options.method, run.seed, run.trace, run.sizes, verdict)
    )


def refit(
    previous: Fit,
    problem: Problem | None = None,
    *,
    fixed: Mapping[str, float] | None = None,
    is_rough: bool = False,
    rng: Seed = None,
) -> Fit:
    """Fit by `auto` from a previous estimate, with other data or more parameters fixed.

    If it ``is_rough``, it goes to the nearest peak, with little care for Monte Carlo error.
    """
    fixed = previous.fixed if fixed is None else fixed
    start, was = previous.named, previous.problem
    if was.transform.at(fixed) != was.transform:  # The trend and the variances have new units.
        stale = was.coefficient_names + was.covariance.variances
        start = {name: value for name, value in start.items() if name not in stale}
    return fit(
        was if problem is None else problem,
        Options(tol=_ROUGH_TOL if is_rough else None),
        start=start,
        fixed=fixed,
        bounds=previous.bounds,
        reml=previous.reml,
        searches=not is_rough,
        rng=previous.seed if rng is None else rng,
    )


def _refuse_for_t_noise(method: str, reml: bool, checkpoint: object) -> None:
    given = {f"method={method!r}": method != "auto", "reml": reml, "checkpoint": checkpoint}
    if name := next((name for name, is_given in given.items() if is_given), None):
        raise ValueError(
            f"{name} is not available with t noise (--noise t). Leave one of them out."
        )


def _at_starting_transform(mapping: ParameterMap, start: Values) -> ParameterMap:
    if not mapping.of_transform:
        return mapping
    known = {name: start[name] for name in mapping.of_transform if name in start}
    if not known and mapping.problem.covariance.noise.tails:
        from censspatial._fitting.heavy.climb import heavy_starting_transform

        return mapping.rebased(heavy_starting_transform(mapping))
    return mapping.rebased(known or starting_transform(mapping))


def _first_point(mapping: ParameterMap, start: Values, may_search: bool) -> Array:
    """A user's values are where the iterations begin, unless `auto` can search the whole data."""
    if not start or (may_search and len(mapping.problem) <= MOST_ROWS):
        return starting_point(mapping, start)
    if set(mapping.varied) <= set(start):
        return mapping.working(start)
    return mapping.working(start, starting_point(mapping, start))


def _iterate(
    fitter: Fitter[OwnState], run: Run[OwnState], saved: Checkpoint | None, progress: bool | None
) -> Curvature | None:
    """Advance ``run`` to its end. Return the curvature with which it settled, if there is one."""
    method = fitter.options.method
    bar = tqdm(
        desc=method,
        total=None if method == "auto" else fitter.max_iter,
        initial=run.state.done,
        disable=None if progress is None else not progress,
        delay=1,
        leave=False,
    )
    known = None
    with bar:
        while run.state.done < fitter.max_iter:
            if saved:
                saved.write(run, fitter)
            run.state, info = fitter.step(run.state)
            here = run.state.here
            run.trace.append(here.x)
            run.sizes.append(info.n_draws if len(here.problem.censored) else 0)
            bar.update()
            settled = not _rearrange(run) and fitter.is_settled(run.state, run.trace)
            known = info.curvature if settled else None
            del info  # It holds the last factorisation.
            if settled and fitter.options.tol != 0:
                break
    return known


def _rearrange(run: Run[OwnState]) -> bool:
    """Choose Vecchia's neighbours again if the covariance has moved far since they were chosen."""
    here = run.state.here
    if here.problem.has_one_solver or len(run.arranged) > _MOST_ARRANGEMENTS:
        return False
    of_covariance = [name in here.mapping.varied for name in here.mapping.free]
    moves = np.abs(here.x - run.trace[run.arranged[-1]])[of_covariance]
    if moves.max(initial=0) < _FAR:
        return False
    try:
        run.state = replace(run.state, here=Evaluation(here.mapping, here.x))
    except SingularCovarianceError:  # Better neighbours can be too alike, where the old will do.
        return False
    run.arranged.append(len(run.trace) - 1)
    return True


def _record(
    problem: Problem,
    mapping: ParameterMap,
    method: str,
    seed: int,
    trace: list[Array],
    sizes: list[int],
    verdict: Verdict,
) -> Fit:
    size = len(problem.names)
    free = np.array([problem.names.index(name) for name in mapping.free], dtype=int)
    cov = np.full((size, size), np.nan)
    mc_se, bse_mc_se = np.full((2, size), np.nan)
    cov[np.ix_(free, free)], mc_se[free], bse_mc_se[free], on_boundary = verdict.errors

    params = mapping.natural(verdict.x)
    for k, name in zip(free, mapping.free, strict=True):
        if (period := problem.parameters[name].period) and name not in mapping.bounds:
            params[k] %= period
    held = zip(mapping.free, on_boundary, strict=True)
    values = dict(zip(problem.names, params.tolist(), strict=True))
    problem.transform.at(values).check_digits(problem.transform.backward(problem.rough_values))
    return Fit(
        problem=problem.at(values),
        method=method,
        seed=seed,
        params=params,
        cov=cov,
        params_mc_se=mc_se,
        bse_mc_se=bse_mc_se,
        trace=np.array([mapping.natural(row) for row in trace]),
        sizes=np.array(sizes, dtype=int),
        fixed=mapping.fixed,
        bounds=mapping.bounds,
        at_bound=tuple(name for name, is_held in held if is_held),
        failure=verdict.failure,
    )
