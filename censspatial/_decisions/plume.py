"""How much there is of a dissolved plume."""

import math
from dataclasses import dataclass

import numpy as np

from censspatial._messages import unknown_name
from censspatial._model.specification import Specification
from censspatial._samples.cells.units import factor, parse_unit
from censspatial._transforms.base import Transform
from truncell._support import Array

_METRES = {"m": 1.0, "ft": 0.3048}
_SQUARE_METRES_PER_KM2 = 1e6
# Gauss-Legendre over the standard normal. The upper reach allows for a log-normal's tilt.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_REACH_DOWN, _REACH_UP = -5.0, 8.0


@dataclass(frozen=True)
class Aquifer:
    """``mass = concentration * area * thickness * porosity``."""

    porosity: float
    thickness: float
    to_kg: float | None  # from the product of the data's units, if they are known

    @classmethod
    def of(
        cls,
        spec: Specification,
        porosity: float | None,
        thickness: float | None,
        length_unit: str | None,
    ) -> "Aquifer | None":
        if porosity is None:
            return None
        if not 0 < porosity <= 1:
            raise ValueError(f"The porosity is a share from 0 to 1, not {porosity:g}.")
        if thickness is None or not 0 < thickness < math.inf:
            raise ValueError("A mass needs a positive --thickness (thickness=), or --depths.")
        return cls(porosity, thickness, None if length_unit is None else _to_kg(spec, length_unit))

    def pore_volume(self, area: float) -> float:
        return area * self.thickness * self.porosity


def _to_kg(spec: Specification, length_unit: str) -> float:
    if length_unit not in _METRES:
        raise ValueError(unknown_name("--length-unit (length_unit=)", length_unit, _METRES))
    units = spec.origin.units
    density = factor(parse_unit(units).measure, "kg/m3") if units else None
    if density is None:
        raise ValueError(
            "A mass in kg needs results in a mass per volume, such as ug/l, not "
            f"{units or 'no units'}. Without --length-unit (length_unit=), it is given in the "
            "data's own units."
        )
    metres = _METRES[length_unit]
    return density * metres * (_SQUARE_METRES_PER_KM2 if spec.geometry.lonlat else metres**2)


def mean_above(scale: Transform, mean: Array, variance: Array, threshold: float) -> Array:
    """``E[Y; Y > threshold]``, where ``Y`` is a normal taken back to data units."""
    sd = np.sqrt(np.maximum(variance, 1e-200))
    start = np.clip((scale.threshold(threshold) - mean) / sd, _REACH_DOWN, _REACH_UP)
    half = (np.maximum(start, 0) / 2 + _REACH_UP - start) / 2
    total = np.zeros(np.broadcast_shapes(mean.shape, sd.shape))
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        z = start + half * (node + 1)
        total += weight * np.exp(-z * z / 2) * scale.backward(mean + sd * z)
    return total * half / math.sqrt(2 * math.pi)
