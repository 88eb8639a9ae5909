"""Markov chains that keep their state between calls."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from truncell import _checks
from truncell._kernels.arguments import (
    GIBBS,
    LEVEL_PER_COORDINATE,
    LEVEL_PER_SWEEP,
    ChainGroup,
    SweepSettings,
)
from truncell._kernels.lanes import WIDTH, empty_lanes
from truncell._sampling.targets import Target
from truncell._threads import slices, thread_map
from truncell._types import Array, Seed

_BURN_IN = 200  # Chains start near the mode, so a short burn-in serves.
# A group holds so many values at once: they stay in cache, and threads seldom wait for the GIL.
_CACHED_VALUES = 2**17
# Where one step overflows the cache, a few share the cost of streaming a statistic's own arrays.
_MIN_STEPS, _MAX_VALUES = 4, 2**21
_UNINTERRUPTED_WORK = 2**27  # The user may interrupt after so many multiply-adds.
_MIN_THREADED_WORK = 2**19  # With fewer multiply-adds, a thread costs more than it saves.

# A consumer takes a group's number, the steps, and the two results of `Target.sweep`.
Consumer = Callable[[int, slice, Array, Array], None]


class Chains:
    """Markov chains that continue where they stopped, also on a changed distribution.

    Pass one as the ``method`` of ``sample`` or ``moments``. Chains run eight at a time in vector
    lanes, and those groups on threads; results do not depend on the number of threads.

    Parameters
    ----------
    n_chains : int
    method : {"slice", "gibbs"}
        Algorithm 1, or the classical Gibbs sampler for the normal family.
    level : {"coordinate", "sweep"}
        How often a new slice level is drawn. "sweep" is the paper's variant, whose quadratic form
        mixes slowly in high dimension.
    overrelax : float in [0, 1), or "auto"
        The chance that a slice update reflects the coordinate in its interval instead of drawing
        it afresh. It suppresses random walks when correlations are strong. "auto", which is what
        ``method="slice"`` uses, gives each coordinate a chance that grows with its dependence on
        the others.
    start : array_like, shape (p,), optional
        Where every chain starts. By default they are scattered about the mode.
    threads : int, optional
        By default ``NUMBA_NUM_THREADS``, which is every core unless set.
    rng : int or Generator, optional
    """

    def __init__(
        self,
        n_chains: int = 16,
        *,
        method: str = "slice",
        level: str = "coordinate",
        overrelax: float | str = 0.0,
        start: ArrayLike | None = None,
        threads: int | None = None,
        rng: Seed = None,
    ):
        if method not in ("slice", "gibbs"):
            raise ValueError(f"method must be 'slice' or 'gibbs', not {method!r}.")
        if level not in ("coordinate", "sweep"):
            raise ValueError(f"level must be 'coordinate' or 'sweep', not {level!r}.")
        is_valid = overrelax == "auto" if isinstance(overrelax, str) else 0 <= overrelax < 1
        if not is_valid or (overrelax and method == "gibbs"):
            raise ValueError(
                f"overrelax must be in [0, 1) or 'auto', and 0 for Gibbs, not {overrelax!r}."
            )
        self.n_chains = _checks.count(n_chains, "n_chains")
        self._threads = None if threads is None else _checks.count(threads, "threads")
        slice_update = LEVEL_PER_SWEEP if level == "sweep" else LEVEL_PER_COORDINATE
        self._update = GIBBS if method == "gibbs" else slice_update
        self._overrelax = None if overrelax == "auto" else float(overrelax)
        self._n_groups = -(-self.n_chains // WIDTH)
        generator = np.random.default_rng(rng)
        self._random = empty_lanes(self._n_groups, 4).view(np.uint64)
        self._random[:] = generator.integers(1, 2**64, self._random.shape, np.uint64)
        self._start_seed = int(generator.integers(2**63))
        self._start = start
        self._needs_burn_in = False  # It is set when `_convert_start` has given them values.
        self._values: Array | None = None
        self._target: Target | None = None
        self._groups: list[ChainGroup] = []

    @property
    def started(self) -> bool:
        """Whether the chains have a position to continue from."""
        return self._target is not None or self._values is not None

    @property
    def state(self) -> dict[str, Array]:
        """Arrays that, assigned to chains with the same settings, make them continue from here."""
        values = self._current_values()
        return {"random": self._random.copy(), **({} if values is None else {"values": values})}

    @state.setter
    def state(self, state: Mapping[str, Array]) -> None:
        if state["random"].shape != self._random.shape:
            raise ValueError("The state comes from a different number of chains.")
        self._random[:] = state["random"]
        self._values, self._target = state.get("values"), None

    def _convert_start(self, p: int, convert: Callable[[Array], Array]) -> None:
        """Place new chains at ``convert(start)``, where the user's ``start`` has ``p`` entries."""
        if self._start is not None and not self.started:
            start = convert(_checks.vector(self._start, "start", p, finite=True))
            self._values = np.broadcast_to(start[:, None], (self._n_groups, len(start), WIDTH))
            self._start, self._needs_burn_in = None, True

    def _current_values(self) -> Array | None:
        """Return the chains' values in data units (groups, p, 8), or None before they start."""
        if self._target is None:
            return self._values
        return np.array([self._target.to_data(group.position) for group in self._groups])

    def _move_to(self, target: Target) -> bool:
        """Express the state in the target's units. Return whether the chains are new."""
        if target is self._target:
            return False
        p, values = len(target.unit), self._current_values()
        is_new = values is None or self._needs_burn_in
        self._needs_burn_in = False
        if values is None and self._start is not None:
            start = _checks.vector(self._start, "start", p, finite=True)
            values = np.broadcast_to(start[:, None], (self._n_groups, p, WIDTH))
        elif values is None:
            rng = np.random.default_rng(self._start_seed)
            values = np.array([target.starts(rng) for _ in range(self._n_groups)])
        if values.shape[1] != p:
            raise ValueError(
                f"These chains have {values.shape[1]} coordinates but {p} are to be sampled. "
                "sample moves every coordinate, moments only the truncated ones."
            )
        positions = [target.from_data(group) for group in values]
        self._groups = [
            ChainGroup(position, target.auxiliary(position), random)
            for position, random in zip(positions, self._random, strict=True)
        ]
        self._target, self._values = target, None
        return is_new

    def _run(
        self, target: Target, steps: int, burn_in: int | None, thin: int, consume: Consumer
    ) -> None:
        """Take ``steps`` kept steps, handing them to ``consume`` in blocks of bounded size."""
        thin = _checks.count(thin, "thin")
        default = _BURN_IN if self._move_to(target) else 0
        burn_in = default if burn_in is None else _checks.count(burn_in, "burn_in", 0)
        sweeps_at_once = max(_UNINTERRUPTED_WORK // target.cost, 1)
        p, chance = len(target.unit), self._overrelax
        overrelax = target.auto_overrelax() if chance is None else np.full(p, chance)

        def advance(part: slice, every: int, size: int, consume: Consumer | None) -> None:
            """Take the steps of ``part``, each of ``every`` sweeps, ``size`` steps at a time."""
            settings = SweepSettings(self._update, overrelax, every)

            def advance_group(group: int) -> None:
                for first in range(part.start, part.stop, size):
                    kept = slice(first, min(first + size, part.stop))
                    result = target.sweep(settings, self._groups[group], kept.stop - first)
                    if consume:
                        consume(group, kept, *result)

            is_small = (part.stop - part.start) * every * target.cost < _MIN_THREADED_WORK
            thread_map(advance_group, range(self._n_groups), 1 if is_small else self._threads)

        for part in slices(burn_in, sweeps_at_once):
            advance(slice(0, 1), part.stop - part.start, 1, None)
        for part in slices(steps, sweeps_at_once // thin):
            advance(part, thin, _steps_at_once(p), consume)

    def _draw(self, target: Target, steps: int, burn_in: int | None, thin: int) -> Array:
        """Return draws of shape (n_chains, steps, p), in data units."""
        p = len(target.unit)
        out = np.empty((self.n_chains, steps, p))

        def consume(group: int, kept: slice, draws: Array, _: Array) -> None:
            group_draws = out[group * WIDTH : (group + 1) * WIDTH, kept]
            values = target.to_data(draws.reshape(p, -1)).reshape(draws.shape)
            group_draws[:] = values.T[: len(group_draws)]

        self._run(target, steps, burn_in, thin, consume)
        return out


def _steps_at_once(p: int) -> int:
    """Return how many steps of ``p`` coordinates a group takes in one call of its kernel."""
    fewest = np.clip(_MAX_VALUES // (WIDTH * p), 1, _MIN_STEPS)
    return max(_CACHED_VALUES // (WIDTH * p), int(fewest))


def as_chains(method: object, rng: Seed, *other_methods: str) -> Chains:
    """Return the chains that a ``method`` argument stands for."""
    if isinstance(method, Chains):
        if rng is not None:
            raise ValueError("Chains carry their own random state: give rng to Chains instead.")
        return method
    if not (isinstance(method, str) and method in ("slice", "gibbs")):
        names = ", ".join(map(repr, ("slice", "gibbs", *other_methods)))
        raise ValueError(f"method must be one of {names} or a Chains object, not {method!r}.")
    return Chains(method=method, overrelax="auto" if method == "slice" else 0.0, rng=rng)


def flatten_draws(draws: Array, n: int) -> Array:
    """Return the first ``n`` draws of (chains, steps, p), chain after chain."""
    return draws.reshape(-1, draws.shape[2])[:n]
