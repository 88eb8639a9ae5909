"""Saving a fit between iterations, so that it can resume."""

import hashlib
import time
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Generic

import numpy as np

from censspatial._covariance.correlations import identity_of
from censspatial._covariance.factors.decaying import Decaying
from censspatial._files.saving.archive import read_archive, write_archive
from censspatial._fitting.complete_data import CompleteData
from censspatial._fitting.methods.fitter import AnyState, Fitter
from censspatial._model.parameters.parameter_map import ParameterMap
from censspatial._model.problem import Problem
from censspatial._seeds import Stream
from censspatial._solvers.choice import NEIGHBOURS
from truncell._support import Array

_KIND, _VERSION = "censspatial checkpoint", 2


@dataclass
class FitInProgress(Generic[AnyState]):
    """A fitter's state, and the path by which it came there."""

    seed: int
    state: AnyState
    trace: list[Array]  # the start and each iterate, in working coordinates
    sizes: list[int] = field(default_factory=list)  # the draws in each iteration
    # These are the positions in ``trace`` at which the solver's neighbours were chosen.
    arranged: list[int] = field(default_factory=lambda: [0])


def _fingerprint(model: str, n_neighbors: int | None, problem: Problem, settings: object) -> str:
    """Return a digest of a model's description, its data and the settings of its fit."""
    digest = hashlib.sha256(f"({model}, {n_neighbors}, {settings!r})".encode())
    for array in (problem.lower, problem.upper, problem.exog, problem.inputs.matrix()):
        digest.update(array.tobytes())
    return digest.hexdigest()


def _describe(problem: Problem) -> str:
    """Return the text by which version 2 tells one model from another."""
    covariance = problem.covariance
    factors = [factor for term in covariance.terms for factor in term.factors]
    families = [identity_of(each.correlation) for each in factors if isinstance(each, Decaying)]
    return repr((covariance.text, covariance.inputs, families, problem.names, problem.integrated))


def _version_1_fingerprints(problem: Problem, settings: object) -> list[str]:
    """Return the fingerprints that version 1 could have given this fit.

    It knew only the plain model, and had one default number of neighbours.
    """
    covariance = problem.covariance
    if not covariance.is_plain or covariance.noise.by or problem.transform.parameters:
        return []
    [(_, space)] = covariance.spatial
    model = f"Kernel(correlation={space.correlation!r}, anisotropic_dims={space.anisotropic_dims})"
    size = problem.solver_plan.n_neighbors
    return [_fingerprint(model, each, problem, settings) for each in (size, size and NEIGHBOURS)]


def _widened(saved: dict[str, Array], fresh: dict[str, Array]) -> dict[str, Array]:
    """Return the chains' ``saved`` state with as many groups as a ``fresh`` one has.

    Version 1 may hold fewer. The others start from the same positions, on their own random numbers.
    """
    if "random" not in saved or len(saved["random"]) >= len(fresh["random"]):
        return saved
    random = np.concatenate([saved["random"], fresh["random"][len(saved["random"]) :]])
    if "values" not in saved:
        return {"random": random}
    values = np.resize(saved["values"], (len(random), *saved["values"].shape[1:]))
    return {"random": random, "values": values}


class Checkpoint:
    """A file that belongs to one fit: to its data and to the ``settings`` that shape its path."""

    def __init__(self, path: str | Path, every: float, problem: Problem, settings: object):
        self._path = Path(path).expanduser()
        self._every = every
        self._written = -np.inf
        n_neighbors = problem.solver_plan.n_neighbors
        self._fingerprint = _fingerprint(_describe(problem), n_neighbors, problem, settings)
        self._settings = settings

    def restore(
        self, mapping: ParameterMap, fitter: Fitter[AnyState]
    ) -> FitInProgress[AnyState] | None:
        """Return the run as it was saved, or None if there is no file yet."""
        if not self._path.exists():
            return None
        manifest, arrays = read_archive(self._path, _KIND, _VERSION)
        known = [self._fingerprint]
        if manifest["version"] == 1:
            known = _version_1_fingerprints(mapping.problem, self._settings)
        if manifest.get("fingerprint") not in known:
            raise ValueError(
                f"The checkpoint {self._path} belongs to other data, options or seed. Repeat the "
                "original call to resume, or choose another file."
            )

        def under(prefix: str) -> dict[str, Array]:
            return {n.removeprefix(prefix): a for n, a in arrays.items() if n.startswith(prefix)}

        seed, trace, sizes = manifest["seed"], list(arrays["trace"]), arrays["sizes"].tolist()
        arranged = manifest.get("arranged", [len(trace) - 1])
        if mapping.free_transform:
            mapping = mapping.at_transform(manifest["transform"])
        solver = mapping.problem.solver(mapping.values(trace[arranged[-1]]))
        state = fitter.init(CompleteData(mapping, trace[-1], solver), Stream.FIT.of(seed))
        state.estimator.state = _widened(under("estimator/"), state.estimator.state)
        state = fitter.restored(replace(state, n_iterations=len(sizes)), under("memory/"))
        return FitInProgress(seed, state, trace, sizes, arranged)

    def write(self, run: FitInProgress[AnyState], fitter: Fitter[AnyState]) -> None:
        """Save the run, unless it was saved a moment ago."""
        if time.monotonic() - self._written < self._every:
            return
        arrays = {"trace": np.array(run.trace), "sizes": np.array(run.sizes)}
        arrays |= {f"estimator/{name}": a for name, a in run.state.estimator.state.items()}
        arrays |= {f"memory/{name}": a for name, a in fitter.saved_fields(run.state).items()}
        manifest = {"fingerprint": self._fingerprint, "seed": run.seed, "arranged": run.arranged}
        manifest["transform"] = run.state.current.mapping.problem.transform.values
        write_archive(self._path, _KIND, _VERSION, manifest, arrays, overwrite=True)
        self._written = time.monotonic()
