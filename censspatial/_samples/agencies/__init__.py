"""The formats in which agencies deliver results. A new one is one file here, and an entry below."""

from collections.abc import Iterable

from censspatial._samples.agencies.ags4 import AGS4
from censspatial._samples.agencies.base import Agency, Finder
from censspatial._samples.agencies.environment_agency import ENVIRONMENT_AGENCY
from censspatial._samples.agencies.gwsdat import GWSDAT
from censspatial._samples.agencies.ices import ICES
from censspatial._samples.agencies.portal import PORTAL

__all__ = ["Agency", "Finder", "recognise"]

AGENCIES = PORTAL, ICES, ENVIRONMENT_AGENCY, AGS4, GWSDAT


def recognise(headers: Iterable[str]) -> Agency | None:
    find = Finder(headers)
    return next((agency for agency in AGENCIES if all(map(find, agency.signature))), None)
