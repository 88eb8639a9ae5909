"""Transforms by name."""

import math

from censspatial._messages import unknown_name
from censspatial._transforms.base import Identity, Transform
from censspatial._transforms.logarithm import Logarithm

NAMED: dict[str, Transform] = {"log": Logarithm(), "log10": Logarithm("log10", math.log(10))}


def as_transform(text: str | None) -> Transform:
    """The transform that ``transform=`` names."""
    if text is None:
        return Identity()
    if text not in NAMED:
        raise ValueError(unknown_name("transform", text, NAMED))
    return NAMED[text]
