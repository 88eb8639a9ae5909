"""The candidates that `select` tries, each one step from the best so far."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from censspatial._covariance.grammar import quoted
from censspatial._samples.samples import Samples

_FEWEST_REPEATS = 5  # Fewer cannot tell a site's offset from the nugget.
_MOST_FOR_T = 500  # rows; t noise then takes longer than the rest of the ladder
_SECOND_SCALE = "space(exponential)"


@dataclass(frozen=True)
class Candidate:
    """A model, as the parts that the ladder changes."""

    transform: str | None
    trend: tuple[str, ...]
    pattern: tuple[str, ...] = ("space",)  # the factors of the first term
    offsets: tuple[str, ...] = ()  # those of the sites' own term
    has_second_scale: bool = False
    anisotropic: bool = False
    noise: str = "normal"

    @property
    def options(self) -> dict[str, Any]:
        """As `from_samples` takes them."""
        terms = [self.pattern, self.offsets, (_SECOND_SCALE,) if self.has_second_scale else ()]
        return {
            "transform": self.transform,
            "trend": " + ".join(self.trend) or "1",
            "covariance": " + ".join(" * ".join(term) for term in terms if term),
            "anisotropic": self.anisotropic,
            "noise": self.noise,
        }


class Ladder:
    """Its steps are functions from the best candidate to the next, or to None if it has none."""

    def __init__(self, samples: Samples, roles: dict[str, str], may_discount: bool):
        has_result = samples.response.kind != "missing"
        self._may_discount = may_discount and has_result.sum() <= _MOST_FOR_T
        self._samples = samples
        self._roles = roles
        site = roles.get("site")
        self._site = f"same({quoted(site)})" if site else "site"
        places = samples.data[[site] if site else list(samples.coord_names)]
        self._has_repeats = places[has_result].duplicated().sum() >= _FEWEST_REPEATS

    def steps(self) -> Iterator[tuple[str, Any]]:
        """After the transform."""
        if self._has_repeats:
            yield "site offsets", lambda best: replace(best, offsets=(self._site,))
        for role in ("time", "depth"):
            if name := self._roles.get(role):
                yield from self._along(role, name)
        if len(self._samples.coord_names) > 1 and not self._samples.lonlat:
            yield "anisotropy", lambda best: replace(best, anisotropic=True)
        yield "second scale", lambda best: replace(best, has_second_scale=True)
        yield "no site offsets", lambda best: replace(best, offsets=())
        if self._may_discount:  # Last, since any structure left over would pass for outliers.
            yield "t noise", lambda best: replace(best, noise="t")

    def _along(self, role: str, name: str) -> Iterator[tuple[str, Any]]:
        function = self._depth_function(name) if role == "depth" else ""
        scaled = f"{function}({quoted(name)})" if function else quoted(name)
        slope = f"np.{scaled}" if function == "log1p" else scaled
        along = f"along({scaled})"

        def with_slope(best: Candidate) -> Candidate | None:
            is_there = any(name in term for term in best.trend)
            return None if is_there else replace(best, trend=(*best.trend, slope))

        yield f"trend in {role}", with_slope
        if name in self._samples.coord_names:
            return  # Anisotropy gives a third coordinate its own range.
        if self._has_repeats:
            yield (
                f"each site in {role}",
                lambda best: replace(best, offsets=(*(best.offsets or [self._site]), along)),
            )
        yield f"pattern in {role}", lambda best: replace(best, pattern=(*best.pattern, along))

    def _depth_function(self, name: str) -> str:
        """Depths that run over powers of ten, as wells' do, count by their ratios."""
        depths = self._samples.data[name].to_numpy(float)
        is_skewed = depths.max() - np.median(depths) > 3 * (np.median(depths) - depths.min())
        if depths.min() < 0 or not is_skewed:
            return ""
        return "log" if depths.min() > 0 else "log1p"
