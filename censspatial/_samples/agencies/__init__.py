"""The formats in which agencies deliver results. A new one is one file here, and an entry below.

Each file declares an agency's columns and its own codes, in the fields of `Agency`. Flags that mean
the same in any file, such as ``U`` and ``Not Detected``, are listed in ``cells/spellings.py``.
"""

from collections.abc import Iterable

from censspatial._samples.agencies.ags4 import AGS4
from censspatial._samples.agencies.declaration import Agency, HeaderFinder
from censspatial._samples.agencies.environment_agency import ENVIRONMENT_AGENCY
from censspatial._samples.agencies.gwsdat import GWSDAT
from censspatial._samples.agencies.ices import ICES
from censspatial._samples.agencies.water_quality_portal import WATER_QUALITY_PORTAL

AGENCIES = WATER_QUALITY_PORTAL, ICES, ENVIRONMENT_AGENCY, AGS4, GWSDAT


def recognise(headers: Iterable[str]) -> Agency | None:
    """Return the first agency whose signature columns are all among the ``headers``."""
    find = HeaderFinder(headers)
    return next((agency for agency in AGENCIES if all(map(find, agency.signature))), None)
