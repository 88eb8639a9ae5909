"""Transforms by name."""

import math

from censspatial._messages import unknown_name
from censspatial._transforms.base import Identity, Transform
from censspatial._transforms.boxcox import BoxCox
from censspatial._transforms.logarithm import Logarithm

NAMED: dict[str, Transform] = {
    "log": Logarithm(),
    "log10": Logarithm("log10", math.log(10)),
    "boxcox": BoxCox(),
}


def as_transform(text: str | None) -> Transform:
    """Return the transform that ``transform=`` names, such as "log" or "boxcox:0.2"."""
    if text is None:
        return Identity()
    name, colon, argument = (part.strip() for part in str(text).partition(":"))
    if name not in NAMED:
        raise ValueError(unknown_name("transform", name, NAMED))
    return NAMED[name].with_argument(argument) if colon else NAMED[name]
