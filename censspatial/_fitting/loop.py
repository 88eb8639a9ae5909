"""The loop that every method runs on."""

from dataclasses import replace

import numpy as np
from tqdm import tqdm

from censspatial._fitting.checkpoint import Checkpoint, FitInProgress
from censspatial._fitting.complete_data import CompleteData
from censspatial._fitting.information.curvature import Curvature
from censspatial._fitting.methods.fitter import AnyState, Fitter
from censspatial._solvers.interface import SingularCovarianceError

_FAR = 0.7  # in working units: a range or a variance has doubled or halved
_MOST_ARRANGEMENTS = 12  # A parameter that wanders for longer is one that matters little.


def iterate(
    fitter: Fitter[AnyState],
    run: FitInProgress[AnyState],
    checkpoint: Checkpoint | None = None,
    progress: bool | None = False,
) -> Curvature | None:
    """Advance ``run`` to its end. Return the curvature with which it converged, if there is one."""
    method = fitter.options.method
    bar = tqdm(
        desc=method,
        total=None if method == "auto" else fitter.max_iter,
        initial=run.state.n_iterations,
        disable=None if progress is None else not progress,
        delay=1,
        leave=False,
    )
    curvature = None
    with bar:
        while run.state.n_iterations < fitter.max_iter:
            if checkpoint:
                checkpoint.write(run, fitter)
            run.state, info = fitter.step(run.state)
            run.trace.append(run.state.current.x)
            run.sizes.append(info.n_draws)
            bar.update()
            has_converged = not _rearrange(run) and fitter.has_converged(run.state, run.trace)
            curvature = info.curvature if has_converged else None
            del info  # It holds the last factorisation.
            if has_converged and fitter.options.tol != 0:
                break
    return curvature


def _rearrange(run: FitInProgress[AnyState]) -> bool:
    """Choose the solver's neighbours again if the covariance has moved far since they were chosen,
    and return whether that was done."""
    current, mapping = run.state.current, run.state.current.mapping
    if not mapping.problem.solver_follows_parameters or len(run.arranged) > _MOST_ARRANGEMENTS:
        return False
    of_covariance = [name in mapping.varied for name in mapping.free]
    moves = np.abs(current.x - run.trace[run.arranged[-1]])[of_covariance]
    if moves.max(initial=0) < _FAR:
        return False
    try:
        run.state = replace(run.state, current=CompleteData(mapping, current.x))
    except SingularCovarianceError:  # Better neighbours can be too alike, where the old will do.
        return False
    run.arranged.append(len(run.trace) - 1)
    return True
