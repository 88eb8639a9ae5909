"""Markov chains that keep their state between calls."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from truncell import _checks
from truncell._kernels.lanes import WIDTH, empty_lanes
from truncell._kernels.sweeps import FRESH_LEVEL, GIBBS, ONE_LEVEL
from truncell._sampling.targets import Settings, Target
from truncell._threads import slices, thread_map
from truncell._types import Array, Seed

BURN_IN = 200
# Of draws, held at once by a group: they stay in cache, and threads seldom wait for Python's lock.
_BLOCK_VALUES = 2**17
# Where one step overflows the cache, a few share the cost of streaming a statistic's own arrays.
_FEWEST_STEPS, _MOST_BLOCK_VALUES = 4, 2**21
_BLOCK_WORK = 2**27  # multiply-adds between chances to interrupt
_THREADED_WORK = 2**19  # below this, handing over to a thread costs more than it saves

# Takes the group's number, the steps, and the two results of Target.sweep.
Consumer = Callable[[int, slice, Array, Array], None]


class _Group(NamedTuple):
    """The state of eight chains."""

    position: Array
    carried: Array
    random: Array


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
        self._update = (
            GIBBS if method == "gibbs" else ONE_LEVEL if level == "sweep" else FRESH_LEVEL
        )
        self._overrelax = None if overrelax == "auto" else float(overrelax)
        self._n_groups = -(-self.n_chains // WIDTH)
        generator = np.random.default_rng(rng)
        self._random = empty_lanes(self._n_groups, 4).view(np.uint64)
        self._random[:] = generator.integers(1, 2**64, self._random.shape, np.uint64)
        self._start_seed = int(generator.integers(2**63))
        self._start = start
        self._is_placed = False  # They have values, but have yet to burn in.
        self._values: Array | None = None
        self._target: Target | None = None
        self._groups: list[_Group] = []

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
        """Place new chains, whose ``start`` has ``p`` coordinates that are not the target's."""
        if self._start is not None and not self.started:
            start = convert(_checks.vector(self._start, "start", p, finite=True))
            self._values = np.broadcast_to(start[:, None], (self._n_groups, len(start), WIDTH))
            self._start, self._is_placed = None, True

    def _current_values(self) -> Array | None:
        if self._target is None:
            return self._values
        return np.array([self._target.to_data(group.position) for group in self._groups])

    def _move_to(self, target: Target) -> bool:
        """Express the state in the target's units. Return whether the chains are new."""
        if target is self._target:
            return False
        p, values = len(target.unit), self._current_values()
        new, self._is_placed = values is None or self._is_placed, False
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
            _Group(position, target.carry(position), random)
            for position, random in zip(positions, self._random, strict=True)
        ]
        self._target, self._values = target, None
        return new

    def _run(
        self, target: Target, steps: int, burn_in: int | None, thin: int, consume: Consumer
    ) -> None:
        """Take ``steps`` kept steps, handing them to ``consume`` in blocks of bounded size."""
        thin = _checks.count(thin, "thin")
        default = BURN_IN if self._move_to(target) else 0
        burn_in = default if burn_in is None else _checks.count(burn_in, "burn_in", 0)
        sweeps_at_once = max(_BLOCK_WORK // target.cost, 1)

        def advance(part: slice, every: int, size: int, consume: Consumer | None) -> None:
            settings = Settings(self._update, self._overrelax, every)

            def one(group: int) -> None:
                for first in range(part.start, part.stop, size):
                    kept = slice(first, min(first + size, part.stop))
                    result = target.sweep(settings, self._groups[group], kept.stop - first)
                    if consume:
                        consume(group, kept, *result)

            small = (part.stop - part.start) * every * target.cost < _THREADED_WORK
            thread_map(one, range(self._n_groups), 1 if small else self._threads)

        for part in slices(burn_in, sweeps_at_once):
            advance(slice(0, 1), part.stop - part.start, 1, None)
        for part in slices(steps, sweeps_at_once // thin):
            advance(part, thin, _steps_at_once(len(target.unit)), consume)

    def _draw(self, target: Target, steps: int, burn_in: int | None, thin: int) -> Array:
        """Draws of shape (n_chains, steps, p), in data units."""
        p = len(target.unit)
        out = np.empty((self.n_chains, steps, p))

        def consume(group: int, kept: slice, draws: Array, _: Array) -> None:
            mine = out[group * WIDTH : (group + 1) * WIDTH, kept]
            mine[:] = target.to_data(draws.reshape(p, -1)).reshape(draws.shape).T[: len(mine)]

        self._run(target, steps, burn_in, thin, consume)
        return out


def _steps_at_once(p: int) -> int:
    fewest = np.clip(_MOST_BLOCK_VALUES // (WIDTH * p), 1, _FEWEST_STEPS)
    return max(_BLOCK_VALUES // (WIDTH * p), int(fewest))


def as_chains(method: object, rng: Seed, *other_methods: str) -> Chains:
    """The chains that a ``method`` argument stands for."""
    if isinstance(method, Chains):
        if rng is not None:
            raise ValueError("Chains carry their own random state: give rng to Chains instead.")
        return method
    if not (isinstance(method, str) and method in ("slice", "gibbs")):
        names = ", ".join(map(repr, ("slice", "gibbs", *other_methods)))
        raise ValueError(f"method must be one of {names} or a Chains object, not {method!r}.")
    return Chains(method=method, overrelax="auto" if method == "slice" else 0.0, rng=rng)


def flatten_draws(draws: Array, n: int) -> Array:
    """The first ``n`` draws of (chains, steps, p), chain after chain."""
    return draws.reshape(-1, draws.shape[2])[:n]
