"""A model in plain terms, for reports, plots and programs that read its sites."""

from dataclasses import dataclass
from typing import Any

from censspatial._covariance.correlations import name_of
from censspatial._model.design import INTERCEPT, FormulaDesign
from censspatial._model.specification import Specification


@dataclass(frozen=True)
class About:
    """What a model is of, and what it reads.

    Attributes
    ----------
    name, modelled_name : str
        Of the response: in data units, and on the modelled scale.
    units, transform, crs : str or None
    correlation : str
    solver : str
        With the size of its neighbour sets.
    lonlat : bool
    coord_scale : tuple of float
    trend : tuple of str
        The names of its coefficients.
    meanings : dict of str to str
        Each parameter, in plain words.
    numbers : tuple of str
        The columns of numbers that a new site needs, beside its coordinates.
    categories : dict of str to list
        The columns of categories that it needs, and the values allowed.
    from_arrays : bool
        Whether ``numbers`` go in ``exog=``, and not in the table of sites.
    """

    name: str
    modelled_name: str
    units: str | None
    transform: str | None
    crs: str | None
    correlation: str
    solver: str
    lonlat: bool
    coord_scale: tuple[float, ...]
    trend: tuple[str, ...]
    meanings: dict[str, str]
    numbers: tuple[str, ...]
    categories: dict[str, list[Any]]
    from_arrays: bool


def describe(spec: Specification) -> About:
    design = spec.design
    if isinstance(design, FormulaDesign):
        categories = design.categories
        columns = [name for name in design.covariates if name not in spec.coord_names]
    else:
        categories = {}
        columns = [n for n in design.names if n != INTERCEPT and design.constant is None]
    [(_, space)] = spec.covariance.spatial
    return About(
        name=spec.name,
        modelled_name=spec.modelled_name,
        units=spec.units,
        transform=spec.transform.name,
        crs=spec.crs,
        correlation=name_of(space.correlation) or repr(space.correlation),
        solver=spec.problem.solver_description,
        lonlat=spec.geometry.lonlat,
        coord_scale=spec.geometry.scale,
        trend=design.names,
        meanings={name: each.meaning for name, each in spec.problem.parameters.items()},
        numbers=tuple(name for name in columns if name not in categories),
        categories=categories,
        from_arrays=not isinstance(design, FormulaDesign),
    )
