"""A model in plain terms, for reports, plots and programs that read its sites."""

from dataclasses import dataclass
from typing import Any

from censspatial._covariance.correlations import name_of
from censspatial._model import axes
from censspatial._model.specification import Specification
from censspatial._model.trend.design import INTERCEPT, FormulaDesign


@dataclass(frozen=True)
class About:
    """What a model is of, and what it reads.

    Attributes
    ----------
    name, modelled_name : str
        Of the response: in data units, and on the modelled scale.
    units, transform, crs : str or None
    transform_params : tuple of str
        The transform's parameters among ``params``.
    covariance : str
        As it was written.
    correlation : str
        The family of ``space``; empty without one.
    noise : str
        "normal", "t", or "t:" and its degrees of freedom.
    noise_by : str or None
    solver : str
        With the size of its neighbour sets.
    lonlat : bool
    coord_scale : tuple of float
    trend : tuple of str
        The names of its coefficients.
    meanings : dict of str to str
        Each parameter, in plain words.
    numbers, dates, labels : tuple of str
        The columns that a new site needs beside its coordinates, by what they hold.
    categories : dict of str to list
        The columns of categories that it needs, and the values allowed.
    from_arrays : bool
        Whether ``numbers`` go in ``exog=``, and not in the table of sites.
    time, depth : str or None
        The columns of those, if the model varies with them.
    site : str or None
        The column that names the sites.
    has_changing_map : bool
        Whether time moves the level between the sites, and not only each site's own.
    targeted : str or None
        The column that marks the samples placed on suspicion, if any were.
    """

    name: str
    modelled_name: str
    units: str | None
    transform: str | None
    crs: str | None
    transform_params: tuple[str, ...]
    covariance: str
    correlation: str
    noise_by: str | None
    solver: str
    lonlat: bool
    coord_scale: tuple[float, ...]
    trend: tuple[str, ...]
    meanings: dict[str, str]
    numbers: tuple[str, ...]
    dates: tuple[str, ...]
    categories: dict[str, list[Any]]
    labels: tuple[str, ...]
    from_arrays: bool
    time: str | None
    depth: str | None
    site: str | None
    has_changing_map: bool
    noise: str = "normal"
    targeted: str | None = None


def describe(spec: Specification) -> About:
    """Return the plain description of a model."""
    design, columns, covariance = spec.design, spec.columns, spec.covariance
    roles, categories = spec.resolved_roles, spec.categories
    if isinstance(design, FormulaDesign):
        numbers = [*design.covariates, *(n.column for n in columns.values if n.kind == "number")]
        others = {*spec.coord_names, *categories, *columns.calendar.columns}
    else:
        numbers = list(design.names) if design.constant is None else []
        others = {INTERCEPT}
    noise_by = covariance.noise.by.column if covariance.noise.by else None
    families = [space.correlation for _, space in covariance.spatial]
    return About(
        name=spec.origin.name,
        modelled_name=spec.modelled_name,
        units=spec.origin.units,
        transform=spec.transform.name,
        crs=spec.origin.crs,
        transform_params=tuple(spec.transform.values),
        covariance=covariance.text,
        correlation=", ".join(dict.fromkeys(name_of(f) or repr(f) for f in families)),
        noise=covariance.noise.distribution.name,
        noise_by=noise_by,
        solver=spec.solver_plan.description,
        lonlat=spec.geometry.lonlat,
        coord_scale=spec.geometry.scale,
        trend=design.names,
        meanings={name: p.meaning for name, p in spec.problem.parameters.items()},
        numbers=tuple(name for name in dict.fromkeys(numbers) if name not in others),
        dates=tuple(columns.calendar.columns),
        categories=categories,
        labels=tuple(columns.levels),
        from_arrays=not isinstance(design, FormulaDesign),
        time=roles.modelled_time,
        depth=roles.modelled_depth,
        has_changing_map=axes.has_changing_map(spec),
        site=roles.site,
        targeted=spec.targeting.column if spec.targeting else None,
    )
