"""Transforms by name."""

import math

from censspatial._messages import unknown_name
from censspatial._samples.censored import Censored
from censspatial._transforms.base import Identity, Transform
from censspatial._transforms.boxcox import BoxCox
from censspatial._transforms.logarithm import Logarithm
from censspatial._transforms.ranks import Ranks

NAMED: dict[str, Transform] = {
    "log": Logarithm(),
    "log10": Logarithm("log10", math.log(10)),
    "boxcox": BoxCox(),
}


def as_transform(text: str | None, response: Censored) -> Transform:
    """Return the transform that ``transform=`` names for a response, such as "boxcox:0.2"."""
    if text is None:
        return Identity()
    name, colon, argument = (part.strip() for part in str(text).partition(":"))
    if name not in (known := [*NAMED, Ranks.name]):
        raise ValueError(unknown_name("transform", name, known))
    transform = NAMED.get(name) or Ranks.of(response)
    return transform.with_argument(argument) if colon else transform
