"""The mass of a dissolved substance, in all and above a threshold."""

import math

import numpy as np

from censspatial._messages import unknown_name
from censspatial._model.specification import Specification
from censspatial._samples.cells.units import conversion_factor, parse_unit
from censspatial._transforms.base import Transform
from truncell._support import Array

_METRES = {"m": 1.0, "ft": 0.3048}
# Gauss-Legendre quadrature over a standard normal. It reaches further up, for a log-normal's skew.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_LOWEST_Z, _HIGHEST_Z = -5.0, 8.0


class Aquifer:
    """A saturated layer, in which ``mass = concentration * area * mass_factor``.

    The factor is ``thickness * porosity``. With a ``length_unit``, it also converts to kg.
    """

    def __init__(
        self, spec: Specification, porosity: float, thickness: float | None, length_unit: str | None
    ):
        if not 0 < porosity <= 1:
            raise ValueError(f"The porosity is a share from 0 to 1, not {porosity:g}.")
        if thickness is None or not 0 < thickness < math.inf:
            raise ValueError("A mass needs a positive --thickness (thickness=), or --depths.")
        to_kg = 1.0 if length_unit is None else _to_kg(spec, length_unit)
        self.mass_factor = thickness * porosity * to_kg
        self.column_suffix = "" if length_unit is None else "_kg"


def _to_kg(spec: Specification, length_unit: str) -> float:
    """Return the kilograms in one unit of concentration times area times thickness."""
    if length_unit not in _METRES:
        raise ValueError(unknown_name("--length-unit (length_unit=)", length_unit, _METRES))
    units = spec.origin.units
    density = conversion_factor(parse_unit(units).measure, "kg/m3") if units else None
    if density is None:
        raise ValueError(
            "A mass in kg needs results in a mass per volume, such as ug/l, not "
            f"{units or 'no units'}. Without --length-unit (length_unit=), it is given in the "
            "data's own units."
        )
    metres = _METRES[length_unit]
    map_metres = 1000.0 if spec.geometry.lonlat else metres  # On the sphere, areas are in km2.
    return density * metres * map_metres**2


def partial_expectation(scale: Transform, mean: Array, variance: Array, threshold: float) -> Array:
    """Return ``E[Y 1(Y > threshold)]``, where ``scale.forward(Y)`` is N(mean, variance).

    As in `Transform.backward_mean`, a value above the transform's highest counts as that.
    """
    sd = np.sqrt(np.maximum(variance, 1e-200))
    start = np.clip((scale.threshold(threshold) - mean) / sd, _LOWEST_Z, _HIGHEST_Z)
    half_width = (np.maximum(start, 0) / 2 + _HIGHEST_Z - start) / 2
    total = np.zeros(np.broadcast_shapes(mean.shape, sd.shape))
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        z = start + half_width * (node + 1)
        total += (
            weight * np.exp(-z * z / 2) * np.minimum(scale.backward(mean + sd * z), scale.highest)
        )
    return total * half_width / math.sqrt(2 * math.pi)
