"""Which columns play the roles of time, depth and site.

`resolve_roles` is the one order of precedence, and `suggested_columns` the one table of what
suggests each role. They are applied here to a table's columns, and by
`Specification.resolved_roles` to the columns that a model reads.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

from censspatial._files.cells.names import fold, match_column
from censspatial._samples import guessing
from censspatial._samples.cells import dates
from censspatial._samples.cells.columns import read_column
from censspatial._samples.cells.covariates import categories, checked_numbers, covariate_na_codes
from censspatial._samples.samples import Samples


def resolve_roles(
    named: Mapping[str, str],
    declared: Mapping[str, str],
    suggested: Mapping[str, Sequence[str]],
    is_usable: Callable[[str, str], bool],
) -> dict[str, str]:
    """Return the column of each role that has one.

    It is the column that the user ``named``; or else the one that an agency ``declared``; or, if
    there is neither, the first one ``suggested``. A declared or suggested column must pass
    ``is_usable(role, column)``.
    """
    choices = {**suggested, **{role: [column] for role, column in declared.items()}}
    roles = {}
    for role, columns in choices.items():
        if column := next((name for name in columns if is_usable(role, name)), None):
            roles[role] = column
    return roles | dict(named)


def suggested_columns(
    *,
    unread: Sequence[str] = (),
    numbers: Sequence[str] = (),
    dated: Iterable[str] = (),
    third_coordinate: Iterable[str] = (),
    in_covariance: Iterable[str] = (),
    place_labels: Iterable[str] = (),
) -> dict[str, list[str]]:
    """Return, for each role, the columns that suggest it by name or contents, the likeliest first.

    The ``unread`` columns are known only by name. The other arguments say how a model reads its
    columns. A height counts as a depth only in the covariance: in a trend it is the ground's.
    """
    named = guessing.named
    return {
        "time": [*dated, *named(guessing.TIME, numbers), *filter(dates.is_named_as_date, unread)],
        "depth": [
            *third_coordinate,
            *named(guessing.DEPTH, [*numbers, *unread]),
            *named(guessing.VERTICAL, in_covariance),
        ],
        "site": [*place_labels, *named(guessing.SITE, unread)],
    }


def stated_roles(samples: Samples, named: Mapping[str, str | None]) -> dict[str, str]:
    """Return the roles that the user ``named`` or an agency declared, and guess no others."""
    headers = samples.data.columns
    matched = {role: match_column(name, headers) for role, name in named.items() if name}
    return resolve_roles(matched, samples.roles, {}, partial(_is_usable, samples))


def guessed_roles(samples: Samples) -> dict[str, str]:
    """Return the roles that an agency declared, or that a name such as ``Date`` suggests."""
    # The response may itself be a depth, or lie between two.
    taken = set(map(fold, (*samples.coord_names[:2], *samples.name.split(" to "), samples.name)))
    suggested = suggested_columns(unread=[name for name in samples.data if fold(name) not in taken])
    suggested["site"] = [name for name in suggested["site"] if _names_places(samples, name)]
    return resolve_roles({}, samples.roles, suggested, partial(_is_usable, samples))


def _is_usable(samples: Samples, role: str, name: str) -> bool:
    """Return whether a column can be read for this role in every row, and is not constant."""
    try:
        cells = samples.data[match_column(name, samples.data.columns)]
        if role == "site":
            values = categories(cells, covariate_na_codes(samples.missing))
        elif role == "depth":
            values = _read_numbers(samples, name)
        else:
            spelling = dates.detect_spelling(cells) or dates.number_spelling(cells)
            values = dates.read_dates(cells, spelling or "ymd")
    except ValueError:  # The user did not ask for this column, so its faults stop nothing.
        return False
    return bool(values.notna().all() and values.nunique() > 1)


def _names_places(samples: Samples, name: str) -> bool:
    """Return whether a column's labels name single places, and not areas as ``Site`` may."""
    places = samples.data[list(samples.coord_names[:2])].drop_duplicates()
    return not samples.coord_names or 2 * samples.data[name].nunique() > len(places)


def sample_column(samples: Samples) -> str | None:
    """Return the column whose name suggests that it holds each sample's ID."""
    return next(iter(guessing.named(guessing.SAMPLE, samples.data.columns)), None)


def with_covariates(samples: Samples, names: list[str]) -> Samples:
    """Return the samples with these columns of numbers or dates added to their covariates."""
    data = samples.data.copy(deep=False)
    added = [name for name in names if name not in (*samples.covariates, *samples.coord_names)]
    for name in added:
        if not _holds_dates(data[name]):
            data[name] = _read_numbers(samples, name)
    return replace(samples, data=data, covariates=(*samples.covariates, *added))


def _holds_dates(cells: pd.Series) -> bool:
    """Return whether a column holds datetimes, or text that spells dates."""
    try:
        return cells.dtype.kind == "M" or dates.detect_spelling(cells) is not None
    except ValueError:  # They are dates, in an order that is in doubt.
        return True


def _read_numbers(samples: Samples, name: str) -> pd.Series:
    """Return a column as floats, read with the samples' decimal mark and missing codes."""
    codes = covariate_na_codes(samples.missing)
    return checked_numbers(read_column(samples.data, name, decimal=samples.decimal, missing=codes))
