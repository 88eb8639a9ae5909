"""Pictures of a fit. Each draws on the matplotlib axes given, or on new ones, and returns them."""

from censspatial._drawing.trace import trace
from censspatial.plots._checks import influence, profile, residuals, variogram
from censspatial.plots._maps import exceedance, prediction, sites, uncertainty

__all__ = [
    "exceedance",
    "influence",
    "prediction",
    "profile",
    "residuals",
    "sites",
    "trace",
    "uncertainty",
    "variogram",
]
