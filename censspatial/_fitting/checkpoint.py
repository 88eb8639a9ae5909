"""Saving a fit between iterations, so that it can resume."""

import hashlib
import time
from pathlib import Path

import numpy as np

from censspatial._files.archive import read_archive, write_archive
from censspatial._fitting.schedules import Schedule
from censspatial._model.problem import Problem
from truncell._types import Array

_KIND, _VERSION = "censspatial checkpoint", 1


class Checkpoint:
    """A file that belongs to one fit: to its data and to the ``settings`` that shape its path."""

    def __init__(self, path: str | Path, every: float, problem: Problem, settings: object):
        self._path, self._every, self._written = Path(path), every, -np.inf
        digest = hashlib.sha256(repr((problem.kernel, problem.n_neighbors, settings)).encode())
        for array in (problem.lower, problem.upper, problem.exog, problem.points):
            digest.update(array.tobytes())
        self._fingerprint = digest.hexdigest()
        self.seed: int | None = None
        self._arrays: dict[str, Array] = {}
        if self._path.exists():
            manifest, self._arrays = read_archive(path, _KIND, _VERSION)
            if manifest.get("fingerprint") != self._fingerprint:
                raise ValueError(
                    f"The checkpoint {path} belongs to other data, options or seed. Repeat the "
                    "original call to resume, or choose another file."
                )
            self.seed = manifest["seed"]

    def restore(self, schedule: Schedule) -> tuple[list[Array], list[int]] | None:
        """Put the schedule back as it was, and return the trace and sample sizes so far."""
        if not self._arrays:
            return None

        def part(prefix: str) -> dict[str, Array]:
            found = self._arrays.items()
            return {name.removeprefix(prefix): a for name, a in found if name.startswith(prefix)}

        schedule.estimator.state = part("estimator/")
        schedule.memory = {name: array[()] for name, array in part("memory/").items()}
        return list(self._arrays["trace"]), self._arrays["sizes"].tolist()

    def write(self, seed: int, schedule: Schedule, trace: list[Array], sizes: list[int]) -> None:
        if time.monotonic() - self._written < self._every:
            return
        arrays = {"trace": np.array(trace), "sizes": np.array(sizes)}
        arrays |= {f"estimator/{name}": a for name, a in schedule.estimator.state.items()}
        arrays |= {f"memory/{name}": a for name, a in schedule.memory.items()}
        manifest = {"fingerprint": self._fingerprint, "seed": seed}
        write_archive(self._path, _KIND, _VERSION, manifest, arrays, overwrite=True)
        self._written = time.monotonic()
