"""The columns that say when, how deep, where and which sample, where the user has not."""

from dataclasses import replace

import pandas as pd

from censspatial._files.tables.headers import fold, match_column
from censspatial._samples import guessing
from censspatial._samples.cells import dates
from censspatial._samples.cells.columns import read_column
from censspatial._samples.cells.covariates import categories, checked_numbers, site_codes
from censspatial._samples.samples import Samples


def with_covariates(samples: Samples, names: list[str]) -> Samples:
    """With these columns of numbers ready for a trend, if they were not read as such."""
    data = samples.data.copy(deep=False)
    new = [name for name in names if name not in (*samples.covariates, *samples.coord_names)]
    for name in new:
        if not _holds_dates(data[name]):
            data[name] = _numbers(samples, name)
    return replace(samples, data=data, covariates=(*samples.covariates, *new))


def _holds_dates(cells: pd.Series) -> bool:
    try:
        return cells.dtype.kind == "M" or dates.detect_spelling(cells) is not None
    except ValueError:  # They are dates, in an order that is in doubt.
        return True


def _numbers(samples: Samples, name: str) -> pd.Series:
    codes = site_codes(samples.missing)
    return checked_numbers(read_column(samples.data, name, decimal=samples.decimal, missing=codes))


def usable_roles(samples: Samples, roles: dict[str, str]) -> dict[str, str]:
    """Those whose columns can be read in every row with no doubt, and vary."""
    return {role: name for role, name in roles.items() if _is_usable(samples, role, name)}


def _is_usable(samples: Samples, role: str, name: str) -> bool:
    try:
        cells = samples.data[match_column(name, samples.data.columns)]
        if role == "site":
            values = categories(cells, site_codes(samples.missing))
        elif role == "depth":
            values = _numbers(samples, name)
        else:
            spelling = dates.detect_spelling(cells) or dates.number_spelling(cells)
            values = dates.read_dates(cells, spelling or "ymd")
    except ValueError:
        return False
    return bool(values.notna().all() and values.nunique() > 1)


def guessed_roles(samples: Samples) -> dict[str, str]:
    """An agency's own, or else the first usable column with a name such as ``Date``, ``Depth`` or
    ``Well``."""
    # The response may itself be a depth, or lie between two.
    taken = set(map(fold, (*samples.coord_names[:2], *samples.name.split(" to "), samples.name)))
    headers = [name for name in samples.data.columns if fold(name) not in taken]
    likely = {
        "time": list(filter(dates.is_named_as_date, headers)),
        "depth": guessing.named(guessing.DEPTH, headers),
        "site": [
            name for name in guessing.named(guessing.SITE, headers) if _is_local(samples, name)
        ],
    }
    found = usable_roles(samples, samples.roles)
    for role, names in likely.items():
        if role not in samples.roles and (
            usable := [n for n in names if _is_usable(samples, role, n)]
        ):
            found[role] = usable[0]
    return found


def _is_local(samples: Samples, name: str) -> bool:
    """Whether its labels name places, and not whole areas, as a column ``Site`` may."""
    places = samples.data[list(samples.coord_names[:2])].drop_duplicates()
    return not samples.coord_names or 2 * samples.data[name].nunique() > len(places)


def sample_column(samples: Samples) -> str | None:
    """The one that gives each sample its ID."""
    return next(iter(guessing.named(guessing.SAMPLE, samples.data.columns)), None)
